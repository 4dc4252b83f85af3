"""A quick version of each example agrees with its exact or independent answer."""

import abundance
import capture_recapture
import correlated_normal
import dirichlet_process
import dirichlet_untruncated
import funnel
import gp_regression
import normal_50
import numpy as np
import ode_black_box
import pytest
import quickstart
import spike_and_slab
import state_space
import two_modes
import unknown_components
from scipy import special, stats
from statsmodels.datasets import nile

from pymc_latentslice import LatentSlice, WalkerDiscrete
from tests.support import assert_mean, sample


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(example, **sizes):
    comparison = example.main(**sizes)
    with open(f"{example.__name__}.png", "rb") as figure:
        assert figure.read(4) == b"\x89PNG"
    assert all(name in str(comparison) for name in [*comparison.answers, *comparison.samplers])
    return comparison


def assert_agrees(comparison, *samplers):
    """Each of `samplers`, by default all, finds every answer within Monte Carlo error."""
    values, errors = np.array(list(comparison.answers.values())).T
    for sampler in samplers or comparison.samplers:
        draws = np.stack([comparison.samplers[sampler][name] for name in comparison.answers], -1)
        assert_mean(draws, values, reference_error=errors)


def test_quickstart_matches_the_levels_integrated_out():
    with quickstart.nile_model():
        posterior = sample([WalkerDiscrete(), LatentSlice()]).posterior

    flow, sigma = nile.load().data["volume"].to_numpy() - 1000, np.linspace(80, 220, 141)
    logp = np.zeros((99, 1)) + stats.halfnorm.logpdf(sigma, scale=300)
    for row, cut in zip(logp, range(1, 100), strict=True):
        for part in np.split(flow, [cut]):
            row += stats.norm.logpdf(part.mean(), 0, np.sqrt(500**2 + sigma**2 / len(part)))
            row -= (len(part) - 1) * np.log(sigma) + np.log(len(part)) / 2
            row -= len(part) * part.var() / sigma**2 / 2
    joint, years = special.softmax(logp), np.arange(1872, 1971)

    assert_mean(posterior["change"], joint.sum(1) @ years)
    assert_mean(posterior["change"] == 1899, joint[years == 1899].sum())
    assert_mean(posterior["sigma"], joint.sum(0) @ sigma)


def test_two_modes():
    assert_agrees(run(two_modes, draws=1000))


def test_correlated_normal():
    assert_agrees(run(correlated_normal, draws=1000))


def test_normal_50():
    assert_agrees(run(normal_50))


def test_funnel():
    # pm.Slice gets too few draws to be judged, and is not ours to test.
    assert_agrees(run(funnel, draws=1000, slice_draws=50), "published", "tuned")


def test_dirichlet_process():
    assert_agrees(run(dirichlet_process, n=30, draws=2000))


def test_dirichlet_process_refuses_a_capacity_that_was_reached():
    labels = np.array([[[0, dirichlet_process.CAPACITY - 1]]])
    with pytest.raises(RuntimeError, match="raise CAPACITY"):
        dirichlet_process.check_capacity(labels)


def test_dirichlet_untruncated():
    assert_agrees(run(dirichlet_untruncated, n=20, sweeps=600))


def test_unknown_components():
    comparison = run(unknown_components, draws=2500)
    assert_agrees(comparison, "published", "splits, with Jacobian")
    printed = comparison.samplers["splits, as printed"]["M"]
    assert np.quantile(printed, 0.25) > comparison.samplers["published"]["M"].max()


def test_gp_regression():
    assert_agrees(run(gp_regression, draws=400, tuned_draws=2000))


def test_state_space():
    assert_agrees(run(state_space, n=100, draws=500), "tuned")


def test_spike_and_slab():
    assert_agrees(run(spike_and_slab, p=10, draws=500, burn=2000))


def test_ode_black_box():
    assert_agrees(run(ode_black_box, draws=500))


def test_abundance():
    assert_agrees(run(abundance, sites=40, draws=1500))


def test_dask_chains_are_right_and_independent():
    dask_chains = pytest.importorskip("dask_chains")
    comparison = run(dask_chains, draws=1000, workers=1)
    assert_agrees(comparison)

    p = comparison.samplers["tuned"]["p"]
    assert p.shape == (4, 1000)
    steps = np.diff(p)  # shared random numbers would correlate these, and they are nearly white
    first, second = np.triu_indices(4, 1)
    assert_mean((steps[first] * steps[second]).T[None], 0.0)


def test_capture_recapture():
    assert_agrees(run(capture_recapture, draws=1000))
