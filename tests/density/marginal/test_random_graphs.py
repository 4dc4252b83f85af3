"""On random graphs, enumeration never contradicts the sum or the redraw."""

from collections import Counter

import pytest

from pymc_latentslice.density.marginal.cells import Cells
from pymc_latentslice.density.marginal.elimination import LinkedSites
from tests.density.factors.analysis import Unsound
from tests.density.marginal.brute_force import check_sums

SEEDS = range(120)
pytestmark = pytest.mark.filterwarnings("ignore")


def test_random_graphs():
    counts = Counter()
    for seed in SEEDS:
        try:
            counts += check_sums(seed)
        except Unsound as error:
            pytest.fail(f"seed {seed}: {error}")
    assert counts["summed"] > len(SEEDS) / 4, "the rest have an obstacle, such as an opaque op"
    assert len(counts) == 6, "every kind of sum occurs"


def assert_caught():
    with pytest.raises(Unsound):
        for seed in SEEDS:
            check_sums(seed)


def test_summing_across_the_edge_of_a_core_is_caught(monkeypatch):
    monkeypatch.setattr(Cells, "_kept_to_their_sides", lambda self, tables, values: values)
    assert_caught()


def test_a_message_that_reaches_the_wrong_cells_is_caught(monkeypatch):
    entries_of = LinkedSites._map

    def transposed(self, shape, axes):
        return entries_of(self, shape, axes[::-1])

    monkeypatch.setattr(LinkedSites, "_map", transposed)
    assert_caught()
