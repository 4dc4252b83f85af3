"""Choosing how often to make each move, by its progress per evaluation."""

import functools
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.kernels.mixture import Jumps
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.work import Budget

# Of work that is free but not needed, this share goes to the robust moves as well.
SPARE = 0.5
PRIOR_TRIALS, BATCH = 2, 10


class Merit(NamedTuple):
    progress: np.ndarray  # (move, feature): minus the log of the autocorrelation over one move
    evaluations: np.ndarray  # per move
    times: np.ndarray  # each feature's integrated autocorrelation time in draws, less its noise


def measure(
    notes: Sequence[Jumps],
    draws: np.ndarray,
    burst: np.ndarray | None,
    readout: np.ndarray,
    fresh: int,
) -> Merit:
    """Compare each move's jumps with the spread of the draws, in each element and read-out.

    Where other steps shift the conditional, the most that moves can cover is its own spread,
    which `burst` shows: draws made while all else stood still. The last `fresh` draws were made by
    the present plan.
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
    spent = np.array([note.evaluations for note in notes])
    moves = spent.shape[1]
    progress, evaluations = np.zeros((moves, variance.size)), np.full(moves, np.nan)
    for move in np.flatnonzero((spent >= 0).any(0)):
        made = np.flatnonzero(spent[:, move] >= 0)
        ends = features(np.concatenate([notes[i].ends[move] for i in made.tolist()]))
        steps = ends[1::2] - ends[::2]
        jumps = np.einsum("ij,ij->j", steps, steps) / (2 * len(made) * variance)
        jumps = np.where(np.isfinite(jumps), jumps, 1)  # no work helps what never moves
        # A few trials make some feature look slow by chance, so start from the typical one.
        jumps += (
            (np.sort(jumps)[jumps.size // 2] - jumps) * PRIOR_TRIALS / (len(made) + PRIOR_TRIALS)
        )
        jumps *= len(made) / (len(made) + PRIOR_TRIALS)  # nor may luck in them win the draw
        progress[move] = -np.log1p(-np.minimum(jumps, 0.9))
        evaluations[move] = max(spent[made, move].mean(), 1)
    return Merit(
        progress, evaluations, _autocorrelation_times(series[-fresh:] if fresh else series)
    )


def _autocorrelation_times(series: np.ndarray) -> np.ndarray:
    batches = len(series) // BATCH
    if batches < 10:
        return np.ones(series.shape[1])
    means = series[: batches * BATCH].reshape(batches, BATCH, -1).mean(1)
    luck = 1 + 2 * np.sqrt(np.log(series.shape[1] + 1) / batches)  # of the largest estimate
    return np.nan_to_num(BATCH * means.var(0) / series.var(0) / luck, nan=1.0)


def memory(merit: Merit, counts: np.ndarray) -> float:
    """The slowest feature's autocorrelation time in draws of `counts` moves, going by the jumps."""
    return float(1 / np.tanh((counts @ merit.progress).min() / 2 + 1e-12))


def optimism(merit: Merit, counts: np.ndarray) -> float:
    """By what factor jumps overstated the progress of the draws, which made `counts` moves each.

    A feature that jitters quickly about a slowly changing level jumps far and mixes badly.
    """
    return float(np.clip(merit.times.max() / memory(merit, counts), 1, 4))


def floors(merit: Merit, moves: Sequence[Move]) -> np.ndarray:
    """The share of evaluations that each move keeps: more if fitted moves might stall unseen."""
    fitted = merit.progress[[move.fitted for move in moves]]
    misfit = max(1 - fitted.min(1).max(initial=0), 0)
    if (merit.progress[[move.sturdy for move in moves]].min(1) > 0).any():
        misfit = 0
    return np.array([move.floor + misfit * move.doubt for move in moves])


@functools.cache
def _eighths(usable: tuple[bool, ...]) -> np.ndarray:
    """Every way to deal out eight eighths of the evaluations among the usable moves."""
    wholes = np.eye(len(usable))[list(usable)]
    return np.array(list(combinations_with_replacement(wholes, 8))).mean(1)


def moves_per_draw(
    merit: Merit, usable: np.ndarray, least: np.ndarray, goal: float, budget: Budget
) -> np.ndarray:
    """The cheapest mixture in which the slowest feature makes `goal` progress per draw."""
    least = least * usable
    splits = least + (1 - least.sum()) * _eighths(tuple(usable))
    efficiency = merit.progress / merit.evaluations[:, None]
    # A soft maximum of the features' costs, so that the choice does not chase one noisy estimate.
    blocks = np.array_split(efficiency, 1 + efficiency.shape[1] // 2048, axis=1)
    best = np.argmin(sum(((splits @ block + 1e-12) ** -4).sum(1) for block in blocks))
    needed = goal / ((splits[best] @ efficiency).min() + 1e-12)
    spent = splits[best] * budget.clip(needed)
    spare = max(budget.least - needed, 0)
    spent += spare * SPARE * (least / least.sum() - splits[best])
    return spent / merit.evaluations
