"""To warm-up, a penalty such as -1e30 is a wall, as -inf is."""

import numpy as np
import pytest

from pymc_latentslice.sampling.approximation.curvature import conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.modes.climbing import climb
from pymc_latentslice.sampling.penalties import is_forbidden

COVARIANCE = np.array([[1.0, 0.9], [0.9, 1.0]])


def normal_within(radius, penalty):
    def log_densities(points):
        radii = np.linalg.norm(points, axis=1)
        inside = -7 - (points @ np.linalg.inv(COVARIANCE) * points).sum(1) / 2
        return np.where(radii < radius, inside, penalty(radii))

    return log_densities


@pytest.mark.parametrize("penalty", [-np.inf, -1e10, -1e30, -1e300])
@pytest.mark.parametrize("first_step", [0.4, 1.5, 30.0])
def test_curvature_is_measured_inside_the_wall(penalty, first_step):
    """A step of 0.4 stays inside along either axis, and crosses the wall along both."""
    log_densities = normal_within(0.5, lambda radii: penalty)
    with np.errstate(all="ignore"):
        axes, _ = conjugate_axes(log_densities, np.zeros(2), first_step * np.eye(2), 1e-16)
    # Leaving the correlation out, as a wall may force, makes a variance ten times too small.
    ratios = np.linalg.eigvals(np.linalg.solve(COVARIANCE, axes.T @ axes))
    assert ratios.min() > 0.05 and ratios.max() < 2


def test_a_climb_off_a_sloping_penalty_ends_at_the_true_top_and_height():
    log_densities = normal_within(2, lambda radii: -1e30 * radii)
    guide, starts = student_on(np.zeros(2), np.eye(2)), np.array([[5.0, -1.0]])
    with np.errstate(all="ignore"):
        ends = climb(log_densities, starts, guide, np.ones(2), 1e-5, 60, lambda x: x)
    assert np.abs(ends.points).max() < 0.1
    assert ends.logps == log_densities(ends.points)


def test_a_flat_penalty_is_told_from_a_true_density_that_is_as_low():
    points, home = np.array([[1.0, 0], [1e6, 0]]), np.zeros(2)
    for radius, expected in ((2, [False, True]), (np.inf, [False, False])):
        log_densities = normal_within(radius, lambda radii: -1e12 - radii)
        assert is_forbidden(log_densities, points, home, -7).tolist() == expected
