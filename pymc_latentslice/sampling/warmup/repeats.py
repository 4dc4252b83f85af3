"""Warm-up for a step with one kind of transition: how many of them make a draw?"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.warmup.scheduler import Tuner

# At these draws of warm-up, a burst of extra draws is made while all other steps stand still, and
# the gain falls.
MILESTONES = {0: 0.5, 20: 0.3, 80: 0.1, 300: 0.05, 700: 0.03}
REPEATS_BURST = 32
# Minus the log of the autocorrelation wanted per draw. Beside other steps, more would be wasted.
GOAL_ALONE, GOAL_BESIDE_OTHERS = 1.4, 0.7
FREE_EXCESS = 4  # how far beyond the goal to go while the work is next to free


@dataclass(eq=False, kw_only=True)
class Repeats(Tuner):
    fixed: bool  # whether the user chose the transitions per draw
    discrete: bool

    def advance(self, chain: Chain) -> int:
        at_milestone = self.count in MILESTONES
        if at_milestone or not self.plan.gain:
            latest = max(count for count in MILESTONES if count <= self.count)
            self.plan = self.plan.at_gain(MILESTONES[latest])
        made = super().advance(chain)
        if at_milestone:
            self.review(chain)
        return made

    def review(self, chain: Chain) -> None:
        if not self.fixed:
            self.plan = replace(self.plan, transitions=self._choose(chain))

    def finish(self, chain: Chain) -> None:
        self.plan = replace(self.plan, gain=0.0)

    def _choose(self, chain: Chain) -> int:
        transitions, before = self.plan.transitions, chain.tally[EVALUATIONS]
        burst = chain.extra_draws(self.plan, REPEATS_BURST)
        each = max((chain.tally[EVALUATIONS] - before) / (len(burst) * transitions), 1)
        parts = [burst[:, span] for span in chain.spans.values()]
        # One label may rarely move, so labels are judged together, and by their sum.
        jumps = [_jumps(part, pooled=self.discrete) for part in parts]
        jumps += [_jumps(part.sum(1, keepdims=True), pooled=True) for part in parts]
        slowest = -np.log1p(-min(*jumps, 0.95))
        needed = each * transitions * (GOAL_BESIDE_OTHERS if chain.shifts else GOAL_ALONE) / slowest
        spent = min(self.plan.budget(chain).clip(needed), FREE_EXCESS * needed)
        # One lucky burst is weak evidence against a slow one.
        return max(round(spent / each), transitions // 2, 1)


def _jumps(draws: np.ndarray, pooled: bool) -> float:
    """One less the lag-one autocorrelation: of all elements together, or of the slowest."""
    squares, variances = (np.diff(draws, axis=0) ** 2).mean(0), draws.var(0, ddof=1)
    if pooled:
        squares, variances = squares.sum(keepdims=True), variances.sum(keepdims=True)
    moved = variances > 0
    return (squares[moved] / (2 * variances[moved])).min(initial=1.0)
