"""Hamiltonian Monte Carlo (Neal 2011), with a random step size and trajectory length.

The leapfrog integrator is reversible and preserves volume under any force, so an inaccurate
gradient only costs efficiency. The end point is accepted if it lies in a slice of the joint density
of position and momentum, which is equivalent to the Metropolis rule.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import allocating_kernel
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice, uniform
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move

TARGET_ACCEPTANCE, FEW_STEPS, MAX_STEPS = 0.8, 10, 200
MOST_SMALL_WORK = 3e7  # of a trajectory, in nominal nanoseconds
# The integration time, in standard deviations of the widest direction. On a normal target this is
# about a quarter of a period, after which the position is independent of the start.
DURATION = 1.5
GRADIENTS_PER_WINDOW = 100


@allocating_kernel
def hamiltonian_move(
    target: Target,
    state: State,
    gradient: Routine,
    scales: np.ndarray,
    duration: float,
    most_steps: float,
    step_size: np.ndarray,
    momentum: np.ndarray,
    gain: float,
) -> None:
    """`gradient` returns the partial derivatives, followed by the log density."""
    rng, point = target.rng, target.candidate
    kinetic = 0.0
    for j in range(point.size):
        point[j], momentum[j] = state.x[j], rng.standard_normal()
        kinetic += momentum[j] ** 2 / 2
    cut = draw_slice(target, state, kinetic)
    start, step = state.logp[0] - kinetic, step_size[0] * uniform(rng, 0.6, 1.2)
    n_steps = int(min(duration * uniform(rng, 0.4, 1.4) / step + 1, most_steps))

    chance = 0.0
    for i in range(n_steps + 1):
        slopes = evaluate(gradient, point)
        target.tally[EVALUATIONS] += 1
        if not np.isfinite(slopes[point.size]):  # the reverse trajectory would stop here too
            break
        kick, kinetic = step / 2 if i in (0, n_steps) else step, 0.0
        for j in range(point.size):
            momentum[j] += kick * scales[j] * slopes[j]
        if i < n_steps:
            for j in range(point.size):
                point[j] += step * scales[j] * momentum[j]
            continue
        for j in range(point.size):
            kinetic += momentum[j] ** 2 / 2
        if kinetic < np.inf:
            chance = np.exp(min(slopes[point.size] - kinetic - start, 0.0))
            accept(target, state, cut, kinetic)
    step_size[0] = min(
        max(step_size[0] * np.exp(2 * gain * (chance - TARGET_ACCEPTANCE)), 1e-6), 2.0
    )


@dataclass(frozen=True, eq=False)
class Hamiltonian(Move[Block]):
    name = "Hamiltonian trajectory"
    first_count, follows_density = 1.0, True

    scales: np.ndarray
    step_size: np.ndarray  # one number
    duration: float = DURATION

    @classmethod
    def untuned(cls, chain: Block) -> Self | None:
        size = chain.x.size
        return None if chain.gradient is None else cls(np.ones(size), np.full(1, size**-0.25 / 2))

    def after_start(self, chain: Block, geometry: Geometry, visited: np.ndarray) -> Self:
        return replace(self, scales=geometry.element_scales.copy())

    def after_window(self, chain: Block, geometry: Geometry, draws: np.ndarray) -> Self:
        """Each scale is the geometric mean of the marginal and conditional standard deviations."""
        assert chain.gradient is not None
        marginal, conditional = draws.std(0), geometry.element_scales
        if not chain.is_within_gibbs:
            chosen = draws[:: 1 + len(draws) // GRADIENTS_PER_WINDOW]
            slopes = [evaluate(chain.gradient, x)[:-1].copy() for x in chosen]
            conditional = 1 / np.sqrt(np.mean(np.square(slopes), 0))
            chain.tally[EVALUATIONS] += len(chosen)
        scales = np.sqrt(marginal * conditional)
        scales = np.where((scales > 0) & (scales < np.inf), scales, self.scales)
        return replace(self, scales=scales, duration=DURATION * _largest_sd(draws / scales))

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return min(self.duration / self.step_size[0] + 3, _most_steps(chain))

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        n_steps = min(self.duration / self.step_size[0] + 2, _most_steps(chain))
        return (
            evaluations * chain.cost
            + 10 * chain.x.size
            + n_steps * max(chain.gradient_cost - chain.cost, 0)
        )

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        length = self.duration, _most_steps(chain)
        settings = self.scales, *length, self.step_size, np.empty(chain.x.size), gain
        return bind(hamiltonian_move, chain.target, chain.state, chain.gradient, *settings)


def _most_steps(chain: Block) -> float:
    """A small model has fitted moves too, so it need not pay for long and costly trajectories."""
    affordable = MOST_SMALL_WORK / max(chain.gradient_cost, 1) if chain.is_small else np.inf
    return float(np.clip(affordable, FEW_STEPS, MAX_STEPS))


def _largest_sd(draws: np.ndarray) -> float:
    """The largest standard deviation in any direction.

    The direction is found on one half of the draws and measured on the other, to avoid bias.
    """
    centred = draws[:: 1 + len(draws) // 300] - draws.mean(0)
    early, late = np.array_split(centred, 2)
    direction = np.linalg.eigh(early @ early.T)[1][:, -1] @ early
    spread = np.sqrt(np.mean((late @ direction) ** 2)) / (np.linalg.norm(direction) + 1e-300)
    return float(max(spread, centred.std(0).max(), 1.0))
