"""Everything that one step needs from the model, compiled."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_latentslice.density.circuit.circuit import Unsupported
from pymc_latentslice.density.circuit.gradient import with_gradient
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.backend import INTERPRETED
from pymc_latentslice.density.evaluation.cost import FOREIGN
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.density.evaluation.workspace import Workspace
from pymc_latentslice.density.factors.colouring import (
    LEAST_SAVING,
    find_structure,
    make_sites,
    one_at_a_time,
)
from pymc_latentslice.density.factors.factors import Factors, find_factors
from pymc_latentslice.density.factors.forms import Forms, linear_forms
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import black_box_names, python_names
from pymc_latentslice.density.graph.supports import supports_in
from pymc_latentslice.density.rewrites.complements import use_complements
from pymc_latentslice.density.rewrites.guards import guard, opaque_depths, screens
from pymc_latentslice.density.rewrites.matrices import guard_matrices
from pymc_latentslice.density.rewrites.precision import widen
from pymc_latentslice.density.rewrites.rounding import round_down
from pymc_latentslice.density.rewrites.shortcuts import take_shortcuts
from pymc_latentslice.density.rewrites.tempering import tempered

# What an evaluation costs a kernel besides the density itself, in the units of `cost`.
OVERHEAD, OVERHEAD_PER_ELEMENT = 100.0, 2.0
# With fewer continuous elements than this, elliptical slice sampling on a fitted approximation
# gives an independent draw more cheaply than Hamiltonian Monte Carlo does.
WORTH_A_GRADIENT = 20


def safe_terms(graph: ModelGraph, terms: list[Term]) -> list[Term]:
    """Rewrite the terms to be cheap, and safe to evaluate at any value of the moved variables."""
    supports = supports_in(graph, terms)
    terms = take_shortcuts(widen(graph, use_complements(graph, terms)), graph.facts)
    return round_down(graph, guard(graph, guard_matrices(graph, terms), supports))


class Density:
    """The sum of `safe_terms`, as a function of the moved variables. Chains never change it.

    With `structured`, the individual factors are compiled too, if the sites can be coloured. Each
    expression in `kept` gets a slot in `given`, which chains keep up to date.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: list[Term],
        compile_kwargs: Mapping[str, Any],
        structured: bool = False,
        kept: Sequence[Variable] = (),
    ) -> None:
        self._adopt(graph, terms, structured)
        colourable = structured and len(self._sites) >= LEAST_SAVING
        self.structure = (
            find_structure(graph, self.factors) if colourable else one_at_a_time(self._sites)
        )
        total = total_of(terms)
        stages = [total_of(stage) for stage in screens(graph, terms)]
        entries = [] if self.structure.entries is None else [self.structure.entries]
        outputs = [total, *stages, *entries]
        leaves = frozenset().union(*map(graph.facts.leaves, (*outputs, *kept)))
        self.layout = layout = Layout(graph, self.supports, leaves, compile_kwargs)
        for variable in kept:
            layout.hoist([variable])
        programs = layout.compile_all(outputs)
        self.total, *self.stages = programs[: 1 + len(stages)]
        self.entries = programs[-1] if entries else self.total
        self._price(self.total.cost if isinstance(self.total, Tape) else layout.cost(total))

    def _adopt(self, graph: ModelGraph, terms: list[Term], structured: bool) -> None:
        self.graph, self.terms, self.structured = graph, terms, structured
        self.supports = supports_in(graph, terms)
        self.size = sum(map(graph.facts.size, graph.moved))
        moving = graph.moving_nodes([term.logp for term in terms])
        self.black_box_ops, self.python_ops = (
            sorted(black_box_names(moving)),
            sorted(python_names(moving)),
        )
        self._sites = make_sites(graph, self.supports, costly=bool(self.black_box_ops))

    def _price(self, cost: float) -> None:
        cost = FOREIGN if self.black_box_ops else min(cost, FOREIGN)
        self.cost = cost + OVERHEAD + OVERHEAD_PER_ELEMENT * self.size

    @cached_property
    def factors(self) -> Factors:
        return find_factors(self.graph, self.terms, self._sites)

    @cached_property
    def spans(self) -> dict[str, slice]:
        """Where each moved variable lies in `x`."""
        return {leaf.name: self.layout.slots[leaf].span for leaf in self.graph.moved}

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the support of each element of `x`, if all are integers."""
        supports = [self.supports[name] for name in self.spans]
        least = np.concatenate([support.least.ravel() for support in supports])
        return least, np.concatenate([support.most.ravel() for support in supports])

    @cached_property
    def forms(self) -> Forms:
        return linear_forms(self.graph, self.terms)

    @cached_property
    def gradient(self) -> Tape | None:
        """A tape for the gradient and then the log density, if there are enough reals."""
        if self.size < WORTH_A_GRADIENT or not self.structured or not isinstance(self.total, Tape):
            return None
        lower = self.layout.lowering()
        with contextlib.suppress(Unsupported):
            return with_gradient(lower.circuit, lower(total_of(self.terms)), self.size)
        return None

    @property
    def completed(self) -> tuple[Program, Tape] | None:
        """The complete-data log density (given every integer's value), and its gradient."""
        return None if self.gradient is None else (self.total, self.gradient)

    @cached_property
    def tempered(self) -> "Density":
        return Density(*tempered(self.graph, self.terms), self.layout.compile_kwargs, True)

    def open(self, x: np.ndarray | None = None) -> Workspace:
        return Workspace(self.layout, self.total, self.entries, self.stages, x)

    def outdated(self, point: Mapping[str, np.ndarray]) -> bool:
        return self.graph.outdated(point)

    def inspector(self) -> Callable[..., dict[str, np.ndarray]]:
        """A function that gives the entries of each term, stopping before any unsafe one."""
        depths = opaque_depths(self.graph, [term.logp for term in self.terms])
        stages = []
        for depth in sorted(set(depths)):
            terms = [term for term, d in zip(self.terms, depths, strict=True) if d == depth]
            logps = [logp.ravel() for logp in resolve_checks([term.logp for term in terms], True)]
            lengths = pt.stack([logp.size for logp in logps])
            (lengths,) = rebuild([lengths], self.graph.facts.fold_shape)  # so that a tape will do
            program = self.layout.compile(pt.concatenate([lengths, *logps]), INTERPRETED)
            stages.append((terms, program))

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
        return [term.name for term in self.terms]


def total_of(terms: list[Term]) -> Variable:
    """The sum of the terms. It is -inf if any term is -inf, even if another is NaN."""
    logps = resolve_checks([term.logp for term in terms], True)
    sums = [logp.astype("float64").sum() for logp in logps] or [pt.constant(0.0, dtype="float64")]
    impossible = pt.add(*(pt.eq(part, -np.inf).astype("int32") for part in sums))
    return pt.switch(impossible, -np.inf, pt.add(*sums))
