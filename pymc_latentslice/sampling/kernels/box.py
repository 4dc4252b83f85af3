"""The latent slice sampler for a block, as laid out in section 5 of Li and Walker."""

import numpy as np

from pymc_latentslice.jit.compiling import allocating_kernel, jitable
from pymc_latentslice.sampling.kernels.slices import MAX_SHRINKS, accept, collapsed, draw_slice
from pymc_latentslice.sampling.kernels.target import FAILURES, State, Target, copy_into


@jitable
def next_window(
    rng: np.random.Generator, y: np.ndarray, s: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps 1 and 2: draw the centres l, then the widths s. Return the box (a, b) and s."""
    centre = y + s * (rng.random(y.size) - 0.5)
    s = 2 * np.abs(centre - y) + rng.standard_exponential(y.size) / rate
    return centre - s / 2, centre + s / 2, s


@jitable
def box_transition(target: Target, state: State, s: np.ndarray, rate: float) -> None:
    """Update the point and the widths `s` in place."""
    rng, y, candidate = target.rng, state.x, target.candidate
    cut = draw_slice(target, state, 0.0)
    a, b, widths = next_window(rng, y, s, rate)
    copy_into(s, widths)

    for _ in range(MAX_SHRINKS):
        copy_into(candidate, a + (b - a) * rng.random(y.size))
        if collapsed(target, state):
            break
        if accept(target, state, cut, 0.0):
            return
        a, b = np.where(candidate < y, candidate, a), np.where(candidate < y, b, candidate)
    target.tally[FAILURES] += 1


@allocating_kernel
def box_draw(target: Target, state: State, s: np.ndarray, rate: float, transitions: int) -> None:
    for _ in range(transitions):
        box_transition(target, state, s, rate)
