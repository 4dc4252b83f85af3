"""What the searches for modes have shown so far, and how far they can be trusted."""

from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.sampling.approximation.modes.climbing import Optima

# A mode is dropped if its log mass is this far below the largest.
NEGLIGIBLE = np.log(1e3)
# The best mode is trusted once this many runs have ended in it.
ENOUGH_ARRIVALS = 4
# Climbs are of no use on a density if at least so many of them, and this share, have stalled.
LEAST_STALLS, STALLED_SHARE = 3, 0.2
# So many climbs that reach a maximum would seldom all miss a mode that draws a third of them.
ENOUGH_CLIMBS = 10


def is_hard_to_find(arrivals: float, elsewhere: float) -> bool:
    """Whether so few runs reached the best mode, of all that ended, that there may be a better."""
    return bool(arrivals < min(elsewhere, ENOUGH_ARRIVALS))


@dataclass(eq=False)
class SearchHistory:
    """The lists hold the log densities at which the climbs from the prior ended."""

    heights: list[float] = field(default_factory=list)
    summits: list[float] = field(default_factory=list)  # of those that came to a stop
    stalls: list[float] = field(default_factory=list)  # of those that stopped on a slope
    has_searched: bool = False
    was_astray: bool = False  # whether the latest search had to move the chain
    has_rivals: bool = False  # whether more than one maximum has ever been found
    is_rugged: bool = False  # whether the density seems to have many local maxima
    is_blind: bool = False  # whether climbs fail, as on a staircase or in noise

    def note(self, ends: Optima, are_patient: bool) -> None:
        """Patient climbs get so many iterations that they count as having stopped."""
        self.has_searched = True
        self.heights += np.repeat(ends.logps, ends.arrivals).tolist()
        self.summits += np.repeat(ends.logps, ends.arrivals * (ends.stopped | are_patient)).tolist()
        has_stalled = ends.stopped & ~ends.stationary
        self.stalls += np.repeat(ends.logps, ends.arrivals * has_stalled).tolist()
        # A maximum on a boundary stops climbs on a slope too, but they have done their job.
        far_below = np.array(self.stalls) < ends.logps.max(initial=-np.inf) - NEGLIGIBLE
        self.is_blind = far_below.sum() >= max(LEAST_STALLS, STALLED_SHARE * len(self.heights))

    @property
    def is_thin(self) -> bool:
        return len(self.summits) - len(self.stalls) < ENOUGH_CLIMBS

    def is_in_doubt(self, logp: float) -> bool:
        """Whether so few climbs got as high as `logp` that there may be a better mode."""
        arrivals = np.sum(np.array(self.heights) > logp - NEGLIGIBLE)
        trapped = np.sum(np.array(self.summits) < logp - NEGLIGIBLE)
        return self.has_rivals and is_hard_to_find(arrivals, trapped)
