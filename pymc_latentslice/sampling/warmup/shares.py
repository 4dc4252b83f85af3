"""Choosing how often to make each move, by its progress for its work."""

import functools
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling import mixing
from pymc_latentslice.sampling.kernels.mixture import Jumps
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.work import Budget

# Of work that is free but not needed, this share goes to the moves that have a least share.
SPARE = 0.5
# A move's measured jumps are shrunk as if it had also made this many trials of no merit.
PRIOR_TRIALS = 2


class Features(NamedTuple):
    """The quantities whose mixing is measured: some elements, and some linear combinations."""

    elements: np.ndarray
    combinations: np.ndarray  # a row for each

    def of(self, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return np.hstack([points[:, self.elements], (points - origin) @ self.combinations.T])


class Merit(NamedTuple):
    progress: np.ndarray  # (move, feature), in one move
    evaluations: np.ndarray  # per move, or NaN for one that has not been made
    times: np.ndarray  # each feature's integrated autocorrelation time in draws, less its noise


def measure(
    notes: Sequence[Jumps],
    draws: np.ndarray,
    burst: np.ndarray | None,
    features: Features,
    fresh: int,
) -> Merit:
    """Compare each move's jumps with the spread of the draws, in each feature.

    Within a Gibbs sampler, the most that moves can cover is the spread of the conditional. `burst`
    shows that, with draws made while all else stood still. The last `fresh` draws were made by the
    present plan. Each of the `notes` has the ends of only those moves that were made.
    """
    ordered = np.sort(features.of(draws, draws[0]), axis=0)
    low, middle, high = ordered[[len(draws) // 6, len(draws) // 2, -1 - len(draws) // 6]]

    def tamed(points: np.ndarray) -> np.ndarray:
        """Logarithmic in the tails, so that a heavy one counts but does not decide alone."""
        offsets = features.of(points, draws[0]) - middle
        return np.arcsinh(offsets / np.where(high > low, high - low, 1))

    series = tamed(draws)
    variances = (series - series[0]).var(0)  # exactly 0 for a constant
    if burst is not None:
        variances = np.minimum(variances, (tamed(burst) - tamed(burst[:1])).var(0))
    spent = np.array([note.evaluations for note in notes])
    moves, rows = spent.shape[1], np.cumsum(spent >= 0, axis=1) - 1
    progress, evaluations = np.zeros((moves, variances.size)), np.full(moves, np.nan)
    for move in np.flatnonzero((spent >= 0).any(0)):
        made = np.flatnonzero(spent[:, move] >= 0)
        ends = tamed(np.concatenate([notes[i].ends[rows[i, move]] for i in made.tolist()]))
        jumps = mixing.jumps_of(ends[1::2] - ends[::2], variances)
        jumps = np.where(np.isfinite(jumps), jumps, 1)  # no work helps what never moves
        # A few trials make some feature look slow by chance, so start from the typical one.
        doubt = PRIOR_TRIALS / (len(made) + PRIOR_TRIALS)
        jumps += doubt * (np.sort(jumps)[jumps.size // 2] - jumps)
        progress[move] = mixing.progress_of((1 - doubt) * jumps)
        evaluations[move] = max(spent[made, move].mean(), 1)
    return Merit(progress, evaluations, mixing.cautious_times(series[-fresh:] if fresh else series))


def predicted_time(merit: Merit, counts: np.ndarray) -> float:
    """The slowest feature's autocorrelation time in draws of `counts` moves, going by the jumps."""
    return mixing.time_of((counts @ merit.progress).min())


def least_shares(merit: Merit, moves: Sequence[Move]) -> np.ndarray:
    """The share of the work that each move keeps: more if fitted moves might stall unseen."""
    fitted = merit.progress[[move.fitted for move in moves]]
    misfit = max(1 - fitted.min(1).max(initial=0), 0)
    if (merit.progress[[move.follows_density for move in moves]].min(1) > 0).any():
        misfit = 0
    return np.array([move.least_share + misfit * move.fallback_share for move in moves])


@functools.cache
def _eighths(usable: tuple[bool, ...]) -> np.ndarray:
    """Every way to deal out eight eighths of the work among the usable moves."""
    wholes = np.eye(len(usable))[list(usable)]
    return np.array(list(combinations_with_replacement(wholes, 8))).mean(1)


def moves_per_draw(
    merit: Merit, usable: np.ndarray, least: np.ndarray, goal: float, budget: Budget
) -> np.ndarray:
    """The cheapest mixture in which the slowest feature makes `goal` progress in a draw."""
    least = least * usable
    least /= max(least.sum(), 1)
    splits = least + (1 - least.sum()) * _eighths(tuple(usable))
    efficiency = merit.progress / merit.evaluations[:, None]
    # A soft maximum of the features' costs, so that the choice does not chase one noisy estimate.
    blocks = np.array_split(efficiency, 1 + efficiency.shape[1] // 2048, axis=1)
    best = np.argmin(sum(((splits @ block + 1e-12) ** -4).sum(1) for block in blocks))
    needed = goal / ((splits[best] @ efficiency).min() + 1e-12)
    spent = splits[best] * budget.clip(needed)
    if least.any():
        spent += SPARE * max(budget.least - needed, 0) * (least / least.sum() - splits[best])
    return spent / merit.evaluations
