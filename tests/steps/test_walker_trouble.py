"""Impossible starts, variables that cannot move, and colourings that cannot be used."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_latentslice import WalkerDiscrete
from pymc_latentslice.density.evaluation import layout
from pymc_latentslice.density.factors import dependence
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample


def logged(caplog, words):
    return [record.getMessage() for record in caplog.records if words in record.getMessage()]


def test_counts_that_start_below_what_was_seen_are_raised():
    seen = np.resize([0, 7, 5000, 31, 2], 200)
    with pm.Model():
        pm.Binomial("y", pm.Poisson("n", 4, shape=200), 0.5, observed=seen)
        draws = sample(WalkerDiscrete()).posterior["n"].values
    assert_moments(draws - seen, 2, np.sqrt(2))


def test_a_start_is_mended_when_one_check_covers_many_coupled_elements():
    """Until every n reaches 40 the whole likelihood is -inf, so no single change looks better."""
    with pm.Model():
        n = pm.Poisson("n", 5, shape=30)
        pm.Binomial("y", n - 40, 0.5, observed=np.zeros(30, int))
        pm.Potential("coupling", -1e-12 * n.sum() ** 2)
        draws = sample(WalkerDiscrete(transitions=4), tune=200).posterior["n"].values
    values = np.arange(40, 60)
    assert_mean(draws, np.average(values, weights=stats.poisson.pmf(values, 2.5)))


def test_mending_a_start_needs_no_compiler(monkeypatch):
    monkeypatch.delattr(layout, "PyTensorProgram")
    with pm.Model():
        parts = pm.Binomial("parts", [20, 30], 0.5)
        pm.DiracDelta("total", parts.sum(), observed=7)
        draws = sample(WalkerDiscrete(), draws=5, tune=0, chains=1).posterior.parts
    assert (draws.values.sum(-1) == 7).all()


@pytest.mark.parametrize("rows_by_design", [False, True])
def test_a_start_that_misses_both_margins_of_a_table_is_mended(rows_by_design):
    table = np.random.default_rng(0).integers(3000, size=(4, 5))
    rows, columns = table.sum(1), table.sum(0)
    with pm.Model():
        if rows_by_design:
            x = pm.Multinomial("x", rows, np.full((4, 5), 0.2))
        else:
            x = pm.Poisson("x", 3, shape=(4, 5))
            pm.Potential("rows", pt.switch(pt.all(pt.eq(x.sum(1), rows)), 0, -np.inf))
        pm.DiracDelta("columns", x.sum(0), observed=columns)
        draws = sample(WalkerDiscrete(), draws=500, tune=100).posterior["x"].values
    assert_mean(draws, np.outer(rows, columns) / table.sum())


def test_a_start_is_mended_by_whichever_step_can():
    with pm.Model():
        rare, n = pm.Bernoulli("rare", 0.5), pm.Poisson("n", 2)
        pm.Binomial("y", n, 0.5 + 0.1 * rare, observed=6)
        steps = [WalkerDiscrete([v], compile_kwargs=UNCOMPILED) for v in (rare, n)]
        assert sample(steps, draws=20, tune=1, chains=1).posterior["n"].min() >= 6


def test_no_possible_start_is_an_error_that_names_the_variable():
    with pm.Model():
        pm.Binomial("y", pm.DiscreteUniform("n", 0, 5, shape=2), 0.5, observed=[2, 9])
        with pytest.raises(
            SamplingError, match=r"'n'.*'y' is -inf.*search of .* found no.*initval"
        ):
            sample(WalkerDiscrete(), chains=1)


@pytest.mark.parametrize(
    ("k", "tune", "stuck", "advice"),
    [
        (2, 100, "'tied', 'partly', 'dice', 'rows', 'corner', 'product' are", "Leave k out"),
        (None, 0, "'tied', 'partly', 'dice', 'rows', 'corner', 'product' are", "tune=0"),
        (None, 100, "'product' is", "Deterministic"),
    ],
    ids=["with k", "no warm-up", "tuned"],
)
def test_only_variables_frozen_by_constraints_are_called_stuck(caplog, k, tune, stuck, advice):
    def require(name, condition):
        pm.Potential(name, pt.switch(condition, 0, -np.inf))

    with pm.Model():
        tied = pm.Bernoulli("tied", 0.5, shape=4, initval=[1, 0, 1, 0])
        require("total", pt.eq(tied.sum(), 2))
        partly = pm.Bernoulli("partly", 0.5, shape=60)
        require("twins", pt.eq(partly[40], partly[41]))
        require("known", pt.eq(partly[:40], 1))
        pm.Normal("pips", pm.DiscreteUniform("dice", 1, 6, shape=3).sum(), 0.1, observed=12)
        rows = pm.Multinomial("rows", 9, np.ones((2, 3)) / 3)
        require("column", pt.eq(rows[:, 0].sum(), 6))
        corner = pm.Poisson("corner", 3, shape=(3, 2))[:2]
        require("margins", pt.eq(corner.sum(0), 6) & pt.eq(corner.sum(1), 6))
        product = pm.Poisson("product", 4, shape=3, initval=[2, 9, 4])
        require("area", pt.eq(product[0] * product[1] ** 2, 162))

        pm.Bernoulli("certain", 1 - 1e-12, shape=3)
        pm.Normal("sharp", pm.Poisson("measured", 5), 0.01, observed=5)
        pm.DiscreteUniform("single", 3, 3)
        pm.Multinomial("empty", 0, [0.5, 0.5])
        occupied = pm.Bernoulli("occupied", 0.5, shape=4)
        pm.Binomial("detected", 3, 0.4 * occupied, observed=[0, 2, 1, 0])
        sample(WalkerDiscrete(k=k), draws=100, tune=tune)
    messages = logged(caplog, "stuck")
    assert len(messages) == 2, "one for each chain"
    assert all(message.startswith(stuck) and advice in message for message in messages)


def test_a_total_in_another_step_than_its_parts_is_named(caplog):
    with pm.Model():
        n = pm.Poisson("n", 10)
        x = pm.Multinomial("x", n, [0.7, 0.3])
        sample([WalkerDiscrete([n]), WalkerDiscrete([x])], draws=100, tune=100, chains=1)
    (message,) = logged(caplog, "stuck")
    assert message.startswith("'n' is") and "involves 'x', give them all to one step" in message


@pytest.mark.parametrize("start", [2, 0], ids=["possible start", "impossible start"])
def test_a_failed_check_inside_a_mixture_ends_the_colouring(caplog, start):
    """One z of 0 invalidates the first component for every y, which ties all of z together."""
    y = np.array([0, 1, 0, 2])
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, 3, shape=4, initval=np.full(4, start))
        pm.Mixture("y", [0.3, 0.7], [pm.Binomial.dist(z - 1, 0.5), pm.Poisson.dist(z)], observed=y)
        step = WalkerDiscrete()
        draws = sample(step, draws=4000, tune=0).posterior["z"].values
    assert len(step._density.structure.colours.starts) - 1 == 1
    assert len(logged(caplog, "one element at a time")) == 2

    states = np.indices((4,) * 4).reshape(4, -1).T
    valid = (states > 0).all(1, keepdims=True)
    first = valid * stats.binom.pmf(y, np.maximum(states - 1, 0), 0.5)
    weights = (0.3 * first + 0.7 * stats.poisson.pmf(y, states)).prod(1)
    assert (draws[..., y > 0] > 0).all()
    assert_mean(draws, np.average(states, 0, weights))
    assert_mean((draws > 0).all(-1), np.average(valid[:, 0], 0, weights))


def test_a_start_that_only_a_nested_check_rules_out_is_mended():
    with pm.Model():
        n = pm.Poisson("n", 2, shape=20)
        pm.ZeroInflatedBinomial("y", 0.5, n - 5, 0.5, observed=np.r_[1, np.zeros(19, int)])
        draws = sample(WalkerDiscrete(), draws=5, tune=0, chains=1).posterior["n"].values
    assert draws.min() >= 5 and draws[..., 0].min() >= 6


def test_too_large_an_analysis_says_so_and_stays_right(monkeypatch):
    monkeypatch.setattr(dependence, "FEW_READS", 0)
    monkeypatch.setattr(dependence, "MAX_READS", 3)
    y = np.linspace(-1, 2, 8)
    with pm.Model():
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=8)[::-1], observed=y)
        with pytest.warns(UserWarning, match=r"one element at a time.*'z'.*too large to analyse"):
            step = WalkerDiscrete()
        draws = sample(step).posterior["z"]
    assert_mean(draws, 1 / (1 + np.exp(0.5 - y[::-1])))


def test_a_window_too_wide_to_enumerate_is_refused():
    with pm.Model():
        pm.Poisson("z", 3)
        with pytest.raises(ValueError, match=r"'z'.*Leave k out"):
            WalkerDiscrete(k=10**7, compile_kwargs=UNCOMPILED)
