"""`register` makes a bare `pm.sample()` choose these steps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pytensor.compile.ops import wrap_py

from pymc_latentslice import LatentSlice, WalkerDiscrete, register, unregister
from tests.support import UNCOMPILED, assert_moments, sample

double = wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(lambda x: 2 * x)


@pytest.fixture(autouse=True)
def _restore():
    yield
    unregister()


def assigned(model):
    _, chosen = assign_step_methods(model)
    return {value.name: kind for kind, values in chosen.items() for value in values}


def test_takes_what_nuts_cannot_and_can_be_undone():
    with pm.Model() as model:
        pm.Bernoulli("flag", 0.5)
        pm.Categorical("label", [0.2, 0.3, 0.5])
        pm.Poisson("count", 3)
        pm.Normal("smooth")
        pm.Normal("y", double(pm.Normal("opaque")[None]), observed=[1.0])
    methods, usual = list(STEP_METHODS), assigned(model)
    register()
    register()
    assert len(STEP_METHODS) == len(methods) + 2
    discrete = dict.fromkeys(["flag", "label", "count"], WalkerDiscrete)
    assert assigned(model) == discrete | {"smooth": pm.NUTS, "opaque": LatentSlice}
    unregister()
    unregister()
    assert methods == STEP_METHODS
    assert assigned(model) == usual


def test_a_bare_sample_passes_on_its_settings():
    register()
    with pm.Model():
        pm.Poisson("count", 3)
        pm.Normal("y", double(pm.Normal("x", shape=1)), observed=[3.0])
        idata = sample(None, 600, 100, walker_discrete={"k": 8}, latent_slice={"transitions": 2})
    assert_moments(idata.posterior["count"], 3, np.sqrt(3))
    assert_moments(idata.posterior.x, 1.2, np.sqrt(0.2))
    assert (idata.sample_stats.latent_slice_transitions == 2).all()
    assert idata.sample_stats.walker_discrete_evaluations.max() <= 8


def test_a_bare_sample_passes_on_its_backend(monkeypatch):
    built, step = [], WalkerDiscrete.step
    monkeypatch.setattr(WalkerDiscrete, "step", lambda s, p: built.append(s) or step(s, p))
    register()
    with pm.Model():
        pm.Bernoulli("flag", 0.5)
        sample(None, 5, 0, compile_kwargs=UNCOMPILED)
    assert " no " in built[0].describe()
