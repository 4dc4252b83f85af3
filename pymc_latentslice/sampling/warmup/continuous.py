"""The warm-up of continuous variables, which also learns the posterior's shape and its modes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.sampling.approximation.fit import fit_student, slow_directions, student_on
from pymc_latentslice.sampling.approximation.mixture import ModeMixture
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.continuous.basin_jump import BasinJump
from pymc_latentslice.sampling.moves.continuous.conjugate import Conjugate
from pymc_latentslice.sampling.moves.continuous.elements import Elements
from pymc_latentslice.sampling.moves.continuous.wide import Wide
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.burn_in import burn_in, local_axes
from pymc_latentslice.sampling.warmup.calendar import LAST_SEARCH
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.warmup.record import BlockRecord, ModeRecord
from pymc_latentslice.sampling.warmup.scheduler import Warmup, reproducible
from pymc_latentslice.sampling.warmup.shares import Features, least_shares, moves_per_draw
from pymc_latentslice.sampling.work import MOST_JOINT_WORK, Budget

# A draw of warm-up makes at least this many fitted moves. They are cheap, and each new fit may
# transform them.
LEAST_FITTED = 0.7
# Fitting a map may take this share of the work that a perfect one would save in so many draws. With
# a perfect one, a draw would take about so many evaluations.
STAKE, HORIZON, PERFECT_EVALUATIONS = 0.25, 500, 4
# The most work of a draw, in conjugate proposals. A sweep of slices may cost thousands of those.
CONJUGATE_SWEEPS = 5
MOST_HINTS = 12  # states from a ladder or a scout, from which the search for modes climbs


@dataclass(eq=False, kw_only=True)
class ContinuousWarmup(Warmup[Block]):
    """Among its moves must be those that the burn-in uses: `Elements`, `Axes` and `Wide`."""

    mixture: ModeMixture = field(default_factory=ModeMixture)
    enough: float = np.inf  # draws for the present window, beyond which evaluations are wasted
    may_rest: bool = True  # whether it may skip the draws beyond those
    log_densities: list[float] = field(default_factory=list)  # of the draws, where known
    curved_at: int = 0  # the draw at which `curvature` was measured
    curvature: Student | None = None
    independent: Student | None = None  # the means and sds of the latest window

    @classmethod
    def untuned(cls, chain: Block, moves: Iterable[type[Move]], transitions: int | None) -> Self:
        """Until warm-up knows better: sweeps, and wide moves that span many scales."""
        warmup = super().untuned(chain, moves, transitions)
        warmup.schedule(warmup.plan.per_move({Elements: 2, Wide: min(2 * chain.x.size, 6)}))
        return warmup

    def before_draw(self, chain: Block) -> bool:
        self.mixture.fix_angle_centres(chain)
        super().before_draw(chain)
        return len(self.draws) < self.enough or not self.may_rest or self.stays_local

    def finish(self, chain: Block) -> None:
        self.mixture.fix_angle_centres(chain)
        super().finish(chain)
        self.enough = np.inf

    @property
    def knows_its_modes(self) -> bool:
        return self.mixture.history.has_searched and not self.mixture.history.is_blind

    def needs_scouts(self, chain: Block) -> bool:
        history = self.mixture.history
        return history.is_blind or (history.is_thin and not chain.is_costly)

    def is_in_doubt(self, chain: Block) -> bool:
        """A ladder costs a black box many calls, so its climbs must still be making gains."""
        is_open = self.mixture.history.was_astray or not chain.is_costly
        return self.knows_its_modes and is_open and self.mixture.is_in_doubt(chain.log_density())

    def plan_with(self, gain: float, is_local: bool = False) -> Plan:
        plan = super().plan_with(gain)
        if not is_local:
            return plan
        counts = plan.counts * [
            not move.fitted and type(move) is not BasinJump for move in plan.moves
        ]
        counts = np.maximum(counts, plan.per_move({Elements: 1}) * self.affordable)
        return replace(plan, shares=counts, transitions=round(counts.sum()))

    def learn_to_jump(self, chain: Block, modes: Sequence[np.ndarray]) -> bool:
        move, counts = BasinJump.between(modes), self.plan.counts
        self.plan = self.plan.with_move(move)
        self.schedule(np.maximum(counts, self.plan.per_move({BasinJump: move.first_count})))
        return move.is_usable(self.plan.geometry)

    def start_afresh(self, chain: Block, hints: np.ndarray) -> None:
        self.mixture.climbs = 0
        self._burn_in(chain)
        self._search_for_modes(chain, hints[:: 1 + len(hints) // MOST_HINTS])
        self._forget_all()

    def _is_settled(self) -> bool:
        return super()._is_settled() and not self.mixture.is_learning

    def _features(self, chain: Block, draws: np.ndarray) -> Features:
        return Features(np.arange(chain.x.size), self.plan.fit.readout)

    def _remember(self, chain: Block) -> bool:
        if is_kept := super()._remember(chain):
            self.log_densities.append(chain.logp[0])
        return is_kept

    def _forget(self, oldest: int) -> None:
        del self.draws[:oldest], self.log_densities[:oldest]

    def _forget_all(self) -> None:
        super()._forget_all()
        self.enough, self.curved_at = np.inf, 0

    def _search(self, chain: Block) -> None:
        super()._search(chain)
        if self._is_conjugate(chain):
            self.affordable = self.costs(chain) <= self._budget(chain).most
        if self.count == 0:
            self._burn_in(chain)
        is_due = self.count == 0 or (self.mixture.climbs and self.count < LAST_SEARCH)
        if is_due and not self.stays_local:  # maps need the draws after the last search
            self._search_for_modes(chain, np.zeros((0, chain.x.size)))

    def _search_for_modes(self, chain: Block, hints: np.ndarray) -> None:
        before = chain.tally[EVALUATIONS]
        with chain.exploring(), reproducible():
            has_moved = self.mixture.search_for_modes(chain, self.plan.fit, hints)
        if chain.tally[EVALUATIONS] > before:
            self._note_search(chain, "modes", before, has_moved or len(self.mixture.modes) > 1)
        if has_moved:
            self.plan = self.plan.with_fit(self.mixture.modes[0].fit)
            self._burn_in(chain)
        self.plan = self.plan.with_approximation(self.mixture.approximation())
        self.draws = [chain.wrap_angles(draw) for draw in self.draws]  # their ends may have moved
        if has_moved:
            self._forget_all()

    def _is_conjugate(self, chain: Block) -> bool:
        """Whether the model is large, and one conjugate proposal updates all of it."""
        moves = [move for move in self.plan.moves if isinstance(move, Conjugate)]
        return not chain.is_small and any(set(chain.spans) == set(m.variables) for m in moves)

    def _budget(self, chain: Block) -> Budget:
        budget = super()._budget(chain)
        if not self._is_conjugate(chain):
            return budget
        most = max(CONJUGATE_SWEEPS * chain.complete_data.cost, MOST_JOINT_WORK) / chain.cost
        return budget._replace(most=min(most, budget.most))

    def _burn_in(self, chain: Block) -> None:
        before = chain.tally[EVALUATIONS]
        sweeping = Conjugate if self._is_conjugate(chain) else Elements
        with chain.exploring(), reproducible():
            self.plan = replace(burn_in(chain, self.plan, sweeping), gain=self.plan.gain)
        self.plan.jumps.evaluations[:] = -1
        self._note_search(chain, "burn-in", before, True)

    def _fit(self, chain: Block, draws: np.ndarray) -> None:
        plan = self.plan
        if chain.is_small:
            plan = plan.with_fit(fit_student(draws, self._guesses(chain, draws)))
        else:
            slow, readout = slow_directions(draws[:: 1 + len(draws) // 300])
            axes, _ = local_axes(chain, plan, chain.x, slow)
            plan = plan.with_fit(plan.fit._replace(axes=axes, readout=readout))
            self.independent = plan.fit._replace(location=draws.mean(0), axes=draws.std(0)[None])
        self.plan = plan
        if self.stays_local:
            return
        levels = np.array(self.log_densities)
        self.mixture.refit(chain, plan.fit, draws, levels, self._map_allowance(chain))
        self.plan = self.plan.with_approximation(self.mixture.approximation())

    def _stale_share(self) -> float:
        """A map needs all that has been seen of a ridge."""
        return 1 / 5 if self.mixture.modes else super()._stale_share()

    def _map_allowance(self, chain: Block) -> float:
        """The work that is worth spending on maps."""
        if chain.has_black_box:
            return np.inf
        assert self.merit is not None
        efficiency = (self.merit.progress / self.costs(chain)[:, None]).max(0).min()
        saving = self.goal * self.correction / efficiency - PERFECT_EVALUATIONS
        # With much data the posterior is nearly normal, so a map must pay for itself sooner.
        horizon = self.count if chain.is_costly else max(self.count, HORIZON)
        return STAKE * horizon * saving * chain.cost

    def _guesses(self, chain: Block, draws: np.ndarray) -> list[Student]:
        """Shapes toward which the covariance of the draws may be shrunk."""
        mean = draws.mean(0)
        if self.count >= 2.5 * self.curved_at:  # so, not at the optional reviews
            at_mean, here = chain.log_densities(np.array([mean, chain.x]))
            at = mean if at_mean > here - 1 else chain.x
            axes, slopes = local_axes(chain, self.plan, at)
            self.curvature, self.curved_at = student_on(at + slopes @ axes, axes), self.count
        guesses = self.curvature, self.independent, self.plan.fit
        # This is for the next window: a guess made from these draws would flatter itself on them.
        self.independent = student_on(mean, np.diag(draws.std(0)))
        return [guess for guess in guesses if guess and guess.dof]

    def _schedule_window(self, chain: Block) -> None:
        """A costly model rests for the remainder of a window, once a good fit has enough draws."""
        budget = self._budget(chain)
        fitted = np.array([move.fitted for move in self.plan.moves]) & self.plan.usable
        counts = self._counts(chain, self.warmup_goal, budget.for_warmup)
        is_easy = counts[fitted].sum() > 0.8 * counts.sum() and counts.sum() < 2.5
        rests = is_easy and budget.least < 0.5 and not chain.is_within_gibbs and self._is_settled()
        self.enough = 100 + 30 * chain.x.size if rests else np.inf
        counts = np.maximum(counts, LEAST_FITTED * fitted / max(fitted.sum(), 1))
        if rests:
            self.schedule(counts)
        else:
            self._schedule_with_trials(counts)

    def _kept_counts(self, chain: Block) -> np.ndarray:
        """Rounding down would waste a costly warm-up, and a lone proposal may be refused."""
        counts = super()._kept_counts(chain)
        least = 1 if self.neighbour and self.neighbour.is_repeated else 2
        return counts * max(least, counts.sum() + 0.2) / counts.sum()

    def _counts(self, chain: Block, goal: float, budget: Budget) -> np.ndarray:
        """If the user allows few transitions, some are long ones. Fewer must still cost less."""
        counts = super()._counts(chain, goal, budget)
        if not self.fixed_transitions or (share := self.fixed_transitions / counts.sum()) >= 1:
            return counts
        assert self.merit is not None
        costs, least = self.costs(chain), least_shares(self.merit, self.plan.moves)
        at_any_cost = self.merit._replace(evaluations=np.ones(len(costs)))
        long = moves_per_draw(at_any_cost, self.plan.usable, least, goal, Budget(1, 1))
        cheap, long = counts * share, long * self.fixed_transitions
        spare = (np.sqrt(share) - share) * counts @ costs
        return cheap + (long - cheap) * spare / max((long - cheap) @ costs, spare)

    def block_record(self, chain: Block) -> BlockRecord:
        fits = [(mode.weight, mode.fit) for mode in self.mixture.modes]
        if len(fits) < 2:
            fits = [(1.0, self.independent)] if self.independent else []
        modes = (ModeRecord(w, fit.location, np.linalg.norm(fit.axes, axis=0)) for w, fit in fits)
        return (super().block_record(chain))._replace(
            modes=tuple(modes),
            angles=tuple(chain.angles.tolist()),
            error="".join(self.mixture.errors),
        )
