"""Tracing a curved ridge of the density into the tails, to give a map more points to fit.

A chain seldom visits those tails, but gets stuck there if the map fits them poorly. The paths
follow the *spines*, which are the directions on which others depend nonlinearly.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.approximation.maps.triangular import Map

STEPS, STEP_SIZE = 12, 0.5  # along each path, in standard deviations of the transformed space
SCATTER = 4  # random points evaluated around each step
# A path ends when its log density is the first of these below that at the map's centre. A point is
# discarded when it is the second below.
PATH_END_DROP, MAX_DROP = 9.0, 30.0


class RidgePoints(NamedTuple):
    points: np.ndarray
    logps: np.ndarray
    on_ridge: np.ndarray  # whether each is plausible as a draw, given its place along the ridge


def trace_ridges(
    map: Map, log_densities: LogDensities, rng: np.random.Generator, corners: bool
) -> RidgePoints:
    """Walk both ways along each spine, taking a Newton step back wherever the map leaves the ridge.

    With `corners`, also walk diagonally between the first spines, where a surface that curves in
    two directions is least well known.
    """
    size, found = len(map.frame), []

    def evaluate(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points, their log densities, and the log densities in transformed space.

        `scores` is indexed by path, point and coordinate of u.
        """
        points, log_volumes = map.bend(scores.reshape(-1, size))
        logps, finite = np.full(len(points), -np.inf), np.isfinite(points).all(1)
        logps[finite] = log_densities(points[finite])
        return points, logps, np.fmax(logps + log_volumes, -np.inf).reshape(scores.shape[:2])

    axes = np.eye(size)[: map.spines]
    pairs = combinations(axes[: 3 * corners], 2)
    outward = np.vstack([axes, *((a + sign * b) / 2**0.5 for a, b in pairs for sign in (1, -1))])
    outward = np.vstack([outward, -outward])
    centres, drift = np.zeros_like(outward), np.zeros_like(outward)
    _, (centre_logp,), ((origin_logp,),) = evaluate(centres[None, :1])
    # This is the log ratio of the density to the map's, at each path's latest step.
    ratios = np.zeros(len(centres))
    for distance in STEP_SIZE * np.arange(1, STEPS + 1):
        centres = centres + STEP_SIZE * outward + drift
        path_logps = evaluate(centres[:, None])[2][:, 0]
        lost = np.abs(path_logps - origin_logp + distance**2 / 2 - ratios) > 0.3
        if lost.any():
            unit_steps = np.vstack([np.eye(size), -np.eye(size)])
            up, down = np.split(evaluate(centres[lost, None] + unit_steps)[2], 2, axis=1)
            curvatures = np.maximum(2 * path_logps[lost, None] - up - down, 0.7)
            steps = np.nan_to_num((up - down) / 2 / curvatures, posinf=1, neginf=-1)
            steps *= outward[lost] == 0
            centres[lost] += steps
            drift[lost] += steps
            path_logps[lost] = evaluate(centres[lost, None])[2][:, 0]
        ratios = path_logps - origin_logp + distance**2 / 2

        offsets = rng.standard_normal((len(centres), SCATTER, size))
        points, logps, around = evaluate(
            centres[:, None] + offsets * np.where(outward, 0.1, 1)[:, None]
        )
        expected = path_logps[:, None] - (offsets**2 * (outward == 0)[:, None]).sum(2) / 2
        on_ridge = (around > expected - rng.standard_exponential(around.shape)).ravel()
        on_ridge &= np.repeat(path_logps > origin_logp - PATH_END_DROP, SCATTER)
        found.append([part[logps > centre_logp - MAX_DROP] for part in (points, logps, on_ridge)])
        going = path_logps > origin_logp - PATH_END_DROP
        if not going.any():
            break
        centres, outward, drift, ratios = (a[going] for a in (centres, outward, drift, ratios))
    return RidgePoints(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
