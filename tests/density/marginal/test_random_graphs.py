"""On random graphs, enumeration never contradicts the sum or the redraw."""

from collections import Counter

import numpy as np
import pytest

from pymc_latentslice.density.marginal import density, elimination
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
    def no_sides(circuit, present, options, windowed):
        return np.full(options.sizes[windowed].sum(), circuit.zero)

    monkeypatch.setattr(density, "_sides", no_sides)
    assert_caught()


def test_a_message_that_reaches_the_wrong_cells_is_caught(monkeypatch):
    parts = elimination._parts

    def shifted(*arguments):
        cells, needed = parts(*arguments)
        return cells, np.roll(needed, 1)

    monkeypatch.setattr(elimination, "_parts", shifted)
    assert_caught()
