"""Learning the cores of counts, from the values that they take in warm-up."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_latentslice.density.marginal.options import Cores
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.kernels.blocks import LEAP, SWITCH
from pymc_latentslice.sampling.moves.discrete.pool import Pool

# A core reaches beyond the values seen by this many, and by a share of their distance from the
# mean. Where the reals explain most of the counts' variance, many counts leave their cores together
# and the chain is then slow, so the share is larger.
MARGIN, LEAST_GROWTH, DRIVEN, MOST_GROWTH = 3, 0.4, 0.8, 3.0
# New cores mean new tables, so the old ones stay unless this share of the counts has reached an
# edge, or this share has used up most of its margin, or they are too wide by this factor.
MOST_PRESSED, MOST_CRAMPED, MOST_WASTE = 0.015, 0.25, 2.0
BULK_SCALES = 4.0  # how far a switched count's bulk is taken to reach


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
        return _covering(self.latest, self.before)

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
            return _covering(wider, cores)
        wanted, needed = reaching(margins), reaching((0.7 if driven else 0.4) * margins)
        cramped = (needed.low < cores.low) | (needed.high > cores.high)
        stale = cramped.mean() > MOST_CRAMPED or _width(cores) > MOST_WASTE * _width(wanted)
        return wanted if stale else cores


@dataclass(eq=False)
class CoreLearner:
    ranges: Ranges
    cores: Cores | None = None  # as learned: those in use may leave some out

    def review(self, chain: JointChain, ties: Pool, conditional: np.ndarray) -> Cores:
        """Give `chain` its next cores. `conditional` has draws made with the reals held still."""
        joint = chain.density
        assert joint.integers is not None
        sites = joint.integers.factors.sites[joint.cored]
        support = Cores(sites["least"], sites["most"])
        # A label changes within a sum only if the core has its count's bulk under each value.
        bulks = Cores(*np.clip(_switched_bulks(chain, ties), *support))
        self.ranges.latest = _covering(self.ranges.latest, bulks)
        self.cores = self._summable(chain, self.ranges.review(self.cores, support, conditional))
        tied = np.isin(joint.cored_elements, ties.without(LEAP, SWITCH).ties.elements)
        chain.use_cores(cores := joint.affordable(self.cores, tied))
        return cores

    def _summable(self, chain: JointChain, cores: Cores) -> Cores:
        """Tails are cut rather than lose a sum. `chain` still has the cores so far."""
        if cores is self.cores or self.cores is None or chain.unsummed[chain.density.cored].any():
            return cores
        for share in (1, 1 / 2, 1 / 4, 0):
            chain.use_cores(trimmed := _toward(self.ranges.bulk, cores, share))
            if not chain.unsummed[chain.density.cored].any():
                return trimmed
        return cores


def _switched_bulks(chain: JointChain, ties: Pool) -> Cores:
    """For each count with a core, the range of its present value and of where switches land it."""
    assert chain.integers is not None
    _, _, elements, steps, scales, centres = ties.of_kinds(SWITCH).ties
    low, high, bulk = chain.integers.x.copy(), chain.integers.x.copy(), steps == 0
    np.minimum.at(low, elements[bulk], np.round(centres - BULK_SCALES * scales)[bulk])
    np.maximum.at(high, elements[bulk], np.round(centres + BULK_SCALES * scales)[bulk])
    return Cores(low[chain.density.cored_elements], high[chain.density.cored_elements])


def _covering(cores: Cores, others: Cores) -> Cores:
    return Cores(np.minimum(cores.low, others.low), np.maximum(cores.high, others.high))


def _toward(start: Cores, end: Cores, share: float) -> Cores:
    return Cores(*np.round(start + share * np.subtract(end, start)))


def _width(cores: Cores) -> float:
    return float((cores.high - cores.low + 1).sum())
