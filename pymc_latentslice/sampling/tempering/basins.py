"""Telling whether two runs of a chain are in the same part of the posterior.

A *basin* is a part that the chain's own moves explore and do not leave. It is known by the range
that each element covers in a short run. Basins that relabel one another count as one, unless they
are marked as `is_labelled`.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.modes.history import NEGLIGIBLE
from pymc_latentslice.sampling.approximation.modes.mode import MIN_BARRIER
from pymc_latentslice.sampling.chains.chain import ModelChain

# A short run sees only part of each range, so both ends are moved out by this share of it.
PADDING = 0.5
# Two clusters may be two basins if each has so many draws, and their means are so many sds apart.
# The halves of a uniform density are 3.5 apart.
LEAST_PART, APART = 4, 6.0
PAIRS = 4  # of draws, between which a barrier is looked for


@dataclass(eq=False)
class Basin:
    chain: ModelChain
    draws: np.ndarray
    arrivals: int = 1  # the runs that have ended in it
    approaches: list["Basin"] = field(default_factory=list)  # their draws on the way
    images: list["Basin"] = field(default_factory=list)  # those arrivals that had other labels
    is_labelled: bool = False

    @cached_property
    def logps(self) -> np.ndarray:
        return self.chain.marginal_log_densities(self.draws)

    @cached_property
    def invariants(self) -> np.ndarray:
        return np.array([self.chain.unlabelled(draw) for draw in self.draws])

    def strays(self, other: "Basin") -> np.ndarray:
        """For each draw of `other`, the number of ways in which it lies outside this basin."""
        raw = _is_outside(self.chain.wrap_angles(other.draws), self.draws).sum(1)
        if self.is_labelled:
            return raw
        return np.minimum(raw, _is_outside(other.invariants, self.invariants).sum(1))

    def distances(self, other: "Basin") -> np.ndarray:
        """Of each draw of `other`: its squared standard scores, added up."""
        variances = self.draws.var(0) + self.chain.are_integers / 12 + 1e-300
        return ((other.draws - self.draws.mean(0)) ** 2 / variances).sum(1)

    def is_met_by(self, other: "Basin") -> bool:
        """Whether nothing sets all the draws of `other` apart from this basin."""
        if self.holds(other):
            return True
        return not (self.is_labelled or _is_outside(other.invariants, self.invariants).all(0).any())

    def sets_apart(self, other: "Basin") -> np.ndarray:
        """For each element, whether all the draws of `other` lie outside this basin's range."""
        return np.asarray(_is_outside(other.draws, self.draws).all(0))

    def holds(self, other: "Basin") -> bool:
        """The same, with the labels as they are.

        Two modes may be far apart in many dimensions, and yet overlap in each. Then the density is
        low halfway between them. That is no test for integers, which may have nothing in between.
        """
        if self.sets_apart(other).any():
            return False
        if (self.chain.are_integers & ~self.chain.are_summed_out).any():
            return True
        return not self._has_barrier_to(other, NEGLIGIBLE + 2 * self.logps.std())

    def share_of_repeats(self) -> float:
        """Among all pairs of its arrivals, those that had the same labels."""
        centres = np.array([image.draws.mean(0) for image in self.images])
        reach = (1 + PADDING) * np.ptp(self.draws, axis=0) + 1e-9
        alike = sum((np.abs(centres - centre) <= reach).all(1).sum() - 1 for centre in centres)
        own = max(self.arrivals - len(centres), 1)
        return float(alike + own * (own - 1)) / ((len(centres) + own) * (len(centres) + own - 1))

    def outweighs(self, other: "Basin") -> bool:
        """Whether `other` has negligible mass beside this basin.

        A log mass is the mean log density plus the entropy. A short run gives only a rough idea of
        the entropy, so the verdict must hold both with it and without.
        """
        gap = self.logps.mean() - other.logps.mean()
        doubt = 2 * self.logps.std()
        return bool(min(gap, gap + self._entropy - other._entropy) > NEGLIGIBLE + doubt)

    def split(self) -> tuple["Basin", "Basin"] | None:
        """Its two parts, if its draws and the high ones among its approaches form two clusters.

        The first part has its last draw.
        """
        chain, runs = self.chain, [*self.approaches, self]
        least = self.logps.mean() - NEGLIGIBLE - 2 * self.logps.std()
        draws = np.vstack([run.draws[run.logps > least] for run in runs])
        ordered = ~chain.are_labels
        if (is_above := _upper_cluster(draws[:, ordered], chain.are_integers[ordered])) is None:
            return None
        # Clusters that go with a label, as a count does with its switch, are crossed when it flips.
        # That depends on no step size, so the chain will go on doing so.
        labels = draws[:, chain.are_labels]
        if (np.abs(labels[is_above].mean(0) - labels[~is_above].mean(0)) > 0.9).any():
            return None
        is_here = is_above == is_above[-1]
        here, there = (
            replace(
                self,
                draws=draws[side],
                arrivals=max(round(self.arrivals * side.mean()), 1),
                approaches=[],
            )
            for side in (is_here, ~is_here)
        )
        # A heavy tail may leave gaps too, but no barrier.
        if here.is_met_by(there) or not here._has_barrier_to(there, MIN_BARRIER):
            return None
        return here, there

    def _has_barrier_to(self, other: "Basin", depth: float) -> bool:
        """Whether the log density is so much lower halfway between each of a few pairs of draws."""
        chain = self.chain
        one, two = (
            b.draws[np.linspace(0, len(b.draws) - 1, PAIRS, dtype=int)] for b in (self, other)
        )
        middle = np.where(chain.are_labels, one, (one + two) / 2)
        middle = np.where(chain.are_integers, middle.round(), middle)
        least = min(self.logps.mean(), other.logps.mean()) - depth
        return bool(chain.marginal_log_densities(middle).max() < least)

    @cached_property
    def _entropy(self) -> float:
        """That of independent elements, each of which is normal unless it is a label."""
        chain, kept = self.chain, ~self.chain.are_summed_out
        labels = self.draws[:, kept & chain.are_labels]
        shares = [(labels == value).mean(0) for value in np.unique(labels)]
        # The 1 gives an integer that never moves no entropy.
        squared_widths = 2 * np.pi * np.exp(1) * self.draws.var(0) + 1 * chain.are_integers
        others = np.log(squared_widths[kept & ~chain.are_labels] + 1e-300).sum() / 2
        return float(others + special.entr(shares).sum())


def _upper_cluster(draws: np.ndarray, are_integers: np.ndarray) -> np.ndarray | None:
    """Which draws are in the upper of two clusters, if some element has two that are far apart."""
    if len(draws) < 2 * LEAST_PART or not draws.size:
        return None
    ordered, sizes = np.sort(draws, axis=0), np.c_[1 : len(draws) + 1]
    centred = ordered - ordered.mean(0)
    # The mean and variance below each possible cut, and above it.
    (low, low_variance), (high, high_variance) = (
        (mean := rows.cumsum(0) / sizes, (rows**2).cumsum(0) / sizes - mean**2)
        for rows in (centred, centred[::-1])
    )
    variances = np.abs(low_variance[:-1] + high_variance[-2::-1]) / 2 + are_integers / 4
    distances = (high[-2::-1] - low[:-1]) / np.sqrt(variances + 1e-300)
    distances[: LEAST_PART - 1] = distances[len(draws) - LEAST_PART :] = 0
    cut, element = np.unravel_index(distances.argmax(), distances.shape)
    is_above = draws[:, element] > ordered[cut, element]
    return is_above if distances.max() > APART and is_above.any() else None


def _is_outside(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    low, high = draws.min(0), draws.max(0)
    padding = PADDING * (high - low) + 1e-9 * np.abs(high)  # the same sum may round differently
    return (points < low - padding) | (points > high + padding)
