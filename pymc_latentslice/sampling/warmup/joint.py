"""The plan and the warm-up of a joint chain: how much of each half makes a round, and how many."""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from pymc_latentslice.density.marginal.options import Cores
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.continuous.conjugate import Conjugate
from pymc_latentslice.sampling.moves.discrete.pool import Pool
from pymc_latentslice.sampling.moves.discrete.trial import SHORT_WARMUP
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.change_points import Relocations
from pymc_latentslice.sampling.warmup.continuous import Warmup
from pymc_latentslice.sampling.warmup.plan import Mixture
from pymc_latentslice.sampling.warmup.scheduler import Plan, Tuner
from pymc_latentslice.sampling.warmup.sweeps import Sweeps
from pymc_latentslice.sampling.warmup.windows import CoreLearner, Ranges
from pymc_latentslice.sampling.work import SITE_WORK, useful_progress

# The draws of warm-up at which cores, rounds and the gain of the sweeps are reviewed.
REVIEWS = (4, 10, 20, 40, 80, 160, 320, 640)
# Cores are reviewed in between too, since they may have far to grow.
CORE_REVIEWS = (7, 14, 28, 56, 112, 224, 448, 850)
TIE_REVIEWS = (20, 80, 320)
FIRST_SWEEPS = 12
# The autocorrelation time wanted of kept draws, and of those of warm-up.
KEPT_TIME, WARMUP_TIME = 2.0, 8.0
# Nominal nanoseconds for a draw: next to nothing beside PyMC's own work, and the most.
FREE_WORK, MOST_WORK = 4e4, 1.5e7
# What sweeps may cost beside the moves of the reals, where more of them would be spare.
SWEEP_SHARE = 0.3
MAX_SWEEPS, MAX_WATCHED = 8, 256


@dataclass(frozen=True, eq=False, kw_only=True)
class Rounds(Plan):
    """A transition is a round. In warm-up, the first one's `moves` have been made already."""

    moves: Mixture | None
    sweep: Sweeps | None
    sweep_chance: float = 1.0
    cores: Cores | None = None
    begun: bool = False

    def bind(self, chain: Any) -> Bound:
        chain.use_cores(self.cores)
        moves = None if self.moves is None else self.moves.bind(chain.reals)
        sweep = None if self.sweep is None else self.sweep.bind(chain.integers)
        rounds = bind(
            in_turn, chain.round(moves, sweep, self.sweep_chance), self.transitions - self.begun
        )
        if not self.begun:
            return rounds
        return bind(in_turn, [*chain.round(None, sweep, self.sweep_chance), rounds], 1)

    def before_draw(self, chain: Any) -> None:
        if self.sweep is not None and self.sweep.roots:
            with _integers_alone(chain) as integers:
                self.sweep.before_draw(integers)


@dataclass(eq=False, kw_only=True)
class JointWarmup(Tuner):
    """The reals have their usual warm-up. The rest is judged by the progress of the joint chain."""

    plan: Rounds
    reals: Warmup | None
    fixed: bool  # whether the user chose the rounds per draw
    learner: CoreLearner | None = None
    sweep_work: float = 0.0
    watched: list[np.ndarray] = field(default_factory=list)  # since the latest review
    progress: float = np.nan  # of the slowest feature in one round
    relocations: Relocations = field(default_factory=Relocations)

    @classmethod
    def untuned(cls, chain: JointChain, moves: Iterable[type[Move]], rounds: int | None) -> Self:
        reals = sweep = None
        if chain.reals is not None and chain.reals.x.size:
            reals = Warmup.untuned(chain.reals, moves, None)
            reals.may_rest = not chain.density.cored.any()  # cores are learned from every draw
        if chain.integers is not None and chain.sweeps:
            sweep = Sweeps.untuned(chain.integers, chain.density.supports, 0, 1)
        plan = Rounds(moves=reals.plan if reals else None, sweep=sweep, transitions=rounds or 1)
        return cls(plan=plan, reals=reals, fixed=rounds is not None)

    def advance(self, chain: JointChain) -> int:  # type: ignore[override]
        chain.use_cores(self.plan.cores)
        if not self.plan.begun:
            self._begin(chain)
        held = self._holds_change_points(chain)
        if self.reals is not None and chain.reals is not None:
            tuned = self.reals.plan
            self.reals.advance(chain.reals)
            if self.reals.plan is not tuned:
                self.plan = replace(self.plan, moves=self._moves(chain))
        made = self.plan.transitions
        if held:
            for kernel in filter(None, (chain.redraw, chain.to_integers)):
                kernel()
        else:
            chain.draw(self.plan)
        self.count += 1
        if self.learner is not None:
            self.learner.ranges.observe(chain.counts)
        if chain.unsummed.any() and self.count <= 4 * REVIEWS[-1]:
            self.watched.append(_features(chain))
        if self.count in REVIEWS:
            self._review(chain)
        elif self.count in CORE_REVIEWS and self.learner is not None:
            self._review_cores(chain)
        return made

    def finish(self, chain: JointChain) -> None:  # type: ignore[override]
        if self.count == 0:
            return
        chain.use_cores(self.plan.cores)
        if self.relocations.home.size:
            with _integers_alone(chain) as integers:
                self.relocations.go_home(integers)
        if self.plan.sweep is not None and self.count < SHORT_WARMUP:
            self._find_ties(chain)
        if self.reals is not None and chain.reals is not None:
            self.reals.finish(chain.reals)
        sweep = self.plan.sweep and replace(self.plan.sweep, gain=0.0)
        self.plan = replace(self.plan, moves=self._moves(chain), sweep=sweep, begun=False)
        self._choose_rounds(chain, KEPT_TIME, MOST_WORK)

    def _begin(self, chain: JointChain) -> None:
        sweep = self.plan.sweep and self.plan.sweep.at_gain(0.5)
        self.plan = replace(self.plan, sweep=sweep, begun=True)
        if self.count:
            return
        if sweep is not None:
            self._measure_sweeps(chain, FIRST_SWEEPS // 2)
            self._find_ties(chain)
        if chain.density.cored.any():
            self.learner = CoreLearner(Ranges.at(chain.counts))
            for _ in range(FIRST_SWEEPS):
                self._measure_sweeps(chain, 1)
                self.learner.ranges.observe(chain.counts)
            self._review_cores(chain)
        if self.reals is not None and chain.reals is not None:
            tuned = self.reals.plan
            moves = [m.started(chain.reals) if isinstance(m, Conjugate) else m for m in tuned.moves]
            self.reals.plan = replace(tuned, moves=tuple(moves))

    def _find_ties(self, chain: JointChain) -> None:
        assert self.plan.sweep is not None
        with _integers_alone(chain) as integers:
            sweep = self.plan.sweep.with_ties(integers, chain.redraw_summed)
        self.plan = replace(self.plan, sweep=sweep)

    def _holds_change_points(self, chain: JointChain) -> bool:
        if self.plan.sweep is None or self.plan.sweep.ties is None:
            return False
        with _integers_alone(chain) as integers:
            return self.relocations.holds(integers, self.plan.sweep.ties, self.count)

    def _measure_sweeps(self, chain: JointChain, count: int) -> None:
        assert self.plan.sweep is not None
        before = chain.tally[EVALUATIONS]
        with _integers_alone(chain) as integers:
            integers.draw(replace(self.plan.sweep, transitions=count))
        each = integers.cost + SITE_WORK * len(integers.colours.sites) / integers.colour_count
        self.sweep_work = float(chain.tally[EVALUATIONS] - before) / count * each

    def _review(self, chain: JointChain) -> None:
        if self.plan.sweep is None:
            return
        gain = min(0.5, max(10 / self.count, 0.03))
        self.plan = replace(self.plan, sweep=self.plan.sweep.at_gain(gain))
        if self.count in TIE_REVIEWS:
            self._find_ties(chain)
        if self.learner is not None:
            self._review_cores(chain)
        self._measure_sweeps(chain, 4)
        self._choose_rounds(chain, WARMUP_TIME, MOST_WORK / 4)

    def _review_cores(self, chain: JointChain) -> None:
        assert self.learner is not None and self.plan.sweep is not None
        held, conditional = replace(self.plan, moves=None, transitions=1, begun=False), []
        for _ in range(FIRST_SWEEPS // 2):
            chain.draw(held)
            conditional.append(chain.counts)
        ties = self.plan.sweep.ties or Pool.empty()
        self.plan = replace(
            self.plan, cores=self.learner.review(chain, ties, np.array(conditional))
        )
        if self.count not in CORE_REVIEWS:
            self.learner.ranges = Ranges.at(chain.counts, self.learner.ranges)

    def _move_rates(self, chain: JointChain) -> tuple[float, float]:
        """The work of one transition of the reals, and its progress in their conditional."""
        if self.reals is None or chain.reals is None:
            return 0.0, np.nan
        merit, shares = self.reals.merit, self.reals.plan.shares
        if merit is None:
            return 4 * chain.reals.colour_count * chain.reals.cost, np.nan
        work = shares @ self.reals.evaluations(chain.reals) * chain.reals.cost
        return float(work), float((shares @ merit.progress).min())

    def _moves(self, chain: JointChain) -> Mixture | None:
        work, progress = self._move_rates(chain)
        if self.reals is None or not chain.unsummed.any() or not progress > 0:
            return self.reals.plan if self.reals else None
        goal = np.clip(useful_progress(self.sweep_work, work / progress), 0.3, 2.0)
        transitions = min(max(round(goal / progress), 1), 2 * self.reals.plan.transitions)
        return replace(self.reals.plan, transitions=transitions)

    def _choose_rounds(self, chain: JointChain, time: float, most_work: float) -> None:
        plan = self.plan
        if plan.sweep is None:
            return
        each = self._move_rates(chain)[0]
        moves_work = 0.0 if plan.moves is None else each * plan.moves.transitions
        if not chain.unsummed.any():  # a sweep only carries counts across the edges of their cores
            chance = SWEEP_SHARE * moves_work / max(self.sweep_work, 1)
            self.plan = replace(plan, sweep_chance=float(np.clip(chance, 0.2, 1)))
            return
        if len(self.watched) >= 20:
            found = _progress(np.array(self.watched)) / plan.transitions
            # One lucky window is weak evidence against a slow one.
            self.progress = np.fmin(found, np.sqrt(found * self.progress))
        self.watched = []
        sweeps = int(np.clip(SWEEP_SHARE * moves_work / max(self.sweep_work, 1), 1, MAX_SWEEPS))
        work = max(moves_work + sweeps * self.sweep_work, 1e3)
        needed = np.nan_to_num(np.log((time + 1) / (time - 1)) / self.progress, nan=1.0)
        rounds = min(max(needed, min(FREE_WORK / work, 4 * needed)), most_work / work)
        self.plan = replace(
            plan,
            sweep=replace(plan.sweep, transitions=sweeps),
            sweep_chance=1.0,
            transitions=plan.transitions if self.fixed else max(round(rounds), 1),
        )


@contextlib.contextmanager
def _integers_alone(chain: JointChain) -> Iterator[Conditional]:
    """Bring the integers' chain up to date, and afterwards tell the reals where it went."""
    assert chain.integers is not None
    if chain.to_integers is not None:
        chain.to_integers()
    yield chain.integers
    if chain.to_reals is not None:
        chain.to_reals()


def _features(chain: JointChain) -> np.ndarray:
    """Some elements of each half, and the sum of each variable of integers."""
    assert chain.integers is not None
    sums = [chain.integers.x[span].sum() for span in chain.integers.spans.values()]
    return np.concatenate([sums, *(h.x[:: 1 + h.x.size // MAX_WATCHED] for h in chain.halves)])


def _progress(series: np.ndarray) -> float:
    """Minus the log of the autocorrelation per draw that would mix as the slowest feature does."""
    changes = np.count_nonzero(np.diff(series, axis=0), axis=0)
    if not changes.any():
        return np.nan
    # A value that hardly ever changes says little about its speed.
    telling = changes >= min(len(series) / 8, 12, changes.max())
    centred = series[:, telling] - series[:, telling].mean(0)
    power = np.abs(np.fft.rfft(centred, 2 * len(series), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: len(series) // 2]
    correlations = covariances[1:] / covariances[0]
    times = 1 + 2 * (correlations * np.minimum.accumulate(correlations > 0.05)).sum(0)
    slowest = max(times.max(), 1.2)
    return float(np.log((slowest + 1) / (slowest - 1)))
