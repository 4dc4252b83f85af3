"""Choosing how often to make each move, by its progress per evaluation."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_latentslice.kernels.mixture import AXES, ELEMENTS, MOVES, WIDE, Log
from pymc_latentslice.tuning.budget import Budget

# The share of evaluations that each move keeps however little it seems to earn: warm-up cannot
# have seen the tails and far modes that only the robust moves reach.
FLOORS = np.zeros(len(MOVES))
FLOORS[[AXES, ELEMENTS, WIDE]] = 0.04, 0.04, 0.06
# Of work that is free but not needed, this share looks for other modes.
SPARE_WIDE = 0.3
_TENTHS = itertools.product(range(11), repeat=len(MOVES))
_SPLITS = np.array([split for split in _TENTHS if sum(split) == 10]) / 10


class Merit(NamedTuple):
    progress: np.ndarray  # (move, feature): minus the log of the autocorrelation over one move
    evaluations: np.ndarray  # per move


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
        """Squashed, much as ranks are, so that a heavy tail does not decide alone."""
        standard = (raw(points) - middle) / np.where(high > low, high - low, 1)
        return standard / np.sqrt(1 + standard**2)

    variance = features(draws).var(0)
    if burst is not None:
        variance = np.minimum(variance, features(burst).var(0))
    spent = np.array([log.evaluations for log in logs])
    progress, evaluations = np.zeros((len(MOVES), variance.size)), np.full(len(MOVES), np.nan)
    for move in np.flatnonzero((spent >= 0).any(0)):
        made = np.flatnonzero(spent[:, move] >= 0)
        ends = np.array([logs[i].ends[move] for i in made])
        jumps = ((features(ends[:, 1]) - features(ends[:, 0])) ** 2).mean(0) / (2 * variance)
        progress[move] = -np.log1p(-np.where(variance > 0, np.minimum(jumps, 0.9), 0.9))
        evaluations[move] = max(spent[made, move].mean(), 1)
    return Merit(progress, evaluations)


def moves_per_draw(merit: Merit, usable: np.ndarray, goal: float, budget: Budget) -> np.ndarray:
    """The cheapest mixture in which the slowest feature makes `goal` progress per draw."""
    floors = FLOORS * usable
    splits = floors + (1 - floors.sum()) * _SPLITS[~_SPLITS[:, ~usable].any(1)]
    efficiency = merit.progress / merit.evaluations[:, None]
    slowest = np.array([np.inf] * len(splits))
    for block in np.array_split(efficiency, 1 + efficiency.shape[1] // 2048, axis=1):
        slowest = np.minimum(slowest, (splits @ block).min(1))
    best = np.argmax(slowest)
    needed = goal / max(slowest[best], 1e-12)
    spent = splits[best] * budget.clip(needed)
    spent[WIDE] += SPARE_WIDE * max(budget.least - needed, 0)
    return spent / merit.evaluations
