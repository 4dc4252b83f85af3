"""Chains on a Dask cluster of this machine's own processes."""

import contextlib
import os
import time

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py

from pymc_latentslice import LatentSlice, WalkerDiscrete, register, sample_on, unregister
from tests.support import assert_moments, sample

distributed = pytest.importorskip("distributed")
RUN = {"draws": 120, "tune": 60, "chains": 3, "random_seed": 1}


@contextlib.contextmanager
def cluster(workers, threads=1):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=threads, **loopback) as own,
        distributed.Client(own) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        n = pm.Poisson("n", pm.Data("rate", [20.0, 30.0], dims="site"), dims="site")
        p = pm.Beta("p", 2, 2)
        pm.Deterministic("expected", n * p, dims="site")
        pm.Binomial("seen", n, p, observed=[8, 14], dims="site")
    return model


def groups(idata):
    if hasattr(idata, "children"):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return dict(idata.items())


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert groups(found).keys() == groups(expected).keys()
    for name, group in groups(expected).items():
        assert groups(found)[name].equals(group), name
        assert groups(found)[name].attrs.keys() == group.attrs.keys()


def test_the_result_is_that_of_pm_sample_whatever_the_workers(client, model):
    with model:
        options = RUN | {
            "step": [WalkerDiscrete(), LatentSlice()],
            "discard_tuned_samples": False,
            "initvals": [{"p": 0.2}, {model["p"]: 0.8}, None],
        }
        expected = pm.sample(cores=1, quiet=True, **options)
        assert {"observed_data", "constant_data", "warmup_posterior"} <= groups(expected).keys()
        assert_same(sample_on(client, **options), expected)
        with cluster(1, threads=2) as single:
            assert_same(sample_on(single, **options), expected)


def test_a_chain_whose_worker_dies_is_run_again(client, tmp_path):
    fuse, home, calls = tmp_path / "fuse", os.getpid(), [0]

    @wrap_py([pt.dscalar], [pt.dscalar])
    def double(x):
        calls[0] += os.getpid() != home
        if calls[0] == 500:
            with contextlib.suppress(FileNotFoundError):
                fuse.unlink()
                os._exit(1)
        return 2 * x

    with pm.Model():
        pm.Normal("y", double(pm.Normal("x")), observed=3.0)
        step = LatentSlice()
        expected = sample(step, 500, 200)
        fuse.touch()
        found = sample_on(client, 500, tune=200, chains=2, step=step, random_seed=1)
    assert not fuse.exists()
    assert_same(found, expected)
    assert_moments(found.posterior.x, 1.2, 0.2**0.5)


def test_warnings_and_convergence_checks_reach_the_caller(client, caplog):
    with pm.Model():
        x = pm.Normal("x", 0, 0.1)
        pm.Potential("apart", pt.sqrt(x**2 - 1))
        starts = [{"x": -2.0}, {"x": 2.0}, {"x": 2.0}]
        idata = sample_on(client, step=LatentSlice(rate=20), initvals=starts, **RUN)
    assert "was NaN" in caplog.text
    assert "effective sample size per chain is smaller" in caplog.text
    assert "warning" not in idata.sample_stats


def test_warm_up_alone_with_another_generator_and_no_number_of_chains(client):
    with pm.Model():
        pm.Normal("x")
        seed = np.random.Generator(np.random.Philox(1))
        options = {"tune": 10, "step": LatentSlice(rate=1), "discard_tuned_samples": False}
        expected = pm.sample(0, chains=4, cores=1, quiet=True, random_seed=seed, **options)
        assert_same(sample_on(client, 0, chains=None, random_seed=seed, **options), expected)


def test_data_travel_once_and_chains_are_spread(client, monkeypatch):
    submitted, submit = [], client.submit

    def spy(*arguments, **options):
        submitted.append((len(cloudpickle.dumps(arguments)), submit(*arguments, **options)))
        return submitted[-1][1]

    def look(tasks):
        places.extend(client.who_has(distributed.wait(tasks).done).values())
        returned.extend(len(cloudpickle.dumps(part)) for part in gather(tasks))
        return gather(tasks)

    places, returned, gather = [], [], client.gather
    monkeypatch.setattr(client, "submit", spy)
    monkeypatch.setattr(client, "gather", look)
    y = np.random.default_rng(0).normal(size=20_000)
    with pm.Model():
        pm.Normal("y", pm.Normal("x"), observed=y)
        idata = sample_on(client, 5, tune=0, chains=2, step=LatentSlice(rate=1), quiet=True)
    assert np.array_equal(idata.observed_data.y, y)
    assert sum(size > y.nbytes for size, _ in submitted) == 1
    assert sum(size > y.nbytes for size in returned) == 1
    assert len({tuple(place) for place in places}) == 2


@pytest.mark.parametrize("ending", [RuntimeError, KeyboardInterrupt])
def test_chains_end_with_the_call(client, tmp_path, monkeypatch, ending):
    """Left alone, a chain would take many minutes, and keep the workers from the last tasks."""
    home, fuse, begun = os.getpid(), tmp_path / "fuse", tmp_path / "begun"
    begun.mkdir()

    @wrap_py([pt.dscalar], [pt.dscalar])
    def slow(x):
        if os.getpid() != home:
            (begun / str(os.getpid())).touch()
            time.sleep(0.01)
            with contextlib.suppress(FileNotFoundError):
                fuse.unlink()
                raise RuntimeError("the simulator failed")
        return x

    def end_once_both_run(tasks, gather=client.gather):
        for _ in range(6000):
            if len(list(begun.iterdir())) == 2:
                break
            time.sleep(0.05)
        if ending is KeyboardInterrupt:
            raise ending
        fuse.touch()
        return gather(tasks)

    with pm.Model(), monkeypatch.context() as patch, pytest.raises(ending):
        pm.Normal("y", slow(pm.Normal("x")), observed=1.0)
        patch.setattr(client, "gather", end_once_both_run)
        sample_on(client, 50_000, chains=3, step=LatentSlice(rate=1), random_seed=1)
    assert len(list(begun.iterdir())) == 2
    last = [client.submit(os.getpid, workers=[w], pure=False) for w in client.nthreads()]
    distributed.wait(last, timeout=120)


def test_registration_reaches_the_workers(client):
    with pm.Model() as model:
        pm.Poisson("n", pm.Truncated("m", pm.Geometric.dist(0.3), upper=5))
    register()
    try:
        idata = sample_on(client, 5, tune=5, chains=1, model=model, var_names=["n"])
    finally:
        unregister()
    assert "walker_discrete_evaluations" in idata.sample_stats
    assert list(idata.posterior.data_vars) == ["n"]


def test_an_error_in_a_chain_comes_out_as_itself(client):
    with pm.Model(), pytest.raises(pm.exceptions.SamplingError):
        pm.Potential("pole", pt.switch(pm.Normal("x") > 9, 0, np.inf))
        sample_on(client, step=LatentSlice(), **RUN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"return_inferencedata": False}, "cannot take return_inferencedata"),
        ({"callback": print}, "cannot take callback"),
        ({"chains": 0}, "chains must be"),
        ({"initvals": [None]}, "1 entries, for 4 chains"),
    ],
)
def test_bad_arguments(client, model, options, message):
    with pytest.raises(ValueError, match=message):
        sample_on(client, model=model, **options)


def test_the_client_comes_first(model):
    with pytest.raises(TypeError, match="Dask client first"):
        sample_on(1000, model=model)


def test_the_records_of_warm_up_come_back_in_the_order_of_the_chains(client, model):
    with model:
        steps = [WalkerDiscrete(), LatentSlice()]
        sample_on(client, step=steps, **RUN)
        there = [step.describe_warmup() for step in steps]
        pm.sample(step=steps, cores=1, quiet=True, **RUN)
    assert there == [step.describe_warmup() for step in steps]
    assert all("chain 2: 60 draws" in text for text in there)
