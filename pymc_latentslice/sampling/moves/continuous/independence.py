"""Independence Metropolis-Hastings, with the fitted mixture over all modes as the proposal."""

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.kernels.transport import (
    Approximation,
    MapWorkspace,
    bend,
    log_approximation,
    pick,
)
from pymc_latentslice.sampling.moves.continuous.mapped import MappedMove
from pymc_latentslice.sampling.moves.move import Geometry


@kernel
def independence_move(target: Target, state: State, q: Approximation, room: MapWorkspace) -> None:
    """Testing one proposal against a slice of target / `q` is the Metropolis-Hastings rule."""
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


class Independence(MappedMove):
    name = "independence proposal"
    first_count, least_share = 1.0, 0.05

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 1

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        q = geometry.approximation
        assert q is not None
        return bind(independence_move, chain.target, chain.state, q, MapWorkspace.for_(q))
