"""Mistakes get an error that names the culprit. Hard densities never hang or pass in silence."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import stats

from pymc_latentslice import EllipticalLatentSlice, LatentSlice, WalkerDiscrete
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

CONTINUOUS = (LatentSlice, EllipticalLatentSlice)
KINDS = (*CONTINUOUS, WalkerDiscrete)


@pytest.fixture
def model():
    with pm.Model() as model:
        x, n = pm.Normal("x"), pm.Poisson("n", 3)
        pm.Normal("y", pm.Deterministic("total", x + n), observed=1.0)
        yield model


def said(logged, text):
    return sum(text in message for message in logged())


class TestArguments:
    @pytest.mark.parametrize("kind", KINDS)
    def test_the_wrong_kind_of_variable(self, model, kind):
        name, advice = ("x", "LatentSlice") if kind.discrete else ("n", "WalkerDiscrete")
        with pytest.raises(ValueError, match=f"'{name}' is .* Use {advice}"):
            kind([model[name]])

    @pytest.mark.parametrize("kind", KINDS)
    def test_what_is_not_a_free_variable(self, model, kind):
        with pm.Model(model=None):
            stranger = pm.Normal("stranger")
        for variable, message in [
            (model.y, "'y', which is observed"),
            (model.total, "'total' is not a free variable"),
            (stranger, "'stranger' is not a free variable"),
        ]:
            with pytest.raises(ValueError, match=message):
                kind([variable])
        for mistake in ("x", 0.5, np.zeros(2)):
            with pytest.raises(TypeError, match="takes variables of the model"):
                kind(mistake)

    @pytest.mark.parametrize("kind", KINDS)
    def test_nothing_to_sample(self, kind):
        with pm.Model():
            pm.Normal("x") if kind.discrete else pm.Poisson("n", 3)
            for variables in (None, []):
                with pytest.raises(ValueError, match=f"{kind.__name__} has no .* to sample"):
                    kind(variables)

    @pytest.mark.parametrize("kind", CONTINUOUS)
    @pytest.mark.parametrize("rate", [0, -1, np.nan, np.inf, 1e-320, "1", True, [1.0]])
    def test_rate(self, model, kind, rate):
        with pytest.raises((TypeError, ValueError), match="rate must be"):
            kind(rate=rate)

    @pytest.mark.parametrize("k", [1, 0, -3, 2.5, np.nan, "3", True, 2**60])
    def test_k(self, model, k):
        with pytest.raises((TypeError, ValueError), match="k must be"):
            WalkerDiscrete(k=k)

    @pytest.mark.parametrize("kind", KINDS)
    @pytest.mark.parametrize("transitions", [0, -1, 1.5, "2", True])
    def test_transitions(self, model, kind, transitions):
        with pytest.raises((TypeError, ValueError), match="transitions must be"):
            kind(transitions=transitions)

    @pytest.mark.parametrize("kind", KINDS)
    def test_no_model(self, kind):
        with pytest.raises(TypeError, match="No model on context stack"):
            kind()


def minibatch(x):
    pm.Normal("y", x, observed=pm.Minibatch(np.arange(20.0), batch_size=5), total_size=20)


def simulator(x):
    pm.Simulator("y", lambda rng, x, size: rng.normal(x, size=size), x, observed=np.zeros(3))


@pytest.mark.filterwarnings("ignore:.*RandomVariable:DeprecationWarning")
@pytest.mark.parametrize("likelihood", [minibatch, simulator])
@pytest.mark.parametrize("kind", KINDS)
def test_a_random_density(likelihood, kind):
    with pm.Model():
        likelihood(pm.Poisson("x", 3) if kind.discrete else pm.Normal("x"))
        with pytest.raises(ValueError, match="'y' is random"):
            kind()


def test_a_random_gaussian_prior():
    with pm.Model():
        pm.Normal("f", pm.Minibatch(np.arange(20.0), batch_size=5).mean())
        with pytest.raises(ValueError, match="'f' is random"):
            EllipticalLatentSlice()


@pytest.fixture(scope="module", params=KINDS)
def patched(request):
    """A model whose potential takes a chosen value wherever x is between chosen ends."""
    with pm.Model() as model:
        x = pm.Poisson("x", 1.5) if request.param.discrete else pm.Normal("x", 1)
        patch = pm.Data("patch", np.zeros(3))
        pm.Potential("odd", pt.switch((x >= patch[0]) & (x <= patch[1]), patch[2], 0))
        step = request.param()

    def run(lower, upper, value, **options):
        with model:
            pm.set_data({"patch": [lower, upper, value]})
            return sample(step, **options)

    run.step = step
    return run


class TestDensities:
    @pytest.mark.parametrize(
        ("value", "word"), [(-np.inf, "-inf"), (np.nan, "NaN"), (np.inf, r"\+inf")]
    )
    def test_an_impossible_start(self, patched, value, word):
        if patched.step.discrete and np.isnan(value):
            pytest.skip("the search for a possible integer is long, and the same as for -inf")
        with pytest.raises(SamplingError, match=f"'x'.* 'odd' is {word} at the initial point"):
            patched(-np.inf, np.inf, value)

    def test_an_infinite_region(self, patched):
        with pytest.raises(SamplingError, match=r"'x'.* 'odd' is \+inf"):
            patched(2, 3, np.inf)

    def test_a_nan_region_is_impossible_and_reported_once_per_chain(self, patched, logged):
        idata = patched(2, np.inf, np.nan, tune=200)
        mean = 0.6 if patched.step.discrete else stats.truncnorm.mean(-np.inf, 1, loc=1)
        assert_mean(idata.posterior.x, mean)
        assert idata.sample_stats[patched.step.stat_names[2]].sum() > 0
        assert said(logged, "NaN") == len(logged()) == 2

    def test_a_region_of_no_density_is_no_cause_for_alarm(self, patched, logged):
        assert patched(2, np.inf, -np.inf, draws=200, tune=200).posterior.x.max() < 2
        assert logged() == []


@pytest.mark.parametrize("start", [np.nan, np.inf, -1.0])
def test_initvals_outside_the_support(start):
    with pm.Model():
        pm.HalfNormal("scale")
        step = LatentSlice(rate=1, compile_kwargs=UNCOMPILED)
        with pytest.raises(SamplingError, match="Cannot start sampling 'scale'"):
            sample(step, initvals={"scale": start})


def test_another_steps_integer_that_starts_outside_its_support():
    with pm.Model():
        z = pm.Categorical("z{0}", [0.5, 0.5], initval=2)
        pm.Normal("y", pm.Normal("mu", shape=2)[z], observed=0.0)
        step = LatentSlice(rate=1, compile_kwargs=UNCOMPILED)
        mended = sample([step, WalkerDiscrete(k=2, compile_kwargs=UNCOMPILED)], 5, 1)
    assert mended.posterior["z{0}"].max() <= 1
    step.reset_tuning()
    point = {"z{0}": np.array(2), "mu": np.zeros(2)}
    step.step(point)  # it waits for one draw
    with pytest.raises(SamplingError, match=r"'z\{0\}' starts outside its support, 0..1"):
        step.step(point)


def test_a_flat_plateau():
    with pm.Model():
        pm.Uniform("x", -1, 3, default_transform=None, shape=2)
        assert_moments(sample(LatentSlice(), 1000, 200).posterior.x, 1, 4 / 12**0.5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("prior", [pm.Flat, pm.HalfFlat])
def test_an_improper_posterior_is_reported(prior, logged):
    with pm.Model():
        prior("x")
        sample(LatentSlice(), 20, 200, chains=1)
    assert said(logged, "may be improper") == 1


@pytest.mark.parametrize("kind", CONTINUOUS)
def test_a_spike_is_reported_and_stays_on_the_progress_bar(kind, logged):
    with pm.Model():
        pm.Potential("spike", pt.switch(pt.eq(pm.Normal("x", initval=1.0), 1), 0, -np.inf))
        step, seen = kind(), []
        idata = sample(step, 60, 20, chains=1, callback=lambda trace, draw: seen.append(draw))
    assert said(logged, "'x' shrank to nothing") == 1
    so_far = idata.sample_stats[step.stat_names[1]].values[0].cumsum()
    counts = [f"{n:,} transitions of 'x' have failed in {d} draws" for d, n in enumerate(so_far, 1)]
    assert sum(said(logged, count) for count in counts) == said(logged, "suspect") > 0
    (update,) = step._make_progressbar_update_functions()
    in_warm_up, at_the_end = (update(seen[draw].stats[0]) for draw in (19, -1))
    assert not in_warm_up["failing"]
    assert at_the_end["failing"]
    assert so_far[-1] >= 10
    (column,), _ = step._progressbar_config()
    assert str(column.render(SimpleNamespace(fields=at_the_end))).endswith(f", {so_far[-1]} failed")


def test_mass_lost_to_a_pole_is_reported(logged):
    with pm.Model():
        pm.Potential("pole", -0.98 * pt.log(pt.sin(1 - pm.Uniform("p"))))
        sample(LatentSlice(), 200, 100, chains=1)
    assert said(logged, "+inf at some values of 'p'") == 1


@pytest.mark.parametrize(
    "corner",
    [lambda matrix: 1 / pt.linalg.inv(matrix)[0, 0], pt.linalg.det],
    ids=["inverse", "determinant"],
)
def test_a_matrix_that_overflows_in_a_wide_window_does_no_harm(corner):
    with pm.Model():
        x = pm.Normal("x")
        matrix = pt.exp(x) * np.array([[1.0, 0], [0, 0]]) + np.array([[0, 0], [0.5, 1.0]])
        pm.Normal("y", 2 * pt.log(corner(matrix)), observed=3.0)
        assert_moments(sample(LatentSlice(rate=1e-3), 2000, 20).posterior.x, 1.2, 0.2**0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("alone", [True, False])
def test_a_variable_with_no_elements(kind, alone, logged):
    with pm.Model():
        prior = pm.Poisson if kind.discrete else pm.Normal
        empty, x = prior("empty", 1, shape=0), prior("x", 1)
        step = [kind([empty]), kind([x])] if alone else [kind([empty, x])]
        posterior = sample(step, 500, 100).posterior
    assert posterior["empty"].shape == (2, 500, 0)
    assert_moments(posterior.x, 1, 1)
    assert "(0,)" in step[0].describe()
    assert logged() == []
