"""Labels whose counts must follow them, through pm.sample and against exact answers."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

from pymc_latentslice import CollapsedSlice, WalkerDiscrete
from pymc_latentslice.sampling.moves.discrete.ancestral import Ancestral
from tests.sampling.moves.test_constraints import BESIDE_REALS, EITHER_STEP, ESS, moments
from tests.support import assert_mean, assert_moments, sample

SHARES = np.linspace(0, 1, 2001)[1:-1]


def assert_shares(posterior, present, absent):
    """Given each site's likelihood under either label, and a uniform share."""
    either = np.outer(SHARES, present) + np.outer(1 - SHARES, absent)
    logp, open_ = np.log(either).sum(1), absent > 0
    assert_moments(posterior["share"], *moments(SHARES, logp), ESS / 2)
    chances = moments(np.outer(SHARES, present) / either, logp)[0]
    assert_mean(posterior["z"].values[..., open_], chances[open_], ESS)
    return chances


@BESIDE_REALS
@pytest.mark.parametrize("rate", [40, 10**5])
def test_a_zero_inflated_abundance_whose_labels_all_start_on(steps, rate, caplog):
    rng = np.random.default_rng(0)
    seen = rng.poisson(1.2 * rng.binomial(1, 0.6, 30))
    with pm.Model():
        z = pm.Bernoulli("z", pm.Uniform("share"), shape=30, initval=np.ones(30, int))
        pm.Binomial("y", pm.Poisson("n", rate * z), 1.2 / rate, observed=seen)
        posterior = sample(steps()).posterior
    chances = assert_shares(posterior, stats.poisson.pmf(seen, 1.2), seen == 0)
    assert_mean(posterior["n"], seen + chances * (rate - 1.2), ESS)
    assert "stuck" not in caplog.text


@BESIDE_REALS
@pytest.mark.parametrize(("signal", "noise"), [(10, 20), (20, 100), (200, 10_000)])
def test_a_signal_that_is_switched_off_leaves_its_share_of_a_total_to_noise(steps, signal, noise):
    totals = noise + signal * np.array([0, 3, 5, 7, 8, 10]) // 10
    with pm.Model():
        z = pm.Bernoulli("z", pm.Uniform("share"), shape=6, initval=np.ones(6, int))
        own = pm.Poisson("signal", signal * z, initval=totals // 3)
        rest = pm.Poisson("noise", noise, shape=6, initval=totals - totals // 3)
        pm.DiracDelta("totals", own + rest, observed=totals)
        posterior = sample(steps()).posterior
    chances = assert_shares(posterior, *stats.poisson.pmf(totals, [[signal + noise], [noise]]))
    assert_mean(posterior["signal"], chances * totals * signal / (signal + noise), ESS)


@BESIDE_REALS
def test_a_bulk_that_moves_with_its_rate(steps):
    with pm.Model():
        rate, z = pm.Gamma("rate", 100, 0.5), pm.Bernoulli("z", 0.4, shape=3)
        pm.Poisson("n", rate * z)
        posterior = sample(steps(), 2000).posterior
    assert_mean(posterior["z"], 0.4, ESS)
    assert_moments(posterior["rate"], 200, 20, ESS)
    assert_mean(posterior["n"] * posterior["rate"], 0.4 * (200**2 + 20**2), ESS)


@EITHER_STEP
def test_categories_with_bulks_far_apart(step):
    chances, rates = np.array([0.2, 0.5, 0.3]), np.array([5.0, 500, 5e4])
    with pm.Model():
        pm.Poisson("n", pt.as_tensor(rates)[pm.Categorical("z", chances, shape=4)])
        posterior = sample(step()).posterior
    z = posterior["z"].values
    assert_mean(z[..., None] == np.arange(3), chances, ESS)
    assert_moments((posterior["n"].values - rates[z]) / np.sqrt(rates[z]), 0, 1, ESS)


@EITHER_STEP
@pytest.mark.parametrize(
    ("follower", "mean"),
    [
        (lambda z: pm.Poisson("n", 50 * z, shape=2), 50),
        (lambda z: pm.Poisson("n", 50 * z, shape=10), 50),
        (lambda z: pm.Binomial("n", 10, 0.95 * z, shape=3), 9.5),
    ],
    ids=["two counts", "ten counts", "counts at a bound"],
)
def test_one_label_with_several_followers(step, follower, mean):
    with pm.Model():
        follower(pm.Bernoulli("z", 0.3))
        posterior = sample(step()).posterior
    assert_mean(posterior["z"], 0.3, ESS)
    assert_mean(posterior["n"], 0.3 * mean, ESS)


@EITHER_STEP
def test_counts_that_a_black_box_reads(step):
    @wrap_py(itypes=[pt.lvector], otypes=[pt.dscalar])
    def tilt(n):
        assert n.min() >= 0 and n.max() < 10**5
        return np.array(np.log(0.99) * n.sum())

    with pm.Model():
        pm.Potential("tilt", tilt(pm.Poisson("n", 100 * pm.Bernoulli("z", 0.5, shape=2))))
        draws = sample(step(), tune=200).posterior["z"]
    assert_mean(draws, 1 / (1 + np.e), ESS)


@EITHER_STEP
def test_two_counts_that_trade_places_under_a_narrow_total(step):
    with pm.Model():
        z = pm.Bernoulli("z", 0.6, shape=4)
        total = pm.Poisson("a", 100 * z + 1) + pm.Poisson("b", 101 - 100 * z)
        pm.Normal("total", total, 0.3, observed=np.full(4, 100))
        assert_mean(sample(step()).posterior["z"], 0.6, ESS)


def two_labels_with(counts):
    z = pm.Bernoulli("z", [0.5, 0.5, 0.5], initval=[1, 0, 0])
    pm.Poisson("n", 500 * z[:2, None], shape=(2, counts))


@EITHER_STEP
def test_a_label_that_no_move_was_learned_for_is_called_stuck(step, caplog):
    with pm.Model():
        two_labels_with(1)
        sample(step(), draws=60, tune=0, chains=1)
    assert "'z'" in caplog.text and "stuck" in caplog.text


@EITHER_STEP
def test_a_label_carries_hundreds_of_counts(step):
    with pm.Model():
        two_labels_with(400)
        assert_mean(sample(step(), draws=400, tune=50).posterior["z"], 0.5)


def test_labels_that_the_data_settle_are_not_taken_for_frozen(caplog):
    seen = np.r_[np.arange(1, 9), 0]
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=9, initval=np.ones(9, int))
        pm.Binomial("y", pm.Poisson("n", 10 * z, initval=seen + 3), 0.5, observed=seen)
        sample(CollapsedSlice(), draws=60, tune=100, chains=1)
        sample(step := WalkerDiscrete(), draws=60, tune=100, chains=1)
    assert np.flatnonzero(step._run.tuner.plan.move(Ancestral).unfrozen).tolist() in ([], [8])
    assert step._run.tuner.plan.move(Ancestral).roots == ("z",)
    assert "stuck" not in caplog.text
