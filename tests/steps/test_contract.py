"""What PyMC expects of any step, on one model with a variable for each of ours."""

import copy
import itertools
import pickle
import re
import subprocess
import sys
from types import SimpleNamespace

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.step_methods import CompoundStep
from pymc.step_methods.state import equal_dataclass_values
from scipy import stats

from pymc_latentslice import (
    CollapsedSlice,
    EllipticalLatentSlice,
    LatentSlice,
    WalkerDiscrete,
    plot_evaluations,
)
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

KINDS = (LatentSlice, WalkerDiscrete, EllipticalLatentSlice)
OBSERVED = np.array([3.1, 2.2])
PYMC_5 = pm.__version__.startswith("5.")


def build():
    """Each variable's conditional depends on both others, so a stale density would show."""
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        n = pm.Binomial("n", 4, 0.4)
        m = pm.Normal("m", n / 2, 1)
        f = pm.Normal("f", m, 0.8, dims="site")
        pm.Normal("y", f + n / 2, 1, observed=OBSERVED, dims="site")
    return model


def assert_exact(idata):
    """Given n the model is Gaussian, so the posterior is a mixture of five normals."""
    n = np.arange(5)
    prior = 1 + np.diag([0, 0.64, 0.64])  # of (m, f)
    marginal = prior[1:, 1:] + np.eye(2)
    residuals = OBSERVED - n[:, None]
    weights = stats.binom.pmf(n, 4, 0.4) * stats.multivariate_normal.pdf(residuals, cov=marginal)
    weights /= weights.sum()
    gain = prior[:, 1:] @ np.linalg.inv(marginal)
    means = np.c_[n, n[:, None] / 2 + residuals @ gain.T]
    within = np.r_[0, np.diag(prior - gain @ prior[1:])]
    mean = weights @ means
    draws = np.dstack([idata.posterior[name].values for name in "nmf"])
    assert_moments(draws, mean, np.sqrt(within + weights @ (means - mean) ** 2))
    assert_mean(draws[..., 0] * draws[..., 1], weights @ (n * means[:, 1]))


@pytest.fixture(scope="module")
def model():
    return build()


@pytest.fixture(scope="module")
def steps(model):
    with model:
        return SimpleNamespace(
            m=LatentSlice([model.m]),
            n=WalkerDiscrete([model.n]),
            f=EllipticalLatentSlice([model.f]),
        )


@pytest.fixture(scope="module")
def published(model):
    with model:
        return SimpleNamespace(
            m=LatentSlice([model.m], rate=0.5),
            n=WalkerDiscrete([model.n], k=3),
            f=EllipticalLatentSlice([model.f], rate=0.5),
        )


@pytest.fixture(scope="module")
def collapsed(model):
    with model:
        return SimpleNamespace(m=CollapsedSlice([model.n, model.m]), f=CollapsedSlice([model.f]))


@pytest.fixture(params=["steps", "published", "collapsed"])
def trio(request):
    return list(vars(request.getfixturevalue(request.param)).values())


@pytest.fixture(scope="module")
def idata(model, steps):
    return sample([*vars(steps).values()], 400, 100, model=model, discard_tuned_samples=False)


def assert_same_run(one, other):
    for name in one.posterior.data_vars:
        np.testing.assert_array_equal(one.posterior[name], other.posterior[name])
    for name in set(one.sample_stats.data_vars) - {"warning"}:
        np.testing.assert_array_equal(one.sample_stats[name], other.sample_stats[name])


class TestConstruction:
    def test_needs_no_context_and_finds_its_own_variables(self, model):
        assert [v.name for v in LatentSlice(model=model).vars] == ["m", "f"]
        assert [v.name for v in WalkerDiscrete(model=model).vars] == ["n"]

    def test_holds_value_variables_however_they_are_given(self):
        with pm.Model() as model:
            scale = pm.HalfNormal("scale")
            (value,) = model.value_vars
            for given in (scale, value, (scale,), [scale, value]):
                assert LatentSlice(vars=given, rate=1).vars == [value]

    def test_unblocked_gives_a_step_for_each_variable(self, model):
        with model:
            step = LatentSlice([model.m, model.f], blocked=False, transitions=3)
            assert isinstance(step, CompoundStep)
            assert [[v.name for v in part.vars] for part in step.methods] == [["m"], ["f"]]
            idata = sample([step, WalkerDiscrete(blocked=False)], 2000, 200)
        assert_exact(idata)
        transitions = idata.sample_stats.latent_slice_transitions
        assert transitions.shape == (2, 2000, 2)
        assert (transitions == 3).all()

    def test_takes_its_generator_from_rng(self, model):
        def draw(seed):
            step = LatentSlice([model.m], rate=1, model=model, rng=seed)
            return step.step({"n": np.array(1), "m": np.array(0.0), "f": np.zeros(2)})[0]["m"]

        assert draw(1) == draw(1) != draw(2)


class TestMixing:
    @pytest.mark.parametrize("order", ["".join(p) for p in itertools.permutations("nmf")])
    def test_with_each_other_in_any_order(self, model, steps, order):
        assert_exact(sample([getattr(steps, name) for name in order], 1500, 100, model=model))

    def test_published_kernels(self, model, published):
        assert_exact(sample([*vars(published).values()], 5000, 200, model=model))

    def test_summing_beside_another_step(self, model, collapsed):
        assert_exact(sample([*vars(collapsed).values()], 1500, 100, model=model))

    def test_without_tuning(self, model, steps):
        idata = sample([*vars(steps).values()], 4000, 0, model=model)
        assert_exact(idata.isel(draw=slice(100, None)))

    def test_with_nuts_assigned_to_the_rest(self, model, steps):
        idata = sample([steps.n, steps.f], 1500, 300, model=model)
        assert "tree_depth" in idata.sample_stats
        assert_exact(idata)

    def test_after_metropolis(self, model, steps):
        with model:
            assert_exact(sample([pm.Metropolis([model.n]), steps.f, steps.m], 4000, 300))

    @pytest.mark.parametrize("cores", [1, 2])
    def test_in_a_population(self, cores):
        with pm.Model():
            m = pm.Normal("m")
            f = pm.Normal("f", m)
            pm.Normal("y", f, observed=3.0)
            # DEMetropolis works only if it is given every variable.
            step = [LatentSlice([m]), pm.DEMetropolis(), EllipticalLatentSlice([f])]
            posterior = sample(step, 400, 100, chains=4, cores=cores).posterior
        assert_moments(np.dstack([posterior.m, posterior.f]), [1, 2], np.sqrt(2 / 3))


class TestSeeds:
    def test_a_reused_step_forgets_its_last_run(self, model, trio):
        first = sample(trio, 50, 60, model=model)
        other = sample(trio, 50, 30, seed=2, model=model)
        assert_same_run(first, sample(trio, 50, 60, model=model))
        assert (first.posterior.m != other.posterior.m).all()
        assert (first.posterior.m[0] != first.posterior.m[1]).all()

    @pytest.mark.parametrize("method", ["fork", "spawn"])
    def test_workers_make_the_same_draws(self, model, steps, idata, method):
        step = [*vars(steps).values()]
        assert_same_run(idata, sample(step, 400, 100, model=model, cores=2, mp_ctx=method))

    @pytest.mark.parametrize("method", ["fork", "spawn"])
    def test_workers_make_the_same_sums(self, model, collapsed, method):
        step, options = [*vars(collapsed).values()], {"model": model, "mp_ctx": method}
        assert_same_run(*(sample(step, 50, 50, cores=cores, **options) for cores in (1, 2)))


def start(step, seed=0):
    """Begin a chain as PyMC does, with the hook of its version."""
    rng = np.random.default_rng(seed)
    if hasattr(CompoundStep, "setup_chain"):
        step.setup_chain(rng, 0, 0)
    else:
        step.set_rng(rng)
    return {"f": np.array([0.3, 0.2]), "n": np.array(2), "m": np.array(0.1)}


def advance(step, point, draws, stop_at):
    points = []
    for draw in draws:
        if draw == stop_at:
            step.stop_tuning()
        point, _ = step.step(point)
        points.append(point)
    return points


class TestStep:
    def test_neither_changes_nor_keeps_its_input(self, trio):
        for step in trio:
            point = start(step)
            expected = advance(step, point, range(30), 20)
            shared = start(step)  # as in a worker, one buffer holds every draw
            for draw, wanted in enumerate(expected):
                before = copy.deepcopy(shared)
                (result,) = advance(step, shared, [draw], 20)
                np.testing.assert_equal(shared, before)
                np.testing.assert_equal(result, wanted)
                assert result is not shared
                for name, value in result.items():
                    shared[name][...] = value

    def test_keeps_order_dtypes_and_shapes(self, trio):
        for step in trio:
            point = start(step)
            result, _ = step.step(point)
            layouts = [[(k, v.dtype, v.shape) for k, v in p.items()] for p in (point, result)]
            assert layouts[0] == layouts[1]

    def test_returns_exactly_the_declared_stats(self, trio):
        for step in trio:
            _, (found,) = step.step(start(step))
            assert found.keys() == step.stats_dtypes_shapes.keys()
            assert found.pop("warning") is None
            assert all(key.startswith(step.name) and type(found[key]) is int for key in found)

    def test_learns_nothing_after_warm_up(self, steps):
        for step in vars(steps).values():
            point = advance(step, start(step), range(60), 50)[-1]
            before = step.sampling_state._run
            advance(step, point, range(400), None)
            after = step.sampling_state._run
            assert after != before
            after.chain, after.audit = before.chain, before.audit
            assert after == before

    def test_setting_tune_is_the_same_as_stop_tuning(self, trio):
        for step in trio:
            expected = advance(step, start(step), range(80), 50)[50:]
            point = advance(step, start(step), range(50), None)[-1]
            step.tune = False
            np.testing.assert_equal(advance(step, point, range(30), None), expected)

    def test_warm_up_can_be_taken_up_again(self, steps):
        for step in vars(steps).values():
            point = start(step)
            for length in (0, 39, 1, 3, 70, 1):
                step.tune = True
                points = advance(step, point, range(length + 20), length)
                point = points[-1]
                assert len({p[step.vars[0].name].tobytes() for p in points[-20:]}) > 1

    def test_the_end_of_warm_up_leaves_the_chain_at_pymcs_point(self):
        with pm.Model():
            x = pm.Normal("x", 0, 3, shape=300, initval=np.full(300, 0.5))
            n = pm.DiscreteUniform("n", -15, 15, shape=300, initval=np.ones(300, int))
            pm.Potential("band", pt.switch((x < n) & (n < x + 3), 0.0, -np.inf))
            draws = sample([WalkerDiscrete(), LatentSlice()], 6, 30, chains=6).posterior
        gaps = draws.n.values - draws.x.values
        assert ((gaps > 0) & (gaps < 3)).all()


class TestState:
    @pytest.mark.parametrize("pause", [0, 1, 18, 60, 70])
    def test_a_chain_continues_exactly_from_its_state(self, trio, pause):
        for step in (*trio, CompoundStep(trio)):
            first = start(step)
            point = [first, *advance(step, first, range(pause), 60)][-1]
            state = step.sampling_state
            expected = advance(step, point, range(pause, 90), 60)
            assert not equal_dataclass_values(step.sampling_state, state)

            advance(step, start(step, seed=9), range(5), 3)
            step.sampling_state = pickle.loads(pickle.dumps(state))
            assert equal_dataclass_values(step.sampling_state, state)
            np.testing.assert_equal(advance(step, point, range(pause, 90), 60), expected)

    def test_a_pickled_step_continues_exactly(self, steps):
        point = advance(steps.m, start(steps.m), range(40), None)[-1]
        twin = cloudpickle.loads(cloudpickle.dumps(steps.m))
        runs = [advance(step, point, range(20), 0) for step in (steps.m, twin)]
        np.testing.assert_equal(*runs)

    def test_another_variables_state_is_refused(self, steps):
        with pytest.raises(ValueError, match="var_names"):
            steps.m.sampling_state = steps.f.sampling_state


@pytest.mark.parametrize("style", [True, "combined+stats"])
def test_progress_bar_shows_the_work(model, steps, style, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    if PYMC_5:  # which binds the stream when it is imported
        monkeypatch.setattr("pymc.progress_bar.rich_progress.stderr", sys.stderr)
    idata = sample([*vars(steps).values()], 20, 20, chains=1, model=model, progressbar=style)
    shown = "".join(capsys.readouterr())
    last = sum(int(idata.sample_stats[kind.stat_names[0]][0, -1]) for kind in KINDS)
    assert re.search(r"Progress +Draws? +Evals +Speed +Elapsed +Remain", shown)
    assert re.search(rf" {last} +[\d.]+ \S+ +\d:\d\d:\d\d ", shown)


def test_importing_changes_no_defaults():
    script = """
import numpy, numba, pymc, pytensor, os
def settings():
    methods = list(pymc.step_methods.STEP_METHODS)
    return methods, str(pytensor.config), numpy.geterr(), dict(os.environ)
before = settings()
import pymc_latentslice
assert settings() == before
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("options", [UNCOMPILED, {"mode": "CVM"}], ids=["python", "c"])
def test_other_backends_make_the_same_draws(model, published, options):
    with model:
        step = [
            LatentSlice([model.m], rate=0.5, compile_kwargs=options),
            WalkerDiscrete(k=3, compile_kwargs=options),
            EllipticalLatentSlice([model.f], rate=0.5, compile_kwargs=options),
        ]
        other, usual = (sample(s, 30, 0).posterior for s in (step, [*vars(published).values()]))
    for name in "nmf":
        np.testing.assert_allclose(other[name], usual[name], atol=1e-9)
    assert all(" no " in part.describe() for part in step)


class TestWorkflow:
    def test_summary_and_trace_plot(self, idata):
        from matplotlib import pyplot

        summary = az.summary(idata, round_to=6)
        assert set(summary.index) == {"n", "m", "f[north]", "f[south]"}
        assert float(summary["mean"]["m"]) == pytest.approx(
            idata.posterior.m.values.mean(), rel=1e-3
        )
        az.plot_trace(idata)
        assert len(pyplot.gcf().axes) >= 3
        pyplot.close("all")

    @pytest.mark.filterwarnings("ignore:Estimated shape parameter")
    def test_log_likelihood_loo_and_predictions(self, model, idata):
        result, posterior = idata.copy(), idata.posterior
        with model:
            pm.compute_log_likelihood(result, progressbar=False)
            predicted = pm.sample_posterior_predictive(result, random_seed=1, progressbar=False)
        mean = posterior.f.values + posterior.n.values[..., None] / 2
        np.testing.assert_allclose(result.log_likelihood.y, stats.norm.logpdf(OBSERVED, mean))
        assert az.loo(result, pointwise=True).pareto_k.shape == (2,)
        assert_moments(predicted.posterior_predictive.y.values - mean, 0, 1)

    def test_netcdf_round_trip(self, idata, tmp_path):
        idata.to_netcdf(tmp_path / "trace.nc")
        assert_same_run(idata, az.from_netcdf(tmp_path / "trace.nc"))

    @pytest.mark.skipif(PYMC_5, reason="PyMC 5's ZarrTrace needs zarr 2")
    @pytest.mark.parametrize("cores", [1, 2])
    def test_zarr_trace(self, model, steps, idata, tmp_path, cores):
        zarr = pytest.importorskip("zarr")
        from pymc.backends.zarr import ZarrTrace

        trace = ZarrTrace(zarr.storage.LocalStore(tmp_path), draws_per_chunk=250)
        stored = sample([*vars(steps).values()], 400, 100, model=model, trace=trace, cores=cores)
        np.testing.assert_array_equal(stored.posterior.f, idata.posterior.f)
        drawn = [plot_evaluations(run).axes[0].lines[0].get_ydata() for run in (stored, idata)]
        np.testing.assert_array_equal(drawn[0], drawn[1][100:])
