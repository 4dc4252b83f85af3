"""Tails in which the parameters drive counts beyond their enumeration windows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.density import noncentring
from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.sampling.moves import Carry
from pymc_latentslice.sampling.moves.joint import carry
from pymc_latentslice.sampling.warmup import joint
from tests.support import assert_mean, sample

LEVELS = np.array([0.025, 0.5, 0.9, 0.975])


def assert_quantiles(draws, quantiles, least_ess=200):
    assert_mean(np.asarray(draws)[..., None] <= quantiles, LEVELS, least_ess)


def n_mixture():
    """With N summed by hand, the two counts of a site are a bivariate Poisson."""
    rng = np.random.default_rng(1)
    y = rng.binomial(rng.poisson(20, 25), 0.2, size=(2, 25))
    pm.Binomial(
        "y", pm.Poisson("N", pm.LogNormal("x", 3, 2), shape=25), pm.Beta("p", 1, 1), observed=y
    )
    log_rate, log_seen = np.linspace(0, 13, 651)[:, None], np.linspace(0.7, 2.1, 29)
    rate, p = np.exp(log_rate), np.minimum(np.exp(log_seen - log_rate), 1 - 1e-12)
    logp = stats.norm.logpdf(log_rate, 3, 2) + np.where(log_seen < log_rate, np.log(p), -np.inf)
    for a, b in y.T:
        twice, once = np.arange(min(a, b) + 1)[:, None, None], rate * p * (1 - p)
        ways = sum(
            map(stats.poisson.logpmf, (twice, a - twice, b - twice), (rate * p * p, once, once))
        )
        logp = logp + special.logsumexp(ways, 0)
    weights = special.softmax(special.logsumexp(logp, 1))
    return np.exp(np.interp(LEVELS, np.cumsum(weights), log_rate[:, 0] + 0.01))


def imputed():
    rates, seen = pm.LogNormal("rates", 2, 1.5, shape=2), np.r_[3, 4, 5, np.full(30, -1)]
    pm.Poisson("y", rates[1 * (seen < 0)], observed=np.ma.masked_less(seen, 0))
    pm.Deterministic("x", rates[1])
    return stats.lognorm.ppf(LEVELS, 1.5, scale=np.exp(2))


def two_generations():
    pm.Binomial("left", pm.Poisson("all", pm.LogNormal("x", 1, 1), shape=20), 0.5)
    return stats.lognorm.ppf(LEVELS, 1, scale=np.e)


def switched():
    """Labels that are summed with their counts, and also move with them."""
    pm.Poisson("n", pm.Bernoulli("z", 0.6, shape=10) * pm.LogNormal("x", 3, 1))
    return stats.lognorm.ppf(LEVELS, 1, scale=np.exp(3))


def behind_a_black_box():
    @wrap_py([pt.dscalar], [pt.dscalar])
    def doubled(rate):
        assert rate > 0
        return np.array(2 * rate)

    rate = pm.Gamma("x", 1.5, 0.05, default_transform=None)
    pm.Poisson("n", doubled(rate), shape=10)
    return stats.gamma.ppf(LEVELS, 1.5, scale=20)


def beside_a_black_box():
    @wrap_py([pt.dscalar], [pt.dscalar])
    def root(scale):
        assert scale > 0
        return np.array(scale**0.5)

    pm.Normal("y", root(pm.HalfNormal("scale", default_transform=None)), observed=1.0)
    pm.Poisson("n", pm.LogNormal("x", 1.5, 1), shape=25)
    return stats.lognorm.ppf(LEVELS, 1, scale=np.exp(1.5))


def day_and_time(chance=0.002):
    """The count can change only together with the time within its day."""
    day = pm.Geometric("day", chance)
    pm.Uniform("x", day, day + 1, default_transform=None)
    return 1 + np.log1p(-LEVELS) / np.log1p(-chance)


@pytest.mark.filterwarnings("ignore:Data in")
@pytest.mark.parametrize(
    "build",
    [
        n_mixture,
        imputed,
        two_generations,
        switched,
        behind_a_black_box,
        beside_a_black_box,
        day_and_time,
    ],
)
def test_long_tails_come_out_right(build, caplog):
    with pm.Model():
        quantiles = build()
        assert_quantiles(sample(CollapsedSlice(), 1500, 500).posterior["x"], quantiles)
    assert "edge" not in caplog.text


@pytest.mark.parametrize("method", [CollapsedSlice, WalkerDiscrete])
@pytest.mark.parametrize(
    ("parent", "exact", "rate"),
    [
        (lambda: pm.Binomial("x", 12, 0.1), stats.binom(12, 0.1), lambda x: 2 * 2.2**x),
        (
            lambda: pm.NegativeBinomial("x", n=0.7, p=0.12),
            stats.nbinom(0.7, 0.12),
            lambda x: x + 0.5,
        ),
    ],
    ids=["summed", "unbounded"],
)
def test_an_integer_that_drives_the_counts_keeps_its_tail(parent, exact, rate, method):
    with pm.Model():
        pm.Poisson("n", rate(parent()), shape=25)
        draws = sample(method(), 1000, 300).posterior["x"].values
    points = exact.ppf([0.5, 0.9, 0.97])
    assert_mean(draws[..., None] <= points, exact.cdf(points), 200)


def test_beside_another_step():
    with pm.Model():
        exposure, rate = pm.Uniform("exposure", 0.99, 1.01), pm.LogNormal("x", 2, 1.2)
        steps = [
            CollapsedSlice([rate, pm.Poisson("n", rate * exposure, shape=5)]),
            LatentSlice([exposure]),
        ]
        draws = sample(steps, 1500, 500).posterior["x"]
    assert_quantiles(draws, stats.lognorm.ppf(LEVELS, 1.2, scale=np.exp(2)))


@pytest.fixture
def narrow_windows(monkeypatch):
    """They end below the 90% point of the N-mixture's abundance."""
    monkeypatch.setattr(joint, "next_windows", lambda *_: Windows(np.zeros(25), np.full(25, 70.0)))


def test_the_tail_is_right_however_narrow_the_windows(narrow_windows):
    with pm.Model():
        quantiles = n_mixture()
        assert_quantiles(sample(CollapsedSlice(), 2000, 300).posterior["x"], quantiles, 100)


def test_without_the_move_the_tail_is_missing(narrow_windows, monkeypatch):
    monkeypatch.setattr(Carry, "untuned", lambda chain: None)
    with pm.Model(), pytest.raises(AssertionError):
        quantiles = n_mixture()
        assert_quantiles(sample(CollapsedSlice(), 2000, 300).posterior["x"], quantiles, 100)


def test_counts_that_press_on_an_edge_and_cannot_be_carried_get_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(joint, "next_windows", lambda *_: Windows(np.ones(1), np.full(1, 30.0)))
    monkeypatch.setattr(noncentring.Followers, "_plan", lambda *_: None)  # as behind a scan
    with pm.Model():
        day_and_time(0.05)
        sample(step := CollapsedSlice(), 300, 200, chains=1)
    assert "'day' often reach the edge" in caplog.text
    assert "confined to their enumeration windows: day" in step.describe_warmup()


def test_a_warm_up_too_short_to_learn_the_move_leaves_no_edges():
    with pm.Model():
        two_generations()
        sample(step := CollapsedSlice(), 2, 5, chains=1)
    assert "summed out" not in step.describe_warmup()


def test_counts_that_prove_driven_only_at_the_last_review_do_not_swell_the_kept_draws(monkeypatch):
    """The move was measured while it had nothing to do, and now it is made in earnest each time."""

    def always_pressed_at_last(*arguments, inner_ranges=carry._inner_ranges):
        inner = inner_ranges(*arguments)
        inner[0], inner[1] = (np.inf if step.tune is False else 0), 1e6
        return inner

    monkeypatch.setattr(carry, "_inner_ranges", always_pressed_at_last)
    with pm.Model():
        two_generations()
        stats = sample(step := CollapsedSlice(), 20, 300, chains=1).sample_stats
    tuner, chain = step._run.tuner, step._run.chain
    planned = tuner.plan.counts @ tuner.costs(chain)
    assert tuner.plan.move(Carry).pressed_share == 1
    assert stats["collapsed_slice_evaluations"][0, 1:].mean() < 2 * planned
