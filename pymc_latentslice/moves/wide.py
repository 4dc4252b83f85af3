"""One very wide window: for a colour, along an axis, or in a random direction."""

import numpy as np

from pymc_latentslice.kernels.binding import Bound, bind
from pymc_latentslice.kernels.chain import Chain
from pymc_latentslice.kernels.colours import Bench
from pymc_latentslice.kernels.compiling import kernel
from pymc_latentslice.kernels.line import line_transition
from pymc_latentslice.kernels.target import INFINITIES, NANS, WIDE_NANS, State, Target
from pymc_latentslice.moves.elements import move_colour
from pymc_latentslice.tuning.move import Geometry, Move


@kernel
def wide_move(
    target: Target, state: State, bench: Bench, geometry: Geometry, direction: np.ndarray
) -> None:
    rng, tally = target.rng, target.tally
    axes, scales = geometry.fit.axes, geometry.element_scales
    nans, infinities = tally[NANS], tally[INFINITIES]
    stretch, choice = geometry.reach ** rng.random(), rng.random()
    if choice < 0.5 or len(axes) == 0:
        c = int(rng.random() * (len(bench.starts) - 1))
        move_colour(target, state, bench, c, scales, stretch, 0.0)
    else:
        if choice < 0.75:
            i = int(rng.random() * len(axes))
            direction, stretch = axes[i], stretch * geometry.axis_scales[i]
        else:
            for j in range(direction.size):
                direction[j] = scales[j] * rng.standard_normal()
        line_transition(target, state, direction, stretch)

    # So far out, sound densities overflow. That is counted, but is no cause for alarm.
    tally[WIDE_NANS] += tally[NANS] - nans + tally[INFINITIES] - infinities
    tally[NANS], tally[INFINITIES] = nans, infinities


class Wide(Move):
    name = "wide"
    first_share, blind_share, floor, doubt = 0.0, 2.0, 0.06, 0.1

    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        return 10

    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        room = np.empty(chain.x.size)
        return bind(wide_move, chain.target, chain.state, chain.bench, geometry, room)
