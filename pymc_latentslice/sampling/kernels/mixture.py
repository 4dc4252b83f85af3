"""The draw of the self-tuned continuous sampler, which mixes moves that it need not know."""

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

LEAST_LEEWAY = 40.0
GOLDEN = (5**0.5 - 1) / 2


class Jumps(NamedTuple):
    """What each move did in the latest draw of warm-up, the first time that it was made."""

    ends: np.ndarray  # (move, before or after, element)
    evaluations: np.ndarray  # -1 if it was not made

    @classmethod
    def empty(cls, moves: int, size: int) -> "Jumps":
        return cls(np.zeros((moves, 2, size)), np.full(moves, -1))


@kernel
def mixed_draw(
    target: Target,
    state: State,
    moves: np.ndarray,
    edges: np.ndarray,
    transitions: int,
    screen_scale: np.ndarray,
    gain: float,
    jumps: Jumps,
) -> None:
    """Make `transitions` of the bound `moves`, in an order that never depends on the state.

    Each move has the part of the unit interval that ends at its edge. The last edge is at least 1.
    """
    x, tally = state.x, target.tally
    for move in range(len(moves)):
        jumps.evaluations[move] = -1
    position = target.rng.random()
    for _ in range(transitions):
        # Golden-ratio steps interleave the moves evenly, where independent picks would clump.
        position += GOLDEN
        position -= position >= 1
        move = 0
        while position >= edges[move]:
            move += 1
        if target.screened:
            target.leeway[0] = LEAST_LEEWAY + 2 * ARM * screen_scale[0]
        if gain == 0:
            run(moves[move])
            continue

        first, evaluations = jumps.evaluations[move] < 0, tally[EVALUATIONS]
        before = screen_value(target, x) if target.screened else 0.0
        if first:
            copy_into(jumps.ends[move, 0], x)
        run(moves[move])
        if first:
            copy_into(jumps.ends[move, 1], x)
            jumps.evaluations[move] = tally[EVALUATIONS] - evaluations
        if target.screened:
            screen_scale[0] = follow(screen_scale[0], screen_value(target, x) - before, gain)
    target.leeway[0] = np.inf
