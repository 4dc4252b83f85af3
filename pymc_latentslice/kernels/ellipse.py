"""Slice transitions on the angle of an ellipse (section 4.3 of Li and Walker).

The target is written as a reference distribution times a remainder. The ellipse leaves the
reference invariant, so only the remainder is sliced. The reference is either the model's Gaussian
prior or a Student-t fitted in warm-up (Nishihara, Murray and Adams 2014).
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.kernels.box import next_window
from pymc_latentslice.kernels.compiling import cached, jitable, lean, vectorised
from pymc_latentslice.kernels.line import ARM, follow
from pymc_latentslice.kernels.target import (
    CURRENT,
    FAILURES,
    MAX_SHRINKS,
    Target,
    copy_into,
    current_log_density,
    log_density,
    slice_height,
    uniform,
)


@vectorised
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@lean
def student_log_density(squared_radius: float, dof: float, size: int) -> float:
    """Up to a constant. Zero for `dof` 0, which marks a reference that the target omits."""
    return -(dof + size) / 2 * np.log1p(squared_radius / dof) if dof else 0.0


@jitable
def slice_angle(
    target: Target,
    x: np.ndarray,
    centre: np.ndarray,
    nu: np.ndarray,
    window: tuple[float, float],
    dof: float,
    gram: tuple[float, float, float],
) -> float:
    """Move `x` to centre + (x - centre) cos(angle) + nu sin(angle), and return the angle.

    `gram` holds the inner products xx, x nu and nu nu in the reference's whitened coordinates.
    """
    rng = target.rng
    lower, upper = window
    xx, xnu, nunu = gram
    remainder = current_log_density(target, x) - student_log_density(xx, dof, x.size)
    height = slice_height(rng, remainder)
    candidate = np.empty(x.size)
    for _ in range(MAX_SHRINKS):
        angle = uniform(rng, lower, upper)
        cos, sin = np.cos(angle), np.sin(angle)
        collapsed = True
        for j in range(x.size):
            candidate[j] = x[j] + (x[j] - centre[j]) * (cos - 1) + nu[j] * sin
            collapsed &= candidate[j] == x[j]
        if collapsed:
            break
        logp = log_density(target, candidate)
        squared_radius = xx * cos**2 + 2 * xnu * cos * sin + nunu * sin**2
        if logp - student_log_density(squared_radius, dof, x.size) >= height:
            copy_into(x, candidate)
            target.levels[CURRENT] = logp
            return angle
        if angle < 0:
            lower = angle
        else:
            upper = angle
    target.tally[FAILURES] += 1
    return 0.0


@lean
def arc(rng: np.random.Generator, scale: float) -> tuple[float, float]:
    """A window placed at random about angle 0. At its widest it is the whole ellipse."""
    width = min(3 * ARM * scale, 2 * np.pi)
    lower = -width * rng.random()
    return lower, lower + width


class Student(NamedTuple):
    """A multivariate t: location + u @ axes, where u is spherical with `dof` degrees of freedom."""

    location: np.ndarray
    axes: np.ndarray
    readout: np.ndarray  # u = readout @ (x - location)
    dof: float


@jitable
def fitted_transition(target: Target, x: np.ndarray, fit: Student, scale: float) -> float:
    """Move `x` on an ellipse of `fit`, and return the angle."""
    rng = target.rng
    size = x.size
    offset, u, v, nu = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    for j in range(size):
        offset[j] = x[j] - fit.location[j]
    for i in range(size):
        u[i] = inner(fit.readout[i], offset)
    uu = inner(u, u)

    # A t is a scale mixture of normals: draw the scale given x, then nu from that normal.
    spread = np.sqrt((fit.dof + uu) / (2 * rng.standard_gamma((fit.dof + size) / 2)))
    for i in range(size):
        v[i] = weight = spread * rng.standard_normal()
        axis = fit.axes[i]
        for j in range(size):
            nu[j] += weight * axis[j]
    gram = (uu, inner(u, v), inner(v, v))
    return slice_angle(target, x, fit.location, nu, arc(rng, scale), fit.dof, gram)


class Gaussian(NamedTuple):
    """Independent runs of x, each with a lower Cholesky factor stored row by row."""

    mean: np.ndarray
    factors: np.ndarray
    runs: np.ndarray  # their lengths; an independent normal is a run of one


@jitable
def centred_draw(target: Target, prior: Gaussian) -> np.ndarray:
    rng = target.rng
    white, nu = np.empty(prior.mean.size), np.empty(prior.mean.size)
    first = row = 0
    for run in prior.runs:
        for i in range(first, first + run):
            white[i] = rng.standard_normal()
            nu[i] = inner(prior.factors[row : row + i - first + 1], white[first : i + 1])
            row += run
        first += run
    return nu


@cached
def prior_draw(
    likelihood: Target,
    f: np.ndarray,
    prior: Gaussian,
    width: np.ndarray,
    rate: float,
    gain: float,
    transitions: int,
) -> bool:
    """Table 1 of the paper, with the current angle at 0. Returns whether the prior is usable.

    With a `rate`, `width[0]` is the paper's s. With rate 0 it is the typical angle.
    """
    for _ in range(transitions):
        nu = centred_draw(likelihood, prior)
        if not np.isfinite(inner(nu, nu) + inner(prior.mean, prior.mean)):
            return False
        if rate:
            a, b, s = next_window(likelihood.rng, np.zeros(1), width, rate)
            lower, upper, width[0] = a[0], b[0], s[0]
        else:
            lower, upper = arc(likelihood.rng, width[0])
        angle = slice_angle(likelihood, f, prior.mean, nu, (lower, upper), 0.0, (0.0, 0.0, 0.0))
        width[0] = follow(width[0], angle, gain)
    return True
