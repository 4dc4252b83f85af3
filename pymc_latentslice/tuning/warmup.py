"""The warm-up of the continuous sampler: find the posterior, then refit in growing windows."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_latentslice.kernels.ellipse import Student
from pymc_latentslice.kernels.mixture import AXES, ELEMENTS, ELLIPSE, MOVES, WIDE, Log, Scales
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.curvature import LogDensities, conjugate_axes
from pymc_latentslice.tuning.fit import fit_student, slow_directions, student_on
from pymc_latentslice.tuning.shares import Merit, measure, moves_per_draw, optimism

FIRST_WINDOW, GROWTH = 16, 2.5
MAX_SEARCH_ROUNDS = 300
SEARCH_GAIN, GAIN = 0.5, 0.1
# Progress per draw. Goal 2 leaves an autocorrelation of 0.14; warm-up needs less.
GOAL, MODEST_GOAL = 2.0, 1.0
TRIALS_PER_WINDOW, BURST = 4, 24
MAX_LOGS, MAX_NUMBERS = 200, 2**23
REACH, UNTUNED_REACH = 400.0, 1e6


class Plan(NamedTuple):
    """The last arguments of `mixed_draw`."""

    fit: Student
    scales: Scales
    shares: np.ndarray
    transitions: int
    gain: float
    log: Log


class Chain(NamedTuple):
    """What warm-up may know of a chain and do with it."""

    x: np.ndarray
    log_densities: LogDensities
    draw: Callable[[Plan], None]
    variables: list[slice]
    colours: int
    cost: float
    precision: float
    shifts: bool

    @property
    def is_small(self) -> bool:
        """Whether d^2 numbers and evaluations are affordable, beside the cost of a sweep."""
        return self.x.size <= 128 or self.x.size <= min(512, 4 * self.colours)

    @property
    def budget(self) -> Budget:
        return Budget.of(self.cost, self.x.size, self.colours, self.shifts)


@dataclass(eq=False)
class Warmup:
    plan: Plan
    fixed_transitions: int | None
    count: int = 0
    spent: int = 0  # evaluations
    fitted_at: int = 0
    enough: float = np.inf
    optimism: float = 1.0
    merit: Merit | None = None
    independent: Student | None = None
    draws: list[np.ndarray] = field(default_factory=list)
    logs: list[Log] = field(default_factory=list)

    @classmethod
    def untuned(cls, size: int, transitions: int | None) -> "Warmup":
        """Until warm-up knows better: sweeps, and wide moves that span many scales."""
        no_fit = Student(np.zeros(size), np.zeros((0, size)), np.zeros((0, size)), 0.0)
        scales = Scales(np.ones(1), np.ones(0), np.full(size, 0.3), np.zeros(1), UNTUNED_REACH)
        log = Log(np.zeros((len(MOVES), 2, size)), np.zeros(len(MOVES), np.int64))
        warmup = cls(Plan(no_fit, scales, _only(ELEMENTS), 1, 0.0, log), transitions)
        warmup._schedule(2 * _only(ELEMENTS) + min(2 * size, 6) * _only(WIDE), 0.0)
        return warmup

    def observe(self, x: np.ndarray) -> bool:
        """Remember the draw just made, and return whether it is time to `replan`."""
        if not self.resting:
            self._remember(x)
        self.count += 1
        return self.count >= max(FIRST_WINDOW, GROWTH * self.fitted_at)

    @property
    def resting(self) -> bool:
        """Whether this window has seen enough, so that more costly evaluations would be wasted."""
        return len(self.draws) >= self.enough

    def _remember(self, x: np.ndarray) -> None:
        # Thinning keeps the memory of a large model within bounds.
        if self.count % (1 + self.count * x.size // MAX_NUMBERS) == 0:
            self.draws.append(x.copy())
        ends, evaluations = self.plan.log
        self.logs.append(Log(ends.copy(), evaluations.copy()))
        if len(self.logs) > 2 * max(min(MAX_LOGS, MAX_NUMBERS // ends.size), 8):
            del self.logs[: len(self.logs) // 2]

    def replan(self, chain: Chain) -> None:
        self._refit(chain)
        counts = self._mixture(chain, MODEST_GOAL, chain.budget.for_warmup)
        trials = TRIALS_PER_WINDOW / min((GROWTH - 1) * self.count, MAX_LOGS)
        easy = counts[ELLIPSE] > 0.9 * counts.sum() and counts.sum() < 2.5
        rest = easy and chain.budget.least < 0.5 and not chain.shifts
        self.enough = 60 + 25 * chain.x.size if rest else np.inf
        # The ellipse is cheap, and each new fit may transform it.
        least = np.where(np.arange(len(MOVES)) == ELLIPSE, 0.7, 0 if rest else trials)
        self._schedule(np.maximum(counts, least * self._usable()), GAIN)
        self.logs = self.logs[-len(self.logs) // 4 :]

    def finish(self, chain: Chain) -> None:
        """Fix the plan for good."""
        if self.count >= max(FIRST_WINDOW, 1.2 * self.fitted_at):
            self._refit(chain)
        if self.merit is not None:
            # A posterior that was costly to learn is likely to hide more than warm-up saw.
            budget = chain.budget._replace(least=chain.budget.clip(self.spent / self.count / 2))
            self._schedule(self._mixture(chain, GOAL, budget), 0.0)
        self.plan = self.plan._replace(gain=0.0)
        self.draws, self.logs = [], []

    def search(self, chain: Chain) -> None:
        """Sweep, with axes from the local curvature, until the log density stops rising.

        Sampling rather than optimising stops at typical points, short of a funnel's neck.
        """
        self.plan = self.plan._replace(scales=self.plan.scales._replace(reach=REACH))
        patience = 3 if chain.is_small else 20  # without curvature, scales need time to grow
        heights: list[float] = []
        with _reproducible():
            for turn in range(MAX_SEARCH_ROUNDS):
                self._sweep(chain, ELEMENTS)
                if turn % (1 + len(self.plan.fit.axes) // 4) == 0:
                    self._follow_curvature(chain)
                self._sweep(chain, AXES)
                heights.append(chain.log_densities(chain.x[None])[0])
                noise = 1 + np.sqrt(chain.x.size)
                if turn >= 2 * patience and heights[-1] < heights[-1 - patience] + noise:
                    break
            self._follow_curvature(chain)
        if self.plan.fit.dof:
            self.plan.scales.elements[:] = 1 / np.linalg.norm(self.plan.fit.readout, axis=0)
        self._schedule(np.array([1.0, 0.5, 0.5, 0.5]) * self._usable(), GAIN)

    def _sweep(self, chain: Chain, move: int) -> None:
        chain.draw(self.plan._replace(shares=_only(move), transitions=1, gain=SEARCH_GAIN))

    def _follow_curvature(self, chain: Chain) -> None:
        axes, slopes = self._curvature(chain, chain.x)
        fit = self.plan.fit._replace(axes=axes)
        # Far from the mode, the slope is the distance to it.
        scales = np.maximum(np.abs(slopes) / 4, 1)
        self._adopt(student_on(chain.x + slopes @ axes, axes) if chain.is_small else fit, scales)

    def _curvature(
        self, chain: Chain, at: np.ndarray, slow: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        scales = self.plan.scales.elements
        if chain.is_small:
            directions = self.plan.fit.axes if self.plan.fit.dof else np.diag(scales)
        else:
            spans = _usual_suspects(chain.variables)
            directions = np.zeros((len(spans), at.size))
            for row, span in zip(directions, spans, strict=True):
                row[span] = scales[span].mean() / np.sqrt(scales[span].size)
            directions = directions if slow is None else np.vstack([directions, slow])
        return conjugate_axes(chain.log_densities, at, directions, chain.precision)

    def _refit(self, chain: Chain) -> None:
        draws, old = np.array(self.draws), self.plan.fit
        burst = np.array([self._extra_draw(chain) for _ in range(BURST)]) if chain.shifts else None
        with _reproducible():
            self.merit = measure(self.logs, draws, burst, old.readout)
            if not chain.shifts:  # or else other steps share the blame
                self.optimism = optimism(self.merit, self.plan.shares * self.plan.transitions)
            if chain.is_small:
                self._adopt(fit_student(draws, self._guesses(chain, draws)))
            else:
                slow, readout = slow_directions(draws[:: 1 + len(draws) // 300])
                axes, _ = self._curvature(chain, chain.x, slow)
                self._adopt(old._replace(axes=axes, readout=readout))
        self.draws, self.fitted_at = self.draws[len(self.draws) * 2 // 3 :], self.count

    def _guesses(self, chain: Chain, draws: np.ndarray) -> list[Student]:
        mean = draws.mean(0)
        at_mean, here = chain.log_densities(np.array([mean, chain.x]))
        at = mean if at_mean > here - 1 else chain.x
        axes, slopes = self._curvature(chain, at)
        guesses = student_on(at + slopes @ axes, axes), self.independent, self.plan.fit
        # For the next window: a guess made from these draws would flatter itself on them.
        self.independent = student_on(mean, np.diag(draws.std(0)))
        return [guess for guess in guesses if guess and guess.dof]

    def _extra_draw(self, chain: Chain) -> np.ndarray:
        chain.draw(self.plan)
        return chain.x.copy()

    def _adopt(self, fit: Student | None, axis_scales: np.ndarray | None = None) -> None:
        if fit is not None and np.isfinite(fit.axes).all():
            axis_scales = np.ones(len(fit.axes)) if axis_scales is None else axis_scales
            self.plan = self.plan._replace(
                fit=fit, scales=self.plan.scales._replace(axes=axis_scales)
            )

    def _usable(self) -> np.ndarray:
        usable = np.ones(len(MOVES), bool)
        usable[[ELLIPSE, AXES]] = self.plan.fit.dof > 0, len(self.plan.fit.axes) > 0
        return usable

    def _mixture(self, chain: Chain, goal: float, budget: Budget) -> np.ndarray:
        assert self.merit is not None
        evaluations = self.merit.evaluations
        usual = np.array([4, 4 * max(len(self.plan.fit.axes), 1), 5 * chain.colours, 10])
        evaluations = np.where(np.isnan(evaluations), usual, evaluations)
        evaluations[ELLIPSE] += chain.x.size * (10 + chain.x.size / 2) / chain.cost  # its algebra
        merit = self.merit._replace(evaluations=evaluations)
        return moves_per_draw(merit, self._usable(), goal * self.optimism, budget)

    def _schedule(self, counts: np.ndarray, gain: float) -> None:
        transitions = self.fixed_transitions or max(round(counts.sum()), 1)
        shares = counts / counts.sum()
        self.plan = self.plan._replace(shares=shares, transitions=transitions, gain=gain)


def _usual_suspects(variables: list[slice]) -> list[slice]:
    """What trades off in a large model: the elements of small variables, and large ones' levels."""
    spans: list[slice] = []
    for span in sorted(variables, key=lambda span: span.stop - span.start):
        elements = [slice(i, i + 1) for i in range(span.start, min(span.stop, span.start + 49))]
        spans += elements if len(spans) + len(elements) <= 48 else [span]
    return spans[-64:]


def _only(move: int) -> np.ndarray:
    return np.eye(len(MOVES))[move]


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def _reproducible() -> Iterator[None]:
    """Linear algebra rounds differently on more threads, and their number varies with `cores`."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
