"""Telling whether two runs of a chain are in the same part of the posterior.

A *basin* is a part that the chain's own moves explore and do not leave. It is known by the range
that each element covers in a short run. Basins that only relabel one another count as one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.modes.finding import NEGLIGIBLE
from pymc_latentslice.sampling.chains.chain import ModelChain

# A short run sees only part of each range, so both ends are moved out by this share of it.
PADDING = 0.5


@dataclass(eq=False)
class Basin:
    chain: ModelChain
    draws: np.ndarray
    arrivals: int = 1  # the runs that have ended in it

    @cached_property
    def logps(self) -> np.ndarray:
        return self.chain.marginal_log_densities(self.draws)

    @cached_property
    def invariants(self) -> np.ndarray:
        return np.array([self.chain.unlabelled(draw) for draw in self.draws])

    def strays(self, other: "Basin") -> np.ndarray:
        """For each draw of `other`, the number of ways in which it lies outside this basin."""
        raw = _is_outside(self.chain.wrap_angles(other.draws), self.draws).sum(1)
        return np.minimum(raw, _is_outside(other.invariants, self.invariants).sum(1))

    def is_met_by(self, other: "Basin") -> bool:
        """Whether nothing sets all the draws of `other` apart from this basin."""
        if not _is_outside(other.draws, self.draws).all(0).any():
            return True
        return not _is_outside(other.invariants, self.invariants).all(0).any()

    def outweighs(self, other: "Basin") -> bool:
        """Whether `other` has negligible mass beside this basin.

        A log mass is the mean log density plus the entropy. A short run gives only a rough idea of
        the entropy, so the verdict must hold both with it and without.
        """
        gap = self.logps.mean() - other.logps.mean()
        doubt = 2 * self.logps.std()
        return bool(min(gap, gap + self._entropy - other._entropy) > NEGLIGIBLE + doubt)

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


def _is_outside(points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    low, high = draws.min(0), draws.max(0)
    padding = PADDING * (high - low) + 1e-9 * np.abs(high)  # the same sum may round differently
    return (points < low - padding) | (points > high + padding)
