"""The warm-up of the continuous sampler: a search, then refits in growing windows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.kernels.chain import Chain
from pymc_latentslice.kernels.ellipse import Student
from pymc_latentslice.kernels.mixture import Jumps
from pymc_latentslice.kernels.target import EVALUATIONS
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.fit import fit_student, slow_directions, student_on
from pymc_latentslice.tuning.mixture import Mixture
from pymc_latentslice.tuning.move import Move
from pymc_latentslice.tuning.plan import Tuner, reproducible
from pymc_latentslice.tuning.search import local_axes, search
from pymc_latentslice.tuning.shares import Merit, floors, measure, moves_per_draw, optimism

FIRST_WINDOW, GROWTH = 16, 2.5
GAIN = 0.1
# Progress per draw. Goal 2 leaves an autocorrelation of 0.14; warm-up needs less.
GOAL, WARMUP_GOAL = 2.0, 1.0
TRIALS_PER_WINDOW, BURST = 4, 24
# Per draw of warm-up. A fitted move is cheap, and each new fit may transform it.
LEAST_FITTED = 0.7
MAX_JUMPS, MAX_NUMBERS = 200, 2**23


@dataclass(eq=False, kw_only=True)
class Warmup(Tuner):
    """Tunes any moves, among which must be those that the search uses: elements, axes and wide."""

    plan: Mixture
    fixed_transitions: int | None
    spent: int = 0  # evaluations
    fitted_at: int = 0
    enough: float = np.inf  # draws for the present window, beyond which evaluations are wasted
    optimism: float = 1.0
    merit: Merit | None = None
    independent: Student | None = None
    draws: list[np.ndarray] = field(default_factory=list)
    jumps: list[Jumps] = field(default_factory=list)

    @classmethod
    def untuned(cls, chain: Chain, moves: Iterable[type[Move]], transitions: int | None) -> Self:
        """Until warm-up knows better: sweeps, and wide moves that span many scales."""
        plan = Mixture.untuned(chain, moves)
        warmup = cls(plan=plan, fixed_transitions=transitions)
        warmup._schedule(plan.per_move(elements=2, wide=min(2 * chain.x.size, 6)), 0.0)
        return warmup

    def advance(self, chain: Chain) -> int:
        before, made = chain.tally[EVALUATIONS], 0
        if self.count == 0:
            with chain.exploring(), reproducible():
                self.plan = search(chain, self.plan)
            self._schedule(np.array([move.first_share for move in self.plan.moves]), GAIN)
        elif not self.plan.gain:  # taken up again after `finish`, with a whole new window
            self.plan = self.plan.at_gain(GAIN)
            self.fitted_at, self.enough = max(self.count, FIRST_WINDOW), np.inf
        if len(self.draws) < self.enough:
            chain.draw(self.plan)
            made = self.plan.transitions
            self._remember(chain.x)
        self.count += 1
        if self.count >= max(FIRST_WINDOW, GROWTH * self.fitted_at):
            self._replan(chain)
        self.spent += int(chain.tally[EVALUATIONS] - before)
        return made

    def finish(self, chain: Chain) -> None:
        if self.count == 0:
            return
        if self.count >= max(FIRST_WINDOW, 1.2 * self.fitted_at) and len(self.draws) > 2:
            self._refit(chain)
        if self.merit is None:
            self._schedule(np.array([move.blind_share for move in self.plan.moves]), 0.0)
        else:
            # A posterior that was costly to learn is likely to hide more than warm-up saw.
            budget = self.plan.budget(chain)
            budget = budget._replace(least=budget.clip(self.spent / self.count / 2))
            self._schedule(self._counts(chain, GOAL, budget), 0.0)
        self.draws, self.jumps = [], []

    def _remember(self, x: np.ndarray) -> None:
        # Thinning keeps the memory of a large model within bounds.
        if self.count % (1 + self.count * x.size // MAX_NUMBERS) == 0:
            self.draws.append(x.copy())
        ends, evaluations = self.plan.jumps
        self.jumps.append(Jumps(ends.copy(), evaluations.copy()))
        if len(self.jumps) > 2 * max(min(MAX_JUMPS, MAX_NUMBERS // ends.size), 8):
            del self.jumps[: len(self.jumps) // 2]

    def _replan(self, chain: Chain) -> None:
        self._refit(chain)
        budget, fitted = self.plan.budget(chain), np.array([m.fitted for m in self.plan.moves])
        counts = self._counts(chain, WARMUP_GOAL, budget.for_warmup)
        easy = counts[fitted].sum() > 0.8 * counts.sum() and counts.sum() < 2.5
        rest = easy and budget.least < 0.5 and not chain.shifts
        self.enough = 60 + 25 * chain.x.size if rest else np.inf
        if not rest:
            window = min((GROWTH - 1) * self.count, MAX_JUMPS)
            counts = np.maximum(counts, TRIALS_PER_WINDOW / window)
        self._schedule(np.maximum(counts, LEAST_FITTED * fitted), GAIN)
        self.jumps = self.jumps[-len(self.jumps) // 4 :]

    def _refit(self, chain: Chain) -> None:
        draws, plan = np.array(self.draws), self.plan
        with chain.exploring():
            burst = chain.extra_draws(plan, BURST) if chain.shifts else None
        with chain.exploring(), reproducible():
            self.merit = measure(self.jumps, draws, burst, plan.fit.readout)
            if not chain.shifts:  # or else other steps share the blame
                self.optimism = optimism(self.merit, plan.shares * plan.transitions)
            if chain.is_small:
                plan = plan.with_fit(fit_student(draws, self._guesses(chain, draws)))
            else:
                slow, readout = slow_directions(draws[:: 1 + len(draws) // 300])
                axes, _ = local_axes(chain, plan, chain.x, slow)
                plan = plan.with_fit(plan.fit._replace(axes=axes, readout=readout))
            moves = tuple(move.after_window(chain, plan.geometry, draws) for move in plan.moves)
        self.plan = replace(plan, moves=moves)
        self.draws, self.fitted_at = self.draws[len(self.draws) * 2 // 3 :], self.count

    def _guesses(self, chain: Chain, draws: np.ndarray) -> list[Student]:
        mean = draws.mean(0)
        at_mean, here = chain.log_densities(np.array([mean, chain.x]))
        at = mean if at_mean > here - 1 else chain.x
        axes, slopes = local_axes(chain, self.plan, at)
        guesses = student_on(at + slopes @ axes, axes), self.independent, self.plan.fit
        # For the next window: a guess made from these draws would flatter itself on them.
        self.independent = student_on(mean, np.diag(draws.std(0)))
        return [guess for guess in guesses if guess and guess.dof]

    def evaluations(self, chain: Chain) -> np.ndarray:
        """The work of each move, in evaluations."""
        assert self.merit is not None
        plan, counted = self.plan, self.merit.evaluations
        usual = [move.usual_evaluations(chain, plan.geometry) for move in plan.moves]
        overheads = np.array([move.overhead(chain) for move in plan.moves]) / chain.cost
        return np.where(np.isnan(counted), usual, counted) + overheads

    def _counts(self, chain: Chain, goal: float, budget: Budget) -> np.ndarray:
        """How often to make each move in a draw."""
        assert self.merit is not None
        plan, merit = self.plan, self.merit._replace(evaluations=self.evaluations(chain))
        least = floors(merit, plan.moves)
        counts = moves_per_draw(merit, plan.usable, least, goal * self.optimism, budget)
        if self.fixed_transitions and counts.sum() > 4 * self.fixed_transitions:
            # Transitions are scarcer than evaluations, so spend them on the longest moves.
            merit = merit._replace(evaluations=np.ones(len(plan.moves)))
            counts = moves_per_draw(merit, plan.usable, least, goal, Budget(1, 1))
            counts *= self.fixed_transitions
        return counts

    def _schedule(self, counts: np.ndarray, gain: float) -> None:
        counts = counts * self.plan.usable
        transitions = self.fixed_transitions or max(round(counts.sum()), 1)
        shares = counts / counts.sum()
        self.plan = replace(self.plan, shares=shares, transitions=transitions, gain=gain)
