"""Directions in which the density is locally uncorrelated, from finite differences.

About d^2 evaluations give a nearly Gaussian posterior's covariance at any scale, where draws
would need thousands. The result only proposes directions, so a poor one costs speed alone.
"""

from collections.abc import Callable

import numpy as np

from pymc_latentslice.sampling.penalties import PENALTY

LogDensities = Callable[[np.ndarray], np.ndarray]
MAX_RESCALINGS = 16


def conjugate_axes(
    log_densities: LogDensities, x: np.ndarray, directions: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """Rows that span `directions` with unit curvature at `x`, and the density's slope along each.

    `precision` is the relative rounding error of the log density.
    """
    (centre,) = log_densities(x[None])
    fall = max(1.0, 1e3 * precision * abs(centre))
    steps, up, down, curved = _rescale(log_densities, x, centre, directions, fall)
    bends = np.where(curved, 2 * centre - up - down, fall)
    hessian = np.diag(bends)

    rows, columns = np.nonzero(np.triu(curved[:, None] & curved, 1))
    chunks = 1 + rows.size * x.size // 2**20
    for i, j in zip(np.array_split(rows, chunks), np.array_split(columns, chunks), strict=True):
        both = steps[i] + steps[j]
        bend = 2 * centre - log_densities(x + both) - log_densities(x - both)
        cross = np.where(np.abs(bend) < PENALTY * fall, (bend - bends[i] - bends[j]) / 2, 0)
        # Beyond this the density is far from quadratic, and the difference means nothing.
        limit = 2 * np.sqrt(np.abs(bends[i] * bends[j]))
        hessian[i, j] = hessian[j, i] = np.clip(cross, -limit, limit)

    values, vectors = np.linalg.eigh(hessian)
    weights = vectors.T / np.sqrt(np.maximum(np.abs(values), 1e-8 * fall))[:, None]
    return weights @ steps, weights @ np.where(curved, (up - down) / 2, 0)


def _rescale(
    log_densities: LogDensities, x: np.ndarray, centre: float, directions: np.ndarray, fall: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Stretch each direction until the second difference along it is about `fall`."""
    count = len(directions)
    lengths, up, down = np.ones(count), np.zeros(count), np.zeros(count)
    curved, walled, todo = np.zeros(count, bool), np.zeros(count, bool), np.arange(count)
    steep = np.zeros(count, bool)
    for _ in range(MAX_RESCALINGS):
        steps = lengths[todo, None] * directions[todo]
        up[todo], down[todo] = np.split(log_densities(np.vstack([x + steps, x - steps])), 2)
        bend = np.abs(2 * centre - up[todo] - down[todo]) / fall
        # No parabola flattens so much in one rescaling. The step before went onto a penalty, which
        # from now on counts as a wall.
        cliff = steep[todo] & (bend < 0.2)
        bend[walled[todo] & (bend > PENALTY)] = np.inf
        steep[todo] = np.isfinite(bend) & (bend > PENALTY)
        walled[todo] |= np.isinf(bend) | cliff
        curved[todo] = (bend > 0.2) & (bend < 3)
        unsettled = ~curved[todo] & (cliff | ~(walled[todo] & (bend < 1)))
        todo, bend = todo[unsettled], bend[unsettled]
        if not todo.size:
            break
        lengths[todo] *= np.where(np.isinf(bend), 0.25, np.clip(bend, 1e-3, 1e4) ** -0.5)
    lengths[todo] = 1.0
    return lengths[:, None] * directions, up, down, curved
