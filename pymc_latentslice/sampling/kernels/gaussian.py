"""Transitions on the ellipses of a Gaussian prior (Table 1 of Li and Walker)."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import allocating_kernel, jitable
from pymc_latentslice.sampling.kernels.box import next_window
from pymc_latentslice.sampling.kernels.ellipse import arc, inner, slice_angle
from pymc_latentslice.sampling.kernels.slices import follow
from pymc_latentslice.sampling.kernels.target import State, Target


class Gaussian(NamedTuple):
    """Independent runs of x, each with a lower Cholesky factor stored row by row."""

    mean: np.ndarray
    factors: np.ndarray
    runs: np.ndarray  # their lengths; an independent normal is a run of one


class BrokenPriorError(Exception):
    """The prior's mean or factors are not finite."""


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
def prior_draw(
    likelihood: Target,
    state: State,
    prior: Gaussian,
    width: np.ndarray,
    rate: float,
    gain: float,
    transitions: int,
) -> None:
    """With a `rate`, `width[0]` is the paper's s. With rate 0 it is the typical angle."""
    rng = likelihood.rng
    for _ in range(transitions):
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
