"""Cutting a density apart does not undo what keeps PyMC's from overflowing or losing digits."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete
from tests.nets.adapter import Inside
from tests.nets.arrangements import IN_PYTHON
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

BACKENDS = pytest.mark.parametrize("options", [None, UNCOMPILED], ids=["tape", "pytensor"])


@BACKENDS
def test_an_outlier_whose_density_underflows_in_both_components(options):
    values = np.r_[np.random.default_rng(0).normal(size=30), 400.0]
    with pm.Model():
        y, sigma = pm.Data("y", values), pm.Uniform("sigma", 0.3, 3)
        inlier, outlier = (pm.logp(pm.Normal.dist(0, scale), y) for scale in (sigma, 10))
        pm.Potential("mixture", pt.log(pt.exp(inlier) + pt.exp(outlier - 7)))
        step = LatentSlice(rate=1, compile_kwargs=options)
        draws = sample(step, 600, 50).posterior.sigma
    grid = np.linspace(0.3, 3, 2000)
    parts = stats.norm.logpdf(values, 0, grid[:, None]), stats.norm.logpdf(values, 0, 10) - 7
    assert_mean(draws, special.softmax(np.logaddexp(*parts).sum(1)) @ grid)


@BACKENDS
def test_a_saturated_probability_that_is_gathered_by_group(options):
    with pm.Model():
        a = pm.Normal("a", 45, 2, shape=2, initval=[30.0, 30.0])
        pm.Bernoulli("y", logit_p=a[[0, 1, 1, 0]], observed=[0, 0, 0, 0])
        step = LatentSlice(rate=0.2, compile_kwargs=options)
        assert_moments(sample(step, 1000, 50).posterior.a, 37, 2)


def test_rewrites_that_need_shapes_log_no_failure(caplog):
    with pm.Model():
        x = pm.Normal("x", observed=np.ma.array(np.ones(4), mask=[0, 1, 0, 1]))
        pm.Normal("y", pt.zeros(4)[[0, 2]].set(x[:2])[[0, 2]], observed=[1.0, 2.0])
        LatentSlice()
    assert "Rewrite failure" not in caplog.text


def test_weights_that_underflow_where_their_logarithms_do_not():
    with pm.Model() as model:
        pm.Multinomial("rows", 1, pm.Dirichlet("w", np.ones(3)), shape=(2, 3))
        inside, logp = Inside(WalkerDiscrete()), model.compile_logp(mode=IN_PYTHON)
    weights = {"w_simplex__": np.array([-750.0, -740.0])}
    one, other = (weights | {"rows": np.eye(3, dtype=int)[[k, 2]]} for k in (0, 1))
    if not np.isfinite(logp(one)):
        pytest.skip("this version's own density underflows here")
    assert inside.total(one) - inside.total(other) == pytest.approx(-10)


def test_a_scale_that_overflows_where_its_logarithm_does_not():
    with pm.Model():
        pm.HalfCauchy("x", pm.HalfFlat("scale"), observed=[1.0, 2.0])
        inside = Inside(LatentSlice())
    near, far = (inside.total({"scale_log__": np.array(v)}) for v in (100.0, 1000.0))
    assert far - near == pytest.approx(-900)


@pytest.mark.parametrize(
    "gain",
    [lambda: pytensor.shared(np.array([1.5 + 2j])), lambda: 1.5 + 1j * pm.Data("omega", [2.0])],
    ids=["complex", "made from reals"],
)
def test_complex_data(gain):
    with pm.Model():
        pm.Normal("y", abs(pm.Flat("r", initval=2) * gain()), 0.1, observed=[5.0])
        assert_moments(sample(LatentSlice(rate=5), 1000, 50).posterior.r, 2, 0.04)


def test_integers_that_a_float_would_round():
    start = 1_700_000_000 * 10**9  # a time in nanoseconds
    with pm.Model():
        times = pm.Data("times", np.array([start, start + 3]))
        pm.Normal("x", times[1] - times[0])
        step = LatentSlice()
        assert_moments(sample(step, 500, 100).posterior.x, 3, 1)
        pm.set_data({"times": np.array([start, start + 7])})
        assert_moments(sample(step, 500, 100).posterior.x, 7, 1)


SCRIPT = """
import numpy as np, pymc as pm
from pymc_latentslice import LatentSlice
from pymc_latentslice import WalkerDiscrete
with pm.Model() as model:
    w, mu = pm.Dirichlet("w", np.ones(3)), pm.Normal("mu", [-4, 0, 8], 2)
    z = np.arange(30) % 3
    pm.Categorical("z", w, observed=z)
    pm.Normal("y", mu[z], pm.HalfNormal("sigma", 2), observed=np.sin(np.arange(30)))
    step, point = LatentSlice(rng=1, compile_kwargs={"mode": "NUMBA"}), model.initial_point()
for _ in range(100):
    point, _ = step.step(point)
print(point["mu"].tobytes())
"""


def test_a_seed_gives_the_same_draws_from_fresh_and_from_cached_code(tmp_path):
    environment = os.environ | {"PYTENSOR_FLAGS": f"cxx=,base_compiledir={tmp_path}"}
    command = [sys.executable, "-c", SCRIPT]
    fresh, cached = (subprocess.check_output(command, env=environment) for _ in range(2))
    assert fresh == cached
