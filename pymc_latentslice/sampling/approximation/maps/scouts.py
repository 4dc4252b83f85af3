"""Following a ridge outward along each spine, to where a chain would seldom go and then stick."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.approximation.maps.triangular import Map

STOPS, STRIDE = 12, 0.5  # in scores
SCATTER = 4  # points about each stop
# Falls in log density, below the middle of the map: at which a path ends, and a point is dropped.
FAINT, DEEPEST = 9.0, 30.0


class Scouts(NamedTuple):
    points: np.ndarray
    heights: np.ndarray
    on_ridge: np.ndarray  # which of them could pass for draws, given where along it they are


def scout(map: Map, log_densities: LogDensities, rng: np.random.Generator, corners: bool) -> Scouts:
    """Walk both ways along each spine. Where the map leaves the ridge, steer back by Newton.

    With `corners` go between the first spines too, where a doubly bent sheet is least known.
    """
    size, found = len(map.frame), []

    def sound(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, their log densities, and those of their `scores`, which are (path, row, u)."""
        points, log_volumes = map.bend(scores.reshape(-1, size))
        heights, finite = np.full(len(points), -np.inf), np.isfinite(points).all(1)
        heights[finite] = log_densities(points[finite])
        return points, heights, np.fmax(heights + log_volumes, -np.inf).reshape(scores.shape[:2])

    axes = np.eye(size)[: map.spines]
    pairs = combinations(axes[: 3 * corners], 2)
    outward = np.vstack([axes, *((a + sign * b) / 2**0.5 for a, b in pairs for sign in (1, -1))])
    outward = np.vstack([outward, -outward])
    centres, drift = np.zeros_like(outward), np.zeros_like(outward)
    _, (summit,), ((middle,),) = sound(centres[None, :1])
    ratios = np.zeros(len(centres))  # of the density to the map's, at each path's latest stop
    for stop in STRIDE * np.arange(1, STOPS + 1):
        centres = centres + STRIDE * outward + drift
        levels = sound(centres[:, None])[2][:, 0]
        lost = np.abs(levels - middle + stop**2 / 2 - ratios) > 0.3
        if lost.any():
            nudges = np.vstack([np.eye(size), -np.eye(size)])
            up, down = np.split(sound(centres[lost, None] + nudges)[2], 2, axis=1)
            bends = np.maximum(2 * levels[lost, None] - up - down, 0.7)
            steps = np.nan_to_num((up - down) / 2 / bends, posinf=1, neginf=-1)
            steps *= outward[lost] == 0
            centres[lost] += steps
            drift[lost] += steps
            levels[lost] = sound(centres[lost, None])[2][:, 0]
        ratios = levels - middle + stop**2 / 2

        offsets = rng.standard_normal((len(centres), SCATTER, size))
        points, heights, around = sound(
            centres[:, None] + offsets * np.where(outward, 0.1, 1)[:, None]
        )
        expected = levels[:, None] - (offsets**2 * (outward == 0)[:, None]).sum(2) / 2
        on_ridge = (around > expected - rng.standard_exponential(around.shape)).ravel()
        on_ridge &= np.repeat(levels > middle - FAINT, SCATTER)
        found.append([part[heights > summit - DEEPEST] for part in (points, heights, on_ridge)])
        going = levels > middle - FAINT
        if not going.any():
            break
        centres, outward, drift, ratios = (a[going] for a in (centres, outward, drift, ratios))
    return Scouts(*(np.concatenate(parts) for parts in zip(*found, strict=True)))
