"""`tempered=True` gives the exact posterior, whatever else is in the model."""

import itertools
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.sampling.tempering import explorer, ladder
from tests.nets.arrangements import ARRANGEMENTS
from tests.nets.sampler import OPTIONS, check_case
from tests.support import assert_mean, assert_moments, sample


@pytest.fixture
def alone(monkeypatch):
    """Only the ladder can take a chain between modes."""
    monkeypatch.setattr("pymc_latentslice.sampling.approximation.mixture.MAX_SIZE", 0)
    monkeypatch.setattr(explorer, "_can_jump", lambda *_: False)


def flat_prior_and_a_wall():
    """A quarter of the mass is in a narrow mode. The wall cuts off half of the wide one."""
    x = pm.Flat("x", shape=3, initval=np.full(3, 4.5))
    modes = [pm.logp(pm.Normal.dist(at, sd), x).sum() for at, sd in ((-4, 0.4), (4, 0.6))]
    pm.Potential("modes", pt.logaddexp(modes[0], modes[1] + np.log(6)))
    pm.Potential("wall", pt.switch((x[0] < 0) | (x[0] > 4), 0, -np.inf))


def test_a_flat_prior_a_wall_and_potentials(alone):
    with pm.Model():
        flat_prior_and_a_wall()
        x = sample(step := LatentSlice(tempered=True), 1000, 150).posterior["x"].values
    is_narrow = x[..., 0] < 0
    assert_mean(is_narrow, 0.25)
    assert_moments(np.where(is_narrow, (x[..., 1] + 4) / 0.4, (x[..., 1] - 4) / 0.6), 0, 1)
    assert_mean(x[..., 0] > 4 + 0.6 * 2, 0.75 * 2 * stats.norm.sf(2))
    assert step.describe_warmup().count("round trips") == 2


def test_swaps_that_ignore_the_colder_density_are_caught(monkeypatch):
    class Indifferent:
        def __init__(self, chain):
            self.rng, self.x, self.wrap_angles = chain.rng, chain.x, chain.wrap_angles
            self.jump_to = lambda x, logp: chain.jump_to(x)
            self.log_density_at = self.current_log_density = lambda *x: 0.0

    def check():
        with pm.Model():
            pm.Normal("x", shape=4)
            assert_moments(sample(LatentSlice(tempered=True), 1000, 20, 1).posterior["x"], 0, 1)

    check()
    exchange = ladder.exchange
    monkeypatch.setattr(ladder, "exchange", lambda cold, hot: exchange(Indifferent(cold), hot))
    with pytest.raises(AssertionError, match=", not"):
        check()


def test_beside_a_step_that_changes_the_weights_of_the_modes(alone):
    """The rungs keep one value of y, so the chain's swap with them must correct for that."""
    with pm.Model():
        y = pm.Normal("y", 0.7, 1)
        centres = pt.stack([pt.full(2, -5.0), pt.full(2, 5.0)]) + 0.2 * y
        parts = [pm.MvNormal.dist(centre, 0.1 * np.eye(2)) for centre in (centres[0], centres[1])]
        x = pm.Mixture("x", pt.stack([pt.sigmoid(-y), pt.sigmoid(y)]), parts)
        steps = [LatentSlice([x], tempered=True), LatentSlice([y])]
        posterior = sample(steps, 1500, 150).posterior
    x, y, grid = posterior["x"].values[..., 0], posterior["y"].values, np.linspace(-6, 8, 500)
    weights = special.softmax(stats.norm.logpdf(grid, 0.7)) * special.expit(grid)
    assert_moments(y, 0.7, 1)
    assert_mean(np.stack([x > 0, (x > 0) * y], -1), [weights.sum(), weights @ grid])
    assert_moments(x - 5 * np.sign(x) - 0.2 * y, 0, 0.1**0.5)


def test_spins_that_all_pull_on_one_another():
    states = np.array([*itertools.product([0, 1], repeat=12)])
    exact = special.softmax(0.6 * (states.sum(1) - 6) ** 2 + 0.08 * states.sum(1))
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=12)
        pm.Potential("pull", 0.6 * (z.sum() - 6) ** 2 + 0.08 * z.sum())
        totals = sample(WalkerDiscrete(tempered=True), 1000, 150).posterior["z"].values.sum(-1)
    assert_mean(totals > 6, exact @ (states.sum(1) > 6))
    assert_mean(abs(totals - 6), exact @ abs(states.sum(1) - 6), sd=0.15)


def test_an_angle_beside_a_label_and_a_count():
    with pm.Model():
        z, angle = pm.Bernoulli("z", 0.3), pm.VonMises("angle", 3.0, 2.0)
        pm.Poisson("n", 30 + 10 * z + 5 * pt.cos(angle - 3))
        posterior = sample(CollapsedSlice(tempered=True), 600, 0).posterior
    pull = special.i1(2) / special.i0(2)
    found = [posterior["z"], np.cos(posterior["angle"] - 3), posterior["n"]]
    assert_mean(np.stack(found, -1), [0.3, pull, 33 + 5 * pull], 50)


@pytest.mark.parametrize(
    "case",
    [
        {"integers": "Categorical", "bonds": True, "walls": True, "size": 4, "transform": "log"},
        {"integers": "Poisson", "floatX": "float32", "data": "pm.Data", "extra": "hoisted data"},
    ],
)
@pytest.mark.parametrize("together", [True, False])
def test_with_the_features_of_the_sampler_net(case, together, monkeypatch):
    def tempered(model):
        if together:
            return CollapsedSlice(tempered=True)
        return [WalkerDiscrete(tempered=True), LatentSlice(tempered=True)]

    monkeypatch.setitem(ARRANGEMENTS, "tempered", tempered)
    plain = {name: options[0] for name, options in OPTIONS.items()}
    check_case(plain | case | {"steps": "tempered"}, seed=0, draws=600, tune=150)


def test_a_chain_with_a_ladder_continues_exactly_from_its_state():
    def advance(point, draws):
        points = []
        for draw in draws:
            if draw == 120:
                step.stop_tuning()
            points.append(point := step.step(point)[0])
        return points

    with pm.Model() as model:
        pm.Poisson("n", pm.Gamma("rate", 5, 1) + pm.Bernoulli("z", 0.5))
        step = CollapsedSlice(tempered=True, rng=1)
    point = advance(model.initial_point(), range(110))[-1]
    state = step.sampling_state
    expected = advance(point, range(110, 130))
    step.sampling_state = pickle.loads(pickle.dumps(state))
    np.testing.assert_equal(advance(point, range(110, 130)), expected)


def test_a_ladder_that_carries_nothing_says_so(monkeypatch, caplog):
    monkeypatch.setattr(ladder, "exchange", lambda one, other: (0.0, False))
    monkeypatch.setattr(ladder, "MOST_RUNGS", 4)
    with pm.Model():
        pm.Normal("x")
        sample(LatentSlice(tempered=True), 5, 10, chains=1)
    assert "carries next to nothing between the modes of 'x'" in caplog.text


def test_an_error_at_a_high_temperature_only_shortens_the_ladder(monkeypatch, caplog):
    def fragile(rung, is_tuning, draw=ladder.Rung.draw):
        if rung.power < 1e-3:
            raise OverflowError("too far")
        draw(rung, is_tuning)

    monkeypatch.setattr(ladder.Rung, "draw", fragile)
    with pm.Model():
        pm.Normal("x")
        assert_moments(sample(LatentSlice(tempered=True), 500, 10, chains=1).posterior["x"], 0, 1)
    assert "OverflowError('too far')" in caplog.text


@pytest.mark.parametrize(
    ("step", "options", "error", "words"),
    [
        (CollapsedSlice, {"tempered": 4}, TypeError, "True, False or None"),
        (LatentSlice, {"tempered": True, "rate": 0.1}, ValueError, "rate selects"),
        (WalkerDiscrete, {"tempered": True, "k": 3}, ValueError, "k selects"),
    ],
)
def test_bad_arguments(step, options, error, words):
    with pm.Model(), pytest.raises(error, match=words):
        pm.Poisson("n", pm.Exponential("rate", 1))
        step(**options)
