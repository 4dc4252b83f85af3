"""The densities of a step that owns both reals and integers."""

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_latentslice.density.circuit.circuit import Unsupported
from pymc_latentslice.density.evaluation.density import Density, safe_terms
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.marginal.choice import SWEEPS, TOO_MANY, Choice, choose
from pymc_latentslice.density.marginal.density import SummedDensity
from pymc_latentslice.density.marginal.options import Cores, Options, needing_cores
from pymc_latentslice.density.marginal.summation import Summation
from pymc_latentslice.sampling.kernels.colours import COUNTS

# What to expect of a core, before warm-up has found one.
USUAL_CORE = 12
# Wide cores mean that the reals drive the counts, which is when a sum gains most.
CORED_SWEEPS = 2 * SWEEPS
WIDEST_TIED = 20
TIED = "these counts move only together, and have too many likely values"


class Division(NamedTuple):
    """Which sites are summed, given some cores, and the density that this leaves for the reals."""

    reals: Density | None
    summed: np.ndarray
    neighbours: np.ndarray  # for each site, the most other sites with which it shares a table
    reasons: np.ndarray  # for each site that is not summed, why not


class Joint:
    """Chains share it. Either kind of variable may be missing."""

    def __init__(self, graph: ModelGraph, compile_kwargs: Mapping[str, Any]) -> None:
        self.graph, self._compile_kwargs = graph, compile_kwargs
        self.terms = safe_terms(graph, graph.terms() + graph.turns())
        self.size = sum(map(graph.facts.size, graph.moved))
        self.names = frozenset(v.name for v in graph.moved)
        reals = [v for v in graph.moved if v.dtype.startswith("float")]
        self._reals = graph.moving(reals)
        self.integers = self._conditional(graph.moving([v for v in graph.moved if v not in reals]))
        self._summation: Summation | None = None
        self.cored, self.cored_elements = np.zeros(0, bool), np.zeros(0, int)
        self.expected = Division(None, self.cored, self.cored_elements, np.zeros(0, object))
        if self.integers is not None:
            self._plan(self.integers)
        self.uncored = self.divide(None)
        halves = filter(None, (self.uncored.reals, self.integers))
        self.supports = {name: s for half in halves for name, s in half.supports.items()}

    def outdated(self, point: Mapping[str, np.ndarray]) -> bool:
        return self.graph.outdated(point)

    def affordable(self, cores: Cores, tied: np.ndarray) -> Cores:
        """The cores, with those of the `tied` counts left empty unless small tables sum most.

        Nearly all cells of their tables are impossible, and a sum over one of them alone is void.
        """
        if not tied.any() or self._summation is None or self.integers is None:
            return cores
        if (cores.high - cores.low)[tied].mean() < WIDEST_TIED:
            sizes = Options.of(self.integers.factors.sites, self.cored, cores).sizes
            choice = choose(self._summation.reads, sizes, self.expected.summed, CORED_SWEEPS)
            together = self._division(None, choice, choice.reasons).neighbours[self.cored] > 0
            if together[tied].mean() > 0.75:
                return cores
        return Cores(np.where(tied, 0, cores.low), np.where(tied, -1, cores.high))

    def divide(self, cores: Cores | None) -> Division:
        """Without cores, the sites that need them are not summed."""
        if self.integers is None:
            return self.expected._replace(reals=self._plain)
        sites, reasons = self.integers.factors.sites, self.expected.reasons.copy()
        summed, neighbours = np.zeros(len(sites), bool), np.zeros(len(sites), int)
        candidates = self.expected.summed & ~(self.cored & (cores is None))
        if self._summation is not None and candidates.any():
            options = Options.of(sites, self.cored, cores)
            empty = candidates & self.cored & (options.sizes == 1)
            reasons[empty], candidates = TIED, candidates & ~empty
            choice = choose(self._summation.reads, options.sizes, candidates, CORED_SWEEPS)
            reasons[candidates] = choice.reasons[candidates]
            with contextlib.suppress(Unsupported):
                if choice.order.size:
                    reals = SummedDensity(self._summation, sites, options, choice)
                    return self._division(reals, choice, reasons)
            reasons[choice.order] = TOO_MANY
        return Division(self._plain, summed, neighbours, reasons)

    @cached_property
    def _plain(self) -> Density | None:
        return self._conditional(self._reals)

    def _conditional(self, graph: ModelGraph) -> Density | None:
        if not any(map(graph.facts.size, graph.moved)):
            return None
        terms = [term for term in self.terms if graph.moves(term.logp)]
        return Density(graph, terms, self._compile_kwargs, structured=True)

    def _plan(self, integers: Density) -> None:
        """Find what can be summed, if cores turn out as usual. Spell the model out only then."""
        factors, self.cored = integers.factors, needing_cores(integers)
        obstacles = np.full(len(factors.sites), "", object)
        obstacles[factors.alone] = "read by " + factors.blame[factors.alone]
        obstacles[factors.sites.kind == COUNTS] = "a row with a fixed total"
        usual = np.zeros(self.cored.sum())
        sizes = Options.of(factors.sites, self.cored, Cores(usual, usual + USUAL_CORE - 1)).sizes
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
        self.cored &= self.expected.summed
        self.cored_elements = factors.sites.start[self.cored]

    def _division(self, reals: Density | None, choice: Choice, reasons: np.ndarray) -> Division:
        summed, neighbours = np.zeros(len(reasons), bool), np.zeros(len(reasons), int)
        summed[choice.order] = True
        for site, near in zip(choice.order.tolist(), choice.neighbours, strict=True):
            if near:
                neighbours[[site, *near]] = np.maximum(neighbours[[site, *near]], len(near))
        return Division(reals, summed, neighbours, reasons)
