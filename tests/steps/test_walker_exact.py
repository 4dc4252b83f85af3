"""Whole runs of WalkerDiscrete against exact enumeration and forward-backward."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete
from tests.support import assert_mean, sample

MU = np.array([-1.0, 0.3, 1.5])
P = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])
START = np.array([0.5, 0.2, 0.3])
Y = np.array([-0.8, 0.4, 1.1, 0.2, -0.3, 0.9, 1.4, 0.1])
BAND = np.eye(6) + 0.7 * np.eye(6, k=1)
WITH_AND_WITHOUT_K = pytest.mark.parametrize("k", [None, 3])


def enumerate_states(values, size, logp):
    states = np.array(list(itertools.product(values, repeat=size)))
    with np.errstate(divide="ignore"):
        return states, special.softmax(logp(states))


def joint_statistics(z):
    """Each element, each product of two, and the square of the total."""
    first, second = np.triu_indices(z.shape[-1])
    return np.concatenate([z, z[..., first] * z[..., second], z.sum(-1, keepdims=True) ** 2], -1)


def ising(s, xp):
    s = (2 * s - 1).reshape((*tuple(s.shape)[:-1], 3, 4))
    down, across = s[..., 1:, :] * s[..., :-1, :], s[..., 1:] * s[..., :-1]
    return 0.3 * (xp.sum(down, (-2, -1)) + xp.sum(across, (-2, -1)))


@pytest.fixture(scope="module")
def tangle():
    """Independent variables, each coupled within itself in another way, and their posteriors."""
    with pm.Model() as model:
        spins = pm.Bernoulli("spins", 0.6, shape=12)
        pm.Potential("ising", ising(spins, pt))
        banded = pm.DiscreteUniform("banded", -1, 1, shape=6)
        pm.Normal("blurred", BAND @ banded, observed=Y[:6])
        rising = pm.Binomial("rising", 3, 0.5, shape=6)
        pm.Potential("order", pt.switch(pt.all(pt.diff(rising) >= 0), 0, -np.inf))
        # A candidate of 0 fails the Binomial's parameter check, and one of 1 may fail its support.
        trials = pm.DiscreteUniform("trials", 0, 3, shape=6)
        pm.Binomial("successes", trials - 1, 0.4, observed=[0, 1, 0, 0, 1, 0])
        dense = pm.Bernoulli("dense", 0.4, shape=4)
        pm.Normal("total", dense.sum(), 0.8, observed=2.5)

    normal, binomial = stats.norm.logpdf, stats.binom.logpmf
    return model, {
        "spins": enumerate_states([0, 1], 12, lambda s: ising(s, np) + s.sum(1) * np.log(1.5)),
        "banded": enumerate_states([-1, 0, 1], 6, lambda z: normal(Y[:6], z @ BAND.T).sum(1)),
        "rising": enumerate_states(
            range(4), 6, lambda z: binomial(z, 3, 0.5).sum(1) + np.log((np.diff(z) >= 0).all(1))
        ),
        "trials": enumerate_states(
            [1, 2, 3], 6, lambda n: binomial([0, 1, 0, 0, 1, 0], n - 1, 0.4).sum(1)
        ),
        "dense": enumerate_states(
            [0, 1], 4, lambda z: z.sum(1) * np.log(2 / 3) + normal(2.5, z.sum(1), 0.8)
        ),
    }


@WITH_AND_WITHOUT_K
def test_coloured_sweeps_match_enumeration(tangle, k):
    model, exact = tangle
    with model:
        step = WalkerDiscrete(k=k)
        posterior = sample(step, draws=8000).posterior
    assert len(step._density.structure.colours.starts) - 1 <= 8, step.describe()
    for name, (states, probabilities) in exact.items():
        draws = posterior[name].values
        assert_mean(joint_statistics(draws), probabilities @ joint_statistics(states))
        assert {*map(tuple, draws[0])} <= {*map(tuple, states[probabilities > 0])}


def test_sliced_colours_match_the_exact_chain():
    """Counts that lean on their neighbours, in colours large enough to leave stragglers behind."""
    size, values = 40, np.arange(60)
    rates = np.resize([4.0, 12.0, 25.0], size)
    with pm.Model():
        z = pm.Poisson("z", rates)
        pm.Potential("smooth", -0.3 * abs(pt.diff(z)).sum())
        draws = sample(WalkerDiscrete(), draws=4000).posterior["z"].values
    links = np.exp(-0.3 * abs(values[:, None] - values))
    pairs = forward_backward(stats.poisson.pmf(values, rates[:, None]), links)
    assert_mean(draws[..., :-1], pairs.sum(2) @ values)
    assert_mean(np.diff(draws) ** 2, (pairs * (values[:, None] - values) ** 2).sum((1, 2)))


def forward_backward(evidence, transitions):
    """The joint posterior of each pair of neighbouring states."""
    forward, backward = evidence.copy(), evidence.copy()
    for t in range(1, len(evidence)):
        forward[t] *= forward[t - 1] @ transitions / forward[t - 1].sum()
        backward[-1 - t] *= transitions @ backward[-t] / backward[-t].sum()
    pairs = forward[:-1, :, None] * transitions * backward[1:, None, :]
    return pairs / pairs.sum((1, 2), keepdims=True)


def chain_by_potential(size):
    z = pm.DiscreteUniform("z", 0, 2, shape=size)
    pm.Potential("start", pt.log(pt.constant(START)[z[0]]))
    pm.Potential("steps", pt.log(pt.constant(P)[z[:-1], z[1:]]).sum())
    return z


def chain_from_extras(size):
    extras = pytest.importorskip("pymc_extras")
    return extras.DiscreteMarkovChain("z", P=P, init_dist=pm.Categorical.dist(START), shape=size)


@WITH_AND_WITHOUT_K
@pytest.mark.parametrize("chain", [chain_by_potential, chain_from_extras])
def test_hidden_markov_model_matches_forward_backward(chain, k):
    y = np.resize(Y, 30)
    with pm.Model():
        pm.Normal("y", pt.constant(MU)[chain(len(y))], observed=y)
        draws = sample(WalkerDiscrete(k=k), draws=6000).posterior["z"].values
    evidence = stats.norm.pdf(y[:, None], MU)
    evidence[0] *= START
    pairs = forward_backward(evidence, P)
    assert_mean(draws[..., :-1, None] == np.arange(3), pairs.sum(2))
    assert_mean(np.diff(draws) == 0, np.trace(pairs, axis1=1, axis2=2))
    assert not ((draws[..., :-1] == 0) & (draws[..., 1:] == 2)).any()


@pytest.mark.parametrize("k", [None, 2])
def test_mixture_beside_a_continuous_step_matches_enumeration(k):
    """Labels must see each new value of the means, which are integrated out for the answer."""
    prior = np.array([-1.0, 1.0])
    with pm.Model():
        mu, z = pm.Normal("mu", prior), pm.Categorical("z", [0.4, 0.6], shape=len(Y))
        pm.Normal("y", mu[z], 0.7, observed=Y)
        draws = sample([WalkerDiscrete(k=k), LatentSlice()], draws=8000).posterior["z"].values

    def logp(z):
        covariance = (z[:, None] == z) + 0.49 * np.eye(len(z))
        return stats.multivariate_normal.logpdf(Y, prior[z], covariance) + z.sum() * np.log(1.5)

    states, probabilities = enumerate_states([0, 1], len(Y), lambda zs: [*map(logp, zs)])
    assert_mean(joint_statistics(draws), probabilities @ joint_statistics(states))
