"""Regressions on correlated draws, which keep only what the draws clearly show."""

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.maps.triangular import LINE_PRICE, SCORES, broken_line
from pymc_latentslice.sampling.kernels.transport import KNOTS, SCORE_STEP

MAX_STEPS = 24
_LEVELS = special.ndtr(SCORES)
_FIRST, _SECOND = (np.diff(np.eye(KNOTS - 1), order, axis=0) for order in (1, 2))
_ROUGHNESS = 10 * _FIRST.T @ _FIRST + 200 * _SECOND.T @ _SECOND


def effective_size(series: np.ndarray) -> float:
    """Roughly how many independent draws the series is worth, by batch means."""
    length = max(int(len(series) ** 0.5), 1)
    means = series[: len(series) // length * length].reshape(-1, length).mean(1)
    return len(series) / np.fmax(length * means.var() / series.var(), 1)


def stepwise(design: np.ndarray, y: np.ndarray, prices: np.ndarray, worth: float) -> np.ndarray:
    """Least squares on those columns whose squared z-scores exceed their `prices`.

    The rows are `worth` so many independent ones. The search starts from the linear model, and
    uses the sweep operator.
    """
    table = np.column_stack([design, y])
    table = table.T @ table
    sizes, inside = np.diag(table)[:-1].copy(), np.zeros(len(prices), bool)

    def toggle(k: int) -> None:
        pivot, column = table[k, k], table[k].copy()
        table[:] -= np.outer(column / pivot, column)
        table[k] = table[:, k] = column / abs(pivot)
        table[k, k], inside[k] = -1 / pivot, not inside[k]

    for k in np.flatnonzero(prices <= LINE_PRICE).tolist():
        if table[k, k] > 1e-10 * sizes[k]:
            toggle(k)
    for _ in range(MAX_STEPS + inside.sum()):
        pivots = np.diag(table)[:-1]
        changes = -np.log1p(-(table[-1, :-1] ** 2) / pivots / table[-1, -1])
        profits = max(worth - inside.sum(), 1) * changes - np.where(inside, -prices, prices)
        profits[~(inside | (pivots > 1e-10 * sizes)) | ~np.isfinite(profits)] = 0
        if profits.max() <= 0.1:
            break
        toggle(int(np.argmax(profits)))
    return table[-1, :-1] * inside


def rest_knots(rests: np.ndarray) -> np.ndarray:
    """The quantiles of `rests` at the normal `SCORES`: a normal's, unless clearly worse."""
    worth, mean, sd = effective_size(rests), rests.mean(), rests.std() + 1e-12
    standard = (rests - mean) / sd
    knots = _smooth_quantiles(standard, worth)
    scores, steepness = broken_line(standard, knots, SCORES)
    gain = ((standard**2 - scores**2) / 2 + np.log(steepness)).mean()
    return mean + sd * (knots if gain * worth > 2 else SCORES)


def _smooth_quantiles(values: np.ndarray, worth: float) -> np.ndarray:
    quantiles = np.quantile(values, _LEVELS)
    log_slopes = np.log(np.maximum(np.diff(quantiles) / SCORE_STEP, 0.01))
    seen = np.minimum(_LEVELS[:-1], 1 - _LEVELS[1:]) * len(values) > 1
    weights = worth * np.diff(_LEVELS) * seen
    slopes = np.exp(np.linalg.solve(np.diag(weights) + _ROUGHNESS, weights * log_slopes))
    # A tail that looks light may only be unexplored.
    tails = np.abs(SCORES[1:] - SCORE_STEP / 2) > 2
    slopes[tails] = np.maximum(slopes[tails], 0.8 * slopes[KNOTS // 2])
    knots = np.append(0, np.cumsum(slopes * SCORE_STEP))
    return knots + np.average(quantiles - knots, weights=np.exp(-(SCORES**2)))
