"""Quasi-Newton ascent by finite differences, from many starts at once.

SciPy's optimisers take one start at a time, at a cost per iteration that exceeds a cheap density's
whole search, and give up at the first -inf.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.penalties import PENALTY

MAX_BACKTRACKS = 8
SMALL_RISE = 0.003


class Ends(NamedTuple):
    """Where some climbs ended, the highest first."""

    points: np.ndarray
    heights: np.ndarray
    stopped: np.ndarray  # rather than run out of iterations
    level: np.ndarray  # stopped, and not by a wall or by rounding

    def joined(self, other: "Ends") -> "Ends":
        order = np.argsort(-np.append(self.heights, other.heights), kind="stable")
        return Ends(*(np.concatenate(pair)[order] for pair in zip(self, other, strict=True)))


def climb(
    log_densities: LogDensities,
    starts: np.ndarray,
    guide: Student,
    strides: np.ndarray,
    h: float,
    iterations: int,
    wrap: Callable[[np.ndarray], np.ndarray],
) -> Ends:
    """Follow BFGS paths from the rows of `starts`.

    `guide` is a guess at the shape of a mode, and `h` is the finite difference in its sds. No step
    is longer than `strides`. A path that runs into a higher one is left out. `wrap` takes angles
    into one turn, so that paths can meet.
    """
    x, heights = starts.copy(), log_densities(starts)
    count, size = x.shape
    nudges = h / np.linalg.norm(guide.readout, axis=0)
    inverse_hessians = np.tile(guess := guide.axes.T @ guide.axes, (count, 1, 1))
    escaped = np.zeros(count, bool)  # from a penalty, whose slope says nothing about the density
    slopes, steps, stalls = np.zeros_like(x), np.zeros_like(x), np.zeros(count, int)
    kept, promised = np.isfinite(heights), np.zeros(count)
    for iteration in range(iterations):
        live = np.flatnonzero(kept & (stalls < 2))
        if not live.size:
            break
        nudged = log_densities((x[live, None] + np.diag(nudges)).reshape(-1, size))
        rises = nudged.reshape(-1, size) - heights[live, None]
        walled = ~np.isfinite(rises) | _is_cliff(-rises, heights[live, None])
        slope = np.where(walled, 0, rises) / nudges
        if iteration:
            change = slopes[live] - slope
            inverse_hessians[live] = _update(inverse_hessians[live], steps[live], change)
            inverse_hessians[escaped] = guess
        step = (inverse_hessians[live] @ slope[:, :, None])[:, :, 0]
        step /= np.maximum(np.abs(step / strides).max(1, keepdims=True), 1)
        promised[live] = (step * slope).sum(1)
        step, reached = _backtrack(log_densities, x[live], heights[live], step, promised[live])

        # The height is not a sum of rises, which would lose its digits on the way up from -1e30.
        rise, heights[live] = reached - heights[live], reached
        x[live], escaped[live] = wrap(x[live] + step), _is_cliff(rise, reached)
        slopes[live], steps[live] = slope, step
        stalls[live] = (stalls[live] + 1) * (rise < SMALL_RISE) + (rise == 0)
        kept &= ~_overtaken(x @ guide.readout.T, heights)
    order = np.flatnonzero(kept)[np.argsort(-heights[kept])]
    stopped = stalls[order] >= 2
    return Ends(x[order], heights[order], stopped, stopped & (promised[order] < 10 * SMALL_RISE))


def _is_cliff(falls: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """Whether each fall is so great, beside the height at its top, that it is onto a penalty."""
    return falls > PENALTY + np.abs(tops)


def _update(inverse_hessians: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """BFGS, stretched first if its steps have been too short, or instead on convex ground."""
    s, y = steps[:, :, None], changes[:, :, None]
    expected = inverse_hessians @ y
    bend, weight = s.swapaxes(1, 2) @ y, y.swapaxes(1, 2) @ expected
    stretch = np.clip(bend / weight, 1, 10)
    cross = stretch * expected @ s.swapaxes(1, 2)
    correction = (1 + stretch * weight / bend) * s @ s.swapaxes(1, 2) - cross - cross.swapaxes(1, 2)
    updated = stretch * inverse_hessians + correction / bend
    sound = (bend > 0) & np.isfinite(updated).all((1, 2), keepdims=True)
    return np.where(sound, updated, 4 * inverse_hessians)


def _backtrack(
    log_densities: LogDensities,
    x: np.ndarray,
    heights: np.ndarray,
    steps: np.ndarray,
    promised: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Shorten each step until it rises, or else to nothing. Returns the steps and new heights."""
    lengths, reached, todo = np.ones(len(x)), heights.copy(), np.flatnonzero(promised > 1e-4)
    for _ in range(MAX_BACKTRACKS):
        if not todo.size:
            break
        found = log_densities(x[todo] + lengths[todo, None] * steps[todo])
        rise, straight = found - heights[todo], lengths[todo] * promised[todo]
        done = rise > 0.01 * straight
        reached[todo[done]], todo = found[done], todo[~done]
        lengths[todo] *= np.clip(straight / (straight - rise) / 2, 0.1, 0.5)[~done]
    return np.where((reached > heights)[:, None], lengths[:, None] * steps, 0), reached


def _overtaken(u: np.ndarray, heights: np.ndarray) -> np.ndarray:
    near = ((u[:, None] - u) ** 2).sum(2) < 1 + u.shape[1] / 4
    return (near & (heights[:, None] < heights)).any(1)
