"""Multi-start BFGS maximisation of the log density, by finite differences if need be.

All the runs advance together. SciPy's optimisers take one start at a time, give up at the first
-inf, and have an overhead per iteration that exceeds the whole search on a cheap density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.penalties import PENALTY

MAX_BACKTRACKS = 8
SMALL_RISE = 0.003


class Optima(NamedTuple):
    """The end points of several optimiser runs, in decreasing order of log density."""

    points: np.ndarray
    logps: np.ndarray
    stopped: np.ndarray  # whether the run stopped improving before its iterations ran out
    stationary: np.ndarray  # whether it stopped at zero slope, not at a boundary or by rounding
    arrivals: np.ndarray  # the runs that went there: its own, and those that were merged into it

    def joined(self, other: "Optima") -> "Optima":
        order = np.argsort(-np.append(self.logps, other.logps), kind="stable")
        return Optima(*(np.concatenate(pair)[order] for pair in zip(self, other, strict=True)))


def climb(
    log_densities: LogDensities,
    starts: np.ndarray,
    guide: Student,
    max_steps: np.ndarray,
    h: float,
    iterations: int,
    wrap: Callable[[np.ndarray], np.ndarray],
    held: int = 0,
    uncounted: int = 0,
    gradients: LogDensities | None = None,
) -> Optima:
    """Run BFGS from each row of `starts`.

    `guide` is a guess at the shape of a mode, and `h` is the finite-difference step in its standard
    deviations. No element changes by more than `max_steps` at a time. A run that comes close to a
    better one is dropped. `wrap` maps angles into their principal interval, so that runs can meet.
    The first `held` columns of the points stay as they are, and the other arguments leave them out.
    Runs are then never merged, since those columns set them apart. The first `uncounted` runs are
    left out of the arrivals.
    """
    points, logps = starts.copy(), log_densities(starts)
    x = points[:, held:]
    (count, size), as_points = x.shape, np.eye(points.shape[1])[held:]
    increments = h / np.linalg.norm(guide.readout, axis=0)
    inverse_hessians = np.tile(guess := guide.axes.T @ guide.axes, (count, 1, 1))
    # This marks runs that have just left a penalty, whose slope says nothing about the density.
    escaped = np.zeros(count, bool)
    slopes, steps, stalls = np.zeros_like(x), np.zeros_like(x), np.zeros(count, int)
    kept, predicted_rise, arrivals = (
        np.isfinite(logps),
        np.zeros(count),
        1 * (np.arange(count) >= uncounted),
    )
    for iteration in range(iterations):
        live = np.flatnonzero(kept & (stalls < 2))
        if not live.size:
            break
        if gradients is not None:
            slope = np.nan_to_num(gradients(points[live]), posinf=0, neginf=0)
        else:
            shifted = np.concatenate(points[live, None] + increments[:, None] * as_points)
            rises = log_densities(shifted).reshape(-1, size) - logps[live, None]
            blocked = ~np.isfinite(rises) | _is_cliff(-rises, logps[live, None])
            slope = np.where(blocked, 0, rises) / increments
        if iteration:
            change = slopes[live] - slope
            inverse_hessians[live] = _update(inverse_hessians[live], steps[live], change)
            inverse_hessians[escaped] = guess
        step = (inverse_hessians[live] @ slope[:, :, None])[:, :, 0]
        step /= np.maximum(np.abs(step / max_steps).max(1, keepdims=True), 1)
        predicted_rise[live] = (step * slope).sum(1)
        start = points[live], logps[live]
        step, reached = _backtrack(log_densities, *start, step @ as_points, predicted_rise[live])
        step = step[:, held:]

        # Store the log density itself. Adding up its increases from -1e30 would lose all precision.
        rise, logps[live] = reached - logps[live], reached
        x[live], escaped[live] = wrap(x[live] + step), _is_cliff(rise, reached)
        slopes[live], steps[live] = slope, step
        stalls[live] = (stalls[live] + 1) * (rise < SMALL_RISE) + (rise == 0)
        if not held:
            _merge(x @ guide.readout.T, logps, kept, arrivals)
    order = np.flatnonzero(kept)[np.argsort(-logps[kept])]
    stopped = stalls[order] >= 2
    stationary = stopped & (predicted_rise[order] < 10 * SMALL_RISE)
    return Optima(points[order], logps[order], stopped, stationary, arrivals[order])


def _is_cliff(falls: np.ndarray, upper_logps: np.ndarray) -> np.ndarray:
    """Whether each drop from `upper_logps` is so large that it must end on a penalty."""
    return falls > PENALTY + np.abs(upper_logps)


def _update(inverse_hessians: np.ndarray, steps: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The BFGS update of the inverse Hessians, which are scaled up if steps have been too short.

    Where the log density is convex the update is not valid, so they are only scaled up.
    """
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
    logps: np.ndarray,
    steps: np.ndarray,
    predicted_rise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A backtracking line search. Returns the steps, 0 where it failed, and new log densities."""
    lengths, reached, todo = np.ones(len(x)), logps.copy(), np.flatnonzero(predicted_rise > 1e-4)
    for _ in range(MAX_BACKTRACKS):
        if not todo.size:
            break
        found = log_densities(x[todo] + lengths[todo, None] * steps[todo])
        rise, straight = found - logps[todo], lengths[todo] * predicted_rise[todo]
        done = rise > 0.01 * straight
        reached[todo[done]], todo = found[done], todo[~done]
        lengths[todo] *= np.clip(straight / (straight - rise) / 2, 0.1, 0.5)[~done]
    return np.where((reached > logps)[:, None], lengths[:, None] * steps, 0), reached


def _merge(u: np.ndarray, logps: np.ndarray, kept: np.ndarray, arrivals: np.ndarray) -> None:
    """Drop each run that is near a better one, and count it as an arrival there."""
    leads = (((u[:, None] - u) ** 2).sum(2) < 1 + u.shape[1] / 4) & (logps[:, None] < logps)
    for run in np.flatnonzero(kept & leads.any(1)):
        arrivals[np.where(leads[run], logps, -np.inf).argmax()] += arrivals[run]
        kept[run] = False
