"""What `describe_warmup` tells the user, wherever the chains ran."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from tests.support import sample


@pytest.fixture(scope="module")
def two_modes():
    with pm.Model() as model:
        x = pm.NormalMixture("x", w=[0.3, 0.7], mu=[-8, 8], sigma=1, initval=8)
        pm.Normal("y", 0.1 * x * pm.Bernoulli("z", 0.5, shape=2), 5, observed=[0, 0])
        pm.DiracDelta("total", pm.Poisson("parts", 200, shape=3).sum(), observed=600)
        return model, CollapsedSlice()


def test_it_names_the_sums_the_modes_the_moves_and_the_searches(two_modes):
    model, step = two_modes
    sample(step, 60, 300, chains=1, model=model)
    text, (record,) = step.describe_warmup(), step._inbox.records
    for words in ("chain 0: 300 draws", "summed out: z", "modes: 2", "Markov basis", "slowest: "):
        assert words in text
    assert sorted(mode.weight for mode in record.blocks[0].modes) == pytest.approx(
        [0.3, 0.7], abs=0.1
    )
    for block in record.blocks:
        assert sum(move.work_share for move in block.moves) == pytest.approx(1)
    assert all(search.evaluations > 0 for block in record.blocks for search in block.searches)


def test_it_is_the_same_on_several_cores_and_is_of_the_latest_run():
    with pm.Model():
        pm.Poisson("n", pm.Gamma("rate", 5, 1))
        steps, texts = [WalkerDiscrete(), LatentSlice()], []
        assert "has not finished a warm-up" in steps[0].describe_warmup()
        sample(steps, 2, 30, chains=3)
        for cores in (2, 1):
            sample(steps, 2, 50, cores=cores)
            texts.append([step.describe_warmup() for step in steps])
    assert texts[0] == texts[1]
    assert all(text.count("50 draws of warm-up") == text.count("chain ") == 2 for text in texts[0])


def test_a_frozen_variable_is_in_the_record():
    with pm.Model():
        pm.DiracDelta("total", pm.Bernoulli("z", 0.5, shape=2, initval=[0, 1]).sum(), observed=1)
        sample(step := WalkerDiscrete(k=2), 60, 0, cores=2)
    assert step.describe_warmup().count("frozen: z") == 2


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("starts", [(1e6, -1e6, 1e6), (1e6, 1e6, 1e6)], ids=["apart", "together"])
def test_chains_that_disagree_about_the_modes_get_one_warning(starts, cores, logged):
    """Under a flat prior, no search reaches a mode that is millions of sds away."""
    with pm.Model():
        x = pm.Flat("x")
        pm.Potential("wells", pt.switch(abs(abs(x) - 1e6) < 9, -((abs(x) - 1e6) ** 2), -np.inf))
        initvals = [{"x": start} for start in starts]
        sample(LatentSlice(), 5, 150, chains=3, cores=cores, initvals=initvals)
    warnings = [message for message in logged() if "disagree about the modes of 'x'" in message]
    assert len(warnings) == len(set(starts)) - 1
