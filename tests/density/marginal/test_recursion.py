"""Sums along long chains and over tables: their values, their gradients, and what they cost."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import CollapsedSlice
from pymc_latentslice.density.marginal import choice

STATES = 5
STICKY = 0.025 + 0.875 * np.eye(STATES)
# Each state leads only to itself and the next, so an early mistake is never forgotten.
ONWARD = 0.9 * np.eye(STATES) + 0.1 * np.eye(STATES, k=1)


def started(step, model):
    chain = step._new_chain(np.random.default_rng(0))
    step._load_start(chain, model.initial_point())
    return chain


def hidden_chain(y, moves):
    """Its reals are the means, and then 20 more, so that it has a gradient."""
    with pm.Model() as model, np.errstate(divide="ignore"):
        mu = pm.Flat("mu", shape=STATES)
        z = pm.DiscreteUniform("z", 0, STATES - 1, shape=len(y), initval=np.zeros(len(y), int))
        pm.Potential("chain", pt.as_tensor(np.log(moves))[z[:-1], z[1:]])
        pm.Normal("y", mu[z], observed=y)
        pm.Normal("others", shape=20)
        return started(CollapsedSlice(), model)


def forward_backward(y, moves, mu):
    """The log likelihood, and each state's probability at each time."""
    with np.errstate(divide="ignore"):
        emissions, moves = stats.norm.logpdf(y[:, None], mu), np.log(moves)
    ahead, behind = emissions.copy(), np.zeros_like(emissions)
    for t in range(1, len(y)):
        ahead[t] += special.logsumexp(ahead[t - 1, :, None] + moves, 0)
        behind[-1 - t] = special.logsumexp(moves + emissions[-t] + behind[-t], 1)
    return special.logsumexp(ahead[-1]), special.softmax(ahead + behind, 1)


@pytest.mark.parametrize("moves", [STICKY, ONWARD], ids=["sticky", "onward"])
@pytest.mark.parametrize("spacing", [1.0, 60.0], ids=["overlapping", "thousands of nats apart"])
def test_a_chain_agrees_with_forward_backward(moves, spacing):
    rng, means = np.random.default_rng(0), spacing * np.arange(STATES)
    y = rng.normal(means[np.repeat([0, 3, 1, 4, 2, 4], 50)])
    chain, trials = hidden_chain(y, moves), [means + 0.3, means[::-1] - 0.1]
    exact = [forward_backward(y, moves, mu) for mu in trials]
    points = np.c_[trials, np.zeros((2, 20))]
    found = chain.reals.log_densities(points)
    assert found[0] - found[1] == pytest.approx(exact[0][0] - exact[1][0], rel=1e-10)

    for point, mu, (logp, chances) in zip(points, trials, exact, strict=True):
        slopes = chain.reals.density.gradient(point, chain.reals.given)
        expected = (chances * (y[:, None] - mu)).sum(0)
        np.testing.assert_allclose(slopes[:STATES], expected, rtol=1e-7, atol=1e-7)
        assert slopes[-1] - logp == pytest.approx(found[0] - exact[0][0], abs=1e-6)

    chain.reals.jump_to(points[0])
    counts, redraws = np.zeros((len(y), STATES)), 400
    for _ in range(redraws):
        chain.redraw()
        counts[np.arange(len(y)), chain.integers.x.astype(int)] += 1
    law = stats.binom(redraws, exact[0][1].clip(0, 1))
    assert np.minimum(law.cdf(counts), law.sf(counts - 1)).min() > 1e-4 / counts.size


def test_a_chain_of_equal_data_takes_as_many_instructions_at_any_length():
    def instructions(length):
        code = hidden_chain(np.arange(length) % 3.0, STICKY).reals.density.total.code
        return code[1] - code[0]

    assert instructions(3000) < 1.2 * instructions(100)


def test_the_gradient_counts_each_of_several_equal_components():
    y = np.random.default_rng(1).integers(0, 2, (60, 4))
    with pm.Model() as model:
        p = pm.Beta("p", 2, 2, shape=(4, 6))
        z = pm.Bernoulli("z", 0.4, shape=(60, 3))
        pm.Bernoulli("y", p[np.arange(4), z[:, [0, 1, 2, 0]] + 2 * z[:, [1, 2, 0, 2]]], observed=y)
        reals = started(CollapsedSlice(), model).reals
    x, steps = np.random.default_rng(2).normal(size=24), 1e-5 * np.eye(24)
    expected = (reals.log_densities(x + steps) - reals.log_densities(x - steps)) / 2e-5
    np.testing.assert_allclose(reals.density.gradient(x, reals.given)[:-1], expected, atol=1e-6)


SPELLINGS = {
    "a vector": lambda p, z, group, y: (p.reshape((6, -1))[(3 * group + z).ravel()], y.ravel()),
    "a matrix": lambda p, z, group, y: (p.reshape((6, -1))[3 * group + z], y),
    "two indices": lambda p, z, group, y: (p[group, z], y),
}


def test_the_spelling_of_a_lookup_does_not_matter():
    rng, costs, changes = np.random.default_rng(0), [], []
    group, y = rng.integers(2, size=(30, 20)), rng.integers(50, size=(30, 20))
    points = rng.normal(size=(2, 6 * 49))
    for spelled in SPELLINGS.values():
        with pm.Model() as model:
            p = pm.Dirichlet("p", np.ones((2, 3, 50)))
            rows, seen = spelled(p, pm.Categorical("z", [0.2, 0.3, 0.5], shape=y.shape), group, y)
            pm.Categorical("y", rows, observed=seen)
            chain = started(CollapsedSlice(), model)
        assert chain.elimination.summed.all()
        costs.append([chain.integers.cost, chain.reals.cost])
        changes.append(np.diff(chain.reals.log_densities(points)))
    assert (np.max(costs, 0) < 2 * np.min(costs, 0)).all()
    assert max(cost for cost, _ in costs) < 0.5 * y.size * 50  # no row is copied for each label

    full = np.concatenate([x := points.reshape(2, 2, 3, 49), -x.sum(-1, keepdims=True)], -1)
    p = special.softmax(full, -1)
    logps = np.log(p.transpose(0, 1, 3, 2)[:, group, y] @ [0.2, 0.3, 0.5]).sum((1, 2))
    np.testing.assert_allclose(changes, [np.diff(logps + np.log(p).sum((1, 2, 3)))] * 3)


def test_a_sum_that_is_too_large_is_announced(monkeypatch, caplog):
    monkeypatch.setattr(choice, "MAX_WORK", 100)
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        z = pm.Bernoulli("z", pm.Beta("p", 1, 1), shape=200)
        pm.Normal("y", z, observed=np.linspace(0, 1, 200))
        CollapsedSlice()
    assert "'z' is too large to sum out" in caplog.text
