"""The warm-up of the continuous sampler: a search, then refits in growing windows."""

from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.kernels.ellipse import Student
from pymc_latentslice.kernels.mixture import ELLIPSE, MOVES, Log, Scales
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.fit import choose_landmarks, fit_student, slow_directions, student_on
from pymc_latentslice.tuning.plan import Chain, Plan, per_move, reproducible
from pymc_latentslice.tuning.search import local_axes, search
from pymc_latentslice.tuning.shares import Merit, measure, moves_per_draw, optimism

FIRST_WINDOW, GROWTH = 16, 2.5
GAIN = 0.1
# Progress per draw. Goal 2 leaves an autocorrelation of 0.14; warm-up needs less.
GOAL, MODEST_GOAL = 2.0, 1.0
TRIALS_PER_WINDOW, BURST = 4, 24
MAX_LOGS, MAX_NUMBERS = 200, 2**23
UNTUNED_REACH = 1e6


@dataclass(eq=False)
class Warmup:
    plan: Plan
    fixed_transitions: int | None
    count: int = 0
    spent: int = 0  # evaluations
    fitted_at: int = 0
    enough: float = np.inf  # draws for the present window
    optimism: float = 1.0
    merit: Merit | None = None
    independent: Student | None = None
    draws: list[np.ndarray] = field(default_factory=list)
    logs: list[Log] = field(default_factory=list)

    @classmethod
    def untuned(cls, size: int, transitions: int | None) -> "Warmup":
        """Until warm-up knows better: sweeps, and wide moves that span many scales."""
        no_rows = np.zeros((0, size))
        no_fit = Student(np.zeros(size), no_rows, no_rows, 0.0)
        scales = Scales(np.ones(1), np.ones(0), np.full(size, 0.3), np.zeros(1), UNTUNED_REACH)
        log = Log(np.zeros((len(MOVES), 2, size)), np.zeros(len(MOVES), np.int64))
        warmup = cls(Plan(no_fit, no_rows, scales, per_move(), 1, 0.0, log), transitions)
        warmup._schedule(per_move(elements=2, wide=min(2 * size, 6)), 0.0)
        return warmup

    def begin(self, chain: Chain) -> None:
        with reproducible():
            self.plan = search(chain, self.plan)
        self._schedule(per_move(ellipse=1.5, axes=0.4, elements=0.4, hop=0.7), GAIN)

    @property
    def resting(self) -> bool:
        """Whether this window has seen enough, so that more costly evaluations would be wasted."""
        return len(self.draws) >= self.enough

    def observe(self, x: np.ndarray) -> bool:
        """Remember the draw just made, and return whether it is time to `replan`."""
        if not self.resting:
            self._remember(x)
        self.count += 1
        return self.count >= max(FIRST_WINDOW, GROWTH * self.fitted_at)

    def replan(self, chain: Chain) -> None:
        self._refit(chain)
        counts = self._mixture(chain, MODEST_GOAL, chain.budget.for_warmup)
        easy = counts[ELLIPSE] > 0.8 * counts.sum() and counts.sum() < 2.5
        rest = easy and chain.budget.least < 0.5 and not chain.shifts
        self.enough = 60 + 25 * chain.x.size if rest else np.inf
        if not rest:
            window = min((GROWTH - 1) * self.count, MAX_LOGS)
            counts = np.maximum(counts, TRIALS_PER_WINDOW / window)
        # The ellipse is cheap, and each new fit may transform it.
        self._schedule(np.maximum(counts, per_move(ellipse=0.7)), GAIN)
        self.logs = self.logs[-len(self.logs) // 4 :]

    def finish(self, chain: Chain) -> None:
        """Fix the plan for good."""
        if self.count >= max(FIRST_WINDOW, 1.2 * self.fitted_at) and len(self.draws) > 2:
            self._refit(chain)
        if self.merit is None:
            self._schedule(per_move(ellipse=2, axes=1, elements=1, hop=1, wide=2), 0.0)
        else:
            # A posterior that was costly to learn is likely to hide more than warm-up saw.
            budget = chain.budget._replace(least=chain.budget.clip(self.spent / self.count / 2))
            self._schedule(self._mixture(chain, GOAL, budget), 0.0)
        self.draws, self.logs = [], []

    def resume(self) -> None:
        """Learn again after `finish`, from a whole new window."""
        self.plan = self.plan._replace(gain=GAIN)
        self.fitted_at, self.enough = max(self.count, FIRST_WINDOW), np.inf

    def _remember(self, x: np.ndarray) -> None:
        # Thinning keeps the memory of a large model within bounds.
        if self.count % (1 + self.count * x.size // MAX_NUMBERS) == 0:
            self.draws.append(x.copy())
        ends, evaluations = self.plan.log
        self.logs.append(Log(ends.copy(), evaluations.copy()))
        if len(self.logs) > 2 * max(min(MAX_LOGS, MAX_NUMBERS // ends.size), 8):
            del self.logs[: len(self.logs) // 2]

    def _refit(self, chain: Chain) -> None:
        draws, plan = np.array(self.draws), self.plan
        burst = chain.extra_draws(plan, BURST) if chain.shifts else None
        with reproducible():
            self.merit = measure(self.logs, draws, burst, plan.fit.readout)
            if not chain.shifts:  # or else other steps share the blame
                self.optimism = optimism(self.merit, plan.shares * plan.transitions)
            if chain.is_small:
                fit = fit_student(draws, self._guesses(chain, draws))
            else:
                slow, readout = slow_directions(draws[:: 1 + len(draws) // 300])
                axes, _ = local_axes(chain, plan, chain.x, slow)
                fit = plan.fit._replace(axes=axes, readout=readout)
            landmarks = choose_landmarks(plan.landmarks, draws, plan.scales.elements)
        self.plan = plan.with_fit(fit)._replace(landmarks=landmarks)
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

    def _mixture(self, chain: Chain, goal: float, budget: Budget) -> np.ndarray:
        assert self.merit is not None
        axes = max(len(self.plan.fit.axes), 1)
        usual = per_move(ellipse=4, axes=3 * axes, elements=4 * chain.colours, hop=1, wide=10)
        evaluations = np.where(np.isnan(self.merit.evaluations), usual, self.merit.evaluations)
        evaluations[ELLIPSE] += chain.x.size * (10 + chain.x.size / 2) / chain.cost  # its algebra
        merit = self.merit._replace(evaluations=evaluations)
        counts = moves_per_draw(merit, self.plan.usable, goal * self.optimism, budget)
        if self.fixed_transitions and counts.sum() > 4 * self.fixed_transitions:
            # Transitions are scarcer than evaluations, so spend them on the longest moves.
            merit = merit._replace(evaluations=np.ones(len(MOVES)))
            counts = moves_per_draw(merit, self.plan.usable, goal, Budget(1, 1))
            counts *= self.fixed_transitions
        return counts

    def _schedule(self, counts: np.ndarray, gain: float) -> None:
        counts = counts * self.plan.usable
        transitions = self.fixed_transitions or max(round(counts.sum()), 1)
        shares = counts / counts.sum()
        self.plan = self.plan._replace(shares=shares, transitions=transitions, gain=gain)
