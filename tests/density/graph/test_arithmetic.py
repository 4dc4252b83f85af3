"""Where backends disagree the posterior is PyMC's, and leftover memory decides nothing."""

import itertools
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.tensor.basic import AllocEmpty
from scipy import special

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.internals import Backend
from tests.nets.adapter import Inside
from tests.support import UNCOMPILED, assert_mean, sample

GRID = np.linspace(-4, 8, 601)


def assert_follows_pymc(model, draws, states=({},)):
    """The mean and both tails of 'x' are those of PyMC's own density, summed over the `states`."""
    logp = model.compile_logp()
    weights = special.softmax([[logp({"x": x, **state}) for state in states] for x in GRID]).sum(1)
    assert_mean(draws, weights @ GRID)
    for k in np.searchsorted(weights.cumsum(), [0.05, 0.95]):
        assert_mean(draws < (GRID[k] + GRID[k + 1]) / 2, weights[: k + 1].sum())


@pytest.mark.parametrize(
    "count", [lambda z: pt.cumsum(pt.eq(z, 1)), lambda z: (z > 0) + (z[::-1] > 0)]
)
def test_counts_of_summed_labels(count):
    with pm.Model() as model:
        z, x = pm.Bernoulli("z", 0.5, shape=3), pm.Normal("x", 1, 1)
        pm.Normal("y", x * count(z), 1, observed=[1.0, 3.1, 3.9])
        draws = sample(CollapsedSlice(), tune=300).posterior["x"].values
    states = [{"z": np.array(z)} for z in itertools.product([0, 1], repeat=3)]
    assert_follows_pymc(model, draws, states)


def test_a_real_set_into_integers_is_truncated():
    with pm.Model() as model:
        rooms = pt.as_tensor([1, 2, 0, 4])[2].set(pm.Normal("x", 2, 1) + 0.01)
        pm.Normal("y", rooms, 0.3, observed=[1.1, 2.0, 3.1, 3.9])
        draws = sample(LatentSlice(), tune=300).posterior["x"].values
    assert_follows_pymc(model, draws)


def test_a_support_that_rests_on_a_sum_of_comparisons():
    with pm.Model():
        t = pm.Data("t", [0.0, 1.5, 3.0])
        pm.Binomial("n", (t > 1) + (t > 2) + 1, 0.5)
        draws = sample(WalkerDiscrete(), tune=100).posterior["n"].values
    assert_mean(draws, [0.5, 1, 1.5])


def test_a_density_that_both_counts_comparisons_and_does_not_is_reported():
    if internals.default_backend() is not Backend.NUMBA:
        pytest.skip("only numba counts")
    with pm.Model():
        x, t = pm.Normal("x"), pm.Data("t", [0.0, 1.5, 3.0])
        stage = (t > x) + (t > 2)
        pm.Normal("y", x * stage + t * ((x > 0) + (x > 1)), observed=[1, 2, 3])
        with pytest.warns(UserWarning, match="adds comparisons"):
            LatentSlice()


def leaving(leftover):
    """Every array that starts out empty holds this."""
    empty = np.empty

    def filled(*arguments, **options):
        array = empty(*arguments, **options)
        if array.dtype.kind in "biuf":
            array[...] = np.array(leftover).astype(array.dtype)
        return array

    return mock.patch.object(np, "empty", filled)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")
def test_imputed_labels_are_summed_and_drawn_alike_whatever_memory_held():
    rng = np.random.default_rng(0)
    labels = rng.choice(3, 30)
    with pm.Model():
        seen = np.ma.array(labels, mask=rng.random(30) < 0.3)
        group = pm.Categorical("group", pm.Dirichlet("w", np.ones(3)), observed=seen)
        pm.Normal("y", pm.Normal("effect", 0, 2, shape=3)[group], observed=rng.normal(labels))

        def run():
            step = CollapsedSlice()
            assert "not summed" not in step.describe()
            return sample(step, 20, 200, chains=1).posterior["effect"].values

        expected = run()  # first, since numba cannot compile the stand-in for np.empty
        for leftover in (2**62 + 12345, np.nan):
            with leaving(leftover):
                np.testing.assert_array_equal(run(), expected)


@pytest.mark.parametrize("compile_kwargs", [None, UNCOMPILED])
def test_entries_that_were_never_set_are_zero(compile_kwargs):
    def perform(op, node, shape, outputs):
        outputs[0][0] = np.full([int(n) for n in shape], 50, op.dtype)

    with pm.Model(), mock.patch.object(AllocEmpty, "perform", perform):
        pm.Potential("largest", pt.empty(3)[0].set(pm.Flat("x")).max())
        density = Inside(LatentSlice(compile_kwargs=compile_kwargs))
        assert [density.total({"x": np.array(x)}) for x in (-1.0, 2.0)] == [0, 2]
