"""TransportEllipse ridges, heavy tails and separated modes, mostly behind a user's Op."""

import re

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete
from tests.support import assert_mean, assert_moments, sample

SIZE, PRIOR_SD = 5, 5.0
TURN = stats.ortho_group.rvs(SIZE, random_state=3)


class Posterior(Op):
    """Cancels the prior, so that `log_density`, which can be swapped, is the posterior's."""

    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def perform(self, node, inputs, storage):
        (x,) = inputs
        storage[0][0] = np.array(self.log_density(x) + x @ x / 2 / PRIOR_SD**2)


@pytest.fixture(scope="module")
def run():
    op = Posterior()
    with pm.Model() as model:
        pm.Potential("posterior", op(pm.Normal("x", 0, PRIOR_SD, shape=SIZE)))
        step = LatentSlice()

    def run(log_density, **options):
        op.log_density = log_density
        idata = sample(step, model=model, **options)
        return idata.posterior["x"].values, idata.sample_stats["latent_slice_evaluations"].values

    return run


def normal(x, centre, sd):
    return -(((x - centre) / sd) ** 2 / 2 + np.log(sd) + 0 * x).sum()


def unbent(x):
    """Standard normal under `ridge`: a wave and a saddle, turned so that no parameter is theirs."""
    a, b, c, d, e = np.moveaxis(x @ TURN, -1, 0)
    return np.stack([a, b, (c - 2 * np.tanh(a)) / 0.05, (d - a * b / 2) / 0.1, e - b**2 / 2], -1)


def ridge(x):
    return normal(unbent(x), 0, 1)


def test_a_thin_saddle_is_sampled(run):
    x, _ = run(ridge)
    assert_moments(unbent(x), 0, 1, least_ess=400)


def test_a_turned_ridge_is_followed_cheaply_and_evenly(run, logged):
    def unbent(x):
        a, b, c, d, e = np.moveaxis(x @ TURN, -1, 0)
        return np.stack([a, (b - a**2) / 0.1, (c - np.exp(a / 2)) / 0.2, d, e + d**2 / 2], -1)

    x, evaluations = run(lambda x: normal(unbent(x), 0, 1), chains=3)
    assert_moments(unbent(x), 0, 1, least_ess=700)
    assert evaluations.mean(1).max() < 12
    assert not logged()


def test_a_heavy_tail_along_a_ridge_is_reached_as_often_as_it_should_be(run):
    def log_density(x):
        spine = -2.5 * np.log1p(x[4] ** 2 / 4)
        return spine + normal(x[:4], np.logaddexp(0, x[4]) * np.array([1, -1, 2, 0]), 0.1)

    x, _ = run(log_density, draws=2000)
    edge = stats.t(4).isf(0.01)
    assert_mean(np.stack([x[..., 4] > edge, x[..., 4] < -edge], -1), 0.01, least_ess=800)


CENTRES = np.array([[0.0, 0, 0, 0, 0], [5, -4, 3, 6, -5], [-4, 5, -6, -3, 2]])
WEIGHTS, WIDTHS = np.array([0.15, 0.6, 0.25]), np.array([0.3, 0.45, 0.35])


def modes(x):
    terms = np.log(WEIGHTS) - ((x - CENTRES) ** 2).sum(1) / 2 / WIDTHS**2 - SIZE * np.log(WIDTHS)
    return np.logaddexp.reduce(terms)


def nearest(x):
    return ((x[..., None, :] - CENTRES) ** 2).sum(-1).argmin(-1)


def test_modes_that_differ_in_every_element_get_their_weights_and_a_warning(run, logged):
    x, _ = run(modes)
    k = nearest(x)
    assert_mean(k[..., None] == np.arange(3), WEIGHTS, least_ess=700)
    assert_moments((x - CENTRES[k]) / WIDTHS[k, None], 0, 1)
    assert len(logged()) == 2
    for message in logged():
        assert "found 3 separated modes of 'x'" in message and "relabel" not in message
        told = np.array(re.findall(r"(\d+)%", message), float) / 100
        np.testing.assert_allclose(told, np.sort(WEIGHTS)[::-1], atol=0.1)


def test_a_chain_that_starts_in_a_negligible_mode_leaves_it_and_says_nothing(run, logged):
    x, _ = run(lambda x: np.logaddexp(normal(x, 0, 0.2) - 30, normal(x, CENTRES[1], 0.3)), tune=300)
    assert_moments(x, CENTRES[1], 0.3)
    assert not logged()


def test_a_needle_among_many_light_modes_is_found(run):
    """The frequency of a cosine, whose true mode holds all but a millionth of the mass."""
    times = np.random.default_rng(0).uniform(0, 25, 60)
    seen = np.cos(9.3 * times)

    def log_density(x):
        waves = normal(np.cos(np.exp(x[0] / 5 + 1) * times), seen, 0.5)
        return waves + normal(x[0], 0, PRIOR_SD) + normal(x[1:], 0, 1)

    x, _ = run(log_density, draws=50, tune=100, chains=4)
    np.testing.assert_allclose(np.exp(x[..., 0] / 5 + 1), 9.3, atol=0.05)


def test_an_exception_at_a_far_start_is_passed_over_and_reported_once(run, logged):
    def log_density(x):
        if (np.abs(x) > 0.5).all():
            raise ArithmeticError("no convergence")
        return normal(x, 0, 1e-5)

    x, _ = run(log_density, tune=300, chains=1)
    assert_moments(x, 0, 1e-5)
    (message,) = logged()
    assert "far values of 'x'" in message and "ArithmeticError('no convergence')" in message


def test_draws_that_stay_correlated_are_reported(run, logged):
    def log_density(x):
        """A thin sheet, too wrinkled for any map."""
        return normal(x[:4], 0, 1) + normal(x[4], (x[:4] ** 2 * np.cos(3 * x[:4])).sum(), 1e-3)

    x, _ = run(log_density, draws=300, tune=600, chains=1)
    assert min(az.ess(x[..., j]) for j in range(SIZE)) < 15
    assert any("still strongly correlated" in message for message in logged())


def test_a_short_warm_up_pays_for_a_short_search(run):
    calls = []

    def log_density(x):
        calls.append(x)
        return normal(x, 1, 0.5)

    run(log_density, draws=1, tune=10, chains=1)
    assert len(calls) < 1200


def two_modes(x, light, heavy):
    first, second = (pm.logp(pm.Normal.dist(at, 0.4), x).sum() for at in (light, heavy))
    return pt.logaddexp(np.log(0.2) + first, np.log(0.8) + second)


def test_a_cheap_density_with_a_flat_prior_has_its_modes_found():
    with pm.Model():
        pm.Potential("modes", two_modes(pm.Flat("x", shape=8), 0.0, np.resize([3.0, -3.0], 8)))
        x = sample(LatentSlice()).posterior["x"].values
    assert_mean(x[..., 0] > 1.5, 0.8, least_ess=500)


def test_modes_beside_a_step_that_shifts_them():
    with pm.Model():
        k = pm.Binomial("k", 4, 0.3)
        x = pm.Uniform("x", -8, 8, shape=6)
        pm.Potential("modes", two_modes(x - 0.1 * k, -1.0, 3.0))
        posterior = sample([WalkerDiscrete(), LatentSlice()]).posterior
    heavy = posterior["x"].values.mean(-1) > 1
    assert_mean(heavy, 0.8, least_ess=300)
    assert_moments(posterior["k"], 1.2, 0.84**0.5)
    within = posterior["x"].values - np.where(heavy, 3, -1)[..., None]
    assert_moments(within, 0.12, np.sqrt(0.16 + 0.0084))


def test_relabellings_are_visited_equally_and_an_ordering_is_suggested(logged):
    y = np.random.default_rng(0).normal([-3, 4], 1, (40, 2)).ravel()
    with pm.Model():
        mu = pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", [0.5, 0.5], mu, pm.LogNormal("sd", 0, 0.5), observed=y)
        mu = sample(LatentSlice()).posterior["mu"].values
    assert_mean(mu[..., 0] < mu[..., 1], 0.5, least_ess=500)
    assert logged() and all("relabellings" in message for message in logged())


def test_a_hierarchy_is_not_lured_into_its_neck(logged):
    """The density has no top, but rises without end as tau falls."""
    y, noise = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2]), 1.0
    with pm.Model():
        theta = pm.Normal("theta", 0, pm.Gamma("tau", 3, 3), shape=8)
        pm.Normal("y", theta, noise, observed=y)
        tau = sample(LatentSlice()).posterior["tau"].values
    grid = np.linspace(1e-3, 6, 3000)
    likelihood = stats.norm.logpdf(y, 0, np.hypot(noise, grid)[:, None]).sum(1)
    chances = special.softmax(stats.gamma.logpdf(grid, 3, scale=1 / 3) + likelihood)
    assert_moments(tau, chances @ grid, np.sqrt(chances @ (grid - chances @ grid) ** 2))
    assert not logged()
