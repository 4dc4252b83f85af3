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
        slowest = min(_progress(part) for whole in parts for part in (whole, whole.sum(1)))
        needed = each * self.transitions * (MODEST_GOAL if shifts else GOAL) / slowest
        # One lucky burst is weak evidence against a slow one.
        self.transitions = max(round(budget.clip(needed) / each), self.transitions // 2, 1)


def _progress(draws: np.ndarray) -> float:
    """Minus the log of the lag-one autocorrelation, pooled over elements."""
    variance = draws.var(0, ddof=1).sum()
    jumps = (np.diff(draws, axis=0) ** 2).mean(0).sum() / (2 * variance) if variance > 0 else 1.0
    return -np.log1p(-min(jumps, 0.95))
