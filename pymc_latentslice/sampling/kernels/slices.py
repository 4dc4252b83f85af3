"""What all slice transitions share: drawing the slice, and testing a candidate against it.

A `Window` is a bracket, the interval from which candidates are drawn (Neal 2003). An *arm* is the
part of it on one side of the current value.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import lean
from pymc_latentslice.sampling.kernels.target import (
    EVERYWHERE,
    State,
    Target,
    Window,
    copy_into,
    current_log_density,
    log_density_within,
    screen_value,
)

# Shrinkage narrows a bracket by about 40% per candidate, so this spans over 50 powers of ten.
MAX_SHRINKS = 256
# The mean length of each arm, in units of the typical jump. On a normal target, efficiency per
# evaluation is nearly constant from 6 to 20, and falls fast below that.
ARM = 8.0
LARGEST_SCALE = 1e30


class Slice(NamedTuple):
    """The auxiliary variables of one transition. No other transition may see them."""

    height: float
    window: Window  # on the screen's value


@lean
def slice_height(rng: np.random.Generator, logp: float) -> float:
    """The logarithm of w ~ U(0, pi(x)), kept finite so that no slice has points of zero density."""
    height = logp - rng.standard_exponential()
    return height if height > -1e308 else -1e308


@lean
def screen_window(target: Target, x: np.ndarray) -> Window:
    """Draw a bracket at random around the screen's value, as one more auxiliary variable.

    Candidates outside it are rejected before the likelihood is evaluated, so a user's solver never
    gets extreme inputs.
    """
    length = target.leeway[0]
    if length == np.inf:
        return EVERYWHERE
    value, place = screen_value(target, x), target.rng.random()
    return value - length * place, value + length * (1 - place)


@lean
def draw_slice(target: Target, state: State, log_reference: float) -> Slice:
    """Draw a slice of the target divided by a reference density that the move leaves invariant."""
    height = slice_height(target.rng, current_log_density(target, state) - log_reference)
    return Slice(height, screen_window(target, state.x))


@lean
def accept(target: Target, state: State, cut: Slice, log_reference: float) -> bool:
    """Move to `target.candidate` if it is in the slice, and return whether it was."""
    logp = log_density_within(target, target.candidate, cut.window)
    if logp - log_reference >= cut.height:
        copy_into(state.x, target.candidate)
        state.logp[0] = logp
        return True
    return False


@lean
def collapsed(target: Target, state: State) -> bool:
    """Whether a bracket has shrunk so far that `target.candidate` is the current point."""
    x, candidate = state.x, target.candidate
    for j in range(x.size):  # noqa: SIM110, since numba has no generator expressions
        if candidate[j] != x[j]:
            return False
    return True


@lean
def uniform(rng: np.random.Generator, lower: float, upper: float) -> float:
    return lower + (upper - lower) * rng.random()


@lean
def arm(rng: np.random.Generator, scale: float) -> float:
    """The distance from the current value to one end of a new bracket.

    With s ~ Gamma(2, rate) and l uniform, as in the paper's joint density, the two arms are
    independent exponentials. Drawing both afresh is a Gibbs step, and leaves no s to carry.
    """
    return ARM * scale * rng.standard_exponential()


@lean
def follow(scale: float, jump: float, gain: float) -> float:
    """Adapt a scale toward the size of the latest jump, at the rate `gain` (0 after warm-up)."""
    scale += gain * (abs(jump) - scale)
    return scale if scale < LARGEST_SCALE else LARGEST_SCALE
