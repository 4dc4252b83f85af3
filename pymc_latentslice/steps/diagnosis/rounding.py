"""Noticing a posterior that lies where its density has lost its digits.

Steps round such a density down (`rewrites/rounding.py`). That is right where there is no mass, and
it cuts off whatever mass there is. Only the draws can tell which it was: a wide move that merely
looks there leaves no trace in them.
"""

import weakref
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_latentslice.density.evaluation.backend import INTERPRETED
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.rewrites.rounding import RoundedTerm
from pymc_latentslice.sampling.chains.conditional import Point

# A check costs two evaluations, and a draw seldom takes fewer than five.
DRAWS_PER_CHECK = 10
# A difference in the log density between two draws that is worth a warning.
NOTICEABLE = 0.1

_gauges: weakref.WeakKeyDictionary[Any, "_Gauge"] = weakref.WeakKeyDictionary()


def shaped_by_rounding(density: Any, point: Point, least: dict[str, float]) -> list[str]:
    """The terms that are rounded down much further at this draw than at another, or the reverse.

    `least` is the smallest allowance so far for each term, and is kept up to date. An allowance
    that never varies, as for very large counts, changes no posterior.
    """
    terms = [term for term in density.terms if isinstance(term, RoundedTerm)]
    if not terms:
        return []
    if density not in _gauges:
        _gauges[density] = _Gauge(density.graph, terms)
    found = []
    for term, allowance in zip(terms, _gauges[density](point).tolist(), strict=True):
        if not abs(allowance - least.setdefault(term.name, allowance)) < NOTICEABLE:
            found.append(term.name)
        least[term.name] = min(allowance, least[term.name])
    return found


class _Gauge:
    """How far each term is rounded down at a point."""

    def __init__(self, graph: ModelGraph, terms: list[RoundedTerm]) -> None:
        gaps = resolve_checks([term.nearest - term.logp for term in terms], True)
        allowances = pt.stack([gap.astype("float64").sum() for gap in gaps])
        self._layout = Layout(graph, {}, graph.facts.leaves(allowances), INTERPRETED)
        self._program = self._layout.compile(allowances, INTERPRETED)

    def __call__(self, point: Point) -> np.ndarray:
        layout, data = self._layout, self._layout.graph.data
        arrays = [np.zeros(size) for size in layout.sizes]
        for leaf, slot in layout.slots.items():
            value = data[leaf].get_value(borrow=True) if leaf in data else point[leaf.name]
            slot.view(arrays)[...] = value
        return self._program(*arrays)
