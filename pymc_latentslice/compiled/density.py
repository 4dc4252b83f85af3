"""Everything that one step needs from the model, compiled."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_latentslice.circuit.tape import Tape
from pymc_latentslice.compiled.backend import INTERPRETED
from pymc_latentslice.compiled.cost import FOREIGN
from pymc_latentslice.compiled.layout import Layout, X
from pymc_latentslice.compiled.workspace import Workspace
from pymc_latentslice.graph.checks import resolve_checks
from pymc_latentslice.graph.facts import fits_a_float
from pymc_latentslice.graph.model import ModelGraph, Term
from pymc_latentslice.graph.ops import foreign_names, python_names
from pymc_latentslice.graph.supports import support_of
from pymc_latentslice.rewrites.guards import guard, opaque_depths, screens
from pymc_latentslice.rewrites.matrices import guard_matrices
from pymc_latentslice.rewrites.shortcuts import take_shortcuts
from pymc_latentslice.structure.colouring import find_structure, make_sites, one_at_a_time

# What an evaluation costs a kernel besides the density itself, in the units of `cost`.
OVERHEAD, OVERHEAD_PER_ELEMENT = 100.0, 2.0


class Density:
    """The sum of `terms` as a function of the moved variables. Chains share it and never change it.

    With `structured` it is also compiled term by term, if its sites can be coloured. Each
    expression in `kept` gets a slot that chains keep up to date.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: list[Term],
        compile_kwargs: Mapping[str, Any],
        structured: bool = False,
        kept: Sequence[Variable] = (),
    ) -> None:
        self.graph, self.structured, self._compile_kwargs = graph, structured, compile_kwargs
        read = frozenset(graph.moved).union(*(graph.facts.leaves(term.logp) for term in terms))
        self.supports = {
            name: support_of(graph, name)
            for name, unknown in graph.unknowns.items()
            if unknown in read and not unknown.dtype.startswith("float")
        }
        terms = guard_matrices(graph, take_shortcuts(terms, graph.facts))
        self._terms = guard(graph, terms, self.supports)
        total = _total(self._terms)
        stages = [_total(stage) for stage in screens(graph, self._terms)]
        self.foreign_ops = sorted(foreign_names(graph.moving_nodes([total])))
        self.python_ops = sorted(python_names(graph.moving_nodes([total])))

        sites = make_sites(graph, self.supports, costly=bool(self.foreign_ops))
        self.structure = (
            find_structure(graph, self._terms, sites) if structured else one_at_a_time(sites)
        )
        entries = [] if self.structure.entries is None else [self.structure.entries]
        outputs = [total, *stages, *entries]
        self.layout = layout = Layout(graph, self.supports, outputs, kept, compile_kwargs)
        self.total, *self.stages = layout.programs[: 1 + len(stages)]
        self.entries = layout.programs[-1] if entries else self.total
        self.size = layout.sizes[X]
        cost = self.total.cost if isinstance(self.total, Tape) else layout.cost(total)
        cost = FOREIGN if self.foreign_ops else min(cost, FOREIGN)
        self.cost = cost + OVERHEAD + OVERHEAD_PER_ELEMENT * self.size

    def open(self) -> Workspace:
        return Workspace(self.layout, self.total, self.entries, self.stages)

    def outdated(self, point: Mapping[str, np.ndarray]) -> bool:
        """Whether `pm.set_data` has changed a shape, or a value that the analysis relied on."""
        facts = self.graph.facts
        for placeholder, shared in self.graph.data.items():
            old, new = facts.data[placeholder], shared.get_value(borrow=True)
            relied_on = placeholder in facts.consulted or not fits_a_float(new)
            if old.shape != new.shape or (relied_on and _differ(old, new)):
                return True
        unknowns = self.graph.unknowns.items()
        return any(np.shape(point[name]) != v.type.shape for name, v in unknowns if name in point)

    def inspector(self, fast: bool) -> Callable[..., dict[str, np.ndarray]]:
        """A function that gives the entries of each term, stopping before any unsafe one."""
        depths = opaque_depths(self.graph, [term.logp for term in self._terms])
        stages = []
        for depth in sorted(set(depths)):
            terms = [term for term, d in zip(self._terms, depths, strict=True) if d == depth]
            logps = [logp.ravel() for logp in resolve_checks([term.logp for term in terms], True)]
            lengths = pt.stack([logp.size for logp in logps])
            options = self._compile_kwargs if fast else INTERPRETED
            stages.append((terms, self.layout.compile(pt.concatenate([lengths, *logps]), options)))

        def inspect(*arrays: np.ndarray) -> dict[str, np.ndarray]:
            found: dict[str, np.ndarray] = {}
            for terms, program in stages:
                lengths, values = np.split(program(*arrays), [len(terms)])
                parts = np.split(values, np.cumsum(lengths[:-1], dtype=int))
                found |= zip((term.name for term in terms), parts, strict=True)
                if not np.isfinite(values).all():
                    break
            return found

        return inspect

    @property
    def term_names(self) -> list[str]:
        return [term.name for term in self._terms]


def _total(terms: list[Term]) -> Variable:
    """The sum of the terms. If one is -inf, so is the sum, whatever that did to the others."""
    logps = resolve_checks([term.logp for term in terms], True)
    sums = [logp.astype("float64").sum() for logp in logps] or [pt.constant(0.0, dtype="float64")]
    impossible = pt.add(*(pt.eq(part, -np.inf).astype("int32") for part in sums))
    return pt.switch(impossible, -np.inf, pt.add(*sums))


def _differ(old: Any, new: Any) -> bool:
    return bool((old != new).nnz) if sparse.issparse(old) else old.tobytes() != new.tobytes()
