"""Stepwise regression and quantile smoothing that allow for autocorrelation in the draws."""

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.maps.triangular import (
    LINE_THRESHOLD,
    SCORES,
    piecewise_linear,
)
from pymc_latentslice.sampling.kernels.transport import KNOTS, SCORE_STEP
from pymc_latentslice.sampling.mixing import effective_size

MAX_STEPS = 24
_LEVELS = special.ndtr(SCORES)
_FIRST, _SECOND = (np.diff(np.eye(KNOTS - 1), order, axis=0) for order in (1, 2))
_ROUGHNESS = 10 * _FIRST.T @ _FIRST + 200 * _SECOND.T @ _SECOND


def stepwise(design: np.ndarray, y: np.ndarray, thresholds: np.ndarray, ess: float) -> np.ndarray:
    """Stepwise least squares, keeping the columns whose squared z-scores exceed their `thresholds`.

    `ess` is the effective sample size of the rows. The search starts from the linear terms, and
    adds or removes a column with the sweep operator.
    """
    table = np.column_stack([design, y])
    table = table.T @ table
    sizes, inside = np.diag(table)[:-1].copy(), np.zeros(len(thresholds), bool)

    def toggle(k: int) -> None:
        pivot, column = table[k, k], table[k].copy()
        table[:] -= np.outer(column / pivot, column)
        table[k] = table[:, k] = column / abs(pivot)
        table[k, k], inside[k] = -1 / pivot, not inside[k]

    for k in np.flatnonzero(thresholds <= LINE_THRESHOLD).tolist():
        if table[k, k] > 1e-10 * sizes[k]:
            toggle(k)
    for _ in range(MAX_STEPS + inside.sum()):
        pivots = np.diag(table)[:-1]
        changes = -np.log1p(-(table[-1, :-1] ** 2) / pivots / table[-1, -1])
        improvements = max(ess - inside.sum(), 1) * changes - np.where(
            inside, -thresholds, thresholds
        )
        improvements[~(inside | (pivots > 1e-10 * sizes)) | ~np.isfinite(improvements)] = 0
        if improvements.max() <= 0.1:
            break
        toggle(int(np.argmax(improvements)))
    return table[-1, :-1] * inside


def rest_knots(rests: np.ndarray) -> np.ndarray:
    """The quantiles of the residuals `rests` at the normal `SCORES`.

    Those of a fitted normal are used, unless smoothed empirical quantiles fit clearly better.
    """
    ess, mean, sd = effective_size(rests), rests.mean(), rests.std() + 1e-12
    standard = (rests - mean) / sd
    knots = _smooth_quantiles(standard, ess)
    scores, steepness = piecewise_linear(standard, knots, SCORES)
    gain = ((standard**2 - scores**2) / 2 + np.log(steepness)).mean()
    return mean + sd * (knots if gain * ess > 2 else SCORES)


def _smooth_quantiles(values: np.ndarray, ess: float) -> np.ndarray:
    quantiles = np.quantile(values, _LEVELS)
    log_slopes = np.log(np.maximum(np.diff(quantiles) / SCORE_STEP, 0.01))
    seen = np.minimum(_LEVELS[:-1], 1 - _LEVELS[1:]) * len(values) > 1
    weights = ess * np.diff(_LEVELS) * seen
    slopes = np.exp(np.linalg.solve(np.diag(weights) + _ROUGHNESS, weights * log_slopes))
    # A tail that looks light may only be unexplored.
    tails = np.abs(SCORES[1:] - SCORE_STEP / 2) > 2
    slopes[tails] = np.maximum(slopes[tails], 0.8 * slopes[KNOTS // 2])
    knots = np.append(0, np.cumsum(slopes * SCORE_STEP))
    return knots + np.average(quantiles - knots, weights=np.exp(-(SCORES**2)))
