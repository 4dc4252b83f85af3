"""Learning the cores of counts, from the values that they take in warm-up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.summing.options import Cores

# A core reaches beyond the values seen by this many, and by a share of their distance from the
# mean. Where the reals explain most of the counts' variance, many counts leave their cores together
# and the chain is then slow, so the share is larger. The first draws see only what is left.
MARGIN, LEAST_GROWTH, MOST_GROWTH = 3, 0.4, 2.0
# New cores mean new tables, so the old ones stay unless this share of the counts has used up most
# of its margin, or they are too wide by this factor.
MOST_CRAMPED, MOST_WASTE = 0.25, 1.6


@dataclass(eq=False)
class Ranges:
    """The least and greatest value of each count, in the latest window and in the one before."""

    latest: Cores
    before: Cores
    origin: np.ndarray
    moments: np.ndarray  # the latest window's sums of 1, value - origin, and its square

    @classmethod
    def at(cls, values: np.ndarray, before: Cores | None = None) -> Self:
        moments = np.zeros((3, len(values)))
        return cls(
            Cores(values.copy(), values.copy()), before or Cores(values, values), values, moments
        )

    def observe(self, values: np.ndarray) -> None:
        np.minimum(self.latest.low, values, out=self.latest.low)
        np.maximum(self.latest.high, values, out=self.latest.high)
        offsets = values - self.origin
        self.moments[0] += 1
        self.moments[1] += offsets
        self.moments[2] += offsets * offsets

    def review(self, cores: Cores | None, support: Cores, conditional: np.ndarray) -> Cores:
        """The cores for the next window. `conditional` has draws made with the reals held still."""
        mean, square = self.moments[1:] / self.moments[0]
        spread = np.sqrt((square - mean**2).sum() / (conditional.var(0, ddof=1).sum() + 1e-9))
        growth = np.clip(2 * (spread - 1), LEAST_GROWTH, MOST_GROWTH)
        low = np.minimum(self.latest.low, self.before.low)
        high = np.maximum(self.latest.high, self.before.high)
        margins = MARGIN + growth * np.array([self.origin + mean - low, high - self.origin - mean])

        def reaching(share: float) -> Cores:
            below, above = np.floor(share * margins)
            return Cores(
                np.maximum(low - below, support.low), np.minimum(high + above, support.high)
            )

        wanted, needed = reaching(1.0), reaching(0.4)
        if cores is None or _width(cores) > MOST_WASTE * _width(wanted):
            return wanted
        cramped = (needed.low < cores.low) | (needed.high > cores.high)
        return wanted if cramped.mean() > MOST_CRAMPED else cores


def _width(cores: Cores) -> float:
    return float((cores.high - cores.low + 1).sum())
