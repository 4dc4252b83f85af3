"""Learning the cores of counts, from the values that they take in warm-up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.summing.options import Cores

# A core reaches beyond the values seen by this many, and by this share of their range. That lets
# it grow quickly: the first draws see only the spread of a count given the reals.
MARGIN, GROWTH = 1, 0.35
# New cores mean new tables, so the old ones stay unless counts are too often outside them, or
# they are too wide by this factor.
MOST_OUTSIDE, MOST_WASTE = 0.002, 1.5


@dataclass(eq=False)
class Ranges:
    """The least and greatest value of each count, in the latest window and in the one before."""

    latest: Cores
    before: Cores
    draws: int = 0
    outside: int = 0

    @classmethod
    def at(cls, values: np.ndarray) -> Self:
        return cls(Cores(values.copy(), values.copy()), Cores(values, values))

    def observe(self, values: np.ndarray, cores: Cores | None) -> None:
        np.minimum(self.latest.low, values, out=self.latest.low)
        np.maximum(self.latest.high, values, out=self.latest.high)
        self.draws += 1
        if cores is not None:
            self.outside += int(np.count_nonzero((values < cores.low) | (values > cores.high)))

    def review(self, values: np.ndarray, cores: Cores | None, support: Cores) -> Cores:
        """The cores for the next window, which starts at `values`."""
        low = np.minimum(self.latest.low, self.before.low)
        high = np.maximum(self.latest.high, self.before.high)
        margin = MARGIN + np.ceil(GROWTH * (high - low))
        wanted = Cores(
            np.maximum(low - margin, support.low), np.minimum(high + margin, support.high)
        )
        holds = self.outside <= MOST_OUTSIDE * self.draws * len(values)
        self.before, self.latest = self.latest, Cores(values.copy(), values.copy())
        self.draws = self.outside = 0
        if cores is not None and holds and _width(cores) <= MOST_WASTE * _width(wanted):
            return cores
        return wanted


def _width(cores: Cores) -> float:
    return float((cores.high - cores.low + 1).sum())
