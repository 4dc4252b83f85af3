"""Elliptical slice sampling under a Gaussian prior (Murray, Adams and MacKay 2010).

The bracket on the angle is a latent slice, as in Table 1 of Li and Walker.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import allocating_kernel, jitable
from pymc_latentslice.sampling.chains.chain import Kind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.box import next_window
from pymc_latentslice.sampling.kernels.ellipse import arc, inner, slice_angle
from pymc_latentslice.sampling.kernels.slices import follow
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move


class Gaussian(NamedTuple):
    """A block-diagonal normal prior. Each *run* of x has a lower Cholesky factor, by rows."""

    mean: np.ndarray
    factors: np.ndarray
    runs: np.ndarray  # their lengths; an independent normal is a run of one


class BrokenPriorError(Exception):
    """The prior's mean or factors are not finite."""


class GaussianChain(Conditional):
    """A chain whose density is the likelihood. `prior` views the workspace, so it stays current."""

    colour_count = 1  # every transition moves all the elements

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        means: slice,
        factors: slice,
        runs: np.ndarray,
    ) -> None:
        super().__init__(density, rng)
        self.kind = Kind.GAUSSIAN_PRIOR
        self.prior = Gaussian(self.given[means], self.given[factors], runs)


@jitable
def centred_draw(rng: np.random.Generator, prior: Gaussian) -> np.ndarray:
    white, nu = np.empty(prior.mean.size), np.empty(prior.mean.size)
    first = row = 0
    for run in prior.runs:
        for i in range(first, first + run):
            white[i] = rng.standard_normal()
            nu[i] = inner(prior.factors[row : row + i - first + 1], white[first : i + 1])
            row += run
        first += run
    return nu


@allocating_kernel
def prior_ellipse_move(
    likelihood: Target, state: State, prior: Gaussian, width: np.ndarray, rate: float, gain: float
) -> None:
    rng = likelihood.rng
    nu = centred_draw(rng, prior)
    if not np.isfinite(inner(nu, nu) + inner(prior.mean, prior.mean)):
        raise BrokenPriorError
    if rate:
        a, b, s = next_window(rng, np.zeros(1), width, rate)
        lower, upper, width[0] = a[0], b[0], s[0]
    else:
        lower, upper = arc(rng, width[0])
    angle = slice_angle(likelihood, state, prior.mean, nu, (lower, upper), 0.0, (0.0, 0.0, 0.0))
    width[0] = follow(width[0], angle, gain)


@dataclass(frozen=True, eq=False)
class PriorEllipse(Move[GaussianChain]):
    """With a `rate`, `width[0]` is the paper's s. With rate 0 it is the typical angle."""

    name, kind, sets_pace = "ellipse of the prior", Kind.GAUSSIAN_PRIOR, True

    width: np.ndarray = field(default_factory=lambda: np.ones(1))
    rate: float = 0.0

    def usual_evaluations(self, chain: GaussianChain, geometry: Geometry) -> float:
        return 4

    def work(self, chain: GaussianChain, geometry: Geometry, evaluations: float) -> float:
        return evaluations * chain.cost + 10 * chain.x.size + 0.1 * (chain.prior.runs**2).sum()

    def bind(self, chain: GaussianChain, geometry: Geometry, gain: float) -> Bound:
        settings = chain.prior, self.width, self.rate, gain
        return bind(prior_ellipse_move, chain.target, chain.state, *settings)
