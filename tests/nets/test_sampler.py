"""Through `pm.sample`, each feature gives the exact posterior. The benchmark tries every pair."""

import pytest
from pymc.exceptions import SamplingError

from pymc_latentslice.density.graph import internals
from pymc_latentslice.sampling.moves import Independence, TransportEllipse
from pymc_latentslice.steps.base import Step
from tests.nets.sampler import OPTIONS, check_case, covering

CASES = covering(1)
PLAIN = {name: options[0] for name, options in OPTIONS.items()}


@pytest.mark.parametrize("seed", range(len(CASES)))
def test_exact_posterior(seed):
    check_case(CASES[seed], seed)


def test_every_option_is_tried():
    assert all({case[name] for case in CASES} == {*OPTIONS[name]} for name in OPTIONS)


def test_a_black_box_beside_many_effects():
    check_case(PLAIN | {"op": "on theta", "size": 60}, seed=0)


@pytest.mark.parametrize(
    "case",
    [
        {"integers": "Poisson", "size": 4, "transform": "logodds"},
        {"integers": "Categorical", "steps": "collapsed", "bonds": True, "size": 4},
        {"integers": "Binomial", "steps": "elliptical", "floatX": "float32", "transform": "log"},
        {"op": "on theta", "walls": True, "transform": "interval", "data": "pm.Data"},
    ],
)
def test_moves_between_modes(case, monkeypatch):
    used = set()
    for move in (Independence, TransportEllipse):
        monkeypatch.setattr(move, "bind", _noting(move.bind, used))
    check_case(PLAIN | {"extra": "two modes"} | case, seed=0)
    assert used == {Independence.name, TransportEllipse.name}


def _noting(bind, used):
    def noted(move, chain, geometry, gain):
        if not gain:
            used.add(move.name)
        return bind(move, chain, geometry, gain)

    return noted


def test_a_density_that_underflows_is_caught(monkeypatch):
    monkeypatch.setattr(internals, "stabilise", list)
    with pytest.raises(SamplingError, match="at the initial point"):
        check_case(PLAIN | {"extra": "gathered logits"}, seed=0)


def test_moving_behind_the_back_of_pymc_is_caught(monkeypatch):
    def stop_tuning(self):
        """End warm-up at once, given values that the other steps are about to change."""
        self._run.tuner.finish(self._run.chain)
        self.tune = self._run.tuning = False

    case = PLAIN | {"walls": True, "size": 60, "integers": "Binomial"}
    check_case(case, seed=0)
    monkeypatch.setattr(Step, "stop_tuning", stop_tuning)
    with pytest.raises(AssertionError, match=r"impossible draws|failures"):
        for seed in range(6):  # each chain has one such draw, which may mend itself unseen
            check_case(case, seed)
