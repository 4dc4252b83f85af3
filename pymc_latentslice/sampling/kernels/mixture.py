"""One draw of a tuned chain, as a mixture of moves that are given as bound kernels."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.binding import run
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.kernels.slices import ARM, follow
from pymc_latentslice.sampling.kernels.target import (
    EVALUATIONS,
    State,
    Target,
    copy_into,
    screen_value,
)

# The shortest bracket on the log prior. A drop this large would almost never be accepted.
MIN_PRIOR_BRACKET = 40.0


class Jumps(NamedTuple):
    """The start, end and cost of each move's first use in the latest draw of warm-up."""

    ends: np.ndarray  # (move, before or after, element)
    evaluations: np.ndarray  # -1 if it was not made

    @classmethod
    def empty(cls, moves: int, size: int) -> "Jumps":
        return cls(np.zeros((moves, 2, size)), np.full(moves, -1))


@kernel
def mixed_draw(
    rng: np.random.Generator,
    tally: np.ndarray,
    x: np.ndarray,
    moves: np.ndarray,
    edges: np.ndarray,
    stride: int,
    is_noted: bool,
    jumps: Jumps,
) -> None:
    """Make the bound `moves`, in an order that never depends on the state.

    `edges` are the running sums of their mean numbers. Systematic sampling gives each move its
    mean number, rounded up or down, and taking the slots `stride` apart interleaves the moves.
    """
    slots = int(np.ceil(edges[-1]))
    start = slots * rng.random()
    slot, offset = int(start), start % 1
    for _ in range(slots):
        slot, move = (slot + stride) % slots, 0
        while move < len(moves) and offset >= edges[move] - slot:
            move += 1
        if move == len(moves):
            continue
        if not is_noted or jumps.evaluations[move] >= 0:
            run(moves[move])
            continue
        before = tally[EVALUATIONS]
        copy_into(jumps.ends[move, 0], x)
        run(moves[move])
        copy_into(jumps.ends[move, 1], x)
        jumps.evaluations[move] = tally[EVALUATIONS] - before


@kernel
def with_leeway(target: Target, state: State, move: int, scale: np.ndarray, gain: float) -> None:
    """Make a move with a bracket on the log prior, so that a black box never sees extreme inputs.

    `scale` is the typical change in the log prior.
    """
    target.leeway[0] = MIN_PRIOR_BRACKET + 2 * ARM * scale[0]
    before = screen_value(target, state.x) if gain else 0.0
    run(move)
    if gain:
        scale[0] = follow(scale[0], screen_value(target, state.x) - before, gain)
    target.leeway[0] = np.inf
