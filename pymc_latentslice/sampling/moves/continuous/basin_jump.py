"""Deterministic jumps between known modes (Pompe, Holmes and Łatuszyński 2020).

An independence proposal must fit a whole mode, which it cannot do for hundreds of elements. This
move shifts and rescales only the elements in which the modes differ, so that each keeps its
standard score. Whatever shape the modes have in common then cancels from the acceptance ratio.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice
from pymc_latentslice.sampling.kernels.target import State, Target, copy_into
from pymc_latentslice.sampling.moves.move import Geometry, Move

# Noise in the estimates adds up over the elements. So the modes' means count as different only if
# they are this many sds apart, and their sds only if one is this many times the other.
LEAST_SHIFT, LEAST_RATIO = 1.5, 2.5


@lean
def _mode_of(x: np.ndarray, elements: np.ndarray, means: np.ndarray, sds: np.ndarray) -> int:
    """The mode under whose independent normal densities `x` is likeliest."""
    best, highest = 0, -np.inf
    for k in range(len(means)):
        logp = 0.0
        for i in range(elements.size):
            logp -= ((x[elements[i]] - means[k, i]) / sds[k, i]) ** 2 / 2 + np.log(sds[k, i])
        if logp > highest:
            best, highest = k, logp
    return best


@kernel
def basin_jump_move(
    target: Target, state: State, elements: np.ndarray, means: np.ndarray, sds: np.ndarray
) -> None:
    x, candidate, count = state.x, target.candidate, len(means)
    old = _mode_of(x, elements, means, sds)
    new = (old + 1 + int(target.rng.random() * (count - 1))) % count
    cut, log_jacobian = draw_slice(target, state, 0.0), 0.0
    copy_into(candidate, x)
    for i in range(elements.size):
        ratio = sds[new, i] / sds[old, i]
        candidate[elements[i]] = means[new, i] + ratio * (x[elements[i]] - means[old, i])
        log_jacobian += np.log(ratio)
    if _mode_of(candidate, elements, means, sds) == new:  # or else no jump would lead back
        accept(target, state, cut, -log_jacobian)


@dataclass(frozen=True, eq=False)
class BasinJump(Move[Block]):
    name, rare = "jumps between modes", True
    first_count, blind_count, least_share = 6.0, 6.0, 0.15

    elements: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    means: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # (mode, element)
    sds: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    seen: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the draws behind those

    @classmethod
    def between(cls, modes: Sequence[np.ndarray]) -> Self:
        """Given some draws from each mode."""
        if len(modes) < 2:
            return cls()
        means, sds = (np.array([f(draws, axis=0) for draws in modes]) for f in (np.mean, np.std))
        is_rescaled = sds.max(0) > LEAST_RATIO * sds.min(0)
        differs = is_rescaled | (np.ptp(means, axis=0) > LEAST_SHIFT * sds.max(0))
        elements = np.flatnonzero(differs & (sds.min(0) > 0))
        sds = np.where(is_rescaled, sds, sds.mean(0))
        seen = np.array([len(draws) for draws in modes])
        return cls(elements, means[:, elements].copy(), sds[:, elements].copy(), seen)

    def is_usable(self, geometry: Geometry) -> bool:
        return bool(self.elements.size)

    def after_window(self, chain: Block, geometry: Geometry, draws: np.ndarray) -> Self:
        if not self.elements.size:
            return self
        means, sds, values = self.means.copy(), self.sds.copy(), draws[:, self.elements]
        labels = (((values[:, None] - means) / sds) ** 2 / 2 + np.log(sds)).sum(2).argmin(1)
        counts, is_rescaled = np.bincount(labels, minlength=len(means)), np.ptp(sds, axis=0) > 0
        for k in np.flatnonzero(counts > 1):
            own, share = values[labels == k], counts[k] / (counts[k] + self.seen[k])
            means[k] += share * (own.mean(0) - means[k])
            sds[k] += share * (own.std(0) - sds[k]) * is_rescaled
        return replace(self, means=means, sds=sds, seen=self.seen + counts)

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 1

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        """Each mean takes a logarithm, to find the mode of the old point and of the new."""
        return evaluations * chain.cost + 20 * self.means.size

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        return bind(basin_jump_move, chain.target, chain.state, self.elements, self.means, self.sds)
