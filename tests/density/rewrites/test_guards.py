"""An index or a slice that leaves its array is an impossible value, wherever it stands."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete
from tests.nets.adapter import Inside
from tests.support import UNCOMPILED, assert_mean, sample

X, Y = np.random.default_rng(0).normal(size=(2, 9))


def scan(step, **arguments):
    return pytensor.scan(step, return_updates=False, **arguments)


def set_region(k, x, m):
    if m is pt:
        return x[k : k + 4].set(Y[:4])
    x = x.copy()
    x[k : k + 4] = strict(Y[:4], x[k : k + 4])
    return x


def strict(a, like):
    """NumPy stretches a length of 1, which PyTensor refuses to do at run time."""
    if isinstance(a, np.ndarray) and np.shape(a) != np.shape(like):
        raise ValueError
    return a


# Each is written for NumPy and PyTensor alike, and is impossible just where NumPy raises.
SLICES = {
    "window": lambda k, x, m: strict(x[k : k + 4], Y[:4]) - Y[:4],
    "window of a function": lambda k, x, m: strict(m.exp(2 * x[k : k + 4]), Y[:4]) * Y[:4],
    "any length will do": lambda k, x, m: m.exp(x[:k]) * x[:k],
    "two ragged": lambda k, x, m: strict(x[k:], x[:-k]) * x[:-k],
    "joined": lambda k, x, m: m.concatenate([x[:k], 2 * x[k:]]) - Y,
    "product": lambda k, x, m: m.dot(x[k : k + 4], Y[:4]),
    "matrix product": lambda k, x, m: m.dot(np.outer(Y, Y[:4]), x[k : k + 4]),
    "reshaped": lambda k, x, m: x[k : k + 4].reshape((2, 2))[0],
    "in pairs": lambda k, x, m: x[k:].reshape((-1, 2))[:, 0],
    "first": lambda k, x, m: x[k:][0],
    "largest": lambda k, x, m: x[k:].max(),
    "range": lambda k, x, m: x[m.arange(k)],
    "written": set_region,
}


def assert_density(model, expected, values, options=UNCOMPILED):
    inside = Inside(WalkerDiscrete(model=model, compile_kwargs=options))
    found = np.array([inside.total({"k": np.array(k)}) for k in values])
    np.testing.assert_allclose(found - found[0], np.subtract(expected, expected[0]), atol=1e-9)


def or_nan(function, *arguments):
    try:
        return np.sum(function(*arguments))
    except (ValueError, IndexError):
        return np.nan


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, UNCOMPILED) for name in SLICES), ("window", None), ("written", None)],
)
def test_slices(name, options):
    values = [1, *range(-3, 13)]
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", -3, 12)
        pm.Potential("p", SLICES[name](k, pt.as_tensor(X), pt))
    assert_density(model, [or_nan(SLICES[name], k, X, np) for k in values], values, options)


def by_sequence(k, x):
    return scan(lambda j, s: s / 2 + x[j], sequences=[pt.stack([k, 1])], outputs_info=[x[0]])[-1]


def by_state(k, x):
    start = [pt.zeros((), "int64"), None]
    return scan(lambda j, k: (j + k, x[j]), outputs_info=start, non_sequences=[k], n_steps=3)[1]


def nested(k, x):
    return scan(lambda j: by_state(j, x).sum(), sequences=[pt.stack([k, 0])])


def window_in_a_loop(k, x):
    return scan(lambda j: x[j : j + 2] @ Y[:2], sequences=[k + pt.arange(2)])


def last_of_k_steps(k, x):
    return scan(lambda v: 2 * v, sequences=[x[:k]])[-1]


LOOPS = {
    by_sequence: lambda k: (X[0] / 2 + X[k]) / 2 + X[1],
    by_state: lambda k: X[[0, k, 2 * k]],
    nested: lambda k: X[[0, k, 2 * k, 0, 0, 0]],
    window_in_a_loop: lambda k: [X[j + k : j + k + 2] @ Y[:2] for j in range(2)],
    last_of_k_steps: lambda k: 2 * X[:k][-1],
}


@pytest.mark.parametrize("loop", LOOPS, ids=lambda loop: loop.__name__)
def test_loops(loop):
    values = [1, *range(12)]
    with pm.Model() as model:
        pm.Potential("p", loop(pm.DiscreteUniform("k", 0, 11), pt.as_tensor(X)))
    options = None if loop is by_sequence else UNCOMPILED
    assert_density(model, [or_nan(LOOPS[loop], k) for k in values], values, options)


def test_an_invalid_parameter_inside_a_loop_is_impossible():
    with pm.Model() as model:
        k = pm.DiscreteUniform("k", 0, 5)
        terms = scan(lambda mu: pm.logp(pm.Poisson.dist(mu), 1), sequences=[[4.0, 4.5] - k])
        pm.Potential("p", terms)
    expected = [stats.poisson.logpmf(1, [4 - k, 4.5 - k]).sum() for k in range(4)]
    assert_density(model, [*expected, -np.inf], [0, 1, 2, 3, 5])


def test_a_lag_is_sampled_although_windows_run_off_the_end():
    rng, lags = np.random.default_rng(0), np.arange(41)
    x = rng.normal(size=90)
    y = x[5:55] + rng.normal(0, 4, 50)
    with pm.Model():
        k = pm.Poisson("k", 5)
        pm.Normal("y", pt.as_tensor(x)[k : k + 50], 4, observed=y)
        idata = sample(WalkerDiscrete(), 1000, 200)
    logp = stats.poisson.logpmf(lags, 5) - [((x[k : k + 50] - y) ** 2).sum() / 32 for k in lags]
    assert_mean(idata.posterior.k, special.softmax(logp) @ lags)
    assert idata.sample_stats.walker_discrete_nans.sum() > 0


def test_a_long_chain_of_counts_compiles_quietly():
    with pm.Model(), warnings.catch_warnings(action="error"):
        survivors = pm.Poisson("n", 200)
        for stage in range(6):
            survivors = pm.Binomial(f"x{stage}", survivors, 0.9)
        pm.Binomial("y", survivors, 0.9, observed=120)
        assert "yes" in WalkerDiscrete(compile_kwargs={"mode": "NUMBA"}).describe()
