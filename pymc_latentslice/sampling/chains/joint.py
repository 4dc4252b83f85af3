"""A chain of continuous and discrete variables, with one `Conditional` block for each kind."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.evaluation.backend import callback
from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.evaluation.workspace import sum_while_finite
from pymc_latentslice.density.factors.sites import Colours
from pymc_latentslice.density.graph.distributions import transform_name
from pymc_latentslice.density.marginal.density import MarginalDensity
from pymc_latentslice.density.marginal.joint import EliminationSet, Joint, terms_without_integers
from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.routine import Routine
from pymc_latentslice.sampling.approximation.modes.labels import (
    modes_given_labels,
    starts_given_labels,
)
from pymc_latentslice.sampling.chains.block import LOGIT, SIMPLEX, CompleteData
from pymc_latentslice.sampling.chains.chain import Bindable, Kind, ModelChain, Point
from pymc_latentslice.sampling.chains.conditional import Conditional, Snapshot
from pymc_latentslice.sampling.kernels.composition import (
    Blocks,
    hand_over,
    in_turn,
    joint_log_densities,
)
from pymc_latentslice.sampling.kernels.redraw import redraw
from pymc_latentslice.sampling.kernels.target import new_tally

GAMMA_WORK = 80.0  # the cost of one gamma draw, in nominal nanoseconds
_KINDS = {"simplex": SIMPLEX, "logodds": LOGIT, "interval": LOGIT}


class JointSnapshot(NamedTuple):
    values: dict[str, np.ndarray]
    windows: Windows | None
    coloured: bool
    blocks: list[Snapshot]


class JointChain(ModelChain):
    """`x` holds the integers and then the continuous variables, and each block has a view of it.

    The summed (marginalised) integers are out of date after the continuous block has moved, and
    nothing may read them until `redraw` has resampled them. A count that is summed over an
    enumeration window is also updated by sweeps.
    """

    kind = Kind.JOINT
    density: Joint

    def __init__(self, density: Joint, rng: np.random.Generator) -> None:
        self.density, self.rng, self.tally = density, rng, new_tally()
        self.x, self.spans = np.zeros(density.size), {}
        self.integers: Conditional | None = None
        self.reals: Conditional | None = None
        self._first_real = 0 if density.integers is None else density.integers.size
        if density.integers is not None:
            self.integers = Conditional(
                density.integers, rng, self.tally, self.x[: self._first_real]
            )
            self.integers.redraw_summed = self.redraw_summed  # type: ignore[method-assign]
            self.spans |= self.integers.spans
        self.windows: Windows | None = None
        self._coloured = True
        self._point: Point = {}
        self._divide(density.unwindowed)
        real_spans: dict[str, slice] = self.reals.spans if self.reals else {}
        for name, span in real_spans.items():
            self.spans[name] = slice(self._first_real + span.start, self._first_real + span.stop)
        self.cost = self.blocks[0].cost if self.blocks else 1.0
        self.are_integers = np.arange(self.x.size) < self._first_real
        self.are_labels = np.concatenate([np.zeros(0, bool), *(b.are_labels for b in self.blocks)])
        self.is_within_gibbs = any(
            density.graph.any_from_others(h.workspace.views) for h in self.blocks
        )

    def use_windows(self, windows: Windows | None) -> None:
        """Sum the counts over these enumeration windows. With None, they are not summed."""
        is_same = windows is self.windows or np.array_equal(windows or (), self.windows or ())
        if not is_same:
            self.windows = windows
            self._divide(self.density.divide(windows) if windows else self.density.unwindowed)

    def _divide(self, division: EliminationSet) -> None:
        point = self.store(self._point) if self._point else None
        self.elimination = division
        self.unsummed = ~(division.summed | (self.density.windowed & (self.windows is None)))
        self.sweeps = bool((self.unsummed | self.density.windowed).any())
        self.reals = None if division.reals is None else self._open_reals(division.reals)
        self.blocks = [block for block in (self.integers, self.reals) if block is not None]
        if self.integers is not None:
            self._sweep_only(self.integers, self.unsummed | self.density.windowed)
        self._plan = None
        self.redraw: Bound | None = None
        self.to_integers: Bound | None = None
        self.to_reals: Bound | None = None
        self._evaluator: tuple[np.ndarray, np.ndarray, Bound] | None = None
        if self.integers is not None and self.reals is not None:
            self._connect(self.integers, self.reals)
        if self.reals is not None:
            self.reals.complete_data = self._completion(self.reals)
            if point is not None:
                self.reals.load(point)

    def _open_reals(self, density: Density) -> Conditional:
        reals = Conditional(density, self.rng, self.tally, self.x[self._first_real :])
        others = self.density.graph.any_from_others(reals.workspace.views)
        reals.is_within_gibbs = others or bool(self.unsummed.any())
        if not self._coloured:
            reals.uncolour()
        return reals

    def _sweep_only(self, integers: Conditional, swept: np.ndarray) -> None:
        density, free = integers.density, integers.bench.free
        sites, starts, terms = density.structure.colours
        kept = np.isin(sites.start, density.factors.sites.start[swept])
        starts = np.unique(np.r_[0, np.cumsum(kept)][starts])
        integers.set_colours(Colours(sites[kept].view(np.recarray), starts, terms))
        integers.bench.free[:] = free
        if not self._coloured:
            integers.uncolour()

    def _connect(self, integers: Conditional, reals: Conditional) -> None:
        if isinstance(density := reals.density, MarginalDensity):
            chances, drawn = density.chances.routine(reals.given), 0 * density.tables.starts
            work = reals.x, chances, density.tables, drawn
            self.redraw = bind(redraw, integers.target, integers.state, *work)
            reals.modes_given_labels = functools.partial(modes_given_labels, self)  # type: ignore[method-assign]
        for block in (integers, reals):
            block.leave_to_kernels(self.density.names)
        self.to_integers, self.to_reals = _hand_over(reals, integers), _hand_over(integers, reals)

    def _completion(self, reals: Conditional) -> CompleteData | None:
        rows = _probability_rows(reals)
        if not rows or (programs := reals.density.completed) is None:
            return None
        drawn = [self.redraw, self.to_reals] if self.redraw else []
        total, gradient = (program.routine(reals.given) for program in programs)
        cost = 3 * programs[1].cost + len(drawn) * reals.cost + GAMMA_WORK * reals.x.size
        return CompleteData(rows, bind(in_turn, drawn, 1), total, gradient, cost)

    @property
    def is_costly(self) -> bool:
        return any(block.is_costly for block in self.blocks)

    def expect_other_updates(self) -> None:
        super().expect_other_updates()
        for block in self.blocks:
            block.expect_other_updates()

    def starts_given_labels(self, sds: np.ndarray) -> np.ndarray:
        if self.redraw is None:
            return super().starts_given_labels(sds)
        return starts_given_labels(self, sds[self._first_real :])

    @property
    def are_summed_out(self) -> np.ndarray:
        """All the integers or none, since a partial sum lacks the terms of those that are left."""
        return self.are_integers & (not self.sweeps)

    def marginal_log_densities(self, points: np.ndarray) -> np.ndarray:
        if self.sweeps or self.reals is None:
            return self.log_densities(points)
        return self.reals.log_densities(points[:, self._first_real :])

    def rest(self) -> Routine:
        """The terms that the integers' density lacks, as a function of the reals."""
        assert self.reals is not None and self.integers is not None
        programs = terms_without_integers(self.reals.density, self.integers.density)
        return sum_while_finite(programs, self.reals.given)

    def both_blocks(self) -> Blocks:
        reals, integers = self.reals, self.integers
        assert reals and integers and self.to_integers and self.to_reals
        hand_overs = self.to_integers.address, self.to_reals.address
        return Blocks(reals.target, reals.state, integers.target, integers.state, *hand_overs)

    def _bind_log_densities(self, points: np.ndarray, values: np.ndarray) -> Bound:
        work = self.x, np.empty(self.x.size), points, values
        return bind(joint_log_densities, self.both_blocks(), self.rest(), *work)

    def _update_integers_block(self) -> None:
        """If it is never swept, `load` does not tell it what other steps have done."""
        if self.integers is not None and not self.sweeps and self.is_within_gibbs:
            self.integers.load(self.integers.store(self._point))

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        self._update_integers_block()
        if len(self.blocks) == 1:
            return self.blocks[0].log_densities(points)
        values = np.empty(len(points))
        self._bind_log_densities(np.require(points, float, ["C", "W"]), values)()
        return values

    def log_density_at(self, x: np.ndarray) -> float:
        self._update_integers_block()
        if len(self.blocks) == 1:
            return self.blocks[0].log_density_at(x)
        if self._evaluator is None:
            point, value = np.zeros((1, self.x.size)), np.zeros(1)
            self._evaluator = point, value, self._bind_log_densities(point, value)
        point, value, evaluate = self._evaluator
        point[0] = x
        evaluate()
        return float(value[0])

    def current_log_density(self) -> float:
        if len(self.blocks) == 1:
            return self.blocks[0].current_log_density()
        return self.log_density_at(self.x)

    def is_within_bounds(self, x: np.ndarray) -> bool:
        return self.integers is None or self.integers.is_within_bounds(x[self.are_integers])

    def jump_to(self, x: np.ndarray, logp: float = np.nan) -> None:
        self.x[:] = x
        for block in self.blocks:
            block.logp[0] = logp if len(self.blocks) == 1 else np.nan
        if self.to_integers is not None and self.to_reals is not None:
            self.to_integers()
            self.to_reals()

    def reload(self, point: Point, x: np.ndarray) -> None:
        self._point = point
        for block in self.blocks:
            block.forget()
            block.load(point)
        self.jump_to(self.wrap_angles(x))

    def prior_draws(self, count: int) -> np.ndarray:
        draws = self.density.graph.prior.draw(self.rng, count)
        return np.hstack([block.rows_of(draws, count) for block in self.blocks])

    def wrap_angles(self, points: np.ndarray) -> np.ndarray:
        if self.reals is None or not self.reals.angles.size:
            return points
        integers, reals = np.split(points, [self._first_real], axis=-1)
        return np.concatenate([integers, self.reals.wrap_angles(reals)], axis=-1)

    def unlabelled(self, x: np.ndarray) -> np.ndarray:
        before = self.x.copy()
        self.jump_to(x)  # each block's factors read the other's values
        parts = [block.unlabelled(block.x) for block in self.blocks]
        self.jump_to(before)
        return np.concatenate(parts)

    def draw_reals(self, plan: Bindable) -> None:
        """A draw of the continuous block, in which no integer moves but those that are summed."""
        assert self.reals is not None
        self.reals.draw(plan)
        self.redraw_summed()

    @contextlib.contextmanager
    def integers_alone(self) -> Iterator[Conditional]:
        """Give the discrete block the continuous values, and then pass its new values back."""
        assert self.integers is not None
        if self.to_integers is not None:
            self.to_integers()
        yield self.integers
        if self.to_reals is not None:
            self.to_reals()

    def redraw_summed(self) -> None:
        if self.redraw is not None and self.to_reals is not None:
            self.to_reals()
            self.redraw()

    def repair_by_redrawing(self) -> bool:
        """Try to reach a state of positive density by resampling the summed integers.

        Returns whether that succeeded. It needs the marginal density to be positive.
        """
        if self.integers is None or self.reals is None or self.redraw is None:
            return False
        self.reals.forget()
        self.reals.load(self.integers.store(self._point))
        if self.reals.log_density() == -np.inf:
            return False
        self.redraw()
        return self.integers.log_density() > -np.inf

    def uncolour(self) -> None:
        self._coloured, self._plan = False, None
        for block in self.blocks:
            block.uncolour()

    def data_changed(self) -> bool:
        return self.blocks[0].data_changed()

    def load(self, point: Point) -> bool:
        """Without a sweep the integers are drawn afresh, so their last values do not matter."""
        self._point = point  # read only during this draw
        changed = [
            block.load(point) for block in (self.blocks if self.sweeps else self.blocks[-1:])
        ]
        if self.sweeps and any(changed) and self.to_reals and self.to_integers:
            self.to_reals()
            self.to_integers()
        return any(changed)

    def store(self, point: Point) -> dict[str, np.ndarray]:
        for block in self.blocks:
            point = block.store(point)
        return dict(point)

    def snapshot(self) -> JointSnapshot:
        blocks = [block.snapshot() for block in self.blocks]
        own = {n: s.values[n] for h, s in zip(self.blocks, blocks, strict=True) for n in h.spans}
        values = {name: value for block in blocks for name, value in block.values.items()} | own
        # The integers' block may lag behind the reals. The reals' block lags only in what is
        # summed. That lag is kept, since it decides when a density is evaluated anew.
        blocks[:1] = [s._replace(values={n: values[n] for n in s.values}) for s in blocks[:1]]
        return JointSnapshot(values, self.windows, self._coloured, blocks)

    def restore(self, snapshot: JointSnapshot) -> bool:
        self.use_windows(snapshot.windows)
        if not snapshot.coloured:
            self.uncolour()
        pairs = zip(self.blocks, snapshot.blocks, strict=True)
        return all(block.restore(part) for block, part in pairs)


def _probability_rows(reals: Conditional) -> dict[str, np.ndarray]:
    """The variables whose transforms are those of a Dirichlet or a beta, as rows of `x`."""
    graph, rows = reals.density.graph, {}
    for name, span in reals.spans.items():
        kind = _KINDS.get(transform_name(graph.model, graph.random_variable(name)))
        if kind is not None and span.stop > span.start:
            length = graph.unknowns[name].type.shape[-1] if kind == SIMPLEX else 1
            rows[name] = np.array([(j, length, kind) for j in range(span.start, span.stop, length)])
    return rows


def _hand_over(source: Conditional, other: Conditional) -> Bound:
    layout, places = other.density.layout, np.full(source.x.size, -1)
    shared = [leaf for leaf in source.density.graph.moved if leaf in layout.slots]
    for leaf in shared:
        span = layout.slots[leaf].span
        places[source.spans[leaf.name]] = np.arange(span.start, span.stop)

    def refresh(x: np.ndarray, given: np.ndarray) -> np.ndarray:
        other.workspace.refresh(shared)
        return x[:0]

    has_hoisted = any(not hoisted.sources.isdisjoint(shared) for hoisted in layout.hoisted)
    routine = callback(refresh, other.given) if has_hoisted else other.workspace.total
    return bind(hand_over, source.x, places, other.state, routine, has_hoisted)
