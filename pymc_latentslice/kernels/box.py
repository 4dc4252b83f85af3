"""The latent slice sampler for a block, as laid out in section 5 of Li and Walker."""

import numpy as np

from pymc_latentslice.kernels.compiling import cached, jitable
from pymc_latentslice.kernels.target import (
    CURRENT,
    FAILURES,
    MAX_SHRINKS,
    Target,
    copy_into,
    current_log_density,
    log_density,
    slice_height,
)


@jitable
def next_window(
    rng: np.random.Generator, y: np.ndarray, s: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps 1 and 2: draw the centres l, then the widths s. Return the box (a, b) and s."""
    centre = y + s * (rng.random(y.size) - 0.5)
    s = 2 * np.abs(centre - y) + rng.standard_exponential(y.size) / rate
    return centre - s / 2, centre + s / 2, s


@jitable
def box_transition(target: Target, y: np.ndarray, s: np.ndarray, rate: float) -> None:
    """Update the point `y` and the widths `s` in place."""
    rng = target.rng
    height = slice_height(rng, current_log_density(target, y))
    a, b, widths = next_window(rng, y, s, rate)
    copy_into(s, widths)

    for _ in range(MAX_SHRINKS):
        candidate = a + (b - a) * rng.random(y.size)
        if (candidate == y).all():
            break
        logp = log_density(target, candidate)
        if logp >= height:
            copy_into(y, candidate)
            target.levels[CURRENT] = logp
            return
        a, b = np.where(candidate < y, candidate, a), np.where(candidate < y, b, candidate)
    target.tally[FAILURES] += 1


@cached
def box_draw(target: Target, y: np.ndarray, s: np.ndarray, rate: float, transitions: int) -> None:
    for _ in range(transitions):
        box_transition(target, y, s, rate)
