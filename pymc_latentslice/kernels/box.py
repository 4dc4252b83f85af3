"""The latent slice sampler for a block, as laid out in section 5 of Li and Walker."""

import numba
import numpy as np

from pymc_latentslice.kernels.compiling import jitable, lean
from pymc_latentslice.kernels.target import (
    CURRENT,
    FAILURES,
    MAX_SHRINKS,
    Target,
    copy_into,
    current_log_density,
    log_density,
    slice_height,
    uniform,
)


@lean
def next_window(
    rng: np.random.Generator, y: float, s: float, rate: float
) -> tuple[float, float, float]:
    """Steps 1 and 2 for one coordinate: draw l, then s, and return the window (a, b) and s."""
    centre = uniform(rng, y - s / 2, y + s / 2)
    s = 2 * abs(centre - y) + rng.standard_exponential() / rate
    return centre - s / 2, centre + s / 2, s


@jitable
def box_transition(target: Target, y: np.ndarray, s: np.ndarray, rate: float) -> None:
    """Update the point `y` and the widths `s` in place."""
    rng = target.rng
    height = slice_height(rng, current_log_density(target, y))
    a, b, candidate = np.empty(y.size), np.empty(y.size), np.empty(y.size)
    for j in range(y.size):
        a[j], b[j], s[j] = next_window(rng, y[j], s[j], rate)

    for _ in range(MAX_SHRINKS):
        collapsed = True
        for j in range(y.size):
            candidate[j] = uniform(rng, a[j], b[j])
            collapsed &= candidate[j] == y[j]
        if collapsed:
            break
        logp = log_density(target, candidate)
        if logp >= height:
            copy_into(y, candidate)
            target.levels[CURRENT] = logp
            return
        for j in range(y.size):
            if candidate[j] < y[j]:
                a[j] = candidate[j]
            else:
                b[j] = candidate[j]
    target.tally[FAILURES] += 1


@numba.njit(cache=True)
def box_draw(target: Target, y: np.ndarray, s: np.ndarray, rate: float, transitions: int) -> None:
    for _ in range(transitions):
        box_transition(target, y, s, rate)
