"""Slice transitions on the angle of an ellipse (section 4.3 of Li and Walker).

The target is written as a reference distribution times a remainder. The ellipse leaves the
reference invariant, so only the remainder is sliced. The reference is either the model's Gaussian
prior or a Student-t fitted in warm-up (Nishihara, Murray and Adams 2014).
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import lean, vectorised
from pymc_latentslice.sampling.kernels.slices import (
    ARM,
    MAX_SHRINKS,
    accept,
    collapsed,
    draw_slice,
    uniform,
)
from pymc_latentslice.sampling.kernels.target import FAILURES, State, Target, Window


class Student(NamedTuple):
    """A multivariate t: location + u @ axes, where u is spherical with `dof` degrees of freedom."""

    location: np.ndarray
    axes: np.ndarray
    readout: np.ndarray  # u = readout @ (x - location)
    dof: float


@vectorised
def inner(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(a.size):
        total += a[j] * b[j]
    return total


@lean
def student_log_density(squared_radius: Any, dof: float, size: int) -> Any:
    """Up to a constant. A `dof` of 0 gives 0, for a target that already omits the reference."""
    return -(dof + size) / 2 * np.log1p(squared_radius / dof) if dof else 0.0


@lean
def slice_angle(
    target: Target,
    state: State,
    centre: np.ndarray,
    nu: np.ndarray,
    window: Window,
    dof: float,
    gram: tuple[float, float, float],
) -> float:
    """Move to centre + (x - centre) cos(angle) + nu sin(angle), and return the angle.

    `gram` holds the inner products xx, x nu and nu nu in the reference's whitened coordinates.
    """
    rng, x, candidate = target.rng, state.x, target.candidate
    lower, upper = window
    xx, xnu, nunu = gram
    cut = draw_slice(target, state, student_log_density(xx, dof, x.size))
    for _ in range(MAX_SHRINKS):
        angle = uniform(rng, lower, upper)
        cos, sin = np.cos(angle), np.sin(angle)
        for j in range(x.size):
            candidate[j] = x[j] + (x[j] - centre[j]) * (cos - 1) + nu[j] * sin
        if collapsed(target, state):
            break
        squared_radius = xx * cos * cos + 2 * xnu * cos * sin + nunu * sin * sin
        if accept(target, state, cut, student_log_density(squared_radius, dof, x.size)):
            return angle
        if angle < 0:
            lower = angle
        else:
            upper = angle
    target.tally[FAILURES] += 1
    return 0.0


@lean
def arc(rng: np.random.Generator, scale: float) -> Window:
    """A bracket placed at random around angle 0. At its widest it is the whole ellipse."""
    width = min(3 * ARM * scale, 2 * np.pi)
    lower = -width * rng.random()
    return lower, lower + width
