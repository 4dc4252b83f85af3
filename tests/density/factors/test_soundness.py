"""On random graphs, brute force never contradicts the dependence analysis."""

from collections import Counter

import numpy as np
import pytest

from pymc_latentslice.density.factors import additive, rules
from tests.density.factors.analysis import Unsound
from tests.density.factors.generator import Builder, check_graph

SEEDS = range(400)
pytestmark = pytest.mark.filterwarnings("ignore")


def test_random_graphs():
    counts = Counter()
    for seed in SEEDS:
        try:
            counts += check_graph(seed)
        except Unsound as error:
            pytest.fail(f"seed {seed}: {error}")
    assert counts["coloured graphs"] > len(SEEDS) / 2
    assert counts["sums"] > len(SEEDS)
    assert counts["impossible scores"] > counts["scores"] / 50
    families = {name for name in dir(Builder) if name.startswith(("move_", "end_"))}
    assert families <= counts.keys(), "every family of ops occurs in some coloured graph"


def assert_caught():
    with pytest.raises(Unsound):
        for seed in SEEDS:
            check_graph(seed)


@pytest.mark.parametrize(
    "broken",
    [
        rules._elementwise,
        rules._joined,
        rules._along_axes,
        rules._product,
        rules._gathered,
        rules._scattered,
    ],
    ids=lambda rule: rule.__name__.strip("_"),
)
def test_a_rule_that_reads_the_wrong_entries_is_caught(monkeypatch, broken):
    def shifted(*arguments):
        for link in broken(*arguments):
            yield link._replace(groups=np.roll(link.groups, 1))

    swapped = [(kinds, shifted if rule is broken else rule) for kinds, rule in rules.RULES]
    monkeypatch.setattr(rules, "RULES", swapped)
    assert_caught()


def test_a_split_that_drops_parameter_checks_is_caught(monkeypatch):
    monkeypatch.setattr(additive._Splitter, "_require", lambda *arguments, **options: None)
    assert_caught()


def test_a_split_that_drops_weights_is_caught(monkeypatch):
    def unweighted(self, operand, whole, weight, fatal):
        return additive._Summand(operand, None, fatal)

    monkeypatch.setattr(additive._Splitter, "_unbroadcast", unweighted)
    assert_caught()
