"""The block sampler is the paper's, and always ends."""

import numpy as np
import pymc as pm
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_latentslice import LatentSlice
from pymc_latentslice.sampling.kernels.box import box_transition
from pymc_latentslice.sampling.kernels.line import line_transition
from pymc_latentslice.sampling.kernels.slices import MAX_SHRINKS
from pymc_latentslice.sampling.kernels.target import FAILURES, NANS, State, Target
from tests.support import assert_mean, sample

seeded = settings(derandomize=True, deadline=None, database=None)
# The fingerprints are printed to two decimals.
ROUNDING = 0.005


def test_fingerprints_of_example_1():
    with pm.Model():
        pm.NormalMixture("y", w=[0.5, 0.5], mu=[-10, 10], sigma=1)
        idata = sample(LatentSlice(rate=0.01), draws=40_000, tune=100)
    switched = np.diff(idata.posterior["y"].values > 0, axis=1)
    assert_mean(100 * switched, 11.07, reference_error=ROUNDING)
    assert_mean(idata.sample_stats["latent_slice_evaluations"], 6.60, reference_error=ROUNDING)


def test_fingerprint_of_example_3():
    with pm.Model():
        pm.Normal("y", shape=50)
        idata = sample(LatentSlice(rate=0.1), draws=20_000, tune=1000)
    assert_mean(idata.sample_stats["latent_slice_evaluations"], 11.70, reference_error=ROUNDING)
    assert (idata.sample_stats["latent_slice_transitions"] == 1).all()


def transitions(target, state, scale):
    yield lambda: box_transition(target, state, np.full(state.x.size, scale), 1 / scale)
    yield lambda: line_transition(target, state, np.ones(state.x.size), scale)


@seeded
@given(
    start=st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=4),
    log_scale=st.floats(-8, 8),
    outside=st.sampled_from([-np.inf, np.nan]),
    seed=st.integers(0, 1000),
)
def test_a_transition_ends_inside_the_support_with_the_right_density(
    start, log_scale, outside, seed
):
    x = np.array(start)

    def logp(y):
        return -np.abs(y - start).sum() if (np.abs(y - start) < 1).all() else outside

    target = Target.interpreted(logp, x.size, np.random.default_rng(seed))
    state = State.at(x)
    for transition in transitions(target, state, 10**log_scale):
        transition()
        assert state.logp[0] == logp(x) > -np.inf
    assert np.isnan(outside) or not target.tally[NANS]


@seeded
@given(start=st.sampled_from([0.0, 1.0, -1e300]), seed=st.integers(0, 20))
def test_on_a_point_mass_a_transition_stays_put_and_says_so(start, seed):
    x, calls = np.array([start]), []

    def logp(y):
        calls.append(y)
        return 0.0 if y[0] == start else -np.inf

    target = Target.interpreted(logp, 1, np.random.default_rng(seed))
    for transition in transitions(target, State.at(x), 1.0):
        transition()
    assert x[0] == start
    assert target.tally[FAILURES] == 2
    assert len(calls) <= 2 * MAX_SHRINKS + 1
