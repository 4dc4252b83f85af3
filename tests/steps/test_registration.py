"""`register` makes a bare `pm.sample()` choose these steps."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.compile.ops import wrap_py

from pymc_latentslice import (
    EllipticalLatentSlice,
    LatentSlice,
    WalkerDiscrete,
    register,
    unregister,
)
from tests.support import UNCOMPILED, assert_moments, sample

double = wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])(lambda x: 2 * x)


@pytest.fixture(autouse=True)
def _restore():
    methods = list(STEP_METHODS)
    yield
    STEP_METHODS[:] = methods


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
    evaluations = idata.sample_stats.walker_discrete_evaluations.values.ravel()
    assert np.bincount(evaluations).argmax() == 7  # the other values of a whole window


def test_a_bare_sample_passes_on_its_backend(monkeypatch):
    built, step = [], WalkerDiscrete.step
    monkeypatch.setattr(WalkerDiscrete, "step", lambda s, p: built.append(s) or step(s, p))
    register()
    with pm.Model():
        pm.Bernoulli("flag", 0.5)
        sample(None, 5, 0, compile_kwargs=UNCOMPILED)
    assert " no " in built[0].describe()


class Trees(BlockedStep):
    """Like PGBART, it owns variables whose density is a placeholder: it sets them to 3."""

    name = "trees"

    def __init__(self, vars, **kwargs):
        self.vars, self.rng = vars, np.random.default_rng(0)

    @staticmethod
    def competence(var, has_grad):
        return Competence.IDEAL if var.name == "trees" else Competence.INCOMPATIBLE

    def step(self, point):
        return point | {"trees": np.full_like(point["trees"], 3)}, []


@pytest.mark.parametrize("kind", [LatentSlice, EllipticalLatentSlice, WalkerDiscrete])
def test_a_variable_that_another_package_claims_is_left_to_it(kind):
    STEP_METHODS.append(Trees)
    with pm.Model() as model:
        trees = pm.DiscreteUniform("trees", -9, 9) if kind.discrete else pm.Flat("trees")
        x = pm.Poisson("x", trees**2 + 1) if kind.discrete else pm.Normal("x", trees + 7, 10**0.5)
        with pytest.raises(ValueError, match="'trees', which belongs to Trees"):
            kind([trees, x])
        assert_moments(sample(kind(), 500, 100).posterior.x, 10, 10**0.5)
    register()
    assert assigned(model)["trees"] is Trees


def test_a_step_that_samples_the_models_density_claims_nothing():
    class ForAnything(Trees):
        competence = staticmethod(lambda var: Competence.IDEAL)

    class Refined(pm.Slice):
        competence = staticmethod(Trees.competence)

    STEP_METHODS.extend([ForAnything, Refined])
    with pm.Model():
        pm.Normal("trees")
        assert len(LatentSlice(rate=1, compile_kwargs=UNCOMPILED).vars) == 1
