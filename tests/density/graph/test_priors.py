"""Starts for the search are draws of the prior on the unconstrained scale, where there are any."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice.density.graph.priors import Prior
from tests.support import FALSE_ALARM


def draws_of(model, count=400):
    return Prior(model, {rv.name: rv for rv in model.free_RVs}).draw(
        np.random.default_rng(0), count
    )


def test_draws_follow_parents_data_and_transforms():
    with pm.Model() as model:
        top = pm.Gamma("top", 3, pm.Data("rate", 2.0))
        pm.Uniform("below", 0, top, shape=2)
        pm.Normal("around", 10 * top, 1)
        pm.HalfStudentT("packaged", nu=4, sigma=2)
    found = draws_of(model)
    top = np.exp(found["top"])
    for values, exact in (
        (top, stats.gamma(3, scale=0.5)),
        (special.expit(found["below"]), stats.uniform()),
        (found["around"] - 10 * top, stats.norm()),
        (2 * stats.t(4).cdf(np.exp(found["packaged"]) / 2) - 1, stats.uniform()),
    ):
        assert stats.kstest(values.ravel(), exact.cdf).pvalue > FALSE_ALARM


def test_draws_of_an_ordered_vector_are_order_statistics():
    with pm.Model() as model:
        pm.Normal("up", shape=2, transform=Ordered())
        pm.Normal("down", shape=2, transform=Ordered(ascending=False))
        pm.Exponential("chained", 1, shape=2, transform=Ordered())
    found = draws_of(model)
    for values, exact in (
        (np.exp(found["up"][:, 1]), stats.halfnorm(scale=2**0.5)),
        (np.exp(found["down"][:, 1]), stats.halfnorm(scale=2**0.5)),
        (np.exp(found["chained"][:, 0]), stats.expon(scale=0.5)),
    ):
        assert stats.kstest(values, exact.cdf).pvalue > FALSE_ALARM


def test_flat_priors_and_black_boxes_leave_out_only_what_depends_on_them():
    calls = []

    @wrap_py([pt.dscalar], [pt.dscalar])
    def solver(x):
        calls.append(x)
        return x

    with pm.Model() as model:
        pm.Normal("under_flat", pm.Flat("flat"))
        pm.Normal("under_solver", solver(pm.Normal("plain")))
    assert list(draws_of(model, 3)) == ["plain"]
    assert not calls
