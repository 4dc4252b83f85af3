"""Composing kernels, and passing values between two blocks that each hold the other fixed."""

import numpy as np

from pymc_latentslice.jit.binding import run
from pymc_latentslice.jit.compiling import allocating_kernel, kernel
from pymc_latentslice.jit.routine import VERSION, Routine, evaluate
from pymc_latentslice.sampling.kernels.target import State, Target


@kernel
def in_turn(kernels: np.ndarray, rounds: int) -> None:
    for _ in range(rounds):
        for bound in kernels:
            run(bound)


@kernel
def sometimes(target: Target, kernels: np.ndarray, chance: float) -> None:
    if target.rng.random() < chance:
        for bound in kernels:
            run(bound)


@allocating_kernel
def hand_over(
    x: np.ndarray, places: np.ndarray, other: State, refresh: Routine, has_hoisted: bool
) -> None:
    """Copy `x` to its `places` among the other block's conditioning values.

    A place of -1 marks an element that the other block does not use. With `has_hoisted`, the cached
    expressions of those values are recomputed.
    """
    given, changed = refresh.given, False
    for j in range(x.size):
        if places[j] >= 0 and given[places[j]] != x[j]:
            given[places[j]], changed = x[j], True
    if changed:
        given[VERSION] += 1
        other.logp[0] = np.nan
        if has_hoisted:
            evaluate(refresh, x)
