"""One chain's view of a density: the flat arrays, and their exchange with PyMC's points."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pymc_latentslice.compiled.density import Density
from pymc_latentslice.kernels.colours import SITE
from pymc_latentslice.kernels.target import (
    CURRENT,
    INFINITIES,
    NANS,
    WIDE_NANS,
    compiled_target,
    log_densities,
    new_records,
)
from pymc_latentslice.structure.colouring import one_at_a_time

Point = Mapping[str, np.ndarray]


class Snapshot(NamedTuple):
    """What a `Conditional` has come to hold, apart from the data."""

    values: dict[str, np.ndarray]  # unrounded, even for float32 variables
    seen: dict[str, bytes]
    evaluated: bool
    tally: np.ndarray
    free: np.ndarray  # the first elements of the sites that have proved free to move
    coloured: bool


class Conditional:
    """The density of the moved variables, given the data and the latest value of all others."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        graph, self._workspace = density.graph, density.open()
        space = self._workspace
        self.x, self.given = space.x, space.given
        self.tally, self.levels, self.witness = records = new_records(density.size)
        routines = space.total, space.terms, space.screen, space.screened
        self.target = compiled_target(*routines, rng, *records)
        colours = density.structure.colours
        self.colours = colours._replace(sites=np.array(colours.sites, SITE).view(np.recarray))

        self._unknowns, self._moved = [], []
        for leaf, view in space.views.items():
            self._unknowns.append((leaf.name, view, leaf))
            if leaf in graph.moved:
                self._moved.append((leaf.name, view, np.dtype(leaf.dtype)))
        self._seen = {name: b"" for name, _, _ in self._unknowns}
        cells = [shared.container.storage for shared in graph.data.values()]
        self._data = [(cell, cell[0]) for cell in cells]
        self.shifts = len(self._unknowns) > len(self._moved)  # whether other steps change it

    def data_changed(self) -> bool:
        return bool(self._data) and any(cell[0] is not value for cell, value in self._data)

    def load(self, point: Point) -> None:
        """Copy in whatever differs from the last point seen."""
        seen, changed = self._seen, []
        for name, view, leaf in self._unknowns:
            value = np.asarray(point[name])
            if (raw := value.tobytes()) != seen[name]:
                view[...], seen[name] = value, raw
                changed.append(leaf)
        if changed:
            self.levels[CURRENT] = np.nan
            self._workspace.refresh(changed)

    def store(self, point: Point) -> dict[str, np.ndarray]:
        """A new point with the moved variables taken from `x`."""
        result = dict(point)
        for name, view, dtype in self._moved:
            result[name] = value = view.astype(dtype)
            self._seen[name] = value.tobytes()
        return result

    def snapshot(self) -> Snapshot:
        sites, starts, _ = self.colours
        return Snapshot(
            values={name: view.copy() for name, view, _ in self._unknowns},
            seen=dict(self._seen),
            evaluated=not np.isnan(self.levels[CURRENT]),
            tally=self.tally.copy(),
            free=sites.start[sites.free],
            coloured=len(starts) <= len(sites),
        )

    def restore(self, snapshot: Snapshot) -> bool:
        """Continue from `snapshot`, and return whether it is possible with the present data."""
        if not snapshot.coloured and len(self.colours.starts) <= len(self.colours.sites):
            self.uncolour()
        self.colours.sites.free = np.isin(self.colours.sites.start, snapshot.free)
        self.load(snapshot.values)
        self._seen, self.tally[:] = dict(snapshot.seen), snapshot.tally
        possible = self.log_density() > -np.inf
        if not snapshot.evaluated:  # warm-up counts evaluations, so none may be saved
            self.levels[CURRENT] = np.nan
        return possible

    def uncolour(self) -> None:
        """Move one site at a time from now on, starting again from the next point loaded."""
        self.colours = one_at_a_time(self.colours.sites).colours
        self._seen = dict.fromkeys(self._seen, b"")

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Count NaN and +inf as a wide move does: probes go where sound densities overflow."""
        before, witness = self.tally[[NANS, INFINITIES]], self.witness.copy()
        yield
        self.tally[WIDE_NANS] += (self.tally[[NANS, INFINITIES]] - before).sum()
        self.tally[[NANS, INFINITIES]], self.witness[:] = before, witness

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return log_densities(self.target, np.ascontiguousarray(points))

    def log_density(self) -> float:
        """Evaluate afresh at `x`. NaN and +inf come out as -inf."""
        logp = self.levels[CURRENT] = self.log_densities(self.x[None])[0]
        return logp

    def spans(self) -> dict[str, slice]:
        """Where each moved variable lies in `x`."""
        return {v.name: self.density.layout.slots[v].span for v in self.density.graph.moved}
