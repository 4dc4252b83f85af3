"""The warm-up of the continuous sampler: a search, then refits in growing windows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.sampling.approximation.atlas import Atlas
from pymc_latentslice.sampling.approximation.fit import fit_student, slow_directions, student_on
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.mixture import Jumps
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.burn_in import local_axes, search
from pymc_latentslice.sampling.warmup.plan import Mixture
from pymc_latentslice.sampling.warmup.scheduler import Tuner, reproducible
from pymc_latentslice.sampling.warmup.shares import (
    Merit,
    floors,
    measure,
    memory,
    moves_per_draw,
    optimism,
)
from pymc_latentslice.sampling.work import Budget, useful_progress, worthy_progress

FIRST_WINDOW, LATER_LOOKS = 16, (36, 120)
# Of the windows: slower while a map is being learned, since each fit lets the chain see further.
GROWTH, SLOW_GROWTH = 2.5, 1.5
GAIN = 0.1
# Progress per draw. Goal 2 leaves an autocorrelation of 0.14; warm-up needs less.
GOAL, WARMUP_GOAL = 2.0, 1.0
# Where other steps hold the chain back: the least progress, and a guess at the nominal nanoseconds
# that they and PyMC spend on a draw.
HELD_BACK_GOAL, OTHERS_WORK = 1.0, 3e5
TRIALS_PER_WINDOW, BURST = 4, 24
# Per draw of warm-up. A fitted move is cheap, and each new fit may transform it.
LEAST_FITTED = 0.7
# Fitting a map may take this share of the work that a perfect one would save in the coming draws.
STAKE, HORIZON, PERFECT_EVALUATIONS = 0.25, 500, 4
MAX_JUMPS, MAX_NUMBERS = 200, 2**23


@dataclass(eq=False, kw_only=True)
class Warmup(Tuner):
    """Tunes any moves, among which must be those that the search uses: elements, axes and wide."""

    plan: Mixture
    fixed_transitions: int | None
    atlas: Atlas = field(default_factory=Atlas)
    memory: float = 1.0  # the autocorrelation time in draws that the budget leaves, at a guess
    fitted_at: int = 0
    due: float = FIRST_WINDOW  # the draw at which the present window ends
    enough: float = np.inf  # draws for the present window, beyond which evaluations are wasted
    may_rest: bool = True  # whether it may skip the draws beyond those
    optimism: float = 1.0
    held_back: bool = False  # whether alternating with other steps is what slows the chain
    spent: int = 0  # evaluations in all of warm-up
    fresh: int = 0  # how many of the draws the present plan made
    curved_at: int = 0
    curvature: Student | None = None
    merit: Merit | None = None
    independent: Student | None = None
    draws: list[np.ndarray] = field(default_factory=list)
    heights: list[float] = field(default_factory=list)  # their log densities, where known
    jumps: list[Jumps] = field(default_factory=list)

    @classmethod
    def untuned(cls, chain: Chain, moves: Iterable[type[Move]], transitions: int | None) -> Self:
        """Until warm-up knows better: sweeps, and wide moves that span many scales."""
        plan = Mixture.untuned(chain, moves)
        warmup = cls(plan=plan, fixed_transitions=transitions)
        warmup._schedule(plan.per_move(elements=2, wide=min(2 * chain.x.size, 6)), 0.0)
        return warmup

    def advance(self, chain: Chain) -> int:
        made, before = 0, chain.tally[EVALUATIONS]
        self.atlas.hold_turns(chain)
        if self.count == 0:
            with chain.exploring(), reproducible():
                self.plan = search(chain, self.plan)
            self._look_around(chain)
            self._begin()
        elif not self.plan.gain:  # taken up again after `finish`, with a whole new window
            self.plan = self.plan.at_gain(GAIN)
            self.enough = np.inf
            self._open_window(max(self.count, FIRST_WINDOW))
        if len(self.draws) < self.enough or not self.may_rest:
            chain.draw(self.plan)
            made = self.plan.transitions
            self._remember(chain)
        self.count += 1
        if self.count in LATER_LOOKS and self.atlas.climbs and self._look_around(chain):
            self._begin()
        if self.count >= self.due:
            self._replan(chain)
        self.spent += chain.tally[EVALUATIONS] - before
        return made

    def finish(self, chain: Chain) -> None:
        if self.count == 0:
            return
        self.atlas.hold_turns(chain)
        if self.count >= max(FIRST_WINDOW, 1.2 * self.fitted_at) and len(self.draws) > 2:
            self._refit(chain)
        if self.merit is None:
            self._schedule(np.array([move.blind_share for move in self.plan.moves]), 0.0)
        else:
            counts = self._kept_counts(chain)
            # Rounding down would waste a costly warm-up, and a lone leap may be refused.
            self._schedule(counts * max(2, counts.sum() + 0.2) / counts.sum(), 0.0)
            if not self.fixed_transitions:
                self.memory = memory(self.merit, counts) * self.optimism
        self.draws, self.heights, self.jumps = [], [], []

    def _open_window(self, start: int) -> None:
        growth = SLOW_GROWTH if self.atlas.is_learning else GROWTH
        self.fitted_at, self.due = start, max(FIRST_WINDOW, growth * start)

    def _look_around(self, chain: Chain) -> bool:
        """Look for other modes, and return whether the chain has gone to one."""
        with chain.exploring(), reproducible():
            if moved := self.atlas.look_around(chain, self.plan.fit):
                self.plan = search(chain, self.plan.with_fit(self.atlas.modes[0].fit))
            self.plan = self.plan.with_approximation(self.atlas.approximation())
        self.draws = [chain.within_turns(draw) for draw in self.draws]  # their ends may have moved
        self._open_window(self.fitted_at)  # there may be new maps to learn
        return moved

    def _begin(self) -> None:
        """Start to learn where the chain now is."""
        self.draws, self.heights, self.jumps = [], [], []
        self.merit, self.enough, self.curved_at = None, np.inf, 0
        self._open_window(self.count)
        self._schedule(np.array([move.first_share for move in self.plan.moves]), GAIN)

    def _remember(self, chain: Chain) -> None:
        # Thinning keeps the memory of a large model within bounds.
        if self.count % (1 + self.count * chain.x.size // MAX_NUMBERS) == 0:
            self.draws.append(chain.x.copy())
            self.heights.append(chain.logp[0])
            self.fresh += 1
        ends, evaluations = self.plan.jumps
        self.jumps.append(Jumps(ends.copy(), evaluations.copy()))
        if len(self.jumps) > 2 * max(min(MAX_JUMPS, MAX_NUMBERS // ends.size), 8):
            del self.jumps[: len(self.jumps) // 2]

    def _replan(self, chain: Chain) -> None:
        self._refit(chain)
        budget = self.plan.budget(chain)
        fitted = np.array([move.fitted for move in self.plan.moves]) & self.plan.usable
        counts = self._counts(chain, WARMUP_GOAL, budget.for_warmup)
        easy = counts[fitted].sum() > 0.8 * counts.sum() and counts.sum() < 2.5
        rest = easy and budget.least < 0.5 and not chain.shifts and not self.atlas.is_learning
        self.enough = 100 + 30 * chain.x.size if rest else np.inf
        if not rest:
            window = min(self.due - self.count, MAX_JUMPS)
            counts = np.maximum(counts, TRIALS_PER_WINDOW / window)
        self._schedule(np.maximum(counts, LEAST_FITTED * fitted / max(fitted.sum(), 1)), GAIN)
        if not rest:
            self.jumps = self.jumps[-max(len(self.jumps) // 4, FIRST_WINDOW) :]

    def _refit(self, chain: Chain) -> None:
        draws, plan = np.array(self.draws), self.plan
        with chain.exploring():
            burst = chain.extra_draws(plan, BURST) if chain.shifts else None
        with chain.exploring(), reproducible():
            self.merit = measure(self.jumps, draws, burst, plan.fit.readout, self.fresh)
            excess = optimism(self.merit, plan.shares * plan.transitions)
            if chain.shifts:  # other steps share the blame
                self.held_back |= excess > 2
            else:
                self.optimism = excess
            if chain.is_small:
                plan = plan.with_fit(fit_student(draws, self._guesses(chain, draws)))
            else:
                slow, readout = slow_directions(draws[:: 1 + len(draws) // 300])
                axes, _ = local_axes(chain, plan, chain.x, slow)
                plan = plan.with_fit(plan.fit._replace(axes=axes, readout=readout))
            moves = tuple(move.after_window(chain, plan.geometry, draws) for move in plan.moves)
            self.plan = replace(plan, moves=moves)
            self.atlas.refit(chain, plan.fit, draws, np.array(self.heights), self._allowance(chain))
            self.plan = self.plan.with_approximation(self.atlas.approximation())
        # A map needs all that has been seen of a ridge. A plain fit is better without early draws.
        old = len(draws) // 5 if self.atlas.modes else len(draws) * 2 // 3
        del self.draws[:old], self.heights[:old]
        self.fresh = 0
        self._open_window(self.count)

    def _allowance(self, chain: Chain) -> float:
        """The work that is worth spending on maps, in nominal nanoseconds."""
        if chain.is_costly:
            return np.inf
        assert self.merit is not None
        work = self.evaluations(chain)
        needed = GOAL * self.optimism / (self.merit.progress / work[:, None]).max(0).min()
        return STAKE * max(self.count, HORIZON) * (needed - PERFECT_EVALUATIONS) * chain.cost

    def _guesses(self, chain: Chain, draws: np.ndarray) -> list[Student]:
        mean = draws.mean(0)
        if self.count >= GROWTH * self.curved_at:
            at_mean, here = chain.log_densities(np.array([mean, chain.x]))
            at = mean if at_mean > here - 1 else chain.x
            axes, slopes = local_axes(chain, self.plan, at)
            self.curvature, self.curved_at = student_on(at + slopes @ axes, axes), self.count
        guesses = self.curvature, self.independent, self.plan.fit
        # For the next window: a guess made from these draws would flatter itself on them.
        self.independent = student_on(mean, np.diag(draws.std(0)))
        return [guess for guess in guesses if guess and guess.dof]

    def evaluations(self, chain: Chain) -> np.ndarray:
        """The work of each move, as a number of evaluations."""
        assert self.merit is not None
        plan, counted = self.plan, self.merit.evaluations
        usual = [move.usual_evaluations(chain, plan.geometry) for move in plan.moves]
        overheads = np.array([move.overhead(chain, plan.geometry) for move in plan.moves])
        return np.where(np.isnan(counted), usual, counted) + overheads / chain.cost

    def _kept_counts(self, chain: Chain) -> np.ndarray:
        budget = self.plan.budget(chain)
        counts = self._counts(chain, GOAL, budget)
        unit = counts @ self.evaluations(chain) * chain.cost / GOAL
        goal = worthy_progress(self.spent / self.count * chain.cost, unit)
        return counts if chain.shifts or goal < GOAL else self._counts(chain, goal, budget)

    def _counts(self, chain: Chain, goal: float, budget: Budget) -> np.ndarray:
        """How often to make each move in a draw."""
        assert self.merit is not None
        plan, merit = self.plan, self.merit._replace(evaluations=self.evaluations(chain))
        least = floors(merit, plan.moves)
        counts = moves_per_draw(merit, plan.usable, least, goal * self.optimism, budget)
        work = counts @ merit.evaluations
        if self.held_back:
            useful = useful_progress(OTHERS_WORK, work * chain.cost / goal)
            share = max(useful, HELD_BACK_GOAL) / goal
            counts = counts * min(max(share, budget.least / work), 1)
        if self.fixed_transitions and (share := self.fixed_transitions / counts.sum()) < 1:
            # Transitions are scarce, so make some long ones. Fewer must still cost less.
            ones = merit._replace(evaluations=np.ones(len(plan.moves)))
            long = moves_per_draw(ones, plan.usable, least, goal, Budget(1, 1))
            cheap, long = counts * share, long * self.fixed_transitions
            spare = (np.sqrt(share) - share) * counts @ merit.evaluations
            counts = cheap + (long - cheap) * spare / max((long - cheap) @ merit.evaluations, spare)
        return counts

    def _schedule(self, counts: np.ndarray, gain: float) -> None:
        counts = counts * self.plan.usable
        transitions = self.fixed_transitions or max(round(counts.sum()), 1)
        shares = counts / counts.sum()
        self.plan = replace(self.plan, shares=shares, transitions=transitions, gain=gain)
