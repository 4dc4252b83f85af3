"""Freeing change points, during warm-up, from a mode of no mass.

Each segment has parameters of its own, which another step moves. So a change point that is wasted
in one place cannot go to another: the segments between would get each other's parameters. This
search puts it there regardless, waits for the parameters to follow, and keeps the better result.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.kernels.ties import RELOCATE
from pymc_latentslice.ties.pool import Pool, bounds

# Attempts keep away from the ends of each period, where warm-up is likely to end.
PERIOD, FIRST, LAST = 50, 8, 43
LEAST_DRAWS, MOST_DRAWS = 250, 600
HELD, ATTEMPT = 2, 5  # the draws of an attempt in which the points stand still, and all its draws
MARGIN = 3.0  # in the log density


@dataclass(eq=False)
class Relocations:
    home: np.ndarray = field(default_factory=lambda: np.zeros(0))  # empty unless an attempt is on
    worth: np.ndarray = field(default_factory=lambda: np.zeros(0))
    home_level: float = -np.inf
    level: float = -np.inf  # the highest log density since the points were last put somewhere
    attempts: int = 0
    until: int = LEAST_DRAWS
    held: int = 0

    def holds(self, chain: Conditional, pool: Pool | None, count: int) -> bool:
        """Call before each draw of warm-up. Returns whether its sweeps must be left out."""
        due = chain.shifts and count < self.until
        if not due or pool is None or RELOCATE not in pool.ties.kinds:
            self.go_home(chain)
            return False
        phase = count % PERIOD
        level = chain.log_density()
        self.level = level if phase == FIRST - ATTEMPT else max(self.level, level)
        if FIRST <= phase <= LAST and (phase - FIRST) % ATTEMPT == 0:
            groups = pool[pool.ties.kinds == RELOCATE]
            if not self.home.size:
                self._settle(chain, groups)
            elif self.level > self.home_level + MARGIN:
                self._settle(chain, groups)
                self.until = min(max(self.until, (count // PERIOD + 3) * PERIOD), MOST_DRAWS)
            self.level, self.held = -np.inf, HELD
            if phase == LAST or not self._attempt(chain, groups):
                self.held += 1
                self.go_home(chain)
        self.held -= 1
        return self.held >= 0

    def go_home(self, chain: Conditional) -> None:
        if self.home.size:
            _move_if_possible(chain, self.home)
        self.home = np.zeros(0)

    def _settle(self, chain: Conditional, groups: Pool) -> None:
        """Make this the home, and see what each point is worth: the loss if it joined the next."""
        self.home, self.home_level = chain.x.copy(), self.level
        self.worth, here = np.zeros(chain.x.size), chain.log_density()
        for which in range(len(groups)):
            group, edges = self._in_order(groups, which)
            for rank, element in enumerate(group):
                ends = edges[rank] + 1, edges[rank + 2] - 1
                best = max(_level(chain, self.home, element, end) for end in ends)
                self.worth[element] = np.clip(here - best, 0, 1e6)

    def _attempt(self, chain: Conditional, groups: Pool) -> bool:
        """Put a point of little worth into each gap in turn."""
        turn, which = divmod(self.attempts, len(groups))
        self.attempts += 1
        group, edges = self._in_order(groups, which)
        chances = 1 / (2 + self.worth[group])
        edges = np.delete(edges, 1 + chain.rng.choice(len(group), p=chances / chances.sum()))
        gap = turn % len(group)
        place = np.round(edges[gap] + chain.rng.beta(2, 2) * (edges[gap + 1] - edges[gap]))
        trial = self.home.copy()
        trial[group] = np.insert(edges, gap + 1, place)[1:-1]
        return _move_if_possible(chain, trial)

    def _in_order(self, groups: Pool, which: int) -> tuple[np.ndarray, np.ndarray]:
        """A group's elements, and their values at home between the ends of their range."""
        first, last = groups.ties.starts[which : which + 2]
        group, (low, high) = groups.ties.elements[first:last], groups.ties.steps[first : first + 2]
        group = group[np.argsort(self.home[group], kind="stable")]
        return group, np.r_[low - 1, self.home[group], high + 1]


def _level(chain: Conditional, x: np.ndarray, elements: Any, values: Any) -> float:
    """The log density at `x` with these changes."""
    (least, most), x = bounds(chain), x.copy()
    x[elements] = values
    with chain.exploring():
        return chain.log_densities(x[None])[0] if ((least <= x) & (x <= most)).all() else -np.inf


def _move_if_possible(chain: Conditional, x: np.ndarray) -> bool:
    if possible := _level(chain, x, slice(None), x) > -np.inf:
        chain.x[:], chain.logp[0] = x, np.nan
    return possible
