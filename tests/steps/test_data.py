"""Steps follow `pm.set_data`, and take models that are written in less usual ways."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import special, stats

from pymc_latentslice import EllipticalLatentSlice, LatentSlice, WalkerDiscrete
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample


def assert_group_means(idata, groups, y, centre):
    counts, totals = np.bincount(groups), np.bincount(groups, y)
    assert_moments(idata.posterior.mu, (centre + totals) / (1 + counts), (1 + counts) ** -0.5)


@pytest.mark.parametrize("kind", [LatentSlice, EllipticalLatentSlice])
def test_new_values_indices_and_shapes(kind):
    groups, y = np.arange(12), np.linspace(-1, 1, 12)
    with pm.Model(coords={"group": range(12)}) as model:
        mu = pm.Normal("mu", pm.Data("centre", 0.0), dims="group")
        index = pm.Data("groups", groups)
        pm.Normal("y", mu[index], observed=pm.Data("data", y), shape=index.shape)
        step = kind()
        assert_group_means(sample(step, 500, 200), groups, y, 0)

        pm.set_data({"data": y + 2, "centre": 1.0})
        assert_group_means(sample(step, 500, 200), groups, y + 2, 1)

        groups = np.r_[np.zeros(6, int), 6:12]
        pm.set_data({"groups": groups})
        assert_group_means(sample(step, 500, 200), groups, y + 2, 1)

        groups, y = np.array([0, 1, 1, 2, 2]), np.arange(5) / 2
        model.set_dim("group", 3, coord_values=range(3))
        pm.set_data({"groups": groups, "data": y})
        assert_group_means(sample(step, 500, 200, cores=2, mp_ctx="fork"), groups, y, 1)


def test_new_index_data_ties_elements_that_were_independent():
    size, coupling = 8, 1.5
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=size)
        partner = pm.Data("partner", np.arange(size))
        pm.Potential("agree", coupling / 2 * pt.eq(z, z[partner]))
        step = WalkerDiscrete(transitions=1)
        sample(step, 5, 5)
        pm.set_data({"partner": np.arange(size) ^ 1})
        z = sample(step, 1000, 50).posterior.z.values
    assert_mean(z[..., ::2] == z[..., 1::2], special.expit(coupling))


def test_new_bounds():
    with pm.Model():
        most = pm.Data("most", 2)
        pm.DiscreteUniform("n", 0, most)
        pm.Uniform("x", 0, most)
        step = [WalkerDiscrete(), LatentSlice()]
        for bound in (2, 6):
            pm.set_data({"most": bound})
            posterior = sample(step, 600, 100).posterior
            assert_mean(posterior.n.values[..., None] == np.arange(bound + 1), 1 / (bound + 1))
            assert_moments(posterior.x, bound / 2, bound / 12**0.5)


def test_data_changed_between_two_draws():
    with pm.Model() as model:
        pm.Normal("x", pm.Data("centre", 0.0))
        step, point = LatentSlice(rate=0.1, transitions=30, rng=1), model.initial_point()
        point, _ = step.step(point)
        pm.set_data({"centre": 20.0})
        point, (found,) = step.step(point)
    assert abs(point["x"] - 20) < 5
    assert found["latent_slice_failures"] == 0


def test_data_that_makes_the_start_impossible_is_refused():
    with pm.Model():
        pm.Poisson("y", pm.Exponential("rate", 1), observed=pm.Data("counts", [1, 2]))
        step = LatentSlice(rate=1, compile_kwargs=UNCOMPILED)
        sample(step, 2, 0)
        pm.set_data({"counts": [1, -2]})
        with pytest.raises(SamplingError, match="'y' is -inf"):
            sample(step, 2, 0)


@pytest.mark.parametrize("check_bounds", [True, False])
def test_check_bounds_is_read_from_the_steps_model(check_bounds):
    with pm.Model(check_bounds=check_bounds) as model:
        pm.Bernoulli("y", pm.Normal("p", 0.9, 0.3), observed=1)
    step = LatentSlice(model=model)
    # Unchecked, a probability above 1 counts as it stands, as it does in PyMC.
    grid = np.linspace(0, 1 if check_bounds else 3, 3001)
    density = stats.norm.pdf(grid, 0.9, 0.3) * grid
    mean = np.trapezoid(density * grid, grid) / np.trapezoid(density, grid)
    assert_mean(sample(step, 1000, 200, model=model).posterior.p, mean)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_variables_with_named_dimensions():
    import pymc.dims as pmd

    p = np.array([0.2, 0.5, 0.3])
    with pm.Model(coords={"a": range(2), "b": range(3)}):
        pmd.Categorical("z", p=pmd.as_xtensor(p, dims=("b",)), core_dims="b", dims=("a",))
        scale = pmd.HalfNormal("scale", dims=("a",))
        centre = pmd.Data("centre", np.arange(3.0), dims=("b",))
        f = pmd.Normal("f", centre, 1, dims=("b", "a"))
        pmd.Normal("y", f, 1, observed=pmd.as_xtensor(np.ones((2, 3)), dims=("a", "b")))
        step = [WalkerDiscrete(), LatentSlice([scale]), EllipticalLatentSlice([f])]
        posterior = sample(step, 600, 200).posterior
    assert_mean(posterior.z.values[..., None] == np.arange(3), p)
    assert_mean(posterior.scale, np.sqrt(2 / np.pi))
    assert_moments(posterior.f, (np.arange(3.0)[:, None] + 1) / 2, 0.5**0.5)
    assert "0..2" in step[0].describe()


def test_float32_is_kept():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        m = pm.Normal("m")
        f = pm.Normal("f", m)
        pm.Normal("y", f, observed=3.0)
        step = [LatentSlice([m]), EllipticalLatentSlice([f])]
        posterior = sample(step, 1000, 200).posterior
        for part in step:
            assert {v.dtype.name for v in part.step(model.initial_point())[0].values()} == {
                "float32"
            }
    assert_moments(np.dstack([posterior.m, posterior.f]), [1, 2], np.sqrt(2 / 3))


def test_missing_values_in_a_nested_model():
    with pm.Model() as model, pm.Model("inner"), pytest.warns(pm.exceptions.ImputationWarning):
        y = pm.Normal("y", pm.Normal("m"), observed=[2.0, np.nan])
    with pytest.raises(ValueError, match="missing values are 'inner::y_unobserved'"):
        LatentSlice([y], model=model)
    posterior = sample(LatentSlice(model=model), 600, 200, model=model).posterior
    assert_moments(posterior["inner::y_unobserved"], 1, 1.5**0.5)


def test_a_model_that_grows_after_its_step_was_made():
    with pm.Model():
        first = LatentSlice([a := pm.Normal("a")])
        second = LatentSlice([b := pm.Normal("b", a)])
        pm.Normal("y", b, observed=3.0)
        draws = sample([first, second], tune=200).posterior
    assert_moments(draws["a"], 1, (2 / 3) ** 0.5)
    assert_moments(draws["b"], 2, (2 / 3) ** 0.5)
