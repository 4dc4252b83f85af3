"""The warm-up of continuous variables and integers together.

Each block has its own warm-up, which tunes its moves for its conditional. This one learns the
enumeration windows, balances the blocks' work, and schedules the scans and the joint moves.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.density.factors.sites import site_of
from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove
from pymc_latentslice.sampling.moves.joint.carry import Carry
from pymc_latentslice.sampling.moves.joint.scan import GibbsScan
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.calendar import CALENDAR, LEAST_DRAWS
from pymc_latentslice.sampling.warmup.continuous import ContinuousWarmup
from pymc_latentslice.sampling.warmup.discrete import DiscreteWarmup
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.warmup.record import WarmupRecord
from pymc_latentslice.sampling.warmup.scheduler import Neighbour, Warmup
from pymc_latentslice.sampling.warmup.windows import next_windows
from pymc_latentslice.sampling.work import MOST_JOINT_WORK, Budget, evaluation_work

# The least progress of either block in one scan. More is wasted where the blocks are tightly bound.
LEAST_PROGRESS = 0.3
# Where all integers are summed, sweeps only take counts across the edges of their windows. They may
# cost this share of the continuous moves' work, and are made in at least this share of the scans.
SWEEP_SHARE, LEAST_SWEEP_CHANCE = 0.3, 0.2
# With fewer carrying moves in a draw, a chain that has crossed an edge stays for tens of draws.
LEAST_CARRIES = 3.0


@dataclass(eq=False, kw_only=True)
class JointWarmup(Warmup[JointChain]):
    # Scans are costly, so a kept draw aims at an autocorrelation time of about 2, and warm-up at 8.
    goal, warmup_goal = 1.4, 0.25
    most_correction = 50.0  # in a Gibbs sampler, the jumps say little about the slow drift

    continuous: ContinuousWarmup | None = None
    discrete: DiscreteWarmup | None = None
    windows: Windows | None = None  # as learned: those in use may leave some counts out

    @classmethod
    def untuned(
        cls, chain: JointChain, moves: Iterable[type[Move]], transitions: int | None
    ) -> Self:
        warmup = super().untuned(chain, moves, transitions)
        if chain.reals is not None and chain.reals.x.size:
            warmup.continuous = ContinuousWarmup.untuned(chain.reals, moves, None)
            warmup.continuous.may_rest = not chain.density.windowed.any()  # windows need all draws
        if chain.integers is not None and chain.sweeps:
            warmup.discrete = DiscreteWarmup.untuned(chain.integers, moves, None)
        warmup._follow_blocks(chain)
        return warmup

    @classmethod
    def for_rung(cls, chain: JointChain, moves: Iterable[type[Move]]) -> Self:
        """One scan is enough between swaps."""
        warmup = cls.untuned(chain, moves, 1)
        for block in warmup._blocks:
            block.stays_local = True
        return warmup

    @property
    def _blocks(self) -> list[Warmup]:
        return [block for block in (self.continuous, self.discrete) if block is not None]

    @property
    def knows_its_modes(self) -> bool:
        are_reals_known = self.continuous is None or self.continuous.knows_its_modes
        return self.discrete is None and are_reals_known

    def needs_scouts(self, chain: JointChain) -> bool:
        if self.continuous is not None and chain.reals is not None and self.discrete is None:
            return self.continuous.needs_scouts(chain.reals)
        return super().needs_scouts(chain)

    def is_in_doubt(self, chain: JointChain) -> bool:
        if self.continuous is None or chain.reals is None or not self.knows_its_modes:
            return False
        return self.continuous.is_in_doubt(chain.reals)

    def plan_with(self, gain: float, is_local: bool = False) -> Plan:
        blocks = self.continuous, self.discrete
        continuous, discrete = (b.plan_with(gain, is_local) if b else None for b in blocks)
        scan = replace(self.plan.move(GibbsScan), continuous=continuous, discrete=discrete)
        return super().plan_with(gain).with_move(scan)

    def freeze(self) -> None:
        for block in self._blocks:
            block.freeze()
        super().freeze()

    def learn_to_jump(self, chain: JointChain, modes: Sequence[np.ndarray]) -> bool:
        if self.continuous is None or chain.reals is None:
            return False
        reals = [draws[:, ~chain.are_integers] for draws in modes]
        may_join = self.continuous.learn_to_jump(chain.reals, reals)
        self._follow_blocks(chain)
        return may_join

    def start_afresh(self, chain: JointChain, hints: np.ndarray) -> None:
        integers, reals = np.hsplit(hints, [chain.are_integers.sum()])
        if self.discrete is not None and chain.integers is not None:
            self.discrete.start_afresh(chain.integers, integers)
            self.windows = None
            self._learn_windows(chain, hints)
        if self.continuous is not None and chain.reals is not None:
            self.continuous.start_afresh(chain.reals, reals)
            chain.redraw_summed()
        self._follow_blocks(chain)
        # The new windows have new edges, and warm-up may end before the next review.
        moves = (move.after_window(chain, self.plan.geometry, hints) for move in self.plan.moves)
        self.plan = replace(self.plan, moves=tuple(moves))
        super().start_afresh(chain, hints)

    def advance(self, chain: JointChain) -> int:
        chain.use_windows(self.plan.move(GibbsScan).windows)
        before, made = chain.tally[EVALUATIONS], 0
        moves_integers, moves_reals = self._prepare_integers(chain), self._prepare_reals(chain)
        self._follow_blocks(chain)
        self.before_draw(chain)
        if moves_integers and (moves_reals or self.continuous is None):
            chain.draw(self.plan)
            made = self.plan.transitions
        elif moves_reals and self.continuous is not None:  # a search holds the integers still
            chain.draw_reals(self.continuous.plan)
        if self.discrete is not None and chain.integers is not None:
            self.discrete.after_draw(chain.integers, made > 0)
        if self.continuous is not None and chain.reals is not None:
            self.continuous.after_draw(chain.reals, moves_reals)
        self.after_draw(chain, made > 0)
        self.spent += chain.tally[EVALUATIONS] - before
        for block in self._blocks:
            block.spent = self.spent
        return made

    def finish(self, chain: JointChain) -> None:
        if self.count == 0:
            return
        if self.count < LEAST_DRAWS:  # too few to learn how to carry counts across the edges
            self.plan = self.plan.with_move(replace(self.plan.move(GibbsScan), windows=None))
        chain.use_windows(self.plan.move(GibbsScan).windows)
        if self.discrete is not None:
            with chain.integers_alone() as integers:
                self.discrete.finish(integers)
        if self.continuous is not None and chain.reals is not None:
            self.continuous.finish(chain.reals)
            chain.redraw_summed()
        self._follow_blocks(chain)
        super().finish(chain)

    def _prepare_integers(self, chain: JointChain) -> bool:
        """The first windows come from sweeps at the starting values of the parameters."""
        if self.discrete is None:
            return True
        with chain.integers_alone() as integers:
            is_free = self.discrete.before_draw(integers)
            if self.count == 0:
                first = integers.extra_draws(self.discrete.plan, 2 * LEAST_DRAWS)[
                    LEAST_DRAWS // 2 :
                ]
        if self.count == 0:
            self._learn_windows(chain, first)
        return is_free

    def _prepare_reals(self, chain: JointChain) -> bool:
        if self.continuous is None or chain.reals is None:
            return False
        is_wanted = self.continuous.before_draw(chain.reals)
        if self.count in CALENDAR:  # a review moves the block
            chain.redraw_summed()
        return is_wanted

    def _follow_blocks(self, chain: JointChain) -> None:
        """Bring the scan up to date with the plans of the blocks."""
        scan, blocks = self.plan.move(GibbsScan), (self.continuous, self.discrete)
        continuous, discrete = (warmup.plan if warmup else None for warmup in blocks)
        if continuous is scan.continuous and discrete is scan.discrete:
            return
        reals, integers, chance = *self._block_work(chain), 1.0
        if self.discrete is not None and not self._alternates(chain):
            chance = float(np.clip(SWEEP_SHARE * reals / integers, LEAST_SWEEP_CHANCE, 1))
        redraw = chain.reals.cost if chain.reals is not None and chain.redraw else 0.0
        work = max(reals + redraw + chance * integers, chain.cost)
        self.plan = self.plan.with_move(GibbsScan(continuous, discrete, chance, scan.windows, work))

    def _alternates(self, chain: JointChain) -> bool:
        """Whether the discrete block has more to do than take counts across edges."""
        return bool(chain.unsummed.any() or (self.discrete and self.discrete.plan.usable.sum() > 1))

    def _block_work(self, chain: JointChain) -> tuple[float, float]:
        """Of the continuous block's plan, and of the discrete block's."""
        reals = integers = 0.0
        if self.continuous is not None and chain.reals is not None:
            reals = self.continuous.work(chain.reals)
        if self.discrete is not None and chain.integers is not None:
            integers = self.discrete.plan.counts @ self.discrete.costs(chain.integers)
            integers *= evaluation_work(chain.integers)
        return reals, integers

    def _is_settled(self) -> bool:
        return self.windows is None and super()._is_settled()

    def _remember(self, chain: JointChain) -> bool:
        """If the sum leaves nothing to alternate with, there is nothing to learn here."""
        return self.discrete is not None and super()._remember(chain)

    def _fit(self, chain: JointChain, draws: np.ndarray) -> None:
        """At the end of warm-up the windows stay, since the blocks are tuned to them."""
        if self.discrete is not None and self.discrete.plan.gain:
            self._learn_windows(chain, draws)
            self._balance(chain)

    def _stale_share(self) -> float:
        """Enumeration windows need all that has been seen of the tails."""
        return super()._stale_share() if self.windows is None else 1 / 4

    def _learn_windows(self, chain: JointChain, draws: np.ndarray) -> None:
        joint = chain.density
        if self.discrete is None or not joint.windowed.any():
            return
        self.windows = next_windows(
            draws[:, joint.windowed_elements], self.windows, joint.count_ranges
        )
        blocks = [move.blocks for move in self.discrete.plan.moves if isinstance(move, BlockMove)]
        constrained = np.isin(joint.windowed_elements, np.concatenate([b.elements for b in blocks]))
        windows, was_summed = joint.affordable(self.windows, constrained), chain.elimination.summed
        chain.use_windows(windows)
        if self.continuous is not None and (chain.elimination.summed != was_summed).any():
            self.continuous.start_measuring_afresh()
        self.plan = self.plan.with_move(replace(self.plan.move(GibbsScan), windows=windows))

    def _balance(self, chain: JointChain) -> None:
        """Tell each block what the other costs, for its next review."""
        if self.discrete is None:
            return
        reals, integers = self._block_work(chain)
        self.discrete.neighbour = Neighbour(reals, LEAST_PROGRESS, is_repeated=True)
        self.discrete.fixed_transitions = None if self._alternates(chain) else 1
        if self.continuous is not None:
            beside = Neighbour(integers, LEAST_PROGRESS, is_repeated=True)
            self.continuous.neighbour = beside if chain.unsummed.any() else None

    def _budget(self, chain: JointChain) -> Budget:
        scan = self.plan.move(GibbsScan).counted_work / chain.cost
        if self._alternates(chain):
            return Budget(scan, max(MOST_JOINT_WORK / chain.cost, scan))
        # The continuous block sets the pace. One scan is enough, and the rest get least shares.
        least = np.array([move.least_share for move in self.plan.moves])
        total = scan / (1 - least @ (self.plan.usable & ~self.plan.pace))
        return Budget(total, total)

    def _counts(self, chain: JointChain, goal: float, budget: Budget) -> np.ndarray:
        counts = super()._counts(chain, goal, budget)
        if self._alternates(chain):
            return counts
        return np.maximum(counts, self.plan.per_move({Carry: LEAST_CARRIES}))

    def record(self, chain: JointChain) -> WarmupRecord:
        pairs = (self.continuous, chain.reals), (self.discrete, chain.integers)
        blocks = [warmup.block_record(block) for warmup, block in pairs if warmup and block]
        summed = []
        if chain.integers is not None:
            site = site_of(chain.integers.density.factors.sites)
            for key, span in chain.integers.spans.items():
                own = chain.elimination.summed[np.unique(site[span])]
                summed.append((chain.name_of(key), int(own.sum()), own.size))
        whole = [self.block_record(chain)] if self.discrete is not None else []
        return WarmupRecord(self.count, (*blocks, *whole), tuple(summed))
