"""A latent slice transition along one direction."""

import numpy as np

from pymc_latentslice.jit.compiling import lean
from pymc_latentslice.sampling.kernels.slices import (
    MAX_SHRINKS,
    accept,
    arm,
    collapsed,
    draw_slice,
    uniform,
)
from pymc_latentslice.sampling.kernels.target import FAILURES, State, Target


@lean
def line_transition(target: Target, state: State, direction: np.ndarray, scale: float) -> float:
    """Move to x + t * direction, and return t."""
    rng, x, candidate = target.rng, state.x, target.candidate
    cut = draw_slice(target, state, 0.0)
    lower, upper = -arm(rng, scale), arm(rng, scale)
    for _ in range(MAX_SHRINKS):
        t = uniform(rng, lower, upper)
        for j in range(x.size):
            candidate[j] = x[j] + t * direction[j]
        if collapsed(target, state):
            break
        if accept(target, state, cut, 0.0):
            return t
        if t < 0:
            lower = t
        else:
            upper = t
    target.tally[FAILURES] += 1
    return 0.0
