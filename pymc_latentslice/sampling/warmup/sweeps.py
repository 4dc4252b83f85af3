"""The plan of the sampler for integers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.kernels.walker import MAX_WINDOW, integer_draw
from pymc_latentslice.sampling.moves.discrete.lineage import lineage
from pymc_latentslice.sampling.moves.discrete.pool import Pool
from pymc_latentslice.sampling.moves.discrete.roots import freed_labels
from pymc_latentslice.sampling.moves.discrete.trial import Sweep, find_ties
from pymc_latentslice.sampling.warmup.scheduler import UNTUNED_REACH, Plan, reproducible

INTEGER_REACH = 300.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Sweeps(Plan):
    """A transition is a sweep over all sites, and then over any ties between them."""

    k: int  # the paper's, or 0 for the tuned kernels
    scales: np.ndarray
    categories: dict[str, float]  # their number, for each variable whose values have no order
    reach: float = UNTUNED_REACH
    ties: Pool | None = None
    roots: tuple[str, ...] = ()  # the variables whose lineages are drawn afresh

    @classmethod
    def untuned(
        cls, chain: Chain, supports: Mapping[str, Support], k: int, transitions: int
    ) -> Self:
        scales, sites = np.ones(chain.x.size), chain.colours.sites
        narrow = sites[sites.most - sites.least < MAX_WINDOW]
        scales[narrow.start] = (narrow.most - narrow.least) / 4
        categories = {n: _categories(supports[n]) for n in chain.spans if supports[n].unordered}
        return cls(k=k, scales=scales, categories=categories, transitions=transitions)

    def at_gain(self, gain: float) -> Self:
        return replace(self, gain=gain, reach=INTEGER_REACH)

    def bind(self, chain: Chain) -> Bound:
        for name, count in self.categories.items():  # nothing is near or far, so learn nothing
            self.scales[chain.spans[name]] = count
        if self.ties is None:
            return self._of_sites(chain, self.transitions)
        both = [self._of_sites(chain, 1), self.ties.bind(chain, self.reach, self.gain)]
        return bind(in_turn, both, self.transitions)

    def with_ties(self, chain: Conditional, redraw: Callable[[], None] = lambda: None) -> Self:
        """Look for ties afresh, which moves the chain. `redraw` moves any summed integers."""
        sweep = Sweep(self._of_sites(chain, 1), redraw)
        with reproducible():
            ties = find_ties(chain, sweep, self.ties)
            roots = *self.roots, *freed_labels(chain, chain.rng, self.roots)
        return replace(self, ties=ties, roots=roots)

    def before_draw(self, chain: Any) -> None:
        if self.roots and (found := lineage(chain, str(chain.rng.choice(self.roots)))):
            found.move(chain)

    def _of_sites(self, chain: Chain, sweeps: int) -> Bound:
        settings = self.k, self.scales, self.reach, self.gain, sweeps
        return bind(integer_draw, chain.target, chain.state, chain.bench, *settings)


def _categories(support: Support) -> float:
    return support.outermost().most + 1 if support.rows is None else support.rows.max(initial=1)
