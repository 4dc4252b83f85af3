"""Generalised elliptical slice sampling on a fitted t (Nishihara, Murray and Adams 2014)."""

from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.ellipse import Student, arc, inner, slice_angle
from pymc_latentslice.sampling.kernels.slices import follow
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move


@kernel
def ellipse_move(
    target: Target,
    state: State,
    fit: Student,
    workspace: np.ndarray,
    scale: np.ndarray,
    gain: float,
) -> None:
    rng, x = target.rng, state.x
    offset, u, v, nu = workspace[0], workspace[1], workspace[2], workspace[3]
    for j in range(x.size):
        offset[j], nu[j] = x[j] - fit.location[j], 0.0
    for i in range(x.size):
        u[i] = inner(fit.readout[i], offset)
    uu = inner(u, u)

    # A t is a scale mixture of normals: draw the scale given x, then nu from that normal.
    spread = np.sqrt((fit.dof + uu) / (2 * rng.standard_gamma((fit.dof + x.size) / 2)))
    for i in range(x.size):
        v[i] = weight = spread * rng.standard_normal()
        axis = fit.axes[i]
        for j in range(x.size):
            nu[j] += weight * axis[j]
    gram = (uu, inner(u, v), inner(v, v))
    angle = slice_angle(target, state, fit.location, nu, arc(rng, scale[0]), fit.dof, gram)
    scale[0] = follow(scale[0], angle, gain)


@dataclass(frozen=True, eq=False)
class Ellipse(Move[Block]):
    name = "fitted ellipse"
    first_count, blind_count = 1.5, 2.0
    fitted = True

    scale: np.ndarray = field(default_factory=lambda: np.ones(1))  # of the angle

    def is_usable(self, geometry: Geometry) -> bool:
        return geometry.fit.dof > 0

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 4

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        return evaluations * chain.cost + chain.x.size * (10 + chain.x.size / 2)

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        workspace = np.empty((4, chain.x.size))
        return bind(
            ellipse_move, chain.target, chain.state, geometry.fit, workspace, self.scale, gain
        )
