"""Composing kernels, and passing values between two blocks that each hold the other fixed."""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.jit.binding import run
from pymc_latentslice.jit.compiling import allocating_kernel, kernel
from pymc_latentslice.jit.routine import VERSION, Routine, evaluate
from pymc_latentslice.sampling.kernels.target import State, Target, copy_into, log_density


class Blocks(NamedTuple):
    """The two blocks of a joint chain, with the hand-overs between them."""

    reals: Any  # a stored `Target`
    reals_state: Any  # and its `State`
    integers: Any
    integers_state: Any
    to_integers: int
    to_reals: int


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


@allocating_kernel
def joint_log_densities(
    blocks: Blocks,
    rest: Routine,
    x: np.ndarray,
    origin: np.ndarray,
    points: np.ndarray,
    values: np.ndarray,
) -> None:
    """`rest` plus the integers' log density, at each of `points`. The blocks are views of `x`."""
    copy_into(origin, x)
    for i in range(len(points)):
        copy_into(x, points[i])
        values[i] = evaluate(rest, blocks.reals_state.x)[0]
        if np.isfinite(values[i]):
            run(blocks.to_integers)
            values[i] += log_density(blocks.integers, blocks.integers_state.x)
        else:
            values[i] = -np.inf
    copy_into(x, origin)
    run(blocks.to_integers)
