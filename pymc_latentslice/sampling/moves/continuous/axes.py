"""Latent slice sampling along each fitted axis, or in a large model each principal component."""

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.line import line_transition
from pymc_latentslice.sampling.kernels.slices import follow
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move


@kernel
def axes_move(
    target: Target, state: State, axes: np.ndarray, scales: np.ndarray, gain: float
) -> None:
    for i in range(len(axes)):
        scales[i] = follow(scales[i], line_transition(target, state, axes[i], scales[i]), gain)


class Axes(Move[Block]):
    name = "slices along axes"
    first_count, least_share, fallback_share = 0.4, 0.04, 0.1

    def is_usable(self, geometry: Geometry) -> bool:
        return len(geometry.fit.axes) > 0

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 3 * max(len(geometry.fit.axes), 1)

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        axes, scales = geometry.fit.axes, geometry.axis_scales
        return bind(axes_move, chain.target, chain.state, axes, scales, gain)
