"""The densities of a step that owns both reals and integers."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pymc_latentslice.density.circuit.circuit import Unsupported
from pymc_latentslice.density.evaluation.density import Density, total_of
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.density.factors.sites import COUNTS
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.marginal.choice import SWEEPS, TOO_MANY, Choice, choose
from pymc_latentslice.density.marginal.density import MarginalDensity
from pymc_latentslice.density.marginal.options import Options, Windows, needing_windows
from pymc_latentslice.density.marginal.summation import Summation
from pymc_latentslice.density.rewrites.guards import screens
from pymc_latentslice.density.rewrites.tempering import tempered

# The width assumed for an enumeration window, before warm-up has learned one.
USUAL_WINDOW = 12
# Counts with enumeration windows get a larger budget. A wide window means that the count varies
# mostly with the continuous parameters, which is when marginalising gains most.
WINDOWED_SWEEPS = 2 * SWEEPS
# Counts under a shared constraint are not marginalised if their windows average this width or more.
MAX_CONSTRAINED_WIDTH = 20
TIED = "these counts move only together, and have too many likely values"


class EliminationSet(NamedTuple):
    """Which sites are marginalised, given the windows, and the resulting density of the reals."""

    reals: Density | None
    summed: np.ndarray
    neighbours: np.ndarray  # for each site, the most other sites with which it shares a table
    reasons: np.ndarray  # for each site that is not summed, why not


class Joint:
    """The densities that all of a step's chains share. There may be no reals, or no integers.

    `terms` are `safe_terms`. Without `may_window`, counts that would need a window are not summed.
    """

    def __init__(
        self,
        graph: ModelGraph,
        terms: list[Term],
        compile_kwargs: Mapping[str, Any],
        may_window: bool = True,
    ) -> None:
        self.graph, self.terms, self._compile_kwargs = graph, terms, compile_kwargs
        self.size = sum(map(graph.facts.size, graph.moved))
        self.names = frozenset(v.name for v in graph.moved)
        reals = [v for v in graph.moved if v.dtype.startswith("float")]
        self._reals = graph.moving(reals)
        self.integers = self._conditional(graph.moving([v for v in graph.moved if v not in reals]))
        self._summation: Summation | None = None
        self.windowed, self.windowed_elements = np.zeros(0, bool), np.zeros(0, int)
        self.expected = EliminationSet(
            None, self.windowed, self.windowed_elements, np.zeros(0, object)
        )
        if self.integers is not None:
            self._plan(self.integers, may_window)
        self.unwindowed = self.divide(None)
        blocks = filter(None, (self.unwindowed.reals, self.integers))
        self.supports = {name: s for block in blocks for name, s in block.supports.items()}

    def outdated(self, point: Mapping[str, np.ndarray]) -> bool:
        return self.graph.outdated(point)

    @cached_property
    def tempered(self) -> "Joint":
        """Counts range too widely at high temperatures for any window to hold them."""
        return Joint(*tempered(self.graph, self.terms), self._compile_kwargs, may_window=False)

    @property
    def count_ranges(self) -> Windows:
        """The supports of the sites that need windows."""
        assert self.integers is not None
        sites = self.integers.factors.sites[self.windowed]
        return Windows(sites["least"], sites["most"])

    def affordable(self, windows: Windows, tied: np.ndarray) -> Windows:
        """The enumeration windows, with those of the `tied` counts emptied if they would not pay.

        `tied` marks counts under a shared constraint. They keep their windows only if most of them
        can be marginalised jointly in small tables. Nearly all cells of their tables are
        impossible, and summing over one such count alone achieves nothing, since the others
        determine it.
        """
        if not tied.any() or self._summation is None or self.integers is None:
            return windows
        if (windows.high - windows.low)[tied].mean() < MAX_CONSTRAINED_WIDTH:
            sizes = Options.of(self.integers.factors.sites, self.windowed, windows).sizes
            choice = choose(self._summation.reads, sizes, self.expected.summed, WINDOWED_SWEEPS)
            together = self._division(None, choice, choice.reasons).neighbours[self.windowed] > 0
            if together[tied].mean() > 0.75:
                return windows
        return Windows(np.where(tied, 0, windows.low), np.where(tied, -1, windows.high))

    def divide(self, windows: Windows | None) -> EliminationSet:
        """Choose the sites to marginalise. With no `windows`, those that need one are left out."""
        if self.integers is None:
            return self.expected._replace(reals=self._plain)
        sites, reasons = self.integers.factors.sites, self.expected.reasons.copy()
        summed, neighbours = np.zeros(len(sites), bool), np.zeros(len(sites), int)
        candidates = self.expected.summed & ~(self.windowed & (windows is None))
        if self._summation is not None and candidates.any():
            options = Options.of(sites, self.windowed, windows)
            empty = candidates & self.windowed & (options.sizes == 1)
            reasons[empty], candidates = TIED, candidates & ~empty
            choice = choose(self._summation.reads, options.sizes, candidates, WINDOWED_SWEEPS)
            reasons[candidates] = choice.reasons[candidates]
            with contextlib.suppress(Unsupported):
                if choice.order.size:
                    reals = MarginalDensity(self._summation, sites, options, choice)
                    return self._division(reals, choice, reasons)
            reasons[choice.order] = TOO_MANY
        return EliminationSet(self._plain, summed, neighbours, reasons)

    @cached_property
    def _plain(self) -> Density | None:
        return self._conditional(self._reals)

    def _conditional(self, graph: ModelGraph) -> Density | None:
        if not any(map(graph.facts.size, graph.moved)):
            return None
        terms = [term for term in self.terms if graph.moves(term.logp)]
        return Density(graph, terms, self._compile_kwargs, structured=True)

    def _plan(self, integers: Density, may_window: bool) -> None:
        """Find what can be marginalised, assuming enumeration windows of the usual width.

        The model is turned into a circuit only if something can be.
        """
        factors, self.windowed = integers.factors, needing_windows(integers)
        obstacles = np.full(len(factors.sites), "", object)
        obstacles[factors.alone] = "read by " + factors.blame[factors.alone]
        obstacles[factors.sites.kind == COUNTS] = "a row with a fixed total"
        obstacles[self.windowed & (not may_window)] = TOO_MANY
        usual = np.zeros(self.windowed.sum())
        sizes = Options.of(
            factors.sites, self.windowed, Windows(usual, usual + USUAL_WINDOW - 1)
        ).sizes
        reads = sparse.csr_array(factors.readers.T, dtype=float)
        choice = choose(reads, sizes, obstacles == "")
        if choice.order.size:
            try:
                self._summation = Summation(
                    self._reals, self.terms, integers, obstacles, self._compile_kwargs
                )
                found = self._summation.obstacles
            except Unsupported:
                found = np.where(obstacles == "", TOO_MANY, obstacles)
            if (found != obstacles).any():
                obstacles = found
                choice = choose(reads, sizes, obstacles == "")
        self.expected = self._division(
            None, choice, np.where(obstacles == "", choice.reasons, obstacles)
        )
        self.windowed &= self.expected.summed
        self.windowed_elements = factors.sites.start[self.windowed]

    def _division(
        self, reals: Density | None, choice: Choice, reasons: np.ndarray
    ) -> EliminationSet:
        summed, neighbours = np.zeros(len(reasons), bool), np.zeros(len(reasons), int)
        summed[choice.order] = True
        for site, near in zip(choice.order.tolist(), choice.neighbours, strict=True):
            if near:
                neighbours[[site, *near]] = np.maximum(neighbours[[site, *near]], len(near))
        return EliminationSet(reals, summed, neighbours, reasons)


_rests: WeakKeyDictionary[object, list[Program]] = WeakKeyDictionary()


def terms_without_integers(reals: Density, integers: Density) -> list[Program]:
    """The terms that read no integer of the step, with the screens among them first."""
    if (layout := reals.layout) not in _rests:
        stages = screens(reals.graph, reals.terms)
        screened = {id(term) for stage in stages for term in stage}
        stages.append([term for term in reals.terms if id(term) not in screened])
        stages = [[t for t in stage if not integers.graph.moves(t.logp)] for stage in stages]
        _rests[layout] = [
            layout.compile(total_of(stage), layout.compile_kwargs)
            for stage in [*filter(None, stages)] or stages[:1]
        ]
    return _rests[layout]
