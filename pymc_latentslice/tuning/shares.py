"""Choosing how often to make each move, by its progress per evaluation."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_latentslice.kernels.mixture import ELLIPSE, MOVES, Log
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.plan import per_move

# The share of evaluations that each move keeps however little it seems to earn: warm-up cannot
# have seen the tails and far modes that only the robust moves reach.
FLOORS = per_move(axes=0.04, elements=0.04, hop=0.02, wide=0.06)
# And this much more where the ellipse does badly, since then it may stall somewhere unseen.
DOUBT = per_move(axes=0.1, elements=0.1, hop=0.03, wide=0.1)
# Of work that is free but not needed, this share goes to the robust moves as well.
SPARE = 0.5
PRIOR_TRIALS, BATCH = 2, 10
# Every way to deal out eight eighths of the evaluations.
_SPLITS = np.array(list(combinations_with_replacement(np.eye(len(MOVES)), 8))).mean(1)


class Merit(NamedTuple):
    progress: np.ndarray  # (move, feature): minus the log of the autocorrelation over one move
    evaluations: np.ndarray  # per move
    times: np.ndarray  # each feature's integrated autocorrelation time in draws, less its noise


def measure(
    logs: Sequence[Log], draws: np.ndarray, burst: np.ndarray | None, readout: np.ndarray
) -> Merit:
    """Compare each move's jumps with the spread of the draws, in each element and read-out.

    Where other steps shift the conditional, the most that moves can cover is its own spread,
    which `burst` shows: draws made while all else stood still.
    """

    def raw(points: np.ndarray) -> np.ndarray:
        return np.concatenate([points, (points - draws[0]) @ readout.T], axis=-1)

    ordered = np.sort(raw(draws), axis=0)
    low, middle, high = ordered[[len(draws) // 6, len(draws) // 2, -1 - len(draws) // 6]]

    def features(points: np.ndarray) -> np.ndarray:
        """Logarithmic in the tails, so that a heavy one counts but does not decide alone."""
        return np.arcsinh((raw(points) - middle) / np.where(high > low, high - low, 1))

    series = features(draws)
    variance = series.var(0)
    if burst is not None:
        variance = np.minimum(variance, features(burst).var(0))
    spent = np.array([log.evaluations for log in logs])
    progress, evaluations = np.zeros((len(MOVES), variance.size)), np.full(len(MOVES), np.nan)
    for move in np.flatnonzero((spent >= 0).any(0)):
        made = np.flatnonzero(spent[:, move] >= 0)
        ends = np.array([logs[i].ends[move] for i in made.tolist()])
        jumps = ((features(ends[:, 1]) - features(ends[:, 0])) ** 2).mean(0) / (2 * variance)
        jumps = np.where(np.isfinite(jumps), jumps, 1)  # no work helps what never moves
        # A few trials make some feature look slow by chance, so start from the typical one.
        jumps += (np.median(jumps) - jumps) * PRIOR_TRIALS / (len(made) + PRIOR_TRIALS)
        progress[move] = -np.log1p(-np.minimum(jumps, 0.9))
        evaluations[move] = max(spent[made, move].mean(), 1)
    return Merit(progress, evaluations, _autocorrelation_times(series))


def _autocorrelation_times(series: np.ndarray) -> np.ndarray:
    batches = len(series) // BATCH
    if batches < 10:
        return np.ones(series.shape[1])
    means = series[: batches * BATCH].reshape(batches, BATCH, -1).mean(1)
    luck = 1 + 2 * np.sqrt(np.log(series.shape[1] + 1) / batches)  # of the largest estimate
    return np.nan_to_num(BATCH * means.var(0) / series.var(0) / luck, nan=1.0)


def optimism(merit: Merit, counts: np.ndarray) -> float:
    """By what factor jumps overstated the progress of the draws, which made `counts` moves each.

    A feature that jitters quickly about a slowly changing level jumps far and mixes badly.
    """
    promised = 1 / np.tanh((counts @ merit.progress).min() / 2)
    return float(np.clip(merit.times.max() / promised, 1, 4))


def moves_per_draw(merit: Merit, usable: np.ndarray, goal: float, budget: Budget) -> np.ndarray:
    """The cheapest mixture in which the slowest feature makes `goal` progress per draw."""
    misfit = max(1 - merit.progress[ELLIPSE].min(), 0)
    floors = (FLOORS + misfit * DOUBT) * usable
    splits = floors + (1 - floors.sum()) * _SPLITS[~_SPLITS[:, ~usable].any(1)]
    efficiency = merit.progress / merit.evaluations[:, None]
    # A soft maximum of the features' costs, so that the choice does not chase one noisy estimate.
    blocks = np.array_split(efficiency, 1 + efficiency.shape[1] // 2048, axis=1)
    best = np.argmin(sum(((splits @ block + 1e-12) ** -4).sum(1) for block in blocks))
    needed = goal / ((splits[best] @ efficiency).min() + 1e-12)
    spent = splits[best] * budget.clip(needed)
    spare = max(budget.least - needed, 0)
    spent += spare * SPARE * (floors / floors.sum() - splits[best])
    return spent / merit.evaluations
