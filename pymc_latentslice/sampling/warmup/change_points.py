"""Freeing change points, during warm-up, from a mode of no mass.

Each segment has parameters of its own, which another step moves. So a change point that is wasted
in one place cannot go to another: the segments between would get each other's parameters. This
search puts it there regardless, waits for the parameters to follow, and keeps the better result.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import RELOCATE
from pymc_latentslice.sampling.moves.discrete.pool import Pool
from pymc_latentslice.sampling.moves.discrete.probes import levels_within_bounds

# Attempts keep away from the ends of each period, where warm-up is likely to end.
PERIOD, FIRST, LAST = 50, 8, 43
LEAST_DRAWS, MOST_DRAWS = 250, 600
HELD, ATTEMPT = 3, 5  # the draws of an attempt in which the points stand still, and all its draws
LONGEST_RETURN = 12  # draws for which the points wait at home for the parameters
MARGIN = 3.0  # in the log density
STOPS = 33  # at which a gap between points is looked at


class Prospects(NamedTuple):
    group: np.ndarray  # the elements, in the order of their values
    worth: np.ndarray  # of each: the loss if it joined a neighbour
    stretches: np.ndarray  # that might be segments: their two ends, or NaN at an end of the gap
    promise: np.ndarray  # of each stretch, as a weight


@dataclass(eq=False)
class Relocations:
    home: np.ndarray = field(default_factory=lambda: np.zeros(0))  # empty unless an attempt is on
    prospects: list[Prospects] = field(default_factory=list)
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
            groups = pool.of_kinds(RELOCATE)
            if not self.home.size:
                self._settle(chain, groups)
            elif self.level > self.home_level + MARGIN:
                self._settle(chain, groups)
                self.until = min(max(self.until, (count // PERIOD + 3) * PERIOD), MOST_DRAWS)
            self.level, self.held = -np.inf, HELD
            if phase == LAST or not self._attempt(chain):
                self.held = LONGEST_RETURN
                self.go_home(chain)
        elif not self.home.size and level > self.home_level - MARGIN:
            self.held = 0  # the parameters are back too
        self.held -= 1
        return self.held >= 0

    def go_home(self, chain: Conditional) -> None:
        if self.home.size:
            _move_if_possible(chain, self.home)
        self.home = np.zeros(0)

    def _settle(self, chain: Conditional, groups: Pool) -> None:
        self.home, self.home_level = chain.x.copy(), self.level
        self.prospects = [_survey(chain, groups, which) for which in range(len(groups))]

    def _attempt(self, chain: Conditional) -> bool:
        """Put a point or two of little worth where the data seem to change."""
        group, worth, stretches, promise = self.prospects[self.attempts % len(self.prospects)]
        self.attempts += 1
        if not promise.size:
            return False
        ends = chain.rng.choice(stretches, p=promise / promise.sum())
        places, spare = ends[~np.isnan(ends)], (2 + worth) ** -2.0
        moved = chain.rng.choice(group, len(places), replace=False, p=spare / spare.sum())
        trial = self.home.copy()
        trial[moved] = places
        trial[group] = np.sort(trial[group])
        return _move_if_possible(chain, trial)


def _survey(chain: Conditional, groups: Pool, which: int) -> Prospects:
    """Slide each point of a group to both its neighbours, with all else held."""
    first, last = groups.ties.starts[which : which + 2]
    group, (low, high) = groups.ties.elements[first:last], groups.ties.steps[first : first + 2]
    group = group[np.argsort(chain.x[group], kind="stable")]
    edges = np.r_[low - 1, chain.x[group], high + 1]
    worth, found, here = np.full(len(group), 1e6), [], chain.log_density()
    for rank, element in enumerate(group):
        for end in (edges[rank] + 1, edges[rank + 2] - 1):
            stops = np.unique(np.linspace(edges[rank + 1], end, STOPS).round())
            points = np.tile(chain.x, (len(stops), 1))
            points[:, element] = stops
            levels = levels_within_bounds(chain, points)
            worth[rank] = np.clip(here - levels[stops == end][0], 0, worth[rank])
            if (possible := np.isfinite(levels)).sum() > 3:
                found.append(_stretches(stops[possible], levels[possible]))
    # A stretch with two ends takes a second point, and is the best of more candidates.
    toll = np.sort(worth)[1] / 2 + np.log(STOPS / 2)
    stretches, promise = [np.zeros((0, 2))], [np.zeros(0)]
    for ends, gains in found:
        gains -= toll * ~np.isnan(ends).any(1)
        stretches.append(ends)
        promise.append(special.softmax(gains) * (1 + gains.max()) ** 2)
    return Prospects(group, worth, np.concatenate(stretches), np.concatenate(promise))


def _stretches(stops: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stretch between two stops, and the CUSUM statistic's gain from making it a segment.

    As a point slides, the log density adds up the data's log ratios under two segments'
    parameters. Their mean changes where the data do.
    """
    lengths = np.diff(stops)
    variance = np.mean(np.diff(np.diff(levels) / lengths) ** 2) * lengths.mean() / 2 + 1e-12
    off_chord = levels - np.interp(stops, stops[[0, -1]], levels[[0, -1]])
    pairs = np.transpose(np.triu_indices(len(stops), 1))
    pairs = np.delete(pairs, len(stops) - 2, axis=0)  # the whole gap
    rise, length = np.diff(off_chord[pairs])[:, 0], np.diff(stops[pairs])[:, 0]
    gains = rise**2 / (2 * variance * length * (1 - length / lengths.sum()))
    return np.r_[np.nan, stops[1:-1], np.nan][pairs], np.minimum(gains, 1e6)


def _move_if_possible(chain: Conditional, x: np.ndarray) -> bool:
    if possible := levels_within_bounds(chain, x[None])[0] > -np.inf:
        chain.x[:], chain.logp[0] = x, np.nan
    return possible
