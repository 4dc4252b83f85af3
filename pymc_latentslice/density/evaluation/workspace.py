"""The arrays in which one chain evaluates a density."""

from collections.abc import Collection

import numpy as np
from pytensor.graph import Variable

from pymc_latentslice.density.evaluation.backend import callback
from pymc_latentslice.density.evaluation.layout import GIVEN, Layout, X
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.jit.routine import VERSION, Routine


class Workspace:
    """To evaluate at new values, write the unknowns into `views` and then call `refresh`."""

    def __init__(
        self,
        layout: Layout,
        total: Program,
        entries: Program,
        stages: list[Program],
        x: np.ndarray | None = None,
    ) -> None:
        self._arrays = [np.zeros(size) for size in layout.sizes]
        if x is not None:  # part of the state of a larger chain
            self._arrays[X] = x
        self.x, self.given = self._arrays[X], self._arrays[GIVEN]
        self.views: dict[Variable, np.ndarray] = {}
        for leaf in layout.leaves:
            view = layout.slots[leaf].view(self._arrays)
            if leaf in layout.graph.data:
                view[...] = layout.graph.data[leaf].get_value(borrow=True)
            else:
                self.views[leaf] = view
        self._hoisted, self._stale = layout.hoisted, True
        self.total = total.routine(self.given)
        self.terms = self.total if entries is total else entries.routine(self.given)
        self.screened = bool(stages)
        self.screen = sum_while_finite(stages, self.given) if stages else self.total

    def refresh(self, changed: Collection[Variable]) -> None:
        """Recompute what is stored, now that these unknowns have new values."""
        for hoisted in self._hoisted:
            if self._stale or not hoisted.sources.isdisjoint(changed):
                self.given[hoisted.span] = hoisted.program(self.x, self.given)
        self._stale = False
        self.given[VERSION] += 1


def sum_while_finite(stages: list[Program], given: np.ndarray) -> Routine:
    """The sum of some log densities, of which none runs unless those before it are finite."""

    def total(x: np.ndarray, given: np.ndarray) -> np.ndarray:
        logp = np.zeros(1)
        for stage in stages:
            if np.isfinite(logp[0]):
                logp = logp + stage(x, given)
        return logp

    return callback(total, given) if len(stages) > 1 else stages[0].routine(given)
