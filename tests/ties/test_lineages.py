"""Labels drawn afresh with their descendants, beside all other moves, against exact answers."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete
from pymc_latentslice.graph.forward import Forward
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.ties import lineage
from tests.support import FALSE_ALARM, assert_mean, assert_moments, sample
from tests.ties.test_kinds import BESIDE_REALS, EITHER_STEP, ESS, moments


def labels(shape=4):
    return pm.Bernoulli("z", 0.4, shape=shape)


def pick(options, z):
    return pt.as_tensor(options)[z]


def two_gates():
    pm.Poisson("n", 50 * labels(()) * pm.Bernoulli("site", 0.7, shape=6))
    return 0.4, 14


def inflated():
    pm.ZeroInflatedPoisson("n", 0.7, pick([100.0, 1000], labels(())))
    return 0.4, 322


def thinned():
    pm.Binomial("n", pm.Poisson("all", pick([100.0, 500], labels())), 0.5)
    return 0.4, 130


def unvisited_site():
    seen = np.ma.masked_equal([[30, -1], [-1, -1]], -1)
    pm.Binomial("y", pm.Poisson("n", 100 * labels(2)), 0.3, observed=seen)
    return [1, 0.4], [100, 40]


def rows():
    pm.Multinomial("n", 200, pick([[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]], labels()))
    return 0.4, [104, 20, 76]


def five_sources():
    pm.Poisson("n", labels(5) @ (100 * 2.0 ** np.arange(5)))
    return 0.4, 1240


def bands():
    z = pm.DiscreteUniform("z", 0, 11, shape=3)
    pm.DiscreteUniform("n", 100 * z, 100 * z + 20)
    return 5.5, 560


def one_hot():
    pm.Poisson("n", pm.Multinomial("z", 1, [0.2, 0.8], shape=(3, 2)) @ np.array([100.0, 1000]))
    return [0.2, 0.8], 820


def indicators():
    pm.Bernoulli("n", pick([0.001, 0.999], labels())[:, None], shape=(4, 3))
    return 0.4, 0.4002


def many_counts():
    n = pm.Poisson("n", 50 * labels(()), shape=200)
    pm.Binomial("y", n, 1e-4, observed=np.zeros(200, int))
    on = special.expit(special.logit(0.4) - 1)
    return on, on * 49.995


def two_years_unseen():
    """Seeing none of n, or of its survivors, has the chance `unseen` for each of them."""
    n = pm.Poisson("n", 60 * labels(6))
    pm.Binomial(
        "y", pt.stack([n, pm.Binomial("left", n, 0.5)]), 0.01, observed=np.zeros((2, 6), int)
    )
    unseen = 0.99 * 0.995
    on = special.expit(special.logit(0.4) - 60 * (1 - unseen))
    return on, on * 60 * unseen


def coupled_clans():
    """The likelihood reads all clans at once, through an op that has no rule."""
    n = pm.Binomial("n", pm.Poisson("all", 200 * labels(3)), 0.5)
    pm.Potential("tilt", np.log(0.995) * pt.sort(n).sum())
    on = special.expit(special.logit(0.4) - 0.5)
    return on, on * 99.5


KINDS = [two_gates, inflated, thinned, unvisited_site, rows, five_sources, bands, one_hot]
KINDS += [indicators, many_counts, two_years_unseen, coupled_clans]


def assert_kind(build, step):
    with pm.Model():
        z, n = build()
        posterior = sample(step(), tune=300).posterior
    for draws, mean in ((posterior["z"].values, z), (posterior["n"].values, n)):
        varies = draws.std((0, 1)) > 0
        assert (varies | (draws[0, 0] == mean)).all()
        assert_mean(draws[..., varies], np.broadcast_to(mean, varies.shape)[varies], ESS)


@EITHER_STEP
@pytest.mark.parametrize("build", KINDS)
@pytest.mark.filterwarnings("ignore:Data in")
def test_labels_move_with_their_descendants(build, step, caplog):
    assert_kind(build, step)
    assert "stuck" not in caplog.text


def test_a_lineage_that_ignores_its_likelihood_is_caught(monkeypatch):
    monkeypatch.setattr(lineage, "_by_entries", lambda *_: lambda x, given: 0.0)
    with pytest.raises(AssertionError, match="mean"):
        assert_kind(two_years_unseen, WalkerDiscrete)


@BESIDE_REALS
def test_an_open_population_beside_its_parameters(steps):
    """The numbers seen in the first year only, the second only and both are Poisson."""
    seen, p = np.array([[0, 0, 0, 0, 1, 2, 0], [0, 0, 0, 0, 0, 0, 1]]), 0.01
    with pm.Model():
        z = pm.Bernoulli("z", pm.Uniform("share"), shape=7, initval=np.ones(7, int))
        n = pm.Poisson("n", z * pm.Gamma("rate", 30, 0.5))
        pm.Binomial("y", pt.stack([n, pm.Binomial("left", n, 0.5)]), p, observed=seen)
        posterior = sample(steps(), 2000).posterior
    share, rate = np.meshgrid(np.linspace(0, 1, 201)[1:-1], np.linspace(15, 140, 251))
    present = share * np.exp(-rate * (1 - (1 - p) * (1 - p / 2)))
    logp = stats.gamma.logpdf(rate, 30, scale=2) + 4 * np.log(rate) + 3 * np.log(present)
    logp = (logp + 4 * np.log(1 - share + present)).ravel()
    assert_moments(posterior["share"], *moments(share.ravel(), logp), ESS / 2)
    assert_moments(posterior["rate"], *moments(rate.ravel(), logp), ESS / 4)
    on = moments((present / (1 - share + present)).ravel(), logp)[0]
    assert_mean(posterior["z"][..., :4], on, ESS)


def test_a_parameter_that_only_numpy_refuses_does_not_bias_the_label():
    """PyMC allows the second row's rounding. A move could leave that row, but never come back."""
    table = [[0.3, 0.7, 0.0], [0.4, 0.6 + 1e-9, 0.0], [0.99, 0.01, 0.0]]
    with pm.Model():
        pm.Multinomial("n", 30, pick(table, pm.Categorical("z", [0.3, 0.4, 0.3], initval=0)))
        draws = sample(step := WalkerDiscrete(), 3000, 400).posterior["z"]
    assert step._run.tuner.plan.roots == ("z",)
    assert_mean(draws == 1, 0.4)


def test_a_users_random_function_is_never_trusted():
    def logp(value, rate):
        return pm.logp(pm.Poisson.dist(rate), value)

    def wrong(rate, rng, size):
        return rng.poisson(rate / 2, size)

    with pm.Model():
        pm.CustomDist("n", 30.0 * labels(), logp=logp, random=wrong, dtype="int64")
        assert_mean(sample(WalkerDiscrete(), tune=300).posterior["n"], 12, ESS)


@EITHER_STEP
def test_without_warm_up_such_labels_are_called_stuck(step, caplog):
    with pm.Model():
        thinned()
        sample(step(), draws=60, tune=0, chains=1)
    assert "'z' is stuck" in caplog.text


def test_labels_that_only_the_data_hold_get_no_lineage():
    with pm.Model():
        z = labels(20)
        pm.Normal("y", z, 0.2, observed=np.arange(20) % 2)
        pm.Poisson("n", 3 + z)
        sample(step := WalkerDiscrete(), draws=1, tune=100, chains=1)
    assert step._run.tuner.plan.roots == ()


@EITHER_STEP
def test_a_step_with_a_lineage_continues_exactly_from_its_state(step):
    with pm.Model() as model:
        two_years_unseen()
        first, second, point = step(rng=1), step(rng=2), model.initial_point()
    for _ in range(30):
        point, _ = first.step(point)
    second.sampling_state = pickle.loads(pickle.dumps(first.sampling_state))
    ends = [point, point]
    for _ in range(60):
        ends = [s.step(end)[0] for s, end in zip((first, second), ends, strict=True)]
    np.testing.assert_equal(*ends)


PRIORS = {
    "Bernoulli": lambda p: pm.Bernoulli("n", logit_p=p),
    "Binomial": lambda p: pm.Binomial("n", 5, p),
    "BetaBinomial": lambda p: pm.BetaBinomial("n", alpha=3 * p, beta=2, n=5),
    "Poisson": lambda p: pm.Poisson("n", 3 * p),
    "NegativeBinomial": lambda p: pm.NegativeBinomial("n", mu=2 * p, alpha=3),
    "Geometric": lambda p: pm.Geometric("n", p),
    "HyperGeometric": lambda p: pm.HyperGeometric("n", 20, (10 * p).astype(int), 6),
    "DiscreteUniform": lambda p: pm.DiscreteUniform("n", 1, (10 * p).astype(int)),
    "DiscreteWeibull": lambda p: pm.DiscreteWeibull("n", p, 1.3),
    "Categorical": lambda p: pm.Categorical("n", pt.stack([p / 2, 1 - p, p / 2], -1)),
    "OrderedLogistic": lambda p: pm.OrderedLogistic("n", p, [0.0, 1], compute_p=False),
    "ZeroInflated": lambda p: pm.ZeroInflatedBinomial("n", p, 5, 0.5),
    "Mixture": lambda p: pm.Mixture("n", [0.3, 0.7], pm.Poisson.dist(pt.stack([p, 4 * p], -1))),
    "Censored": lambda p: pm.Censored("n", pm.Poisson.dist(4 * p), 1, 3),
    "Multinomial": lambda p: pm.Multinomial("n", 4, pt.stack([p, 1 - p], -1)),
    "DirichletMultinomial": lambda p: pm.DirichletMultinomial("n", 4 + 0 * p.astype(int), [1, 2]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_forward_draws_follow_the_density(name):
    with pm.Model() as model:
        n = PRIORS[name](pm.Normal("p", shape=3000))
    point = {"p": np.full(3000, 0.6), "n": np.zeros((3000, 2)[: n.ndim], int)}
    graph = ModelGraph(model, [model.rvs_to_values[n]], point)
    forward = Forward(graph, graph.unknowns["n"])
    assert forward.is_exact
    draws = forward.draw({graph.unknowns["p"]: point["p"]}, np.random.default_rng(0))
    values, first, counts = np.unique(draws, return_index=True, return_counts=True, axis=0)
    logp = model.compile_logp([n], sum=False, mode="FAST_COMPILE")(point | {"n": draws})[0]
    chances = np.exp(logp[first])
    assert len(values) > 1 and chances.sum() > 0.99
    tails = stats.binom.cdf(counts, 3000, chances), stats.binom.sf(counts - 1, 3000, chances)
    assert np.min(tails) > FALSE_ALARM / 2 / len(values)
