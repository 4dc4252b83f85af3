"""A hop between modes, by the difference of two points that warm-up visited (ter Braak 2006)."""

import numpy as np

from pymc_latentslice.kernels.compiling import jitable
from pymc_latentslice.kernels.target import (
    CURRENT,
    Target,
    copy_into,
    current_log_density,
    log_density,
    slice_height,
)


@jitable
def hop(target: Target, x: np.ndarray, landmarks: np.ndarray, scales: np.ndarray) -> None:
    """Try one candidate, x + a - b. The way back, with a and b swapped, is just as likely.

    A window finds a known mode in proportion to its width over its distance; a hop ignores the
    distance. Small parts of the difference are dropped, as they are noise within a mode.
    """
    rng = target.rng
    a = landmarks[int(rng.random() * len(landmarks))]
    b = landmarks[int(rng.random() * len(landmarks))]
    largest = 0.0
    for j in range(x.size):
        largest = max(largest, abs(a[j] - b[j]) / (scales[j] + 1e-300))
    if largest == 0:
        return
    threshold, candidate = largest * rng.random() ** 2 / 2, np.empty(x.size)
    for j in range(x.size):
        candidate[j] = x[j] + (a[j] - b[j]) * (abs(a[j] - b[j]) >= threshold * scales[j])
    height = slice_height(rng, current_log_density(target, x))
    logp = log_density(target, candidate)
    if logp >= height:
        copy_into(x, candidate)
        target.levels[CURRENT] = logp
