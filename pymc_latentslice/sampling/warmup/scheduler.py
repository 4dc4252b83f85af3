"""The scheduler, which runs the warm-up of any chain and gives all its moves their shares.

During each window it notes how far every move jumps, and at what cost. At each review of the
calendar, the moves search and learn, and it chooses the mixture that best serves the slowest
feature. Subclasses add only what their kind of chain has to learn besides.
"""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_latentslice.sampling import mixing
from pymc_latentslice.sampling.kernels.mixture import Jumps
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.move import C, Move, Survey
from pymc_latentslice.sampling.warmup import calendar
from pymc_latentslice.sampling.warmup.calendar import CALENDAR, LEAST_DRAWS
from pymc_latentslice.sampling.warmup.plan import REACH, Plan
from pymc_latentslice.sampling.warmup.record import (
    BlockRecord,
    MoveRecord,
    SearchRecord,
    WarmupRecord,
)
from pymc_latentslice.sampling.warmup.shares import (
    Features,
    Merit,
    least_shares,
    measure,
    moves_per_draw,
    predicted_time,
)
from pymc_latentslice.sampling.work import (
    MOST_RUNG_WORK,
    OTHER_STEPS_WORK,
    SEARCH_WORK,
    Budget,
    useful_progress,
    worthy_progress,
)

# Every usable move is tried at least so often in a window, so that it can be measured.
TRIALS_PER_WINDOW = 4
# The draws that show the spread of a conditional, made while the other variables stand still.
BURST = 24
# Warm-up keeps the jumps of about this many draws, and about this many numbers of any one kind.
MAX_JUMPS, MAX_NUMBERS = 200, 2**23
# A search that has twice found nothing is made again only while its cost so far is below this
# share of the work of warm-up.
FRUITLESS_SHARE = 0.05
# A large model of integers is judged by this many of its slowest elements.
MAX_FEATURES = 64


@dataclass(eq=False)
class Tuner(Generic[C]):
    """All that a chain has learned, as plain data. This one learns nothing."""

    plan: Any  # a `Plan`, or the settings of a published kernel
    count: int = 0  # draws of warm-up

    def advance(self, chain: C) -> int:
        """Make one draw of warm-up, learn from it, and return the transitions made."""
        chain.draw(self.plan)
        self.count += 1
        return int(self.plan.transitions)

    def finish(self, chain: C) -> None:
        """Fix the plan. This starts the first kept draw, so it may move the chain."""

    def record(self, chain: C) -> WarmupRecord:
        return WarmupRecord(self.count, (BlockRecord(named_spans(chain)),))


class Neighbour(NamedTuple):
    """The updates that alternate with a block, and undo whatever it gains beyond a point."""

    work: float  # in a draw
    least_progress: float  # that the block should make all the same
    is_repeated: bool = False  # whether a draw may alternate between them many times


@dataclass(eq=False, kw_only=True)
class Warmup(Tuner[C]):
    # The progress wanted of a kept draw, which leaves an autocorrelation of 0.14, and in warm-up.
    goal: ClassVar[float] = 2.0
    warmup_goal: ClassVar[float] = 1.0
    # The most by which measured autocorrelation may correct what the jumps predict.
    most_correction: ClassVar[float] = 4.0

    plan: Plan
    fixed_transitions: int | None
    neighbour: Neighbour | None = None  # once it is known to hold the chain back
    stays_local: bool = False  # whether to leave out all that looks for other modes
    merit: Merit | None = None
    features: Features | None = None
    correction: float = 1.0
    affordable: np.ndarray | bool = True  # for each move, whether it may be made at all
    searches: list[SearchRecord] = field(default_factory=list)
    spent: int = 0  # evaluations in all of warm-up
    reviewed_at: int = 0
    draws: list[np.ndarray] = field(default_factory=list)
    fresh: int = 0  # how many of those the present plan made
    jumps: list[Jumps] = field(default_factory=list)

    @classmethod
    def untuned(cls, chain: C, moves: Iterable[type[Move]], transitions: int | None) -> Self:
        plan = replace(Plan.untuned(chain, moves), transitions=transitions or 1)
        return cls(plan=plan, fixed_transitions=transitions)

    @classmethod
    def for_rung(cls, chain: C, moves: Iterable[type[Move]]) -> Self:
        """For a rung of a ladder, which gets its other modes from its neighbours."""
        return replace(cls.untuned(chain, moves, None), stays_local=True)

    # What tempering needs.

    @property
    def knows_its_modes(self) -> bool:
        """Whether it climbs to the modes of the whole chain, and can jump between them."""
        return False

    def needs_scouts(self, chain: Any) -> bool:
        """Whether restarts are worth their cost, which for a black box is great."""
        return not (self.knows_its_modes or chain.is_costly)

    def is_in_doubt(self, chain: C) -> bool:
        """Whether those climbs have ended in so many places that they may have missed the best."""
        return False

    def plan_with(self, gain: float, is_local: bool = False) -> Plan:
        """The present plan, with all its scales adapting at this rate.

        A local plan leaves out the moves that would draw a chain toward the mode that they know.
        """
        return replace(self.plan, gain=gain)

    def freeze(self) -> None:
        """End warm-up with the present plan as it is."""
        self.plan = self.plan_with(0.0)
        self._forget(len(self.draws))
        self.jumps = []

    def work(self, chain: C) -> float:
        """Of a draw with the present plan, in nominal nanoseconds."""
        return float(self.plan.counts @ self.costs(chain) * chain.cost)

    def learn_to_jump(self, chain: C, modes: Sequence[np.ndarray]) -> bool:
        """Given draws from each of some modes. Returns whether any move may now join them."""
        return False

    def start_afresh(self, chain: C, hints: np.ndarray) -> None:
        """The chain has been put in another mode. `hints` are states from it and others."""
        self._forget_all()

    # The course of warm-up.

    def advance(self, chain: C) -> int:
        before, made = chain.tally[EVALUATIONS], 0
        if self.before_draw(chain):
            chain.draw(self.plan)
            made = self.plan.transitions
        self.after_draw(chain, made > 0)
        self.spent += chain.tally[EVALUATIONS] - before
        return made

    def before_draw(self, chain: C) -> bool:
        """Hold any review that is due, and return whether the next draw should be made."""
        if not self.plan.gain:  # warm-up begins, or is taken up again after `finish`
            self.plan = replace(self.plan, gain=calendar.gain_at(self.count))
        review = CALENDAR.get(self.count)
        if review is None or (review.optional and self._is_settled()):
            return True
        self.plan = replace(self.plan, gain=review.gain).with_geometry(reach=REACH)
        if review.searches:
            self._search(chain)
        if self.count == 0:
            self._forget_all()
        elif len(self.draws) >= LEAST_DRAWS:
            self._learn(chain)
            self._schedule_window(chain)
        return True

    def after_draw(self, chain: C, was_made: bool) -> None:
        if was_made:
            self._remember(chain)
        self.count += 1

    def finish(self, chain: C) -> None:
        if self.count == 0:
            return
        if self.count >= 1.2 * self.reviewed_at and len(self.draws) >= LEAST_DRAWS:
            self._learn(chain)
        if self.merit is None:
            self.schedule(np.array([move.blind_count for move in self.plan.moves]))
        else:
            self.schedule(self._kept_counts(chain))
        self.freeze()

    def start_measuring_afresh(self) -> None:
        """The density has changed, so the end of warm-up must not trust the latest review."""
        self.jumps, self.reviewed_at = self.jumps[-LEAST_DRAWS:], 0

    # What subclasses may change.

    def _is_settled(self) -> bool:
        """Whether optional reviews would learn nothing."""
        return self.merit is not None

    def _budget(self, chain: Any) -> Budget:
        return Budget.of(chain, MOST_RUNG_WORK) if self.stays_local else Budget.of(chain)

    def _features(self, chain: C, draws: np.ndarray) -> Features:
        """The slowest elements, and the sum of each variable."""
        sums = np.zeros((len(chain.spans), chain.x.size))
        for row, span in zip(sums, chain.spans.values(), strict=True):
            row[span] = 1
        steps = np.diff(draws, axis=0)
        changes = np.count_nonzero(steps, axis=0), np.count_nonzero(steps @ sums.T, axis=0)
        # A label that hardly ever changes says little about its speed.
        enough = min(len(draws) / 8, 12, changes[0].max())
        jumps = np.where(changes[0] >= enough, mixing.jumps_of(steps, draws.var(0)), np.inf)
        slowest = np.argsort(jumps, kind="stable")[: np.count_nonzero(changes[0] >= enough)]
        return Features(slowest[:MAX_FEATURES], sums[changes[1] >= enough])

    def _fit(self, chain: C, draws: np.ndarray) -> None:
        """Learn from a window of draws whatever is not the business of one move."""

    def _stale_share(self) -> float:
        """The share of a window's draws that are too early to be of use in the next."""
        return 2 / 3

    def _remember(self, chain: C) -> bool:
        """Returns whether the draw was kept: a large model's are thinned, to bound the memory."""
        ends, evaluations = self.plan.jumps
        self.jumps.append(Jumps(ends[evaluations >= 0], evaluations.copy()))
        evaluations[:] = -1
        if len(self.jumps) > 2 * max(min(MAX_JUMPS, MAX_NUMBERS // ends.size), 8):
            del self.jumps[: len(self.jumps) // 2]
        if is_kept := self.count % (1 + self.count * chain.x.size // MAX_NUMBERS) == 0:
            self.draws.append(chain.x.copy())
            self.fresh += 1
        return is_kept

    def _forget(self, oldest: int) -> None:
        del self.draws[:oldest]

    # Searches.

    def _search(self, chain: C) -> None:
        survey = survey_of(chain, self.plan, self.count)
        for move in self.plan.moves:
            if self._is_worth_searching(chain, move.name):
                before = chain.tally[EVALUATIONS]
                with reproducible():
                    found = move.searched(chain, survey)
                if found is not None:
                    self._adopt(found)
                    self._note_search(chain, move.name, before, found.is_usable(survey.geometry))

    def _is_worth_searching(self, chain: C, name: str) -> bool:
        fruitless = [s.evaluations for s in self.searches if s.name == name and not s.found]
        # Any search does some work besides its evaluations.
        wasted = sum(fruitless) + len(fruitless) * SEARCH_WORK / chain.cost
        return len(fruitless) < 2 or wasted < FRUITLESS_SHARE * self.spent

    def _note_search(self, chain: C, name: str, before: int, found: bool) -> None:
        evaluations = int(chain.tally[EVALUATIONS] - before)
        self.searches.append(SearchRecord(name, self.count, evaluations, found))

    def _adopt(self, move: Move) -> None:
        """A move that has only now become usable starts with its first count."""
        was_usable, plan = self.plan.usable, self.plan.with_move(move)
        is_new = plan.usable & ~was_usable
        self.plan = replace(plan, shares=np.where(is_new, move.first_count, plan.shares))

    # Measuring and scheduling.

    def _forget_all(self) -> None:
        """Start to learn where the chain now is."""
        self._forget(len(self.draws))
        self.jumps, self.merit, self.reviewed_at = [], None, self.count
        self.schedule(np.array([move.first_count for move in self.plan.moves]))

    def _learn(self, chain: C) -> None:
        draws, plan = np.array(self.draws), self.plan
        with chain.exploring():
            burst = chain.extra_draws(plan, BURST) if chain.is_within_gibbs else None
        with chain.exploring(), reproducible():
            self.features = self._features(chain, draws)
            self.merit = measure(self.jumps, draws, burst, self.features, self.fresh)
            plan.jumps.evaluations[:] = -1
            # A feature that jitters quickly about a slow drift jumps far and yet mixes badly.
            excess = self.merit.times.max() / predicted_time(self.merit, plan.counts)
            if not chain.is_within_gibbs:
                self.correction = float(np.clip(excess, 1, self.most_correction))
            elif excess > 2 and self.neighbour is None:  # the other steps share the blame
                self.neighbour = Neighbour(OTHER_STEPS_WORK, self.warmup_goal)
            self._fit(chain, draws)
            geometry = self.plan.geometry
            moves = tuple(move.after_window(chain, geometry, draws) for move in self.plan.moves)
        self.plan = replace(self.plan, moves=moves)
        self._forget(int(self._stale_share() * len(draws)))
        self.fresh, self.reviewed_at = 0, self.count

    def _schedule_window(self, chain: C) -> None:
        counts = self._counts(chain, self.warmup_goal, self._budget(chain).for_warmup)
        self._schedule_with_trials(counts)

    def _schedule_with_trials(self, counts: np.ndarray) -> None:
        window = min(calendar.draws_until_review(self.count), MAX_JUMPS)
        self.schedule(np.maximum(counts, TRIALS_PER_WINDOW / window))
        self.jumps = self.jumps[-max(len(self.jumps) // 4, 2 * LEAST_DRAWS) :]

    def costs(self, chain: C) -> np.ndarray:
        """The work of each move, as a number of evaluations."""
        geometry, costs = self.plan.geometry, []
        for place, move in enumerate(self.plan.moves):
            counted = np.nan if self.merit is None else self.merit.evaluations[place]
            evaluations = move.usual_evaluations(chain, geometry) if np.isnan(counted) else counted
            costs.append(move.work(chain, geometry, evaluations) / chain.cost)
        return np.maximum(costs, 1)

    def _kept_counts(self, chain: C) -> np.ndarray:
        budget = self._budget(chain)
        counts = self._counts(chain, self.goal, budget)
        unit = counts @ self.costs(chain) * chain.cost / self.goal
        goal = worthy_progress(self.spent / self.count * chain.cost, unit)
        if not chain.is_within_gibbs and goal > self.goal:
            counts = self._counts(chain, goal, budget)
        return counts

    def _counts(self, chain: C, goal: float, budget: Budget) -> np.ndarray:
        """How often to make each move in a draw."""
        assert self.merit is not None
        plan, merit = self.plan, self.merit._replace(evaluations=self.costs(chain))
        least = least_shares(merit, plan.moves)
        if self.neighbour is not None and self.neighbour.is_repeated:  # then no work is free
            budget = budget._replace(least=0.0)
        counts = moves_per_draw(
            merit, plan.usable & self.affordable, least, goal * self.correction, budget
        )
        work = counts @ merit.evaluations
        if self.neighbour is not None:
            useful = useful_progress(self.neighbour.work, work * chain.cost / goal)
            share = max(useful, self.neighbour.least_progress) / goal
            counts = counts * min(max(share, budget.least / work), 1)
        return np.minimum(counts, [move.most_per_draw(chain) for move in plan.moves])

    def schedule(self, counts: np.ndarray) -> None:
        """Make each move about so often in a draw, or in that proportion."""
        plan = self.plan
        counts, pace = counts * (plan.usable & self.affordable), plan.pace
        total = max(counts[pace].sum(), 1) if pace.any() else counts.sum()
        shares = np.minimum(counts / total, [move.most_per_transition for move in plan.moves])
        transitions = self.fixed_transitions or max(round(total), 1)
        self.plan = replace(plan, shares=np.where(pace, 1, shares), transitions=transitions)

    # The record.

    def record(self, chain: C) -> WarmupRecord:
        return WarmupRecord(self.count, (self.block_record(chain),))

    def block_record(self, chain: C) -> BlockRecord:
        counts, spans = self.plan.counts, named_spans(chain)
        work, progress = counts * self.costs(chain), np.full(len(counts), np.nan)
        time, slowest = np.nan, ""
        if self.merit is not None and self.features is not None:
            feature = int((counts @ self.merit.progress).argmin())
            progress = counts * self.merit.progress[:, feature] + 1e-300
            time = predicted_time(self.merit, counts) * self.correction
            slowest = _variable_of(self.features, feature, spans)
        columns = counts, work / work.sum(), progress / progress.sum()
        rows = zip(
            (move.name for move in self.plan.moves), *map(np.ndarray.tolist, columns), strict=True
        )
        moves = tuple(MoveRecord(*row) for row in rows if row[1] > 0)
        return BlockRecord(spans, moves, tuple(self.searches), time, slowest)


def survey_of(chain: Any, plan: Plan, draw: int) -> Survey:
    """Its kernels are bound only if some search runs them."""

    def kernel(moves: np.ndarray) -> Any:
        part = functools.cache(lambda: replace(plan, shares=1.0 * moves, transitions=1).bind(chain))
        return lambda: part()() if (moves & plan.usable).any() else None

    return Survey(draw, plan.geometry, kernel(plan.pace), kernel(~plan.pace))


def named_spans(chain: Any) -> dict[str, slice]:
    return {chain.name_of(key): span for key, span in chain.spans.items()}


def _variable_of(features: Features, feature: int, spans: dict[str, slice]) -> str:
    """For a combination, the variable that has its largest weight."""
    elements, combinations = features
    count = len(elements)
    element = (
        elements[feature] if feature < count else np.abs(combinations[feature - count]).argmax()
    )
    return next(name for name, span in spans.items() if span.start <= element < span.stop)


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Linear algebra rounds differently on more threads, and their number varies with `cores`."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
