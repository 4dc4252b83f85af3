"""A leap to one independent draw of the approximation, in whichever mode that lies."""

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.kernels.transport import (
    Approximation,
    Room,
    bend,
    log_approximation,
    pick,
)
from pymc_latentslice.sampling.moves.move import Geometry, MappedMove


@kernel
def leap_move(target: Target, state: State, q: Approximation, room: Room) -> None:
    """The slice is of the target over `q`, so this is Metropolis and Hastings's rule."""
    rng, logq = target.rng, log_approximation(q, state.x, room)
    if logq == -np.inf:
        return
    cut, k = draw_slice(target, state, logq), pick(rng, q.weights)
    dof = q.components[k].dof
    spread = np.sqrt(dof * q.components[k].squared_scale / (2 * rng.standard_gamma(dof / 2)))
    for j in range(room.u.size):
        room.u[j] = spread * rng.standard_normal()
    bend(q, k, target.candidate, room)
    logq = log_approximation(q, target.candidate, room)
    if logq > -np.inf:
        accept(target, state, cut, logq)


class Leap(MappedMove):
    name = "leap"
    first_share, floor = 1.0, 0.05

    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        return 1

    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        q = geometry.approximation
        assert q is not None
        return bind(leap_move, chain.target, chain.state, q, Room.for_(q))
