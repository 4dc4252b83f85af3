"""Labels drawn afresh with their descendants, beside all other moves, against exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.ifelse import ifelse
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete
from pymc_latentslice.sampling.moves.discrete import ancestral
from tests.sampling.models import without_jacobian
from tests.sampling.moves.test_constraints import BESIDE_REALS, EITHER_STEP, ESS, moments
from tests.support import assert_mean, assert_moments, sample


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


def inflated_and_thinned():
    pm.Binomial("n", pm.HurdlePoisson("all", 0.8 * labels() + 0.1, 100), 0.5)
    return 0.4, 21


def float_totals():
    pm.Binomial("n", 200.0 * labels(), 0.5)
    return 0.4, 40


def sometimes_invalid():
    """In nearly every draw some clan has a negative total."""
    pm.Binomial("rest", 110 - pm.Poisson("n", 100 * labels(60)), 0.5)
    on = special.expit(special.logit(0.4) + stats.poisson.logcdf(110, 100))
    return on, on * stats.poisson.expect(args=(100,), ub=110, conditional=True)


def overflowing_weights():
    """PyTensor stabilises this softmax in the density, but not where it is interpreted."""
    z = labels()
    weights = pt.exp(pick([[0.0, 1, 2], [802, 801, 800]], z))
    pm.Categorical("n", weights / weights.sum(-1, keepdims=True))
    pm.Poisson("far", 100 * z)
    mean = special.softmax([0, 1, 2]) @ np.arange(3)
    return 0.4, 0.6 * mean + 0.4 * (2 - mean)


def branches():
    rate = ifelse(pt.eq(labels(()), 1), pt.constant(500.0), pt.constant(100.0))
    pm.Binomial("n", pm.Poisson("all", rate), 0.5)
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
KINDS += [inflated_and_thinned, float_totals, sometimes_invalid, overflowing_weights]
KINDS += [branches, indicators, many_counts, two_years_unseen, coupled_clans]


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


def test_a_lineage_with_a_wrong_hastings_ratio_is_caught(monkeypatch):
    monkeypatch.setattr(ancestral, "noncentred", without_jacobian)
    with pytest.raises(AssertionError, match=r"^mean"):
        assert_kind(indicators, WalkerDiscrete)


@BESIDE_REALS
def test_an_open_population_beside_its_parameters(steps):
    """The numbers seen in the first year only, the second only and both are Poisson."""
    seen, p = np.array([[0, 0, 0, 0, 1, 2, 0], [0, 0, 0, 0, 0, 0, 1]]), 0.01
    with pm.Model():
        z = pm.Bernoulli("z", pm.Uniform("share"), shape=7, initval=np.ones(7, int))
        n = pm.Poisson("n", z * pm.Gamma("rate", 30, 0.5))
        pm.Binomial("y", pt.stack([n, pm.Binomial("left", n, 0.5)]), p, observed=seen)
        posterior = sample(steps(), 3000).posterior
    share, rate = np.meshgrid(np.linspace(0, 1, 201)[1:-1], np.linspace(15, 140, 251))
    present = share * np.exp(-rate * (1 - (1 - p) * (1 - p / 2)))
    logp = stats.gamma.logpdf(rate, 30, scale=2) + 4 * np.log(rate) + 3 * np.log(present)
    logp = (logp + 4 * np.log(1 - share + present)).ravel()
    assert_moments(posterior["share"], *moments(share.ravel(), logp), ESS / 2)
    assert_moments(posterior["rate"], *moments(rate.ravel(), logp), ESS / 4)
    on = moments((present / (1 - share + present)).ravel(), logp)[0]
    assert_mean(posterior["z"][..., :4], on, ESS)


def test_a_prior_whose_draws_disagree_with_its_density_follows_the_density():
    """With no room, PyMC gives the censored count only the chance of zero. The weights add to 4."""
    with pm.Model(check_bounds=False):
        z = labels()
        pm.Censored("cut", pm.Poisson.dist(2), 0, 50 * z)
        pm.Categorical("n", pick([[1.0, 1, 2], [2, 1, 1]], z))
        pm.Poisson("far", 100 * z)
        posterior = sample(step := WalkerDiscrete(), tune=300).posterior
    assert "z" in step._run.tuner.plan.move(ancestral.Ancestral).roots
    on = special.expit(special.logit(0.4) + 2)
    assert_mean(posterior["z"], on, ESS)
    assert_mean(posterior["n"], 1.25 - on / 2, ESS)


def test_a_black_box_in_a_prior_may_overwrite_its_input_and_sees_nothing_impossible():
    seen = []

    @wrap_py([pt.lvector, pt.lscalar], [pt.dscalar])
    def rate(z, spare):
        seen.append(spare)
        z *= 55
        return np.array(z[0], float)

    with pm.Model():
        z = labels(1)
        used = pm.Truncated("used", pm.Poisson.dist(2), upper=3 + z[0], initval=0)
        pm.Binomial("n", pm.Poisson("all", rate(z, 3 + z[0] - used)), 0.5)
        pm.Poisson("reads_z_later", 1 + z)
        posterior = sample(WalkerDiscrete(), tune=200).posterior
    assert min(seen) == 0
    assert_mean(posterior["z"], 0.4, ESS)
    assert_mean(posterior["n"], 11, ESS)


def test_labels_whose_descendants_are_in_another_step_are_called_stuck(caplog):
    with pm.Model() as model:
        thinned()
        steps = [WalkerDiscrete([model["z"], model["all"]]), WalkerDiscrete([model["n"]])]
        sample(steps, draws=60, tune=100, chains=1)
    assert "'z' is stuck" in caplog.text and "give them all to one step" in caplog.text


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
    assert step._run.tuner.plan.move(ancestral.Ancestral).roots == ()


@BESIDE_REALS
def test_the_trials_of_binomials_with_an_unknown_chance_carry_their_successes(steps):
    """PyMC's density tests whether all trials succeeded, which must not pass for a constraint."""
    with pm.Model():
        trials = pm.NegativeBinomial("trials", mu=100, alpha=0.7)
        pm.Binomial("successes", trials, pm.Beta("p", 20, 20), shape=5)
        draws = sample(steps(), 1000, 300).posterior["trials"].values
    exact = stats.nbinom(0.7, 0.7 / 100.7)
    points = exact.ppf([0.05, 0.5, 0.975])
    assert_mean(draws[..., None] <= points, exact.cdf(points), ESS)
