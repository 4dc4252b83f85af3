"""Detecting posterior mass in regions where rounding error dominates the log density.

Steps lower such a density by an *allowance* for its rounding error
(`density/rewrites/rounding.py`). That is harmless where the posterior has no mass, but cuts off any
mass that is there. Only the draws can tell the two cases apart, since a rejected proposal in such a
region leaves no trace in them. The allowance can rise so steeply, as a *wall*, that no draw lands
on its slope. So we also look ahead of the first few draws, and of any with a record allowance.
"""

import weakref
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_latentslice.density.evaluation.backend import INTERPRETED
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.rewrites.guards import screens
from pymc_latentslice.density.rewrites.rounding import RoundedTerm
from pymc_latentslice.sampling.chains.chain import Point

# A check costs two evaluations and a draw seldom takes fewer than five, so checking this rarely
# adds little.
DRAWS_PER_CHECK = 10
# A term's allowance is worth a warning if it differs by this much between two draws.
NOTICEABLE = 0.1
# A wall cuts off next to nothing if the log density has fallen this far below that of a draw.
FADED = 2.0
# Enough to double a stride a few times, and then find the foot of a wall to a thousandth of it.
PROBES = 16
# A wall may give no sign before its foot. If it cuts off much, one of so many lines will meet it.
FIRST_LOOKS = 20
_LOOKS = ""  # a key that is no term's name

_gauges: weakref.WeakKeyDictionary[Any, "_Gauge"] = weakref.WeakKeyDictionary()


def shaped_by_rounding(density: Any, point: Point, seen: dict[str, Any]) -> list[str]:
    """The terms whose allowance for rounding shapes the posterior at this draw, or just beyond it.

    `seen` is kept up to date. It has the smallest allowance so far for each term, and what the
    last look ahead left for the next. An allowance that never varies, as for very large counts,
    changes no posterior.
    """
    if not any(isinstance(term, RoundedTerm) for term in density.terms):
        return []
    if density not in _gauges:
        _gauges[density] = _Gauge(density.graph, density.terms, point)
    gauge = _gauges[density]
    allowances = gauge.allowances(point)
    pairs = list(zip(gauge.names, allowances.tolist(), strict=True))
    least = np.array([seen.setdefault(name, allowance) for name, allowance in pairs])
    seen.update((name, min(allowance, seen[name])) for name, allowance in pairs)
    shaped = ~(abs(allowances - least) < NOTICEABLE)
    looks, largest, earlier = seen.get(_LOOKS, (0, -np.inf, None))
    if not shaped.any() and (looks < FIRST_LOOKS or allowances.sum() > largest):
        reals = {v: np.array(point[v]) for v in gauge.reals}
        seen[_LOOKS] = looks + 1, max(largest, float(allowances.sum())), reals
        if earlier is not None:
            shaped = _walls_ahead(gauge, earlier, point, least)
    return [name for name, is_shaped in zip(gauge.names, shaped, strict=True) if is_shaped]


def _walls_ahead(gauge: "_Gauge", earlier: Point, point: Point, least: np.ndarray) -> np.ndarray:
    """Which terms lose their digits before the density fades, on the line on from two draws.

    The search doubles its stride until it has passed a wall, and then bisects. So it judges the
    density at the foot of the wall, where it can still be trusted.
    """
    walls = np.zeros(len(least), bool)
    floor = gauge.log_density(point) - FADED
    inside, outside = 0.0, np.inf
    for _ in range(PROBES):
        stride = min(2 * inside + 1, (inside + outside) / 2)
        probe = {**point, **{v: point[v] + stride * (point[v] - earlier[v]) for v in gauge.reals}}
        if not gauge.passes_screens(probe):
            outside, walls = stride, np.zeros_like(walls)
            continue
        excess = gauge.allowances(probe) - least
        if not (excess < NOTICEABLE).all():
            # The excess is NaN at an impossible point, and the edge of a support is no fault.
            outside, walls = stride, excess >= NOTICEABLE
        elif gauge.log_density(probe) > floor:
            inside = stride
        else:
            return np.zeros_like(walls)
    return walls


class _Gauge:
    """How far each term is rounded down at a point, and the density there."""

    def __init__(self, graph: ModelGraph, terms: list[Term], point: Point) -> None:
        rounded = [term for term in terms if isinstance(term, RoundedTerm)]
        self.names = [term.name for term in rounded]
        allowances = _sums([term.nearest - term.logp for term in rounded])
        # A point lacks the centres of angles, which only say which turn an angle is in.
        given = {*graph.data, *(v for name, v in graph.unknowns.items() if name in point)}
        terms = [term for term in terms if graph.facts.leaves(term.logp) <= given]
        stages = [*screens(graph, terms), terms]
        outputs = [allowances, *(_sums([term.logp for term in stage]) for stage in stages)]
        leaves = frozenset().union(*map(graph.facts.leaves, outputs))
        self.reals = [v.name for v in graph.moved if v in leaves and v.dtype.startswith("float")]
        self._layout = Layout(graph, {}, leaves, INTERPRETED)
        programs = [self._layout.compile(output, INTERPRETED) for output in outputs]
        self._allowances, *self._screens, self._terms = programs

    def allowances(self, point: Point) -> np.ndarray:
        return self._run(self._allowances, point)

    def log_density(self, point: Point) -> float:
        return float(self._run(self._terms, point).sum())

    def passes_screens(self, point: Point) -> bool:
        """As in a kernel, a user's own code is never called at an impossible point."""
        return all(np.isfinite(self._run(screen, point)).all() for screen in self._screens)

    def _run(self, program: Any, point: Point) -> np.ndarray:
        layout, data = self._layout, self._layout.graph.data
        arrays = [np.zeros(size) for size in layout.sizes]
        for leaf, slot in layout.slots.items():
            value = data[leaf].get_value(borrow=True) if leaf in data else point[leaf.name]
            slot.view(arrays)[...] = value
        with np.errstate(all="ignore"):
            return np.array(program(*arrays))


def _sums(logps: list[Variable]) -> Variable:
    return pt.stack([logp.astype("float64").sum() for logp in resolve_checks(logps, True)])
