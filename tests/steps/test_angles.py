"""Angles, whose density on PyMC's unconstrained scale repeats for ever."""

import copy

import numpy as np
import pymc as pm
import pytest
from scipy import special

from pymc_latentslice import CollapsedSlice, LatentSlice
from tests.support import assert_mean, assert_moments, sample

CIRCLE = np.linspace(-np.pi, np.pi, 4000, endpoint=False)


def assert_angle(draws, log_density):
    """`log_density` has a last axis for the circle."""
    weights = special.softmax(log_density, axis=-1)
    for feature in (np.sin, np.cos, lambda angle: np.sin(2 * angle), lambda angle: angle > 0):
        expected = weights @ feature(CIRCLE + np.pi / CIRCLE.size)
        assert_mean(feature(np.asarray(draws)), expected, least_ess=400, reference_error=1e-3)


def warnings_in(caplog):
    return [record.message for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize("kappa", np.array([0.3, 4, 300]))
def test_a_direction_that_straddles_pi(kappa, caplog):
    with pm.Model():
        pm.VonMises("y", pm.VonMises("mu", 0, 0.1), kappa, observed=3.1)
        idata = sample(LatentSlice(), tune=300)
    grid = CIRCLE + np.pi / CIRCLE.size
    assert_angle(idata.posterior.mu, 0.1 * np.cos(grid) + kappa * np.cos(grid - 3.1))
    with pm.Model():
        pm.Normal("mu")
        plain = sample(LatentSlice(), 100, 300)
    work, usual = (run.sample_stats.latent_slice_evaluations.mean() for run in (idata, plain))
    assert work < 2 * usual
    assert not warnings_in(caplog)


@pytest.mark.parametrize(("options", "tune"), [({"rate": 0.3}, 300), ({"transitions": 10}, 0)])
def test_without_tuning(options, tune):
    with pm.Model():
        pm.VonMises("mu", 3, 2, initval=0)
        draws = sample(LatentSlice(**options), 2000, tune).posterior.mu
    assert_angle(draws, 2 * np.cos(CIRCLE - 3))


def test_an_axis_has_two_opposite_modes():
    with pm.Model():
        axis = pm.Uniform(
            "axis", -np.pi, np.pi, default_transform=pm.distributions.transforms.circular
        )
        pm.Potential("fit", 50 * pm.math.cos(2 * axis - 0.1) + 0.4 * pm.math.cos(axis))
        draws = sample(LatentSlice()).posterior.axis
    assert_angle(draws, 50 * np.cos(2 * CIRCLE - 0.1) + 0.4 * np.cos(CIRCLE))


@pytest.mark.parametrize("tune", [30, 1000])
@pytest.mark.parametrize("step", [LatentSlice, CollapsedSlice])
def test_a_light_mode_opposite_a_heavy_one(step, tune):
    """It lies just where a turn about the mean would end, and `x` lets no lone element cross."""
    with pm.Model():
        mu = pm.VonMises("mu", 1, 1.2)
        pm.Potential("axis", 12 * pm.math.cos(2 * (mu - 1)))
        pm.Normal("x", 3 * pm.math.stack([pm.math.sin(mu), pm.math.cos(mu)] * 2), 0.2)
        draws = sample(step(), tune=tune, chains=4).posterior.mu
    grid = CIRCLE + np.pi / CIRCLE.size
    assert_angle(draws, 1.2 * np.cos(grid - 1) + 12 * np.cos(2 * (grid - 1)))


def test_a_peak_opposite_the_start_is_one_mode(caplog):
    with pm.Model():
        pm.VonMises("mu", 3.13, np.float64(300), initval=0)  # PyMC 5 overflows in float32
        sample(LatentSlice(), 100, 30, chains=4)
    assert not warnings_in(caplog)


def test_many_angles_beside_summed_labels():
    """A label says whether a bearing was read backwards."""
    y = np.linspace(-3.1, 3.1, 24)
    with pm.Model():
        mu, z = pm.VonMises("mu", 2, 0.5, shape=24), pm.Bernoulli("z", 0.2, shape=24)
        pm.VonMises("y", mu + np.pi * z, 2, observed=y)
        step = CollapsedSlice()
        draws = sample(step, tune=500).posterior
    assert "summed one by one" in step.describe()
    fit = 2 * np.cos(CIRCLE - y[:, None])
    joint = 0.5 * np.cos(CIRCLE - 2) + np.array([np.log(0.8) + fit, np.log(0.2) - fit])
    assert_angle(draws.mu, special.logsumexp(joint, 0))
    assert_mean(draws.z, special.softmax(joint, (0, 2))[1].sum(1))


def test_a_phase_tied_to_another_steps_variable():
    with pm.Model():
        phase = pm.VonMises("phase", np.pi, 4)
        x = pm.Normal("x", pm.math.sin(phase), 1)
        draws = sample([LatentSlice([phase]), LatentSlice([x])], tune=300).posterior
    weights = special.softmax(-4 * np.cos(CIRCLE))
    assert_angle(draws.phase, -4 * np.cos(CIRCLE))
    assert_moments(draws.x, 0, np.sqrt(1 + weights @ np.sin(CIRCLE) ** 2))


def test_the_turn_is_part_of_the_state_and_stays_after_warm_up():
    with pm.Model() as model:
        pm.VonMises("mu", 3, 1, initval=0)
        step, twin = LatentSlice(rng=1), LatentSlice()
    point = model.initial_point()
    for _ in range(100):
        point, _ = step.step(point)
    step.stop_tuning()
    twin.sampling_state = copy.deepcopy(step.sampling_state)
    values = []
    for _ in range(300):
        same, (point, _) = twin.step(point)[0], step.step(point)
        assert same == point
        values += point.values()
    assert 1.8 * np.pi < np.ptp(values) <= 2 * np.pi


@pytest.mark.parametrize("turn", [360.0, 1.0])
def test_a_uniform_phase_wraps_round_inside_a_needle(turn):
    """No climb from the prior finds the needle, and a tenth of its mass lies beyond the cut."""
    with pm.Model():
        phase, x = pm.Uniform("phase", 0, turn, initval=0.98 * turn), pm.Normal("x", shape=4)
        angle = 2 * np.pi * phase / turn
        misses = (x - pm.math.sin(angle)) / 0.03
        fit = 200 * (pm.math.cos(angle + 0.09) - 1) - (misses**2).sum() / 2
        pm.Potential("needle", pm.math.logaddexp(fit, -150))
        start = {"x": np.full(4, np.sin(2 * np.pi * 0.98))}
        draws = sample(LatentSlice(), initvals=start).posterior.phase / turn
    log_density = 200 * np.cos(CIRCLE + 0.09) - 2 * np.sin(CIRCLE) ** 2 / (1 + 0.03**2)
    share = special.softmax(log_density) @ (np.sign(CIRCLE) + 1) / 2
    assert_mean(draws < 0.5, share, least_ess=400)


def test_angles_follow_new_data_in_several_processes():
    with pm.Model():
        centre = pm.Data("centre", [0.0])
        pm.VonMises("mu", centre, 5, shape=centre.shape)
        step = LatentSlice()
        sample(step, 5, 5)
        pm.set_data({"centre": [3.0, -2.0]})
        draws = sample(step, tune=300, cores=2).posterior.mu
    assert_angle(draws, 5 * np.cos(CIRCLE - np.array([[3], [-2]])))
