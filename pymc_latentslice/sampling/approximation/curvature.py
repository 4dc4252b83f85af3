"""Directions in which the density is locally uncorrelated, from a finite-difference Hessian.

About d^2 evaluations give a nearly Gaussian posterior's covariance at any scale, where draws would
need thousands. The result only proposes directions, so a poor one costs speed alone.
"""

from collections.abc import Callable

import numpy as np

from pymc_latentslice.sampling.penalties import PENALTY

LogDensities = Callable[[np.ndarray], np.ndarray]
MAX_RESCALINGS = 16


def conjugate_axes(
    log_densities: LogDensities,
    x: np.ndarray,
    directions: np.ndarray,
    precision: float,
    gradients: LogDensities | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return axes with unit curvature at `x`, and the log density's slope along each.

    The axes are rows, and span the same space as `directions`.

    `precision` is the relative rounding error of the log density. With `gradients`, the cost is
    linear in the number of directions.
    """
    (centre,) = log_densities(x[None])
    target_drop = max(1.0, 1e3 * precision * abs(centre))
    steps, up, down, curved = _rescale(log_densities, x, centre, directions, target_drop)
    second_diffs = np.where(curved, 2 * centre - up - down, target_drop)
    hessian = np.diag(second_diffs)

    rows, columns = np.nonzero(np.triu(curved[:, None] & curved, 1))
    if gradients is not None:
        changes = (gradients(x - steps) - gradients(x + steps)) @ steps.T
        crosses = np.nan_to_num(changes + changes.T, posinf=0, neginf=0) / 4
    chunks = 1 + rows.size * x.size // 2**20
    for i, j in zip(np.array_split(rows, chunks), np.array_split(columns, chunks), strict=True):
        if gradients is not None:
            cross = crosses[i, j]
        else:
            both = steps[i] + steps[j]
            second_diff = 2 * centre - log_densities(x + both) - log_densities(x - both)
            cross = (second_diff - second_diffs[i] - second_diffs[j]) / 2
            cross = np.where(np.abs(second_diff) < PENALTY * target_drop, cross, 0)
        # Beyond this the density is far from quadratic, and the difference means nothing.
        limit = 2 * np.sqrt(np.abs(second_diffs[i] * second_diffs[j]))
        hessian[i, j] = hessian[j, i] = np.clip(cross, -limit, limit)

    values, vectors = np.linalg.eigh(hessian)
    weights = vectors.T / np.sqrt(np.maximum(np.abs(values), 1e-8 * target_drop))[:, None]
    return weights @ steps, weights @ np.where(curved, (up - down) / 2, 0)


def _rescale(
    log_densities: LogDensities,
    x: np.ndarray,
    centre: float,
    directions: np.ndarray,
    target_drop: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Stretch each direction until the second difference along it is about `target_drop`."""
    count = len(directions)
    lengths, up, down = np.ones(count), np.zeros(count), np.zeros(count)
    curved, bounded, todo = np.zeros(count, bool), np.zeros(count, bool), np.arange(count)
    steep = np.zeros(count, bool)
    for _ in range(MAX_RESCALINGS):
        steps = lengths[todo, None] * directions[todo]
        up[todo], down[todo] = np.split(log_densities(np.vstack([x + steps, x - steps])), 2)
        second_diff = np.abs(2 * centre - up[todo] - down[todo]) / target_drop
        # A quadratic would not flatten so much in one rescaling. So the previous step landed on a
        # penalty, which from now on is treated as a boundary of the support.
        cliff = steep[todo] & (second_diff < 0.2)
        second_diff[bounded[todo] & (second_diff > PENALTY)] = np.inf
        steep[todo] = np.isfinite(second_diff) & (second_diff > PENALTY)
        bounded[todo] |= np.isinf(second_diff) | cliff
        curved[todo] = (second_diff > 0.2) & (second_diff < 3)
        unsettled = ~curved[todo] & (cliff | ~(bounded[todo] & (second_diff < 1)))
        todo, second_diff = todo[unsettled], second_diff[unsettled]
        if not todo.size:
            break
        lengths[todo] *= np.where(
            np.isinf(second_diff), 0.25, np.clip(second_diff, 1e-3, 1e4) ** -0.5
        )
    lengths[todo] = 1.0
    return lengths[:, None] * directions, up, down, curved
