"""A leapfrog trajectory of random length, for many reals whose density has a gradient.

Leapfrog keeps volume and runs backwards under any force, so a wrong gradient costs speed alone.
The end is tried against a slice of the joint density of the point and its momentum.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import allocating_kernel
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice, uniform
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move

ACCEPTANCE, MAX_LEAPS = 0.8, 200
# In standard deviations of the widest direction: about a quarter of a turn around it.
DURATION = 1.5
GRADIENTS_PER_WINDOW = 100


@allocating_kernel
def trajectory_move(
    target: Target,
    state: State,
    gradient: Routine,
    scales: np.ndarray,
    duration: float,
    stride: np.ndarray,
    momentum: np.ndarray,
    gain: float,
) -> None:
    """`gradient` gives the slopes, and then the log density."""
    rng, point = target.rng, target.candidate
    kinetic = 0.0
    for j in range(point.size):
        point[j], momentum[j] = state.x[j], rng.standard_normal()
        kinetic += momentum[j] ** 2 / 2
    cut = draw_slice(target, state, kinetic)
    start, step = state.logp[0] - kinetic, stride[0] * uniform(rng, 0.6, 1.2)
    leaps = int(min(duration * uniform(rng, 0.4, 1.4) / step + 1, MAX_LEAPS))

    chance = 0.0
    for leap in range(leaps + 1):
        slopes = evaluate(gradient, point)
        target.tally[EVALUATIONS] += 1
        if not np.isfinite(slopes[point.size]):  # the way back would stop here too
            break
        push, kinetic = step / 2 if leap in (0, leaps) else step, 0.0
        for j in range(point.size):
            momentum[j] += push * scales[j] * slopes[j]
        if leap < leaps:
            for j in range(point.size):
                point[j] += step * scales[j] * momentum[j]
            continue
        for j in range(point.size):
            kinetic += momentum[j] ** 2 / 2
        if kinetic < np.inf:
            chance = np.exp(min(slopes[point.size] - kinetic - start, 0.0))
            accept(target, state, cut, kinetic)
    stride[0] = min(max(stride[0] * np.exp(2 * gain * (chance - ACCEPTANCE)), 1e-6), 2.0)


@dataclass(frozen=True, eq=False)
class Trajectory(Move):
    name = "trajectory"
    first_share, sturdy = 1.0, True

    scales: np.ndarray
    stride: np.ndarray  # one number
    duration: float = DURATION

    @classmethod
    def untuned(cls, chain: Chain) -> Self | None:
        size = chain.x.size
        return None if chain.gradient is None else cls(np.ones(size), np.full(1, size**-0.25 / 2))

    def after_search(self, chain: Chain, geometry: Geometry, visited: np.ndarray) -> Self:
        return replace(self, scales=geometry.element_scales.copy())

    def after_window(self, chain: Chain, geometry: Geometry, draws: np.ndarray) -> Self:
        """Each scale lies midway between the spread of the draws and that given all the others."""
        assert chain.gradient is not None
        marginal, conditional = draws.std(0), geometry.element_scales
        if not chain.shifts:
            chosen = draws[:: 1 + len(draws) // GRADIENTS_PER_WINDOW]
            slopes = [evaluate(chain.gradient, x)[:-1].copy() for x in chosen]
            conditional = 1 / np.sqrt(np.mean(np.square(slopes), 0))
            chain.tally[EVALUATIONS] += len(chosen)
        scales = np.sqrt(marginal * conditional)
        scales = np.where((scales > 0) & (scales < np.inf), scales, self.scales)
        return replace(self, scales=scales, duration=DURATION * _widest(draws / scales))

    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        return min(self.duration / self.stride[0] + 3, MAX_LEAPS)

    def overhead(self, chain: Chain, geometry: Geometry) -> float:
        leaps = min(self.duration / self.stride[0] + 2, MAX_LEAPS)
        return 10 * chain.x.size + leaps * max(chain.gradient_cost - chain.cost, 0)

    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        settings = self.scales, self.duration, self.stride, np.empty(chain.x.size), gain
        return bind(trajectory_move, chain.target, chain.state, chain.gradient, *settings)


def _widest(draws: np.ndarray) -> float:
    """The greatest spread in any direction. It is found on some draws and measured on others."""
    centred = draws[:: 1 + len(draws) // 300] - draws.mean(0)
    early, late = np.array_split(centred, 2)
    direction = np.linalg.eigh(early @ early.T)[1][:, -1] @ early
    spread = np.sqrt(np.mean((late @ direction) ** 2)) / (np.linalg.norm(direction) + 1e-300)
    return float(max(spread, centred.std(0).max(), 1.0))
