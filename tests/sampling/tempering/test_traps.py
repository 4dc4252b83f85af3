"""With no settings, every chain gives each mode its weight. `benchmarks/` runs more chains."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from benchmarks import traps
from benchmarks.black_boxes import banana2, counter
from pymc_latentslice import CollapsedSlice, LatentSlice
from tests.support import FALSE_ALARM, assert_mean, sample


def assert_every_chain_is_right(trap, posterior, least_ess):
    """By a binomial test at each chain's own ESS, since some events are very rare."""
    events = 1.0 * trap.events(posterior).swapaxes(1, 2)
    sizes = np.array([[float(az.ess(e[None], method="mean")) for e in chain] for chain in events])
    assert sizes.min() >= least_ess
    sizes = np.minimum(sizes, events.shape[2]).astype(int)
    counts, law = events.mean(2) * sizes, stats.binom(sizes, trap.chances)
    chances = np.minimum(law.cdf(np.ceil(counts)), law.sf(np.floor(counts) - 1))
    assert chances.min() > FALSE_ALARM / 2 / chances.size, f"{events.mean(2)}, not {trap.chances}"


@pytest.mark.parametrize(
    ("build", "chains"),
    [
        (traps.bent_line, 20),
        (traps.model_index, 20),
        (traps.spike_and_slab, 20),
        pytest.param(lambda: traps.spike_and_slab(200), 2, id="many spikes"),
        pytest.param(lambda: traps.model_index(150), 1, id="model index among many effects"),
        (traps.two_peaks, 3),
        (traps.count_with_two_bulks, 3),
        (traps.label_rate_counts, 1),
        (traps.nearest_cell, 10),
        (traps.slipped_decimal, 3),
        (traps.habitat, 1),
        (traps.favoured_order, 2),
        pytest.param(lambda: traps.two_peaks(200, 0.65), 1, id="overlapping peaks"),
        (traps.two_arrangements, 1),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_modes_get_their_weights(build, chains):
    with pm.Model():
        trap = build()
        posterior = sample(CollapsedSlice(), 1000, 300, chains).posterior
    assert_every_chain_is_right(trap, posterior, 50)


def test_no_chain_merges_two_blocks_of_a_network():
    with pm.Model():
        trap = traps.block_model()
        posterior = sample(CollapsedSlice(), 20, 150, chains=3).posterior
    assert trap.events(posterior).all()


def test_without_the_search_some_do():
    with pm.Model():
        trap = traps.block_model()
        posterior = sample(step := CollapsedSlice(tempered=False), 20, 150, chains=8).posterior
    assert not trap.events(posterior).all()
    assert "looking for traps" not in step.describe_warmup()


def test_relabellings_are_no_reason_to_temper():
    truth = np.arange(16) % 2
    ties = np.random.default_rng(0).binomial(1, np.where(truth[:, None] == truth, 0.9, 0.1))
    with pm.Model():
        z = pm.Bernoulli("z", pm.Beta("share", 1, 1), shape=16)
        pm.Bernoulli("ties", pm.Beta("chance", 1, 1, shape=3)[z[:, None] + z], observed=ties)
        sample(step := CollapsedSlice(), 2, 150, chains=4)
    assert all(record.tempering.searches for record in step._inbox.records)
    assert not any(record.tempering.rounds_per_draw for record in step._inbox.records)


def test_mirror_images_that_a_field_tells_apart_are_no_relabelling():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=40)
        pm.Potential("ring", 8.0 * pt.eq(z, pt.roll(z, 1)).sum() + 0.02 * z.sum())
        draws = sample(CollapsedSlice(), 1000, 200).posterior["z"]
    # Walls between domains are so rare that the two ground states have all but 1e-4 of the mass.
    assert_mean(draws[..., 0], 1 / (1 + np.exp(-0.8)), reference_error=1e-4)


@pytest.mark.parametrize("bystanders", [40, 140])
def test_no_chain_keeps_an_order_that_the_weights_rule_out(bystanders):
    y = np.repeat([-3.0, 3.0], [56, 24])
    with pm.Model():
        pm.NormalMixture("y", [0.3, 0.7], pm.Normal("mu", [-1, 1], 3.5), 0.5, observed=y)
        pm.Normal("bystanders", shape=bystanders)
        mu = sample(LatentSlice(), 10, 150, chains=4).posterior["mu"].values
    assert (mu[..., 0] > mu[..., 1]).all()  # the other order is 26 nats less likely


def test_a_penalty_is_no_trap():
    with pm.Model():
        x = pm.Normal("x", 0, 3, shape=130)  # too many for climbs
        pm.Potential("wall", pt.switch(x[0] > 0, -((x - 1) ** 2).sum(), -1e30))
        sample(step := CollapsedSlice(), 2, 110, chains=2)
    searches = [search for record in step._inbox.records for search in record.tempering.searches]
    assert [search.found for search in searches] == [False, False]


def test_a_black_box_with_one_peak_pays_nothing():
    calls = []
    for tempered in (None, False):
        with banana2():
            step, counter.calls = LatentSlice(tempered=tempered), 0
            sample(step, 20, 150, chains=1)
        calls.append(counter.calls)
    assert calls[0] == calls[1]
