"""Penalties: huge negative numbers, such as -1e30, that a likelihood returns in place of -inf."""

from collections.abc import Callable

import numpy as np

# A log density that is lower by this much may be a penalty. Users write -1e9 and beyond, whereas
# one row of data seldom costs so much, even at a poor start.
PENALTY = 1e8
# To recognise a penalty, move 1% of the way toward a good point. A true log density recovers about
# 2% of its drop, as a quadratic does. A penalty changes only with the prior, or not at all.
NUDGE, FLAT = 0.01, 1e-5


def is_forbidden(
    log_densities: Callable[[np.ndarray], np.ndarray],
    points: np.ndarray,
    home: np.ndarray,
    height: float,
) -> np.ndarray:
    """Whether each point has zero density, or lies on a flat penalty.

    `home` is a point of reasonable density, and `height` is the log density there.
    """
    logps = log_densities(points)
    forbidden = logps == -np.inf
    if (low := ~forbidden & (logps <= height - PENALTY)).any():
        nudged = log_densities(points[low] + NUDGE * (home - points[low]))
        forbidden[low] = np.abs(nudged - logps[low]) < FLAT * (height - logps[low])
    return forbidden
