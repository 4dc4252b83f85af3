"""A sweep of Walker's kernel over all sites, a whole colour at once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.chain import Kind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.walker import MAX_WINDOW, integer_sweep
from pymc_latentslice.sampling.moves.move import Geometry, Move


@dataclass(frozen=True, eq=False)
class Sweep(Move[Conditional]):
    name, kind, sets_pace = "single-site sweep", Kind.DISCRETE, True
    least_share = 0.2

    scales: np.ndarray
    k: int = 0  # the paper's, or 0 for the tuned kernels

    @classmethod
    def untuned(cls, chain: Conditional) -> Self:
        scales, sites = np.ones(chain.x.size), chain.colours.sites
        narrow = sites[sites.most - sites.least < MAX_WINDOW]
        scales[narrow.start] = (narrow.most - narrow.least) / 4
        return cls(scales)

    def usual_evaluations(self, chain: Conditional, geometry: Geometry) -> float:
        return 4 * chain.colour_count

    def bind(self, chain: Conditional, geometry: Geometry, gain: float) -> Bound:
        for name, span in chain.spans.items():
            # No category is nearer than another, so the bracket must always span them all.
            if (support := chain.density.supports[name]).unordered:
                self.scales[span] = _categories(support)
        settings = self.k, self.scales, geometry.reach, gain
        return bind(integer_sweep, chain.target, chain.state, chain.bench, *settings)


def _categories(support: Support) -> float:
    return support.outermost().most + 1 if support.rows is None else support.rows.max(initial=1)
