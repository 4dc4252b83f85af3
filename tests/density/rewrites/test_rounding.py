"""Where a density has lost its digits, it is computed better or else rounded down."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice
from pymc_latentslice.density.evaluation import density
from tests.nets.adapter import Inside
from tests.nets.distributions import negative_binomial, polya
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

Y, COUNTS = np.array([0.4, 0.5, 0.8]), np.array([1, 3, 4])
SINGLE = 1e-5  # PyMC 5 computes some constants, such as log(2), in float32


def log_density(likelihood, points, options=None):
    """What the kernels see, as a function of one real with a flat prior."""
    with pm.Model():
        likelihood(pm.Flat("x"))
        inside = Inside(LatentSlice(rate=1, compile_kwargs=options))
    return np.array([inside.total({"x": np.array(x)}) for x in points])


def truncated(base, y=Y, lower=0.3, upper=None):
    return lambda x: pm.Truncated("y", base(x), lower=lower, upper=upper, observed=y)


def above(law, upper=np.inf):
    return (law.logpdf(Y) - np.log(law.sf(0.3) - law.sf(upper))).sum()


# The likelihood, its exact value, and a point at which PyMC's cdf has rounded to 1.
UPPER_TAILS = {
    "beta": (
        truncated(lambda x: pm.Beta.dist(pt.exp(x), 5)),
        lambda x: above(stats.beta(np.exp(x), 5)),
        -60,
    ),
    "t": (truncated(lambda x: pm.StudentT.dist(30, mu=x)), lambda x: above(stats.t(30, x)), -50),
    "gamma between": (
        truncated(lambda x: pm.Gamma.dist(2, pt.exp(x)), upper=0.81),
        lambda x: above(stats.gamma(2, 0, np.exp(-x)), 0.81),
        6,
    ),
    "logistic": (
        truncated(lambda x: pm.Logistic.dist(x, 1)),
        lambda x: (stats.logistic.logpdf(Y, x) - stats.logistic.logsf(0.3, x)).sum(),
        -2000,
    ),
    "censored count": (
        lambda x: pm.Censored("y", pm.Poisson.dist(pt.exp(x)), None, 20, observed=20),
        lambda x: stats.poisson.logsf(19, np.exp(x)),
        -1,
    ),
    "by hand": (
        lambda x: pm.Potential("y", pt.log(pm.math.invprobit(1 - x) - pm.math.invprobit(-x))),
        lambda x: np.log(stats.norm.sf(-x) - stats.norm.sf(1 - x)),
        -20,
    ),
}


@pytest.mark.parametrize("name", UPPER_TAILS)
def test_far_upper_tails_keep_their_digits(name):
    likelihood, exact, far = UPPER_TAILS[name]
    points = np.linspace(far, 2, 20)
    assert log_density(likelihood, points) == pytest.approx([*map(exact, points)], abs=SINGLE)


def beta_binomial(x):
    return pm.BetaBinomial.dist(n=10, alpha=pt.exp(x), beta=2 * pt.exp(x))


def exact_beta_binomial(x):
    return polya([np.exp(x), 2 * np.exp(x)], [COUNTS, 10 - COUNTS], 10)


def in_a_loop(x):
    steps = pytensor.scan(
        lambda y, x: pm.logp(beta_binomial(x), y),
        pt.as_tensor(COUNTS),
        non_sequences=x,
        return_updates=False,
    )
    pm.Potential("y", steps)


# As x grows each likelihood levels off, while its parts grow or its normaliser vanishes.
LOSSES = {
    "log gammas": (
        lambda x: pm.Potential("y", pm.logp(beta_binomial(x), COUNTS)),
        lambda x: exact_beta_binomial(x).sum(),
    ),
    "weighted": (
        lambda x: pm.Potential("y", -(-pm.logp(beta_binomial(x), COUNTS) * Y).sum()),
        lambda x: exact_beta_binomial(x) @ Y,
    ),
    "in a mixture": (
        lambda x: pm.Mixture(
            "y", [0.5, 0.5], [beta_binomial(x), pm.Poisson.dist(2)], observed=COUNTS
        ),
        lambda x: (
            np.logaddexp(exact_beta_binomial(x), stats.poisson.logpmf(COUNTS, 2)) - np.log(2)
        ).sum(),
    ),
    "squares": (
        lambda x: pm.TruncatedNormal("y", -pt.exp(x), pt.exp(x / 2), lower=0, observed=Y),
        lambda x: (
            -Y
            - Y * Y / 2 / np.exp(x)
            - x / 2
            - np.log(special.erfcx(np.exp(x / 2) / 2**0.5) * (np.pi / 2) ** 0.5)
        ).sum(),
    ),
    "one less a cdf": (
        truncated(lambda x: pm.Cauchy.dist(-pt.exp(x), 1)),
        lambda x: above(stats.cauchy(-np.exp(x))),
    ),
    "linear tails": (
        truncated(lambda x: pm.Gumbel.dist(-pt.exp(x) - 50, 0.7)),
        lambda x: stats.expon.logpdf(Y, 0.3, 0.7).sum(),
    ),
    "a narrow interval": (
        truncated(lambda x: pm.Laplace.dist(2, pt.exp(x)), upper=1),
        lambda x: ((Y - 0.3) / np.exp(x) - x - np.log(np.expm1(0.7 / np.exp(x)))).sum(),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
def test_lost_digits_never_raise_the_density(name, monkeypatch):
    likelihood, exact = LOSSES[name]
    points = np.linspace(0, 60, 300)
    true = np.array([*map(exact, points)])
    excess = log_density(likelihood, points) - true
    assert excess.max() < SINGLE
    assert excess[points < 10].min() > -SINGLE
    monkeypatch.setattr(density, "round_down", lambda graph, terms: terms)
    assert np.nanmax(log_density(likelihood, points) - true) > 0.1


def test_two_tiny_shapes_make_no_peak():
    """The density levels off as both shrink, but their product underflows inside SciPy."""
    both = truncated(lambda x: pm.Beta.dist(pt.exp(x), 3 * pt.exp(x)), lower=0.001, upper=0.999)
    one = truncated(lambda x: pm.Beta.dist(pt.exp(x), 3 * pt.exp(x)), lower=0.001)
    for likelihood in (both, one):
        found = log_density(likelihood, [-10.0, *np.linspace(-340, -400, 200)])
        assert not (found[1:] > found[0] + 0.01).any()


def test_an_incomplete_beta_that_underflows_early_makes_no_peak():
    """The normaliser falls from 1e-240 to 1e-300, and SciPy gives 0 for part of the way."""
    y = np.array([0.5])
    found = log_density(truncated(lambda b: pm.Beta.dist(39, b), y, 0.5), np.arange(1000.0, 1250))
    # At the bound the density is the hazard, which is at most b / (1 - y).
    assert (found < np.log(2 * np.arange(1000, 1250))).all()


@pytest.mark.parametrize("mixed", [False, True])
def test_a_censored_count_with_a_huge_shape_makes_no_peak(mixed):
    def censored(x):
        base = pm.NegativeBinomial.dist(mu=3, alpha=pt.exp(x))
        base = pm.Mixture.dist([0.5, 0.5], [base, pm.Poisson.dist(3)]) if mixed else base
        pm.Censored("y", base, 1, 4, observed=COUNTS)

    limit = stats.poisson(3)
    exact = limit.logcdf(1) + limit.logpmf(3) + limit.logsf(3)
    excess = log_density(censored, np.linspace(20, 60, 200)) - exact
    assert excess[0] == pytest.approx(0, abs=1e-3)
    assert not (excess > SINGLE).any()


def test_pytensor_evaluates_the_same_bound():
    likelihood, exact = LOSSES["in a mixture"]
    near, far = log_density(likelihood, [3.0, 33.0], UNCOMPILED) - [exact(3), exact(33)]
    assert near == pytest.approx(0, abs=SINGLE)
    assert far < -1


def test_a_log_gamma_in_a_loop_is_refused_where_it_is_noise():
    near, far = log_density(in_a_loop, [3.0, 33.0], UNCOMPILED)
    assert near == pytest.approx(exact_beta_binomial(3).sum())
    assert np.isnan(far)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda eta, s: pm.Normal("y", eta, s, observed=Y),
        lambda eta, s: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
        lambda eta, s: pm.ZeroInflatedPoisson("y", 0.5, pt.exp(eta), observed=COUNTS),
        lambda eta, s: pm.Binomial("y", 10, logit_p=eta, observed=COUNTS),
        lambda eta, s: pm.Bernoulli("y", pm.math.invprobit(eta), observed=COUNTS > 2),
    ],
)
def test_ordinary_regressions_pay_nothing(likelihood, monkeypatch):
    with pm.Model():
        eta = pm.Normal("slope") * Y + pm.HalfNormal("tau") * pm.Normal("z", shape=3)
        likelihood(eta, pm.HalfNormal("s"))
        cost = Inside(LatentSlice(rate=1)).cost
        for rewrite in ("use_complements", "round_down"):
            monkeypatch.setattr(density, rewrite, lambda graph, terms: terms)
        assert Inside(LatentSlice(rate=1)).cost == cost


def test_huge_counts_are_sampled_without_alarm(caplog):
    y = np.random.default_rng(0).negative_binomial(20, 20 / (20 + 1e9), 2000)
    with pm.Model():
        pm.NegativeBinomial("y", mu=1e9, alpha=pm.HalfCauchy("alpha", 10), observed=y)
        pm.Poisson("total", pm.LogNormal("rate", 20, 100, initval=1), observed=np.full(100, 10**9))
        draws = sample(LatentSlice(), 600, 400).posterior
    assert_moments(draws.rate, 1e9, 1e7**0.5)
    grid = np.linspace(15, 25, 200)[:, None]
    logp = stats.nbinom.logpmf(y, grid, grid / (grid + 1e9)).sum(1) - np.log(100 + grid[:, 0] ** 2)
    assert_mean(draws.alpha, special.softmax(logp) @ grid[:, 0])
    assert "lost its digits" not in caplog.text


@pytest.mark.parametrize("kind", [LatentSlice, CollapsedSlice])
def test_mass_where_digits_are_lost_is_reported_once_per_chain(kind, caplog):
    with pm.Model():
        pm.Potential("y", pm.logp(beta_binomial(pm.Normal("x", 30, 5, initval=0)), COUNTS))
        sample(kind(), 300, 200)
    assert caplog.text.count("of 'y' has lost its digits") == 2


def test_summed_labels_with_many_rows_find_no_false_peak(caplog):
    y = np.random.default_rng(0).negative_binomial(40, 40 / 43, 50_000)
    with pm.Model():
        alpha, label = pm.HalfCauchy("alpha", 10), pm.Bernoulli("label", 0.5)
        pm.NegativeBinomial("y", mu=3 + label / 100, alpha=alpha, observed=y)
        draws = sample(CollapsedSlice(), 600, 400).posterior
    grid, repeats = np.geomspace(10, 1e4, 1000), np.bincount(y)
    laws = (negative_binomial(mu, grid[:, None]) for mu in (3, 3.01))
    logp = np.array([law.logp(np.arange(repeats.size)) @ repeats for law in laws])
    weights = special.softmax(logp + np.log(grid / (100 + grid**2)))
    assert_mean(np.log(draws.alpha), weights.sum(0) @ np.log(grid))
    assert_mean(draws.label, weights[1].sum())
    assert "lost its digits" not in caplog.text


def test_a_true_pole_beside_a_rounded_term_is_still_refused():
    with pm.Model():
        x = pm.Normal("x")
        pole = -pt.log(pt.maximum(1 - x, 0))
        pm.Potential("y", pm.logp(beta_binomial(x), COUNTS).sum() + pole)
        with pytest.raises(pm.exceptions.SamplingError, match=r"'y' is \+inf"):
            sample(LatentSlice(), 200, 200, chains=1)


@pytest.mark.parametrize(("centre", "warnings"), [(0.0, 2), (6.0, 0)])
def test_a_wall_too_steep_to_hold_draws_is_reported_if_it_cuts_off_mass(centre, warnings, caplog):
    """The likelihood is flat, but just below -1 its divisor loses every digit within 0.001."""
    with pm.Model():
        x = pm.Normal("x", centre, initval=centre + 1)
        z = -30_000 * (x + 1)
        pm.Potential("y", np.log(2) - pt.softplus(2 * z) - pt.log(1 - pt.tanh(z)))
        sample(LatentSlice(), 500, 200)
    assert caplog.text.count("of 'y' has lost its digits") == warnings
