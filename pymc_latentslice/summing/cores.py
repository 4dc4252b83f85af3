"""Learning the cores of counts, from the values that they take in warm-up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.summing.options import Cores

# A core reaches beyond the values seen by this many, and by a share of their distance from the
# mean. Where the reals explain most of the counts' variance, many counts leave their cores together
# and the chain is then slow, so the share is larger.
MARGIN, LEAST_GROWTH, DRIVEN, MOST_GROWTH = 3, 0.4, 0.8, 3.0
# New cores mean new tables, so the old ones stay unless this share of the counts has reached an
# edge, or this share has used up most of its margin, or they are too wide by this factor.
MOST_PRESSED, MOST_CRAMPED, MOST_WASTE = 0.015, 0.25, 2.0
# How far trial cores reach beyond the others: for all counts together, and the limits for each.
TRIAL_VALUES, LEAST_TRIAL, MOST_TRIAL = 10_000, 40, 250


@dataclass(eq=False)
class Ranges:
    """The least and greatest value of each count, in the latest window and in the one before."""

    latest: Cores
    before: Cores
    origin: np.ndarray
    moments: np.ndarray  # the latest window's sums of 1, value - origin, and its square
    within: list[float]  # the counts' total variance given the reals, at each review so far

    @classmethod
    def at(cls, values: np.ndarray, earlier: Self | None = None) -> Self:
        latest, moments = Cores(values.copy(), values.copy()), np.zeros((3, len(values)))
        if earlier is None:
            return cls(latest, Cores(values, values), values, moments, [])
        return cls(latest, earlier.latest, values, moments, earlier.within)

    @property
    def seen(self) -> Cores:
        return covering(self.latest, self.before)

    @property
    def bulk(self) -> Cores:
        """The values seen within four sds of the latest window's mean."""
        mean, square = self.moments[1:] / self.moments[0]
        reach = 4 * np.sqrt(np.maximum(square - mean**2, 0))
        return Cores(*np.clip(self.origin + mean + [-reach, reach], *self.seen))

    def observe(self, values: np.ndarray) -> None:
        np.minimum(self.latest.low, values, out=self.latest.low)
        np.maximum(self.latest.high, values, out=self.latest.high)
        offsets = values - self.origin
        self.moments[0] += 1
        self.moments[1] += offsets
        self.moments[2] += offsets * offsets

    def review(self, cores: Cores | None, support: Cores, conditional: np.ndarray) -> Cores:
        """The cores for the next draws. `conditional` has draws made with the reals held still."""
        mean, square = self.moments[1:] / self.moments[0]
        self.within.append(conditional.var(0, ddof=1).sum() + 1e-9)
        # The reals may be far in a tail at any one review.
        spread = np.sqrt((square - mean**2).sum() / np.median(self.within[-5:]))
        growth = np.clip(2 * (spread - 1), LEAST_GROWTH, MOST_GROWTH)
        (low, high), driven = self.seen, growth > DRIVEN
        margins = MARGIN + growth * np.array([self.origin + mean - low, high - self.origin - mean])

        def reaching(margins: np.ndarray) -> Cores:
            below, above = np.floor(margins)
            return Cores(
                np.maximum(low - below, support.low), np.minimum(high + above, support.high)
            )

        if cores is None:
            return reaching(margins)
        # An edge holds the reals back, and so hides how far beyond it the counts would go.
        pressed = np.array([low <= cores.low, high >= cores.high]) & np.not_equal(cores, support)
        # Where they drive the counts, one edge is enough to do that.
        if pressed.any(0).mean() > (0 if driven else MOST_PRESSED):
            wider = reaching(np.where(pressed, np.maximum(margins, 2 * (high - low)), margins))
            return covering(wider, cores)
        wanted, needed = reaching(margins), reaching((0.7 if driven else 0.4) * margins)
        cramped = (needed.low < cores.low) | (needed.high > cores.high)
        stale = cramped.mean() > MOST_CRAMPED or _width(cores) > MOST_WASTE * _width(wanted)
        return wanted if stale else cores


def trial_reach(which: np.ndarray) -> np.ndarray:
    """How much further to look for some counts, in case a label can put them elsewhere."""
    return which * np.clip(TRIAL_VALUES // which.sum(), LEAST_TRIAL, MOST_TRIAL)


def widened(cores: Cores, reach: np.ndarray, support: Cores) -> Cores:
    return Cores(
        np.maximum(cores.low - reach, support.low), np.minimum(cores.high + reach, support.high)
    )


def covering(cores: Cores, others: Cores) -> Cores:
    return Cores(np.minimum(cores.low, others.low), np.maximum(cores.high, others.high))


def toward(start: Cores, end: Cores, share: float) -> Cores:
    return Cores(*np.round(start + share * np.subtract(end, start)))


def snug(seen: Cores, support: Cores) -> Cores:
    return widened(seen, MARGIN + (seen.high - seen.low) // 8, support)


def _width(cores: Cores) -> float:
    return float((cores.high - cores.low + 1).sum())
