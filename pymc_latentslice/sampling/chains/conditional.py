"""A chain on a model's density, and the exchange of its flat arrays with PyMC's points."""

from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.factors.colouring import one_at_a_time
from pymc_latentslice.density.graph.angles import may_be_periodic, within_turn
from pymc_latentslice.density.graph.distributions import transform_name
from pymc_latentslice.density.graph.typical import is_mixture
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.chains.chain import Kind, ModelChain, Point
from pymc_latentslice.sampling.kernels.target import Target, log_densities

LARGEST_CLASSES = 64  # whose sizes help to tell one partition from another
MOST_INVARIANTS = 2000  # of one kind, which bounds the memory that a large model needs


class Snapshot(NamedTuple):
    """The state of a `Conditional`, without the data."""

    values: dict[str, np.ndarray]  # unrounded, even for float32 variables
    evaluated: bool
    tally: np.ndarray
    free: np.ndarray
    coloured: bool


class _Unknown:
    """A variable's place in the flat arrays, and its value as PyMC last had it."""

    def __init__(self, leaf: Any, view: np.ndarray) -> None:
        self.leaf, self.name, self.view, self.dtype = leaf, leaf.name, view, np.dtype(leaf.dtype)
        # The same memory twice: bytes are compared at once, and with no temporary array.
        self.bytes = bytearray(view.size * self.dtype.itemsize)
        self.seen = np.ndarray(view.shape, self.dtype, self.bytes)


class Conditional(Block, ModelChain):
    """A chain of the moved variables, given the data and the latest value of all others."""

    density: Density

    def __init__(
        self,
        density: Density,
        rng: np.random.Generator,
        tally: np.ndarray | None = None,
        x: np.ndarray | None = None,
    ) -> None:
        graph, space = density.graph, density.open(x)
        self.density, self.workspace, self.given = density, space, space.given
        self._unknowns = [_Unknown(leaf, view) for leaf, view in space.views.items()]
        self._moved = [unknown for unknown in self._unknowns if unknown.leaf in graph.moved]
        self._watched, self._loaded = self._unknowns, False
        named = {unknown.name: unknown for unknown in self._unknowns}
        angles = [u.leaf for u in self._moved if graph.centres.get(u.name, "") in named]
        self._centres = [named[graph.centres[angle.name]] for angle in angles]
        if angles:
            self.angles = np.r_[tuple(density.layout.slots[angle].span for angle in angles)]
        cells = [shared.container.storage for shared in graph.data.values()]
        self._data = [(cell, cell[0]) for cell in cells]

        screen = space.screen if space.screened else None
        single = any(unknown.dtype == np.float32 for unknown in self._moved)
        super().__init__(
            Target.of(space.total, space.terms, screen, density.size, rng, tally),
            space.x,
            density.structure.colours,
            spans=density.spans,
            cost=density.cost,
            precision=float(np.finfo(np.float32 if single else np.float64).eps),
            is_within_gibbs=graph.any_from_others(space.views),
            kind=Kind.DISCRETE
            if density.supports.keys() & density.spans.keys()
            else Kind.CONTINUOUS,
        )
        if self.kind is Kind.CONTINUOUS and (gradient := density.gradient) is not None:
            self.gradient, self.gradient_cost = gradient.routine(self.given), gradient.cost
        self.are_integers = np.full(self.x.size, self.kind is Kind.DISCRETE)
        self.are_labels = np.zeros(self.x.size, bool)
        for name, span in self.spans.items():
            if support := density.supports.get(name):
                widths = (support.most - support.least).ravel()
                self.are_labels[span] = support.unordered | (widths <= 1)

    @property
    def has_black_box(self) -> bool:
        return bool(self.density.black_box_ops)

    @cached_property
    def _evaluator(self) -> tuple[np.ndarray, np.ndarray, Bound]:
        point, value = np.zeros((1, self.x.size)), np.zeros(1)
        return point, value, bind(log_densities, self.target, point, value)

    def log_density_at(self, x: np.ndarray) -> float:
        point, value, evaluate = self._evaluator
        point[0] = x
        evaluate()
        return float(value[0])

    def current_log_density(self) -> float:
        if np.isnan(self.logp[0]):
            self.logp[0] = self.log_density_at(self.x)
        return float(self.logp[0])

    def is_within_bounds(self, x: np.ndarray) -> bool:
        least, most = self.density.bounds if self.kind is Kind.DISCRETE else (-np.inf, np.inf)
        return bool(((least <= x) & (x <= most)).all())

    def jump_to(self, x: np.ndarray, logp: float = np.nan) -> None:
        self.x[:], self.logp[0] = x, logp

    def reload(self, point: Point, x: np.ndarray) -> None:
        self.forget()
        self.load(point)
        self.jump_to(self.wrap_angles(x))

    def unlabelled(self, x: np.ndarray) -> np.ndarray:
        """Sorted values, and for labels the sizes of their classes and which of them are equal."""
        if self.has_black_box and self.kind is Kind.CONTINUOUS:
            return x  # a black box's vector is, for all we know, a list of unlike parameters
        graph, parts = self.density.graph, [np.zeros(0)]
        for name, span in self.spans.items():
            values = x[span]
            if values.size > 1 and self.are_labels[span].all():
                sizes = np.sort(np.unique(values, return_counts=True)[1])[::-1]
                parts += [np.r_[sizes, np.zeros(values.size - sizes.size)][:LARGEST_CLASSES]]
                parts += [values == np.roll(values, lag) for lag in (1, 2, values.size // 3)]
                continue
            transform = transform_name(graph.model, graph.random_variable(name))
            if transform == "logodds":  # the chance of one of two classes, or of the other
                values = np.abs(values)
            elif transform == "simplex":
                rows = values.reshape(graph.unknowns[name].type.shape)
                values = np.append(values, -rows.sum(-1))  # the transform leaves out the last
            parts.append(np.sort(values))
        if self.kind is Kind.DISCRETE:  # a field may favour one of two mirror images
            parts.append(np.sort(self.density.entries(x, self.given)))
        return np.concatenate([part[:: 1 + part.size // MOST_INVARIANTS] for part in parts])

    def mixture_elements(self) -> np.ndarray:
        graph, is_mixed = self.density.graph, np.zeros(self.x.size, bool)
        reads = {term.name: graph.facts.leaves(term.logp) for term in self.density.terms}
        integers = {graph.unknowns[name] for name in self.density.supports}
        for name, span in self.spans.items():
            is_mixed[span] = is_mixture(graph, name) or bool(
                integers.intersection(reads.get(self.name_of(name), ()))
            )
        return np.flatnonzero(is_mixed)

    def redraw_summed(self) -> None:
        """Resample the marginalised integers, which sweeps skip. A joint chain overrides this."""

    def prior_draws(self, count: int) -> np.ndarray:
        return self.rows_of(self.density.graph.prior.draw(self.rng, count), count)

    def rows_of(self, values: dict[str, np.ndarray], count: int) -> np.ndarray:
        """Lay out draws of variables as rows like `x`, with NaN for a variable that has none."""
        rows = super().prior_draws(count)
        for name, draws in values.items():
            if (span := self.spans.get(name)) and draws.shape == rows[:, span].shape:
                rows[:, span] = draws
        return self.wrap_angles(rows)

    def centres(self) -> np.ndarray:
        return np.concatenate([super().centres(), *(c.view.ravel() for c in self._centres)])

    def recentre_angles(self, centres: np.ndarray) -> None:
        if not self._centres:
            return
        for centre in self._centres:
            own, centres = np.split(centres, [centre.view.size])
            centre.view[...] = centre.seen[...] = own.reshape(centre.view.shape)
        self.x[:] = self.wrap_angles(self.x)
        self.refresh([centre.leaf for centre in self._centres])

    def wrap_angles(self, points: np.ndarray) -> np.ndarray:
        if self._centres:
            points = points.copy()
            points[..., self.angles] = within_turn(points[..., self.angles], self.centres())
        return points

    def uniform_elements(self) -> np.ndarray:
        graph, uniform = self.density.graph, np.zeros(self.x.size, bool)
        for name, span in self.spans.items():
            uniform[span] = may_be_periodic(graph.model, graph.random_variable(name))
        return np.flatnonzero(uniform)

    def data_changed(self) -> bool:
        return bool(self._data) and any(cell[0] is not value for cell, value in self._data)

    def leave_to_kernels(self, names: Collection[str]) -> None:
        """Kernels will keep these other variables up to date, so `load` skips them."""
        self._watched = [u for u in self._unknowns if u in self._moved or u.name not in names]

    def forget(self) -> None:
        """Have the next `load` copy every variable."""
        self._loaded = False

    def load(self, point: Point) -> bool:
        """Copy in whatever differs from the last point seen, and return whether anything did."""
        changed = []
        for unknown in self._watched if self._loaded else self._unknowns:
            value = np.asarray(point[unknown.name], unknown.dtype, order="C")
            if unknown.bytes != value.data or not self._loaded:
                unknown.view[...] = unknown.seen[...] = value
                changed.append(unknown.leaf)
        if changed:
            self.refresh(changed)
        return bool(changed)

    def refresh(self, changed: list[Any]) -> None:
        """Update or invalidate the cached values that depend on the `changed` variables."""
        self.logp[0], self._loaded = np.nan, True
        self.workspace.refresh(changed)

    def store(self, point: Point) -> dict[str, np.ndarray]:
        """A new point with the moved variables taken from `x`, and the centres of its angles."""
        result = dict(point)
        for unknown in self._moved + self._centres:
            result[unknown.name] = unknown.seen[...] = unknown.view.astype(unknown.dtype)
        return result

    def snapshot(self) -> Snapshot:
        return Snapshot(
            values={unknown.name: unknown.view.copy() for unknown in self._unknowns},
            evaluated=not np.isnan(self.logp[0]),
            tally=self.tally.copy(),
            free=self.bench.free.copy(),
            coloured=self.colour_count < len(self.colours.sites),
        )

    def restore(self, snapshot: Snapshot) -> bool:
        """Continue from `snapshot`, and return whether the current data allow that state."""
        if not snapshot.coloured and self.colour_count < len(self.colours.sites):
            self.uncolour()
        for unknown in self._unknowns:
            unknown.view[...] = unknown.seen[...] = snapshot.values[unknown.name]
        self.refresh([unknown.leaf for unknown in self._unknowns])
        self.bench.free[:], self.tally[:] = snapshot.free, snapshot.tally
        possible = self.log_density() > -np.inf
        # Warm-up counts evaluations, so a restored chain must repeat this one as the original
        # would.
        if not snapshot.evaluated:
            self.logp[0] = np.nan
        return possible

    def uncolour(self) -> None:
        """Move one site at a time from now on, starting again from the next point loaded."""
        free, self._loaded = self.bench.free, False
        self.set_colours(one_at_a_time(self.colours.sites).colours)
        self.bench.free[:] = free
