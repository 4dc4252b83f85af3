"""Transport elliptical slice sampling (Cabezas and Nemeth 2023), which follows curved ridges."""

from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.ellipse import arc, inner
from pymc_latentslice.sampling.kernels.slices import (
    MAX_SHRINKS,
    accept,
    draw_slice,
    follow,
    uniform,
)
from pymc_latentslice.sampling.kernels.target import State, Target, copy_into
from pymc_latentslice.sampling.kernels.transport import (
    Approximation,
    MapWorkspace,
    bend,
    log_approximation,
    pick,
    straighten,
)
from pymc_latentslice.sampling.moves.continuous.mapped import MappedMove
from pymc_latentslice.sampling.moves.move import Geometry

# Rounding may keep a map and its inverse from returning to the current point, so that no candidate
# is near it. The density is not at fault, so the move stops at this width and counts no failure.
MIN_BRACKET = 1e-6


@kernel
def transport_ellipse_move(
    target: Target,
    state: State,
    q: Approximation,
    room: MapWorkspace,
    ellipse: np.ndarray,
    scale: np.ndarray,
    gain: float,
) -> None:
    """Draw a mixture component given x, and then slice along an ellipse of that component.

    Given the component, x has that component's density times target / `q`. So the ratio is sliced.
    """
    rng, logq = target.rng, log_approximation(q, state.x, room)
    if logq == -np.inf:
        return
    cut, k = draw_slice(target, state, logq), pick(rng, room.shares)
    u, nu, component = ellipse[0], ellipse[1], q.components[k]
    straighten(q, k, state.x, room)
    copy_into(u, room.u)
    squares = component.dof * component.squared_scale + inner(u, u)
    spread = np.sqrt(squares / (2 * rng.standard_gamma((component.dof + u.size) / 2)))
    for j in range(u.size):
        nu[j] = spread * rng.standard_normal()

    lower, upper = arc(rng, scale[0])
    for _ in range(MAX_SHRINKS):
        if upper - lower < MIN_BRACKET:
            return
        angle = uniform(rng, lower, upper)
        cos, sin = np.cos(angle), np.sin(angle)
        for j in range(u.size):
            room.u[j] = u[j] * cos + nu[j] * sin
        bend(q, k, target.candidate, room)
        logq = log_approximation(q, target.candidate, room)
        if logq > -np.inf and accept(target, state, cut, logq):
            scale[0] = follow(scale[0], angle, gain)
            return
        if angle < 0:
            lower = angle
        else:
            upper = angle


@dataclass(frozen=True, eq=False)
class TransportEllipse(MappedMove):
    name = "transport ellipse"
    first_count, least_share = 1.0, 0.1

    scale: np.ndarray = field(default_factory=lambda: np.ones(1))  # of the angle

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 3

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        q = geometry.approximation
        assert q is not None
        rooms = MapWorkspace.for_(q), np.empty((2, chain.x.size))
        return bind(transport_ellipse_move, chain.target, chain.state, q, *rooms, self.scale, gain)
