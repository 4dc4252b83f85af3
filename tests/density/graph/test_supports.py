"""Supports of distributions that users build themselves."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.supports import support_of
from tests.nets.adapter import Inside
from tests.support import UNCOMPILED, assert_mean, sample

P = np.array([[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]])
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def chain(transition):
    def dist(parameter, size):
        def step(previous, parameter):
            draw = transition(previous, parameter)
            return draw, collect_default_updates([draw])

        first = pt.ones((), "int64")
        return pytensor.scan(step, outputs_info=[first], non_sequences=[parameter], n_steps=4)[0]

    return dist


def markov(p):
    return pm.CustomDist("z", p, dist=chain(lambda z, p: pm.Categorical.dist(p[z])), dtype="int64")


def custom(dist, **options):
    return pm.CustomDist("z", pm.Beta("p", 2, 2), dist=dist, dtype="int64", **options)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: custom(lambda p, size: pm.Binomial.dist(7, p, size=size), shape=3), "0..7"),
        (lambda: custom(lambda p, size: pm.Poisson.dist(p, size=size) + 2), "2..inf"),
        (lambda: custom(lambda p, size: 3 - pm.Poisson.dist(p, size=size)), "-inf..3"),
        (lambda: custom(lambda p, size: pt.clip(pm.Poisson.dist(p, size=size), 1, 4)), "1..4"),
        (lambda: custom(chain(lambda n, p: pm.Poisson.dist(n + p))), "0..inf"),
        (lambda: markov(pm.Dirichlet("p", np.ones((3, 3)))), "0..2"),
        (
            lambda: custom(
                lambda p, size: pm.Bernoulli.dist(p, size=size),
                logp=lambda z, p: pm.logp(pm.Poisson.dist(p), z),
            ),
            "-inf..inf",
        ),
    ],
    ids=["plain", "shifted", "mirrored", "clipped", "counts by scan", "labels by scan", "own logp"],
)
def test_custom_distributions(build, expected):
    with pm.Model() as model:
        build()
    point = {v.name: np.zeros(rv.type.shape and (3, 2)) for rv, v in model.rvs_to_values.items()}
    point["z"] = np.zeros(model["z"].shape.eval(mode="FAST_COMPILE"), int)
    graph = ModelGraph(model, model.discrete_value_vars, point)
    assert str(support_of(graph, "z")) == expected


def test_a_markov_chain_by_scan_has_its_exact_marginals():
    y = np.array([0.3, 2.1, 0.8, 1.6])
    with pm.Model():
        pm.Normal("y", markov(P), observed=y)
        step = WalkerDiscrete()
        z = sample(step, 1000, 100).posterior.z.values
    paths = np.indices([3] * 4).reshape(4, -1).T
    before = np.c_[np.ones(len(paths), int), paths[:, :-1]]
    logp = (np.log(P[before, paths]) + stats.norm.logpdf(y, paths)).sum(1)
    assert "enumerated" in step.describe()
    assert_mean(z, special.softmax(logp) @ paths)


class TestTablesFromAnOp:
    @staticmethod
    def model(function):
        op = wrap_py([pt.dvector], [pt.dvector])(function)
        with pm.Model() as model:
            v = pm.Normal("v", [0.0, 0.5, 1.0])
            z = pm.Categorical("z", op(v), shape=30, initval=np.zeros(30, int))
            pm.Normal("y", 5 * op(2 * v)[z], observed=np.linspace(0, 3, 30))
        return model

    def test_labels_keep_their_support_and_colour(self):
        model = self.model(special.softmax)
        step = WalkerDiscrete(model=model, rng=1)
        assert step.describe().split()[-5:] == ["0..2", "enumerated", "1", "yes", "-"]
        point, draws = model.initial_point(), []
        for _ in range(1000):
            point, _ = step.step(point)
            draws.append(point["z"])
        y, v = np.linspace(0, 3, 30)[:, None], point["v"]
        logp = v + stats.norm.logpdf(y, 5 * special.softmax(2 * v))
        assert_mean([np.mean(draws, 1)], (special.softmax(logp, 1) @ np.arange(3)).mean())

    def test_a_table_that_changes_its_length_is_named(self):
        model = self.model(lambda v: special.softmax(v[v > -1]))
        inside = Inside(WalkerDiscrete(model=model, compile_kwargs=UNCOMPILED))
        with pytest.raises(ValueError, match=r"returned shape \(3,\) at the initial point"):
            inside.total(model.initial_point() | {"v": np.array([0.0, -2, 0])})
