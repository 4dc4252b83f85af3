"""Non-Gaussian posteriors whose likelihood is a black box: a Python Op with no gradient.

Each function in `MODELS` builds a fresh PyMC model, and those in `NEED_DATA` take a folder of
posteriordb's data sets. All other data is seeded. `counter.calls` counts the likelihood's calls.
"""

import json
import math
from types import SimpleNamespace

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.graph.op import Op
from scipy import stats

counter = SimpleNamespace(calls=0)
MODELS = {}
NEED_DATA = ("lotka_volterra", "one_compartment", "garch", "hmm", "gp_regression")
compiled = numba.njit(error_model="numpy")


class BlackBox(Op):
    """`function(parameters, *data)`, which PyTensor can neither differentiate nor compile."""

    itypes, otypes = (pt.dvector,), (pt.dscalar,)

    def __init__(self, function, data):
        self.function, self.data = function, data

    def perform(self, node, inputs, outputs):
        counter.calls += 1
        value = self.function(inputs[0], *self.data)
        outputs[0][0] = np.asarray(value if math.isfinite(value) else -math.inf)


def likelihood(function, parameters, *data):
    vector = pt.concatenate([pt.atleast_1d(p) for p in parameters])
    pm.Potential("likelihood", BlackBox(function, data)(vector))


def listed(build):
    MODELS[build.__name__] = build
    return build


def load(name, folder):
    record = json.loads((folder / "data" / f"{name}.json").read_text())
    return {k: np.array(v, float) if np.ndim(v) else float(v) for k, v in record.items()}


@compiled
def normal(residual, sd):
    return -0.5 * (residual / sd) ** 2 - np.log(sd)


# Models from posteriordb


@compiled
def _predation(u, v, p):
    return (p[0] - p[1] * v) * u, (p[3] * u - p[2]) * v


@compiled
def _lotka_volterra(p, log_pelts):
    u, v, h, total = p[4], p[5], 1 / 20, 0.0
    for hares, lynxes in log_pelts:
        total += normal(hares - np.log(u), p[6]) + normal(lynxes - np.log(v), p[7])
        for _ in range(20):
            a, b = _predation(u, v, p)
            c, d = _predation(u + h / 2 * a, v + h / 2 * b, p)
            e, f = _predation(u + h / 2 * c, v + h / 2 * d, p)
            g, k = _predation(u + h * e, v + h * f, p)
            u, v = u + h / 6 * (a + 2 * c + 2 * e + g), v + h / 6 * (b + 2 * d + 2 * f + k)
    return total


@listed
def lotka_volterra(folder):
    """8-d predator and prey ODE. Strong correlations, and local modes of negligible mass."""
    d = load("hudson_lynx_hare", folder)
    with pm.Model() as model:
        theta = pm.TruncatedNormal("theta", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
        start = pm.LogNormal("z_init", np.log(10), 1, shape=2)
        sigma = pm.LogNormal("sigma", -1, 1, shape=2)
        likelihood(_lotka_volterra, [theta, start, sigma], np.log(np.vstack([d["y_init"], d["y"]])))
    return model


@compiled
def _elimination(absorbed, gone, half, most):
    level = max(absorbed - gone, 0.0)
    return most * level / (half + level)


@compiled
def _one_compartment(p, log_levels, spacing, dose, volume):
    h, full, half, most = spacing / 20, dose / volume, p[1], p[2] / volume
    decay, left, gone, total = np.exp(-p[0] * h / 2), full, 0.0, 0.0
    for seen in log_levels:
        for _ in range(20):
            a = _elimination(full - left, gone, half, most)
            b = _elimination(full - left * decay, gone + h / 2 * a, half, most)
            c = _elimination(full - left * decay, gone + h / 2 * b, half, most)
            left *= decay**2
            d = _elimination(full - left, gone + h * c, half, most)
            gone += h / 6 * (a + 2 * b + 2 * c + d)
        total += normal(seen - np.log(full - left - gone), p[3])
    return total


@listed
def one_compartment(folder):
    """4-d Michaelis-Menten pharmacokinetics. K_m and V_m lie on a bent ridge with a heavy tail."""
    d = load("one_comp_mm_elim_abs", folder)
    with pm.Model() as model:
        p = [pm.HalfCauchy(name, 1) for name in ("k_a", "K_m", "V_m", "sigma")]
        pm.Deterministic("log_K_m", pt.log(p[1]))
        pm.Deterministic("log_V_m", pt.log(p[2]))
        likelihood(_one_compartment, p, np.log(d["C_hat"]), d["times"][0], d["D"], d["V"])
    return model


@compiled
def _garch(p, y, first_sd):
    variance, total = first_sd**2, 0.0
    for value in y:
        total += normal(value - p[0], np.sqrt(variance))
        variance = p[1] + p[2] * (value - p[0]) ** 2 + p[3] * variance
    return total


@listed
def garch(folder):
    """4-d GARCH(1, 1), skewed. The prior is flat on the triangle alpha1 + beta1 < 1."""
    d = load("garch", folder)
    with pm.Model() as model:
        mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Beta("alpha1", 1, 2)
        beta1 = pm.Deterministic("beta1", (1 - alpha1) * pm.Uniform("share", 0, 1))
        likelihood(_garch, [mu, alpha0, alpha1, beta1], d["y"], d["sigma1"])
    return model


@compiled
def _forward(stay, first, second):
    """The forward algorithm for two states, given each state's log emission densities."""
    a, b, total = 1.0, 1.0, 0.0
    for t in range(first.size):
        top = max(first[t], second[t])
        a, b = a * np.exp(first[t] - top), b * np.exp(second[t] - top)
        mass = a + b
        total += top + np.log(mass)
        a, b = a / mass, b / mass
        a, b = a * stay[0] + b * (1 - stay[1]), a * (1 - stay[0]) + b * stay[1]
    return total


def _transitions(to_stay, to_leave):
    stay = pm.Beta("stay", to_stay, to_leave, shape=2)
    pm.Deterministic("theta1", pt.stack([stay[0], 1 - stay[0]]))
    pm.Deterministic("theta2", pt.stack([1 - stay[1], stay[1]]))
    return stay


@compiled
def _hmm(p, y):
    return _forward(p[:2], -0.5 * (y - p[2]) ** 2, -0.5 * (y - p[3]) ** 2)


@listed
def hmm(folder):
    """4-d hidden Markov model with normal emissions."""
    with pm.Model() as model:
        mu = pm.Normal("mu", [3, 10], 1, transform=Ordered(positive=True))
        likelihood(_hmm, [_transitions(1, 1), mu], load("hmm_example", folder)["y"])
    return model


@compiled
def _gp(p, x, y):
    factor, white, total = np.zeros((x.size, x.size)), np.zeros(x.size), 0.0
    for i in range(x.size):
        residual = y[i]
        for j in range(i + 1):
            rest = p[1] ** 2 * np.exp(-0.5 * ((x[i] - x[j]) / p[0]) ** 2) + p[2] * (i == j)
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = np.sqrt(rest) if i == j else rest / factor[j, j]
            residual -= factor[i, j] * white[j]
        white[i] = residual / factor[i, i]
        total += normal(residual, factor[i, i])
    return total


@listed
def gp_regression(folder):
    """3-d hyperparameters of a Gaussian process. As in posteriordb, sigma is a variance."""
    d = load("gp_pois_regr", folder)
    with pm.Model() as model:
        p = [pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2), pm.HalfNormal("sigma", 1)]
        likelihood(_gp, p, d["x"], d["y"])
    return model


# Curved ridges


@compiled
def _rosenbrock(x):
    return -np.sum(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2)


def _banana(size):
    with pm.Model() as model:
        likelihood(_rosenbrock, [pm.Normal("x", 0, 3, shape=size)])
    return model


@listed
def banana2():
    """Rosenbrock's valley."""
    return _banana(2)


@listed
def banana10():
    """Five independent copies of Rosenbrock's valley."""
    return _banana(10)


@listed
def banana10_turned():
    """The same, rotated at random, so that no valley runs along a parameter."""
    turn = stats.ortho_group.rvs(10, random_state=1)
    with pm.Model() as model:
        x = pm.Deterministic("x", (turn * pm.Normal("z", 0, 3, shape=10)).sum(1))
        likelihood(_rosenbrock, [x])
    return model


@compiled
def _two_exponentials(p, t, y):
    return normal(y - p[0] * np.exp(-p[2] * t) - p[1] * np.exp(-p[3] * t), p[4]).sum()


@listed
def two_exponentials():
    """5-d sum of two decays with similar rates: a thin, bent, sloppy ridge."""
    t = np.linspace(0, 6, 40)
    y = np.exp(-0.6 * t) + np.exp(-1.5 * t) + np.random.default_rng(1).normal(0, 0.02, t.size)
    with pm.Model() as model:
        height = pm.LogNormal("height", 0, 1, shape=2)
        rate = pm.LogNormal("rate", [-0.5, 0.5], 1, default_transform=Ordered(positive=True))
        likelihood(_two_exponentials, [height, rate, pm.HalfNormal("sigma", 0.1)], t, y)
    return model


# Separated modes


def velocities():
    """Forty irregular observations of a circular orbit with a period of 7.3 days."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(-100, 100, 40))
    return t, 1 + 5 * np.sin(2 * np.pi * t / 7.3 + 0.5) + rng.normal(0, 2, t.size)


@compiled
def _sinusoid(p, t, y):
    angle = 2 * np.pi * t / np.exp(p[0])
    return normal(y - p[1] * np.sin(angle) - p[2] * np.cos(angle) - p[3], p[4]).sum()


@listed
def sinusoid():
    """5-d radial velocity fit with an unknown period: many narrow modes, of which one dominates."""
    with pm.Model() as model:
        log_period = pm.Uniform("log_period", np.log(1), np.log(100))
        p = [log_period, pm.Normal("amplitude", 0, 5, shape=2), pm.Normal("offset", 0, 5)]
        likelihood(_sinusoid, [*p, pm.HalfNormal("sigma", 5)], *velocities())
    return model


@compiled
def _two_gaussians(x, light, heavy):
    first, second = normal(x - light, 0.5).sum(), normal(x - heavy, 0.5).sum()
    return np.logaddexp(np.log(0.3) + first, np.log(0.7) + second)


def _mixture(light, heavy):
    with pm.Model() as model:
        likelihood(_two_gaussians, [pm.Uniform("x", -10, 10, shape=10)], light, heavy)
    return model


@listed
def mixture10():
    """Weights 0.3 and 0.7, 8 sds apart in every coordinate. The default start is midway."""
    return _mixture(-2.0, 2.0)


@listed
def mixture10_shifted():
    """The same, moved by 1, so that the default start is nearer the lighter mode."""
    return _mixture(-1.0, 3.0)


# More dimensions


@compiled
def _logistic(beta, signed_design):
    return -np.logaddexp(0.0, -(signed_design @ beta)).sum()


@listed
def logistic25():
    """25-d logistic regression on 200 cases with correlated predictors, mildly skewed."""
    rng = np.random.default_rng(4)
    factor = np.linalg.cholesky(0.7 ** np.abs(np.arange(24)[:, None] - np.arange(24)))
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 24)) @ factor.T])
    signs = np.where(design @ rng.normal(0, 0.5, 25) > rng.logistic(size=200), 1.0, -1.0)
    with pm.Model() as model:
        likelihood(_logistic, [pm.Normal("beta", 0, 2.5, shape=25)], signs[:, None] * design)
    return model
