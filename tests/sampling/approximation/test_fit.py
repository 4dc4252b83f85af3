import numpy as np
import pytest

from pymc_latentslice.sampling.approximation.curvature import conjugate_axes
from pymc_latentslice.sampling.approximation.fit import fit_student, slow_directions, student_on

EPS = np.finfo(float).eps


def test_curvature_whitens_a_normal_and_finds_its_mean_at_any_scale():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(5, 5)) * np.logspace(-7, 5, 5)
    mean, whiten = 30 * rng.normal(size=5) @ root, np.linalg.inv(root)

    def log_densities(points):
        return -0.5 * (((points - mean) @ whiten) ** 2).sum(1)

    axes, slopes = conjugate_axes(log_densities, np.zeros(5), np.eye(5), EPS)
    np.testing.assert_allclose((axes @ whiten) @ (axes @ whiten).T, np.eye(5), atol=1e-6)
    np.testing.assert_allclose((slopes @ axes - mean) @ whiten, 0, atol=1e-4)


@pytest.mark.parametrize("width", [1e-4, 1e4])
def test_curvature_measures_a_plateau_by_its_walls(width):
    def log_densities(points):
        return np.where(np.abs(points[:, 0]) < width, 0, -np.inf)

    axes, _ = conjugate_axes(log_densities, np.zeros(1), np.eye(1), EPS)
    assert width / 4 <= abs(axes[0, 0]) < width


def condition(fit, root):
    return np.linalg.cond(fit.axes @ np.linalg.inv(root))


def test_a_good_guess_stands_in_for_missing_draws_and_a_bad_one_is_overruled():
    rng = np.random.default_rng(1)
    root = np.linalg.qr(rng.normal(size=(30, 30)))[0] * np.logspace(-2, 2, 30)[:, None]
    good, bad = student_on(np.zeros(30), root), student_on(np.ones(30), np.eye(30))
    assert condition(bad, root) > 1000
    assert condition(fit_student(rng.normal(size=(20, 30)) @ root, [bad, good]), root) < 2
    assert condition(fit_student(rng.normal(size=(1000, 30)) @ root, [bad]), root) < 5


def test_draws_that_never_moved_give_no_fit():
    assert fit_student(np.ones((20, 2)), [student_on(np.zeros(2), np.eye(2))]) is None


def test_the_slowest_direction_is_the_shared_level():
    rng = np.random.default_rng(2)
    directions, _ = slow_directions(rng.normal(size=(200, 1)) + rng.normal(size=(200, 500)))
    assert abs(directions[-1].mean()) > 5 * directions[-1].std()
