"""The one place where the nets reach inside a step."""

import itertools

import numpy as np


class Inside:
    """What the kernels of `step` would see, at points given in PyMC's form."""

    def __init__(self, step):
        self._density = density = step._density
        self._space, self._seen = density.open(), {}
        self.spans = {v.name: density.layout.slots[v].span for v in density.graph.moved}
        self.black_boxes, self.cost = density.foreign_ops, density.cost
        self.bounds = {name: (s.least, s.most) for name, s in density.supports.items()}
        self._terms = density.structure.colours.terms

    def total(self, point):
        """The log density. As in a kernel, it is evaluated only if every screen is finite."""
        self._load(point)
        for screen in self._density.stages:
            if not np.isfinite(value := screen(self._space.x, self._space.given)[0]):
                return value
        return self._density.total(self._space.x, self._space.given)[0]

    @property
    def screened(self):
        return bool(self._density.stages)

    def colours(self):
        """The colours of several sites. A site is a slice of the flat vector, and its terms."""
        sites, starts, _ = self._density.structure.colours
        return [
            [
                (slice(s.start, s.start + s.length), self._terms[s.first_term : s.last_term])
                for s in sites[first:last]
            ]
            for first, last in itertools.pairwise(starts)
            if last - first > 1
        ]

    def entries(self, point):
        """The terms that score a colour, or None where the step itself would not trust them."""
        self._load(point)
        values = np.array(self._density.entries(self._space.x, self._space.given))
        return values if values[-1] else None

    def _load(self, point):
        changed = []
        for leaf, view in self._space.views.items():
            if not np.array_equal(self._seen.get(leaf), point[leaf.name]):
                view[...] = self._seen[leaf] = np.array(point[leaf.name])
                changed.append(leaf)
        if any(leaf.name not in self.spans for leaf in changed) or len(changed) == len(self._seen):
            self._space.refresh(changed)
