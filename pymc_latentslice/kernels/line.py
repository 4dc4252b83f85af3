"""A latent slice transition along one direction."""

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

# The mean length of each arm of a window, in units of the typical jump. On a normal,
# progress per evaluation is nearly flat from 6 to 20, and falls fast below.
ARM = 8.0
LARGEST_SCALE = 1e30


@lean
def arm(rng: np.random.Generator, scale: float) -> float:
    """The distance from the current value to one end of a fresh window.

    With s ~ Gamma(2, rate) and l uniform, as in the paper's joint density, the two arms are
    independent exponentials. Drawing both afresh is a Gibbs step, and leaves no s to carry.
    """
    return ARM * scale * rng.standard_exponential()


@lean
def follow(scale: float, jump: float, gain: float) -> float:
    """Move a scale toward the size of the latest jump. The gain is 0 after warm-up."""
    return min(scale + gain * (abs(jump) - scale), LARGEST_SCALE)


@jitable
def line_transition(target: Target, x: np.ndarray, direction: np.ndarray, scale: float) -> float:
    """Move `x` to x + t * direction in place, and return t."""
    rng = target.rng
    height = slice_height(rng, current_log_density(target, x))
    lower, upper = -arm(rng, scale), arm(rng, scale)
    candidate = np.empty(x.size)
    for _ in range(MAX_SHRINKS):
        t = uniform(rng, lower, upper)
        collapsed = True
        for j in range(x.size):
            candidate[j] = x[j] + t * direction[j]
            collapsed &= candidate[j] == x[j]
        if collapsed:
            break
        logp = log_density(target, candidate)
        if logp >= height:
            copy_into(x, candidate)
            target.levels[CURRENT] = logp
            return t
        if t < 0:
            lower = t
        else:
            upper = t
    target.tally[FAILURES] += 1
    return 0.0
