"""Warm-up for a step with one kind of transition: how many of them make a draw?"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from pymc_latentslice.tuning.budget import Budget

# At these draws of warm-up, a burst of extra draws is made while all other steps stand still.
BURSTS, BURST = (0, 20, 80, 300, 700), 32
GAINS = (0.5, 0.3, 0.1, 0.05, 0.03)
# Minus the log of the autocorrelation wanted per draw. Beside other steps, more would be wasted.
GOAL, MODEST_GOAL = 1.4, 0.7
FREE_EXCESS = 4  # how far beyond the goal to go while the work is next to free


@dataclass
class Repeats:
    transitions: int
    fixed: bool
    count: int = 0

    @property
    def gain(self) -> float:
        """The speed at which window widths follow the jumps. It falls after each burst."""
        return GAINS[sum(start <= self.count for start in BURSTS[1:])]

    @property
    def at_milestone(self) -> bool:
        return self.count in BURSTS

    def burst(
        self,
        x: np.ndarray,
        draw: Callable[[], int],
        variables: Iterable[slice],
        budget: Budget,
        shifts: bool,
        discrete: bool,
    ) -> None:
        """Choose the transitions per draw. `draw` makes one and returns its evaluations."""
        if self.fixed:
            return
        evaluations, burst = 0, np.empty((BURST, x.size))
        for row in burst:
            evaluations += draw()
            row[:] = x
        each = max(evaluations / (BURST * self.transitions), 1)
        parts = [burst[:, span] for span in variables]
        # One label may rarely move, so labels are judged together, and by their sum.
        jumps = [_jumps(part, pooled=discrete) for part in parts]
        jumps += [_jumps(part.sum(1, keepdims=True), pooled=True) for part in parts]
        slowest = -np.log1p(-min(*jumps, 0.95))
        needed = each * self.transitions * (MODEST_GOAL if shifts else GOAL) / slowest
        spent = min(budget.clip(needed), FREE_EXCESS * needed)
        # One lucky burst is weak evidence against a slow one.
        self.transitions = max(round(spent / each), self.transitions // 2, 1)


def _jumps(draws: np.ndarray, pooled: bool) -> float:
    """One less the lag-one autocorrelation: of all elements together, or of the slowest."""
    squares, variances = (np.diff(draws, axis=0) ** 2).mean(0), draws.var(0, ddof=1)
    if pooled:
        squares, variances = squares.sum(keepdims=True), variances.sum(keepdims=True)
    moved = variances > 0
    return (squares[moved] / (2 * variances[moved])).min(initial=1.0)
