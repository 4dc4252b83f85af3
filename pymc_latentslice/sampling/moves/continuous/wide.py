"""Slice sampling with a very wide bracket, which can reach distant modes and tails.

It updates one colour of elements, or moves along a fitted axis or in a random direction.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind, run
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.target import (
    INFINITIES,
    NANS,
    Target,
    copy_into,
    excuse_since,
)
from pymc_latentslice.sampling.moves.continuous.axes import axes_move
from pymc_latentslice.sampling.moves.continuous.elements import elements_move
from pymc_latentslice.sampling.moves.move import Geometry, Move


class Pick(NamedTuple):
    """Where a wide move writes what it has chosen, for the kernel that carries it out."""

    colour: np.ndarray
    direction: np.ndarray  # one row
    stretch: np.ndarray


@kernel
def wide_move(
    target: Target, geometry: Geometry, colours: int, pick: Pick, on_colour: int, on_line: int
) -> None:
    rng, tally, axes = target.rng, target.tally, geometry.fit.axes
    nans, infinities = tally[NANS], tally[INFINITIES]
    pick.stretch[0], choice = geometry.reach ** rng.random(), rng.random()
    if choice < 0.5 or len(axes) == 0:
        pick.colour[0] = int(rng.random() * colours)
        run(on_colour)
    else:
        direction = pick.direction[0]
        if choice < 0.75:
            i = int(rng.random() * len(axes))
            copy_into(direction, axes[i])
            pick.stretch[0] *= geometry.axis_scales[i]
        else:
            for j in range(direction.size):
                direction[j] = geometry.element_scales[j] * rng.standard_normal()
        run(on_line)

    excuse_since(tally, nans, infinities)


class Wide(Move[Block]):
    name = "wide slice"
    first_count, blind_count, least_share, fallback_share = 0.0, 2.0, 0.06, 0.1

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 10

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        pick = Pick(np.zeros(1, np.int64), np.zeros((1, chain.x.size)), np.ones(1))
        on_chain, scales = (chain.target, chain.state), geometry.element_scales
        colour = bind(elements_move, *on_chain, chain.bench, pick.colour, scales, pick.stretch, 0.0)
        line = bind(axes_move, *on_chain, pick.direction, pick.stretch, 0.0)
        linear = geometry._replace(approximation=None)  # so that the kernel has one signature
        return bind(wide_move, chain.target, linear, chain.colour_count, pick, colour, line)
