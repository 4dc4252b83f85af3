"""Learning the cores of counts, from the values that they take in warm-up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.summing.options import Cores

# A core reaches beyond the values seen by this many, and by this share of their distance from the
# mean; and further yet on the side of a long tail. That lets it grow quickly, which it must: the
# first draws see only the spread of a count given the reals.
MARGIN, GROWTH, MOST_SKEW = 1, 0.4, 3.0
# New cores mean new tables, so the old ones stay unless this share of the counts has used up most
# of its margin, or they are too wide by this factor.
MOST_CRAMPED, MOST_WASTE = 0.25, 1.6


@dataclass(eq=False)
class Ranges:
    """The least and greatest value of each count, in the latest window and in the one before."""

    latest: Cores
    before: Cores
    total: np.ndarray  # of the latest window's draws
    draws: int = 1

    @classmethod
    def at(cls, values: np.ndarray, before: Cores | None = None) -> Self:
        latest = Cores(values.copy(), values.copy())
        return cls(latest, before or Cores(values, values), values.copy())

    def observe(self, values: np.ndarray) -> None:
        np.minimum(self.latest.low, values, out=self.latest.low)
        np.maximum(self.latest.high, values, out=self.latest.high)
        self.total += values
        self.draws += 1

    def review(self, cores: Cores | None, support: Cores) -> Cores:
        """The cores for the next window."""
        wanted, needed = self._reaching(1.0, support), self._reaching(0.4, support)
        if cores is None or _width(cores) > MOST_WASTE * _width(wanted):
            return wanted
        cramped = (needed.low < cores.low) | (needed.high > cores.high)
        return wanted if cramped.mean() > MOST_CRAMPED else cores

    def _reaching(self, share: float, support: Cores) -> Cores:
        """The values seen, and this share of the margin."""
        low = np.minimum(self.latest.low, self.before.low)
        high = np.maximum(self.latest.high, self.before.high)
        mean = self.total / self.draws
        reach = np.array([mean - low, high - mean])
        skew = np.clip((reach + 1) / (reach[::-1] + 1), 1, MOST_SKEW)
        below, above = np.floor(share * (MARGIN + GROWTH * skew * reach))
        return Cores(np.maximum(low - below, support.low), np.minimum(high + above, support.high))


def _width(cores: Cores) -> float:
    return float((cores.high - cores.low + 1).sum())
