"""Maps are learned whatever the order or rotation, and mean the same to warm-up and to kernels."""

import numpy as np
import pytest
from scipy import stats

from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.maps.conditionals import fit_map
from pymc_latentslice.sampling.approximation.maps.frames import aligned_frame, rotated_frame
from pymc_latentslice.sampling.approximation.maps.mode_approximation import ModeApproximation
from pymc_latentslice.sampling.approximation.maps.polish import EvaluatedPoints, polish
from pymc_latentslice.sampling.approximation.maps.triangular import Map
from pymc_latentslice.sampling.approximation.mixture import approximation_of
from pymc_latentslice.sampling.approximation.modes.mode import Mode
from pymc_latentslice.sampling.kernels import transport


def valleys(u):
    """Points made from normal scores, and their log densities. The spines come last."""
    x = np.hstack([u[:, 3:] ** 2 + 0.3 * u[:, :3], u[:, 3:]])
    return x, -(u**2).sum(1) / 2


def funnel(u):
    x = np.column_stack([u[:, :5] * np.exp(1.5 * u[:, 5:]), u[:, 5]])
    return x, -(u**2).sum(1) / 2 - 7.5 * u[:, 5]


def soundings(shape, turn, seed, count=600):
    x, logps = shape(np.random.default_rng(seed).normal(size=(count, 6)))
    return x @ turn, EvaluatedPoints.of(x @ turn, logps, np.median(logps))


@pytest.mark.parametrize(
    ("shape", "framing", "turn"),
    [
        (valleys, aligned_frame, np.eye(6)),
        (funnel, aligned_frame, np.eye(6)),
        (valleys, rotated_frame, stats.ortho_group.rvs(6, random_state=0)),
    ],
)
def test_a_map_fits_new_points_and_polish_improves_it(shape, framing, turn):
    (draws, seen), (_, unseen) = soundings(shape, turn, 1), soundings(shape, turn, 2, 3000)
    linear = Map.linear(student_on(draws.mean(0), np.linalg.cholesky(np.cov(draws.T)).T))
    rough = fit_map(draws, draws[:0], framing)
    assert unseen.misfit(polish(rough, seen)) < unseen.misfit(rough) < 0.5 < unseen.misfit(linear)


def test_a_map_with_most_of_its_mass_elsewhere_is_judged_poor():
    """The vast one is the more nearly proportional to this density, which is flat along x[0]."""
    points = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    logps = -(points[:, 1] ** 2) / 2
    seen = EvaluatedPoints.of(points, logps, np.median(logps))
    near, vast = (Map.linear(student_on(np.zeros(2), np.diag([sd, 1.0]))) for sd in (1.0, 100.0))
    assert seen.misfit(near) < 0.1 and seen.misfit(vast) > 1


def test_kernels_apply_the_map_that_warm_up_judged():
    draws, seen = soundings(valleys, stats.ortho_group.rvs(6, random_state=0), 1)
    bent = polish(fit_map(draws, draws[:0], rotated_frame), seen)
    fit = student_on(np.zeros(6), np.eye(6))
    q = approximation_of([Mode.of(fit), Mode(fit, 1.0, ModeApproximation(bent, dof=1e9))])
    records = {name: getattr(q, name).view(np.recarray) for name in ("components", "coordinates")}
    q = q._replace(terms=q.terms.view(np.recarray), **records)
    room, points = transport.MapWorkspace.for_(q), draws[:5] * np.arange(1, 6)[:, None]
    stages = bent.straighten(points)
    np.testing.assert_allclose(bent.bend(stages.u.T)[0], points, atol=1e-8)

    constant = np.linalg.slogdet(bent.frame)[1] - 3 * np.log(2 * np.pi)
    for x, u, logq in zip(points, stages.u.T, stages.log_densities + constant, strict=True):
        assert transport.straighten(q, 1, x, room) == pytest.approx(logq, rel=1e-3)
        np.testing.assert_allclose(room.u, u, atol=1e-8)
        transport.bend(q, 1, back := np.empty(6), room)
        np.testing.assert_allclose(back, x, atol=1e-8)
