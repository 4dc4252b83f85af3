"""A search during warm-up that moves change points out of a local mode with negligible mass.

Each segment has its own parameters, which another step updates. So a redundant change point cannot
jump to where it is needed: the segments in between would get each other's parameters. This search
forces the jump, waits for the parameters to adapt, and keeps the better state. The best state so
far is the *incumbent*.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.blocks import Blocks
from pymc_latentslice.sampling.moves.discrete.probes import log_densities_within_bounds
from pymc_latentslice.sampling.moves.discrete.relocation import ranges_of
from pymc_latentslice.sampling.warmup.calendar import LAST_SEARCH

# Attempts are made between draws FIRST and LAST of each period, because warm-up is likely to end at
# a multiple of the period.
PERIOD, FIRST, LAST = 50, 8, 43
# The search ends with warm-up's other searches, or as late as this draw if it keeps improving.
MOST_DRAWS = 600
# The change points are held fixed for the first draws of each attempt, while the parameters adapt.
FIXED_DRAWS, ATTEMPT_DRAWS = 3, 5
# After returning to the incumbent, they are held fixed for at most this many draws.
LONGEST_RETURN = 12
MARGIN = 3.0  # the gain in log density needed to replace the incumbent
GRID_SIZE = 33  # evaluations across each gap between change points


class Candidates(NamedTuple):
    group: np.ndarray  # the elements, in the order of their values
    removal_loss: np.ndarray  # the log density lost by moving each one next to a neighbour
    segments: np.ndarray  # the two ends of each possible new segment; NaN marks an end of the gap
    weights: np.ndarray  # proportional to the probability of trying each segment


@dataclass(eq=False)
class ChangePointSearch:
    # This is empty unless an attempt is under way.
    incumbent: np.ndarray = field(default_factory=lambda: np.zeros(0))
    candidates: list[Candidates] = field(default_factory=list)
    incumbent_logp: float = -np.inf
    logp: float = -np.inf  # the highest log density since the points were last put somewhere
    attempts: int = 0
    until: int = LAST_SEARCH
    held: int = 0

    def holds(self, chain: Conditional, groups: Blocks, count: int) -> bool:
        """Call before each draw of warm-up. Returns whether its sweeps must be left out."""
        due = chain.is_within_gibbs and count < self.until
        if not due or not len(groups):
            self.return_to_best(chain)
            return False
        phase = count % PERIOD
        logp = chain.log_density()
        self.logp = logp if phase == FIRST - ATTEMPT_DRAWS else max(self.logp, logp)
        if FIRST <= phase <= LAST and (phase - FIRST) % ATTEMPT_DRAWS == 0:
            if not self.incumbent.size:
                self._set_incumbent(chain, groups)
            elif self.logp > self.incumbent_logp + MARGIN:
                self._set_incumbent(chain, groups)
                self.until = min(max(self.until, (count // PERIOD + 3) * PERIOD), MOST_DRAWS)
            self.logp, self.held = -np.inf, FIXED_DRAWS
            if phase == LAST or not self._attempt(chain):
                self.held = LONGEST_RETURN
                self.return_to_best(chain)
        elif not self.incumbent.size and logp > self.incumbent_logp - MARGIN:
            self.held = 0  # the parameters are back too
        self.held -= 1
        return self.held >= 0

    def return_to_best(self, chain: Conditional) -> None:
        if self.incumbent.size:
            _move_if_possible(chain, self.incumbent)
        self.incumbent = np.zeros(0)

    def _set_incumbent(self, chain: Conditional, groups: Blocks) -> None:
        self.incumbent, self.incumbent_logp = chain.x.copy(), self.logp
        self.candidates = [_survey(chain, groups, which) for which in range(len(groups))]

    def _attempt(self, chain: Conditional) -> bool:
        """Move one or two change points that add little to where the data seem to change."""
        group, removal_loss, segments, weights = self.candidates[
            self.attempts % len(self.candidates)
        ]
        self.attempts += 1
        if not weights.size:
            return False
        ends = chain.rng.choice(segments, p=weights / weights.sum())
        places, spare = ends[~np.isnan(ends)], (2 + removal_loss) ** -2.0
        moved = chain.rng.choice(group, len(places), replace=False, p=spare / spare.sum())
        trial = self.incumbent.copy()
        trial[moved] = places
        trial[group] = np.sort(trial[group])
        return _move_if_possible(chain, trial)


def _survey(chain: Conditional, groups: Blocks, which: int) -> Candidates:
    """Find candidate segments by sliding each change point to its neighbours, all else fixed."""
    first, last = groups.starts[which : which + 2]
    group, (low, high) = groups.elements[first:last], ranges_of(chain, groups)[:, which]
    group = group[np.argsort(chain.x[group], kind="stable")]
    edges = np.r_[low - 1, chain.x[group], high + 1]
    removal_loss, found, here = np.full(len(group), 1e6), [], chain.log_density()
    for rank, element in enumerate(group):
        for end in (edges[rank] + 1, edges[rank + 2] - 1):
            grid = np.unique(np.linspace(edges[rank + 1], end, GRID_SIZE).round())
            points = np.tile(chain.x, (len(grid), 1))
            points[:, element] = grid
            logps = log_densities_within_bounds(chain, points)
            removal_loss[rank] = np.clip(here - logps[grid == end][0], 0, removal_loss[rank])
            if (possible := np.isfinite(logps)).sum() > 3:
                found.append(_segments(grid[possible], logps[possible]))
    # Penalise a segment with two new ends: it uses a second point, and is the best of more
    # candidates.
    penalty = np.sort(removal_loss)[1] / 2 + np.log(GRID_SIZE / 2)
    segments, weights = [np.zeros((0, 2))], [np.zeros(0)]
    for ends, gains in found:
        gains -= penalty * ~np.isnan(ends).any(1)
        segments.append(ends)
        weights.append(special.softmax(gains) * (1 + gains.max()) ** 2)
    return Candidates(group, removal_loss, np.concatenate(segments), np.concatenate(weights))


def _segments(grid: np.ndarray, logps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each interval between grid points, and the CUSUM statistic's gain from making it a segment.

    As a change point slides, the log density accumulates the data's log likelihood ratios between
    two segments' parameters. The mean of those ratios changes where the data do.
    """
    lengths = np.diff(grid)
    variance = np.mean(np.diff(np.diff(logps) / lengths) ** 2) * lengths.mean() / 2 + 1e-12
    off_chord = logps - np.interp(grid, grid[[0, -1]], logps[[0, -1]])
    pairs = np.transpose(np.triu_indices(len(grid), 1))
    pairs = np.delete(pairs, len(grid) - 2, axis=0)  # the whole gap
    rise, length = np.diff(off_chord[pairs])[:, 0], np.diff(grid[pairs])[:, 0]
    gains = rise**2 / (2 * variance * length * (1 - length / lengths.sum()))
    return np.r_[np.nan, grid[1:-1], np.nan][pairs], np.minimum(gains, 1e6)


def _move_if_possible(chain: Conditional, x: np.ndarray) -> bool:
    if possible := log_densities_within_bounds(chain, x[None])[0] > -np.inf:
        chain.jump_to(x)
    return possible
