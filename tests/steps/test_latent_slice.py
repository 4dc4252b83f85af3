"""With no settings, LatentSlice finds the right posterior."""

import pickle
from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from statsmodels import datasets

from pymc_latentslice import LatentSlice
from tests.support import assert_mean, assert_moments, sample


def assert_converged(idata):
    assert max(float(value.max()) for value in az.rhat(idata).values()) <= 1.01
    assert min(float(value.min()) for value in az.ess(idata).values()) > 400


def longley():
    """Famous for being nearly singular."""
    data = datasets.longley.load_pandas()
    return data.exog.to_numpy(), data.endog.to_numpy()


def nile_cubic():
    data = datasets.nile.load_pandas().data
    return data["year"].to_numpy()[:, None] ** [1, 2, 3], data["volume"].to_numpy()


@pytest.mark.parametrize("tune", [1000, 100])
@pytest.mark.parametrize("load", [longley, nile_cubic])
def test_raw_collinear_regressions(load, tune):
    predictors, y = load()
    design = np.column_stack([np.ones(len(y)), predictors])
    with pm.Model():
        beta = pm.Flat("beta", shape=design.shape[1])
        pm.Normal("y", design @ beta, pt.exp(pm.Flat("log_sigma")), observed=y)
        idata = sample(LatentSlice(), tune=tune, chains=4)

    q, r = np.linalg.qr(design)
    fitted, dof = np.linalg.solve(r, q.T @ y), len(y) - design.shape[1]
    squares = ((y - design @ fitted) ** 2).sum()
    sd = np.sqrt(squares / (dof - 2)) * np.linalg.norm(np.linalg.inv(r), axis=1)
    assert_moments(idata.posterior["beta"], fitted, sd)
    assert_mean(idata.posterior["log_sigma"], (np.log(squares / 2) - special.digamma(dof / 2)) / 2)
    assert_converged(idata)


def test_extreme_scales_far_from_the_start():
    mean, sd = np.array([5, 1e6, -3e4, 0]), np.array([1e-7, 1e5, 1e-3, 1e5])
    with pm.Model():
        pm.Normal("x", mean, sd, initval=np.zeros(4))
        idata = sample(LatentSlice(), chains=4)
    assert_moments(idata.posterior["x"], mean, sd)
    assert_converged(idata)


def test_transforms_and_shapes():
    with pm.Model():
        pm.Gamma("log", 0.5, 2, shape=(2, 1))
        pm.Uniform("interval", -1, 3)
        pm.Dirichlet("simplex", [0.7, 2, 5])
        ordered = pm.distributions.transforms.ordered
        pm.Normal("ordered", shape=2, transform=ordered, initval=[-1, 1])
        pm.LKJCholeskyCov("cholesky", n=2, eta=2, sd_dist=pm.Exponential.dist(1, size=2))
        draws = sample(LatentSlice(), chains=4).posterior
    assert_moments(draws["log"], 0.25, np.sqrt(0.5) / 2)
    assert_moments(draws["interval"], 1, 4 / np.sqrt(12))
    simplex = stats.dirichlet([0.7, 2, 5])
    assert_moments(draws["simplex"], simplex.mean(), np.sqrt(simplex.var()))
    assert_moments(draws["ordered"], np.array([-1, 1]) / np.sqrt(np.pi), np.sqrt(1 - 1 / np.pi))
    assert_moments(draws["cholesky_corr"][..., 0, 1], 0, np.sqrt(1 / 5))
    assert_mean(draws["cholesky_stds"], 1)


def test_float32():
    y = np.random.default_rng(0).normal(50, 2, 100).astype("float32")
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.Normal("y", pm.Flat("mu"), 2, observed=y)
        pm.Exponential("rate", 3)
        draws = sample(LatentSlice()).posterior
    assert draws["mu"].dtype == draws["rate"].dtype == "float32"
    assert_moments(draws["mu"], y.mean(), 0.2)
    assert_moments(draws["rate"], 1 / 3, 1 / 3)


def test_log_gammas_in_float32_make_no_false_peaks():
    y = np.random.default_rng(0).negative_binomial(3, 0.5, 200)
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        pm.NegativeBinomial("y", mu=3, alpha=pm.LogNormal("alpha"), observed=y)
        draws = sample(LatentSlice(), 500, 400, chains=4).posterior["alpha"]
    grid = np.linspace(-2, 5, 2000)
    alpha = np.exp(grid)[:, None]
    logp = stats.nbinom.logpmf(y, alpha, alpha / (alpha + 3)).sum(1) - grid**2 / 2
    assert_mean(np.log(draws), special.softmax(logp) @ grid)


@pytest.fixture(scope="module")
def awkward():
    with pm.Model() as model:
        pm.Cauchy("heavy", 0, 1)
        pm.Gamma("skewed", 0.2, 1)
        pm.Uniform("walled", 0, 3, default_transform=None)
        return model, LatentSlice()


@pytest.mark.parametrize("tune", [1000, 100, 17, 1, 0])
def test_heavy_tails_skew_and_walls_after_any_warm_up(awkward, tune):
    model, step = awkward
    draws = sample(step, draws=3000, tune=tune, model=model).posterior
    for name, exact in [("heavy", stats.cauchy), ("skewed", stats.gamma(0.2))]:
        levels = np.array([0.03, 0.5, 0.97])
        assert_mean(draws[name].values[..., None] < exact.ppf(levels), levels)
    assert_moments(draws["walled"], 1.5, 3 / np.sqrt(12))


def test_nothing_adapts_after_warm_up(awkward):
    model, step = awkward
    plans = []

    def record(trace, draw):
        plans.append(pickle.dumps(replace(step._run.tuner.plan, jumps=None)))

    sample(step, draws=300, tune=120, chains=1, model=model, callback=record)
    assert len(set(plans[:120])) > 100
    assert len(set(plans[120:])) == 1


def test_transitions_fixes_the_moves_per_draw(awkward):
    model, _ = awkward
    idata = sample(LatentSlice(transitions=3, model=model), draws=50, tune=100, model=model)
    assert (idata.sample_stats["latent_slice_transitions"] == 3).all()


@pytest.mark.parametrize(
    ("weight", "means", "widths"), [(0.5, [-10, 10], [1, 1]), (0.2, [-20, 30], [2, 0.2])]
)
def test_separated_modes_from_inside_one(weight, means, widths):
    with pm.Model():
        pm.NormalMixture("y", w=[1 - weight, weight], mu=means, sigma=widths, initval=means[1])
        y = sample(LatentSlice(), chains=4).posterior["y"].values
    assert_mean(y > 0, weight, least_ess=400)
    assert_mean(np.where(y > 0, (y - means[1]) / widths[1], (y - means[0]) / widths[0]) ** 2, 1)


def test_the_funnel_from_its_centre():
    with pm.Model():
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
        v = sample(LatentSlice(), draws=2000, chains=4).posterior["v"].values
    assert_moments(v, 0, 3)
    assert_mean(v < -6, stats.norm.cdf(-2))


def test_a_large_model_with_a_slow_direction():
    """The intercept trades off against the level of 300 effects."""
    y = np.random.default_rng(1).normal(4, 1, 300)
    with pm.Model():
        pm.Normal("y", pm.Flat("level") + pm.Normal("effect", shape=300), 0.2, observed=y)
        idata = sample(LatentSlice())
    assert_moments(idata.posterior["level"], y.mean(), np.sqrt(1.04 / 300), least_ess=400)
    assert_mean(idata.posterior["effect"], (y - y.mean()) / 1.04)
    assert idata.sample_stats["latent_slice_evaluations"].mean() < 300


def test_beside_a_step_that_shifts_its_conditional():
    """Given `a`, `b` lies on a thin ridge, which `a` slides along."""
    with pm.Model():
        a = pm.Normal("a")
        b = pm.MvNormal("b", pt.stack([a, a]), np.array([[1, 0.9999], [0.9999, 1]]))
        draws = sample([LatentSlice([a]), LatentSlice([b])], draws=2000).posterior
    a, b = draws["a"].values, draws["b"].values
    assert_moments(b, 0, np.sqrt(2), least_ess=400)
    assert_moments(b[..., 0] - b[..., 1], 0, np.sqrt(2e-4), least_ess=400)
    assert_mean(a * b[..., 0], 1, least_ess=400)


class Solver(pytensor.graph.Op):
    """A black box that refuses absurd rates, as a stiff solver would."""

    itypes, otypes = [pt.dscalar], [pt.dscalar]
    calls = 0

    def perform(self, node, inputs, outputs):
        self.calls += 1
        assert inputs[0] < 1e4, "the prior rules this out many times over"
        outputs[0][0] = np.asarray(-2 * inputs[0])


def test_a_costly_likelihood_gets_few_calls_and_no_absurd_ones():
    solver = Solver()
    with pm.Model():
        pm.Potential("fit", solver(pm.Gamma("rate", 3, 1)))
        idata = sample(LatentSlice(), chains=4)
    assert_moments(idata.posterior["rate"], 1, np.sqrt(3) / 3)
    assert solver.calls < 12 * float(az.ess(idata)["rate"])


def test_fewer_transitions_never_cost_more():
    counts = np.random.default_rng(0).poisson(0.7, (4, 8))
    with pm.Model():
        pm.Multinomial("y", counts.sum(1), pm.Dirichlet("p", np.full((4, 8), 0.5)), observed=counts)
        tuned = sample(LatentSlice(), 200, 600, chains=1).sample_stats
        fewer = int(tuned.latent_slice_transitions.max()) // 5
        fixed = sample(LatentSlice(transitions=fewer), 200, 600, chains=1).sample_stats
    assert fixed.latent_slice_evaluations.mean() < tuned.latent_slice_evaluations.mean()
