"""A model's factors as a circuit, from which any choice of integers can be marginalised."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from scipy import sparse

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Nodes, Unsupported
from pymc_latentslice.density.circuit.gradient import gradient_of
from pymc_latentslice.density.circuit.lowering import Lowering
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.density import Density, total_of
from pymc_latentslice.density.evaluation.layout import Layout, X
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.density.factors.additive import split
from pymc_latentslice.density.factors.factors import Factors
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import name_of
from pymc_latentslice.density.graph.supports import supports_in
from pymc_latentslice.density.rewrites.guards import screens


class Summation:
    """`graph` moves the reals, and `integers` is the density of the step's integers.

    `entries` are the nodes of the factors that depend on sites, as the rows of `reads` say, and
    `rest` are the other factors. Whatever a circuit cannot express is computed first by the
    PyTensor program `prelude`, whose results are appended to `x`. `obstacles` gives, for each site
    that cannot be marginalised, the reason why.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: list[Term],
        integers: Density,
        obstacles: np.ndarray,
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.graph, self.terms, self.obstacles = graph, terms, obstacles.copy()
        self._integers, self._factors = integers, integers.factors
        self.supports = supports_in(graph, terms) | integers.supports
        leaves = frozenset(integers.graph.moved).union(*(graph.facts.leaves(t.logp) for t in terms))
        self.layout = Layout(graph, self.supports, leaves, compile_kwargs)
        self._lower = self._lowering(ideal=False)
        self.circuit = self._lower.circuit
        self.elements = np.concatenate([self._lower(v).ravel() for v in integers.graph.moved])
        self._beyond: dict[Variable, str] = {}
        self._outside: list[Variable] = []

        self.entries, self.reads, self.rest = self._lower_terms(self._factors)
        stages = self._stages()
        self.prelude: Program | None = None
        self.stages: list[Program] = []
        if self._outside:
            values = pt.concatenate([v.astype("float64").ravel() for v in self._outside])
            self.prelude, *self.stages = self.layout.compile_all([values, *stages])
            self.prelude_cost = self.layout.cost(values)
        del self._lower, self._beyond, self._integers, self._factors

    @cached_property
    def completed(self) -> tuple[Tape, Tape]:
        """The complete-data log density, in which nothing is marginalised, and its gradient."""
        circuit = self.circuit.copy()
        total = circuit.add_up(ops.TOTAL, np.append(self.entries, self.rest))
        gradient = gradient_of(circuit, total, circuit.one, self.layout.sizes[X])
        return Tape(circuit, total), Tape(circuit, gradient)

    def _lowering(self, ideal: bool) -> Lowering:
        """Lower with the data as constants, so that expressions of them are evaluated only once."""
        unknowns = [leaf for leaf in self.layout.leaves if leaf not in self.graph.data]
        return self.layout.lowering(unknowns, ideal)

    def _lower_terms(self, factors: Factors) -> tuple[Nodes, sparse.csr_array, Nodes]:
        whole = self._terms_that_cannot_be_split(factors)
        others = [term.logp for term in self.terms if not self._integers.graph.moves(term.logp)]
        others += [self._integers.terms[rank].logp for rank in sorted(whole)]
        entries, reads = [np.zeros(0, np.int32)], [sparse.csr_array((0, len(factors.sites)))]
        for piece in factors.pieces:
            if piece.rank in whole:
                continue
            if piece.reads is None:
                others.append(piece.value)
            else:
                entries.append(self._nodes(piece.value))
                reads.append(piece.reads)
        rest = [np.zeros(0, np.int32)]
        # Each of these provisos has been proved in exact arithmetic, so only rounding can break it.
        for proviso in factors.provisos:
            if proviso.rank in whole:
                continue
            alarms = self.circuit.apply(ops.SWITCH, self._nodes(proviso.value), 0.0, np.nan)
            if proviso.reads is None:
                rest.append(alarms)
            else:
                entries.append(alarms)
                reads.append(proviso.reads)

        for logp in filter(self.graph.moves, others):
            found = split(self.graph, logp)
            rest += map(self._nodes, [logp] if found.provisos else found.pieces)
        matrix = sparse.vstack(reads, format="csr", dtype=float)
        return np.concatenate(entries), matrix, np.concatenate(rest)

    def _terms_that_cannot_be_split(self, factors: Factors) -> set[int]:
        """The terms with a nested parameter check that may fail, which couples all their sites."""
        lower, whole = self._lowering(ideal=True), set()
        for proviso in factors.provisos:
            try:
                nodes = lower(proviso.value)
                if not (lower.circuit.low[nodes] > 0).all():
                    whole.add(proviso.rank)
            except Unsupported:
                whole.add(proviso.rank)
        for rank in sorted(whole):
            term = self._integers.terms[rank]
            self._obstruct(term.logp, f"a nested parameter check of '{term.name}' may fail")
        return whole

    def _nodes(self, value: Variable) -> Nodes:
        facts = self.graph.facts
        (value,) = resolve_checks([value], True)
        value = value if facts.shape(value) is not None else value.sum()
        for node in toposort([value], blockers=[*self._lower.nodes, *self._beyond]):
            missing = [v for v in node.inputs if v in self._beyond and not self._read_outside(v)]
            try:
                if missing:
                    raise Unsupported(self._beyond[missing[0]])
                self._lower.visit(node)
            except Unsupported:
                cause = self._beyond[missing[0]] if missing else name_of(node.op)
                self._beyond.update(dict.fromkeys(node.outputs, cause))
                self._obstruct(node.outputs[0], f"read by {cause}")
        if value in self._beyond:
            self._read_outside(value)
        return self._lower(value).ravel()

    def _read_outside(self, variable: Variable) -> bool:
        """Have the prelude compute `variable`, if a run of floats can hold it."""
        if variable not in self._lower.nodes and self.layout.can_store(variable):
            facts = self.graph.facts
            start = self.layout.sizes[X] + sum(map(facts.size, self._outside))
            shape = facts.dims(variable)
            self._lower.nodes[variable] = self.circuit.read(MOVING, start, shape, np.nan, np.nan)
            self._outside.append(variable)
        return variable in self._lower.nodes

    def _stages(self) -> list[Variable]:
        """The screens that must be finite before the prelude runs.

        Marginalised integers have no value at that point, so the screens must not depend on them.
        """
        stages = []
        for stage in screens(self.graph, self.terms):
            usable = []
            for term in stage:
                name = self.graph.model.rvs_to_values.get(
                    self.graph.model.named_vars.get(term.name)
                )
                guards_a_real = (
                    name is not None and self.graph.unknowns.get(name.name) in self.graph.moved
                )
                if guards_a_real:
                    self._obstruct(term.logp, f"the prior of '{term.name}' must guard a black box")
                if guards_a_real or not self._integers.graph.moves(term.logp):
                    usable.append(term)
            stages += [total_of(usable)] * bool(usable)
        return stages

    def _obstruct(self, reader: Variable, why: str) -> None:
        """Rule out marginalising any variable that `reader` depends on, and record `why`."""
        starts, slots = self._factors.sites.start, self._integers.layout.slots
        for leaf in self.graph.facts.leaves(reader).intersection(self._integers.graph.moved):
            span = slots[leaf].span
            mine = (starts >= span.start) & (starts < span.stop)
            self.obstacles[mine & (self.obstacles == "")] = why
