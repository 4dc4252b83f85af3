"""On random models the compiled density is PyMC's, and the check can tell when it is not."""

from collections import Counter

import numpy as np
import pytest

from pymc_latentslice import CollapsedSlice, WalkerDiscrete
from pymc_latentslice.density.circuit import circuit, sharing
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.evaluation.workspace import Workspace
from pymc_latentslice.density.factors import additive
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.marginal import cells
from pymc_latentslice.density.rewrites import guards
from tests.nets import random_models
from tests.nets.arrangements import OWNERS
from tests.nets.density import Mismatch, check_model

SEEDS = range(30)


def test_random_models():
    counts = Counter()
    for seed in SEEDS:
        try:
            counts += check_model(seed, numba=seed == SEEDS[-1])
        except Mismatch as error:
            pytest.fail(f"seed {seed}: {error}")
    assert all(counts[kind.__name__] > 3 for kind in OWNERS)
    assert all(counts[evaluator] for evaluator in ("tape", "python", "numba"))
    assert min(counts["total in the tails"], counts["terms in the tails"]) > 5 * len(SEEDS)
    assert counts["impossible total"] > 0


def assert_caught(error=Mismatch, **options):
    with pytest.raises(error):
        for seed in SEEDS[:15]:
            check_model(seed, **options)


@pytest.mark.parametrize("spelling", ["fixed background", "gathered sigmoid", "gathered logsumexp"])
def test_cutting_a_graph_before_it_is_stabilised_is_caught(monkeypatch, spelling):
    monkeypatch.setattr(internals, "stabilise", list)
    assert_caught(wanted=[spelling])


def test_storing_complex_numbers_as_reals_is_caught(monkeypatch):
    can_store = Layout.can_store
    monkeypatch.setattr(Layout, "can_store", lambda s, v: "complex" in v.dtype or can_store(s, v))
    assert_caught((Mismatch, TypeError), wanted=["seen Exponential", "modulus"])


def test_an_unguarded_index_in_a_loop_is_caught(monkeypatch):
    monkeypatch.setattr(guards._Guard, "_loop", lambda self, node: node.outputs)
    wanted = ["seen Normal", "table in a scan", "Poisson"]
    assert_caught(IndexError, wanted=wanted, owners={WalkerDiscrete: lambda v: "int" in v.dtype})


def test_a_stale_value_is_caught(monkeypatch):
    refresh = Workspace.refresh
    monkeypatch.setattr(
        Workspace, "refresh", lambda self, names: self._stale and refresh(self, names)
    )
    assert_caught()


def test_terms_that_lose_their_checks_are_caught(monkeypatch):
    monkeypatch.setattr(additive._Splitter, "_require", lambda *arguments, **options: None)
    assert_caught(wanted=["joint ceiling"])


def test_long_sums_are_right_and_tables_that_lose_what_they_share_are_caught(monkeypatch):
    monkeypatch.setattr(random_models, "LENGTHS", [30])
    options = {"wanted": ["seen Normal", "Categorical"], "owners": {CollapsedSlice: lambda v: True}}
    assert sum(check_model(seed, **options)["long sum"] for seed in SEEDS[:15]) > 5
    monkeypatch.setattr(cells, "with_sharing", lambda *tables: sharing._split(*tables)[0])
    assert_caught(**options)


def test_a_tape_that_trusts_wrong_bounds_is_caught(monkeypatch):
    read = circuit.Circuit.read

    def as_if_positive(self, stage, offset, shape, low, high):
        return read(self, stage, offset, shape, np.maximum(low, 0), high)

    monkeypatch.setattr(circuit.Circuit, "read", as_if_positive)
    assert_caught()
