"""Penalties: huge negative numbers, such as -1e30, that a likelihood returns in place of -inf."""

from collections.abc import Callable

import numpy as np

# A log density that is lower by this much may be a penalty. Users write -1e9 and beyond, whereas
# one row of data seldom costs so much, even at a poor start.
PENALTY = 1e8
# A true density changes by about 2% of its fall over 1% of the way to its mode. A penalty changes
# only with the prior, or not at all.
NUDGE, FLAT = 0.01, 1e-5


def is_forbidden(
    log_densities: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    home: np.ndarray,
    height: float,
) -> np.ndarray:
    """Whether each point has no density, or lies on a flat penalty far below `home`'s `height`."""
    heights = log_densities(points)
    forbidden = heights == -np.inf
    if (low := ~forbidden & (heights <= height - PENALTY)).any():
        nudged = log_densities(points[low] + NUDGE * (home - points[low]))
        forbidden[low] = np.abs(nudged - heights[low]) < FLAT * (height - heights[low])
    return forbidden
