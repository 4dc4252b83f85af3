"""A chain of both reals and integers: one `Conditional` for each, and what passes between them."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.evaluation.backend import callback
from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.marginal.density import SummedDensity
from pymc_latentslice.density.marginal.joint import Division, Joint
from pymc_latentslice.density.marginal.options import Cores
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.block import Bindable
from pymc_latentslice.sampling.chains.conditional import Conditional, Point, Snapshot
from pymc_latentslice.sampling.kernels.colours import Colours
from pymc_latentslice.sampling.kernels.composition import hand_over, in_turn, sometimes
from pymc_latentslice.sampling.kernels.redraw import redraw
from pymc_latentslice.sampling.kernels.target import new_tally
from pymc_latentslice.sampling.moves.continuous.conjugate import LOGIT, SIMPLEX, Completion

GAMMA_WORK = 80.0  # nominal nanoseconds
_KINDS = {"simplex": SIMPLEX, "logodds": LOGIT, "interval": LOGIT}


class JointSnapshot(NamedTuple):
    values: dict[str, np.ndarray]
    cores: Cores | None
    coloured: bool
    halves: list[Snapshot]


class JointChain:
    """A round moves the reals, draws the summed integers again, and sweeps over the others.

    Between the first two, the summed integers are out of date, and nothing may read them. A count
    with a core is swept as well as summed.
    """

    def __init__(self, density: Joint, rng: np.random.Generator) -> None:
        self.density, self.rng, self.tally = density, rng, new_tally()
        self.integers: Conditional | None = None
        self.reals: Conditional | None = None
        if density.integers is not None:
            self.integers = Conditional(density.integers, rng, self.tally)
        self.cores: Cores | None = None
        self._coloured = True
        self._point: Point = {}
        self._divide(density.uncored)

    @property
    def spans(self) -> dict[str, slice]:
        """Where each variable lies in `x`."""
        spans: dict[str, slice] = {}
        start = 0
        for half in self.halves:
            spans |= {k: slice(start + s.start, start + s.stop) for k, s in half.spans.items()}
            start += half.x.size
        return spans

    @property
    def x(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(half.x for half in self.halves)])

    @property
    def counts(self) -> np.ndarray:
        """The values of the sites that need cores."""
        assert self.integers is not None
        return self.integers.x[self.density.cored_elements]

    def use_cores(self, cores: Cores | None) -> None:
        if cores is not None and (self.cores is None or not np.array_equal(cores, self.cores)):
            self.cores = cores
            self._divide(self.density.divide(cores))

    def _divide(self, division: Division) -> None:
        point = self.store(self._point) if self._point else None
        self.division = division
        self.unsummed = ~(division.summed | (self.density.cored & (self.cores is None)))
        self.sweeps = bool((self.unsummed | self.density.cored).any())
        self.reals = None if division.reals is None else self._open_reals(division.reals)
        self.halves = [half for half in (self.integers, self.reals) if half is not None]
        if self.integers is not None:
            self._sweep_only(self.integers, self.unsummed | self.density.cored)
        self._plan: Bindable | None = None
        self.redraw: Bound | None = None
        self.to_integers: Bound | None = None
        self.to_reals: Bound | None = None
        if self.integers is not None and self.reals is not None:
            self._connect(self.integers, self.reals)
        if self.reals is not None:
            self.reals.completion = self._completion(self.reals)
            if point is not None:
                self.reals.load(point)

    def _open_reals(self, density: Density) -> Conditional:
        reals = Conditional(density, self.rng, self.tally)
        others = self.density.graph.any_from_others(reals.workspace.views)
        reals.shifts = others or bool(self.unsummed.any())
        if (gradient := density.gradient) is not None:
            reals.gradient, reals.gradient_cost = gradient.routine(reals.given), gradient.cost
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
        if isinstance(density := reals.density, SummedDensity):
            chances, drawn = density.chances.routine(reals.given), 0 * density.tables.starts
            work = reals.x, chances, density.tables, drawn
            self.redraw = bind(redraw, integers.target, integers.state, *work)
        for half in (integers, reals):
            half.leave_to_kernels(self.density.names)
        self.to_integers, self.to_reals = _hand_over(reals, integers), _hand_over(integers, reals)

    def _completion(self, reals: Conditional) -> Completion | None:
        rows = _rows_of_shares(reals)
        if not rows or (programs := reals.density.completed) is None:
            return None
        drawn = [self.redraw, self.to_reals] if self.redraw else []
        total, gradient = (program.routine(reals.given) for program in programs)
        cost = 3 * programs[1].cost + len(drawn) * reals.cost + GAMMA_WORK * reals.x.size
        return Completion(rows, bind(in_turn, drawn, 1), total, gradient, cost)

    def round(self, moves: Bound | None, sweep: Bound | None, chance: float) -> list[Bound]:
        """The kernels of one round. Without a sweep, neither half reads what the other changes."""
        swept = [k for k in (self.to_integers, sweep, self.to_reals) if k is not None and sweep]
        if chance < 1:
            swept = [bind(sometimes, self.halves[0].target, swept, chance)]
        return [kernel for kernel in (moves, self.redraw, *swept) if kernel is not None]

    def kernel(self, plan: Bindable) -> Bound:
        return plan.bind(self)

    def draw(self, plan: Bindable) -> None:
        if plan is not self._plan:
            self._kernel = self.kernel(plan)  # which may change the cores, and so forget the plan
            self._plan = plan
        self._kernel()

    def redraw_summed(self) -> None:
        """Between moves of the integers' chain alone."""
        if self.redraw is not None and self.to_reals is not None:
            self.to_reals()
            self.redraw()

    def mend_by_summing(self) -> bool:
        """Draw the summed integers afresh, if the sum is possible. Returns whether all now is."""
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
        for half in self.halves:
            half.uncolour()

    def data_changed(self) -> bool:
        return self.halves[0].data_changed()

    def load(self, point: Point) -> None:
        """Without a sweep the integers are drawn afresh, so their last values do not matter."""
        self._point = point  # read only during this draw
        changed = [half.load(point) for half in (self.halves if self.sweeps else self.halves[-1:])]
        if self.sweeps and any(changed) and self.to_reals and self.to_integers:
            self.to_reals()
            self.to_integers()

    def store(self, point: Point) -> dict[str, np.ndarray]:
        for half in self.halves:
            point = half.store(point)
        return dict(point)

    def snapshot(self) -> JointSnapshot:
        halves = [half.snapshot() for half in self.halves]
        own = {n: s.values[n] for h, s in zip(self.halves, halves, strict=True) for n in h.spans}
        values = {name: value for half in halves for name, value in half.values.items()} | own
        halves = [s._replace(values={name: values[name] for name in s.values}) for s in halves]
        return JointSnapshot(values, self.cores, self._coloured, halves)

    def restore(self, snapshot: JointSnapshot) -> bool:
        self.use_cores(snapshot.cores)
        if not snapshot.coloured:
            self.uncolour()
        pairs = zip(self.halves, snapshot.halves, strict=True)
        return all(half.restore(part) for half, part in pairs)


def _rows_of_shares(reals: Conditional) -> dict[str, np.ndarray]:
    """The variables whose transforms are those of a Dirichlet or a beta, as rows of `x`."""
    graph, rows = reals.density.graph, {}
    for name, span in reals.spans.items():
        transform = graph.model.rvs_to_transforms.get(graph.random_variable(name))
        kind = _KINDS.get(getattr(transform, "name", ""))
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
