"""The one place where the nets reach inside a step."""

import itertools
from unittest import mock

import numpy as np

from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation import backend
from pymc_latentslice.density.marginal.joint import Joint
from tests.nets.arrangements import IN_PYTHON


def sparing_the_compiler():
    """What no tape can run is left to Python."""
    return mock.patch.object(backend, "get_mode", return_value=IN_PYTHON)


def insides(step, point):
    """Each density of a step, once it has followed any change of data as a new chain would."""
    if step._density.outdated(point):
        step._density = step._compile(step._graph_at(point))
    if not isinstance(joint := step._density, Joint):
        return [Inside(step)]
    reals, integers = (
        half and Inside(step, half) for half in (joint.unwindowed.reals, joint.integers)
    )
    if joint.unwindowed.summed.any():
        sites = joint.integers.factors.sites[joint.unwindowed.summed]
        reals.summed = [
            (slice(site.start, site.start + site.length), _values(site)) for site in sites
        ]
        reals.integers, reals.apart = integers, not joint.unwindowed.neighbours.any()
    return [inside for inside in (reals, integers) if inside]


def _values(site):
    return np.eye(site.length) if site.length > 1 else np.arange(site.least, site.most + 1)


class Inside:
    """What the kernels of `step` would see, at points given in PyMC's form.

    `summed` lists the sites of `integers` that this density sums over, each with its values.
    They are `apart` if no two share a table.
    """

    summed, integers, apart = (), None, False

    def __init__(self, step, density=None):
        self._density = density = density or step._density
        self._space, self._seen = density.open(), {}
        self.spans = {v.name: density.layout.slots[v].span for v in density.graph.moved}
        self.black_boxes, self.cost = density.black_box_ops, density.cost
        self.screened = bool(density.stages)
        self.evaluator = "numba" if density.total.compiled else "python"
        self.evaluator = "tape" if isinstance(density.total, Tape) else self.evaluator
        programs = density.total, density.entries, *density.stages
        self._routines = {p: p.routine(self._space.given) for p in programs if isinstance(p, Tape)}

    def total(self, point):
        """The log density. As in a kernel, it is evaluated only if every screen is finite."""
        self._load(point)
        for screen in self._density.stages:
            if not np.isfinite(value := self._run(screen)[0]):
                return value
        return self._run(self._density.total)[0]

    def entries(self, point):
        """The terms that score a colour, or None where the step itself would not trust them."""
        self._load(point)
        values = self._run(self._density.entries)
        return values if values[-1] else None

    def colours(self):
        """The colours of several sites. A site is a slice of the flat vector, and its terms."""
        sites, starts, terms = self._density.structure.colours
        return [
            [
                (
                    slice(site.start, site.start + site.length),
                    terms[site.first_term : site.last_term],
                )
                for site in sites[first:last]
            ]
            for first, last in itertools.pairwise(starts)
            if last - first > 1
        ]

    def clipped(self, point):
        """The point with each integer inside its support, which no kernel leaves."""
        return point | {
            name: np.asarray(np.clip(point[name], support.least, support.most), point[name].dtype)
            for name, support in self._density.supports.items()
        }

    def allows(self, point):
        return all(np.array_equal(point[name], v) for name, v in self.clipped(point).items())

    def mixed(self, point, other, spans):
        """`point`, with these slices of the flat vector taken from `other`."""
        taken = np.zeros(self._space.x.size, bool)
        for span in spans:
            taken[span] = True
        return point | {
            name: np.where(taken[span].reshape(point[name].shape), other[name], point[name])
            for name, span in self.spans.items()
        }

    def states(self, point, sites):
        """`point` with each combination of values of these summed sites."""
        spans, options = zip(*sites, strict=True)
        flat = np.zeros(self.integers._space.x.size, int)
        for values in itertools.product(*options):
            for span, value in zip(spans, values, strict=True):
                flat[span] = value
            other = {
                name: flat[span].reshape(point[name].shape).astype(point[name].dtype)
                for name, span in self.integers.spans.items()
            }
            yield self.integers.mixed(point, other, spans)

    def _run(self, program):
        if routine := self._routines.get(program):  # as a kernel calls it, with what it remembers
            return np.array(routine.function((self._space.x, *routine[1:]))[0])
        return np.array(program(self._space.x, self._space.given))

    def _load(self, point):
        changed, first = [], not self._seen
        point = point | {name: point[angle] for angle, name in self._density.graph.centres.items()}
        for leaf, view in self._space.views.items():
            if not np.array_equal(self._seen.get(leaf), point[leaf.name]):
                view[...] = self._seen[leaf] = np.array(point[leaf.name])
                changed.append(leaf)
        if first or any(leaf.name not in self.spans for leaf in changed):
            self._space.refresh(changed)
