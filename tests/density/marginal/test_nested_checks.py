"""Labels are summed under a mixture or censoring if its parameters are provably valid."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import CollapsedSlice
from tests.support import assert_mean, sample

Y = np.array([0, 1, 3, 0, 2, 5])
TIMES = np.minimum(Y + 1.0, 4)


def censored(distribution):
    return pm.Censored("y", distribution, None, 4, observed=TIMES)


def inflated(mu):
    return pm.ZeroInflatedPoisson("y", psi=0.7, mu=mu, observed=Y)


def inflated_binomial(p):
    return pm.ZeroInflatedBinomial("y", psi=0.7, n=9, p=p, observed=Y)


# Of labels z, reals b and positive s.
VALID = {
    "negative binomial": lambda z, b, s: pm.ZeroInflatedNegativeBinomial(
        "y", psi=0.7, mu=pt.exp(b[0] + b[1] * z), alpha=s[0], observed=Y
    ),
    "exposure": lambda z, b, s: inflated(TIMES * pt.exp(b[z])),
    "probit": lambda z, b, s: inflated_binomial(pm.math.invprobit(b[z])),
    "hurdle": lambda z, b, s: pm.HurdlePoisson("y", psi=0.7, mu=s[0] + z * s[1], observed=Y),
    "frailty": lambda z, b, s: censored(pm.Exponential.dist(s[0] * pt.exp(b[0] * z))),
    "precision": lambda z, b, s: censored(pm.Normal.dist(b[z], tau=s[z])),
    "variance": lambda z, b, s: censored(pm.Normal.dist(0, pt.sqrt(b[z] ** 2 + s[0]))),
}
MAY_FAIL = {
    "real": lambda z, b, s: inflated(b[z]),
    "difference": lambda z, b, s: inflated(s[z] - 0.1),
    "logarithm": lambda z, b, s: inflated(pt.log(s[z])),
    "signed divisor": lambda z, b, s: inflated(s[z] / b[0]),
    "signed product": lambda z, b, s: inflated(b[z] * b[0]),
    "ratio": lambda z, b, s: inflated_binomial(s[z] / (s[0] + 1)),
    "signed share": lambda z, b, s: inflated_binomial(s[z] / (s[z] + b[0])),
    "zero scale": lambda z, b, s: censored(pm.Normal.dist(0, z * s[0])),
    "without labels": lambda z, b, s: censored(pm.Weibull.dist(b[0], s[z])),
}


def describe(likelihood):
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=Y.size)
        likelihood(z, pm.Normal("b", 1, shape=2), pm.HalfNormal("s", shape=2))
        return CollapsedSlice().describe()


@pytest.mark.parametrize("name", VALID)
def test_valid_parameters_allow_the_sum(name):
    assert "summed one by one" in describe(VALID[name])


@pytest.mark.parametrize("name", MAY_FAIL)
def test_parameters_that_may_be_invalid_stop_it(name):
    assert "a nested parameter check of 'y' may fail" in describe(MAY_FAIL[name])


def test_classes_of_zero_inflated_counts():
    with pm.Model():
        z, alpha = pm.Bernoulli("z", 0.4, shape=Y.size), pm.LogNormal("alpha")
        mu = pt.exp(pm.Normal("b") * z)
        pm.ZeroInflatedNegativeBinomial("y", psi=0.7, mu=mu, alpha=alpha, observed=Y)
        step = CollapsedSlice()
        draws = sample(step, tune=300).posterior
    assert "summed one by one" in step.describe()
    b, log_alpha = np.array(list(itertools.product(np.linspace(-6, 6, 81), repeat=2))).T
    alpha, mu = np.exp(log_alpha)[:, None], np.exp(np.multiply.outer([0, 1], b))[..., None]
    joint = 0.3 * (Y == 0) + 0.7 * stats.nbinom.pmf(Y, alpha, alpha / (alpha + mu))
    joint *= np.array([0.6, 0.4])[:, None, None]
    weights = special.softmax(np.log(joint.sum(0)).sum(1) - (b**2 + log_alpha**2) / 2)
    assert_mean(draws.b, weights @ b)
    assert_mean(np.log(draws.alpha), weights @ log_alpha)
    assert_mean(draws.z * draws.b, (weights * b) @ (joint[1] / joint.sum(0)))
