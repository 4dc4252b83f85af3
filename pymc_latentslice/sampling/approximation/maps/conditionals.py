"""Fitting a map to points, by regressing each coordinate on those before it."""

from collections.abc import Callable

import numpy as np

from pymc_latentslice.sampling.approximation.maps.frames import Frame
from pymc_latentslice.sampling.approximation.maps.regression import rest_knots, stepwise
from pymc_latentslice.sampling.approximation.maps.triangular import Map, menu, products
from pymc_latentslice.sampling.kernels.transport import COORDINATE, FACTORS, factors_of
from pymc_latentslice.sampling.mixing import effective_size

# A fitted curve is trusted up to this many standard deviations beyond the points.
MARGIN = 2.0


def fit_map(
    draws: np.ndarray, ridge_points: np.ndarray, framing: Callable[[np.ndarray], Frame]
) -> Map:
    """Fit a map to `draws` and `ridge_points`, in the basis that `framing` chooses.

    Ridge points scatter across the ridge as draws do, but not along it. So they enter the
    regressions, while only the draws set the marginal quantiles.
    """
    points = np.vstack([draws, ridge_points])
    location, spread = points.mean(0), points.std(0)
    x = (points - location) / spread
    frame = framing(x)
    y = frame.rows @ x.T

    coordinates, terms = np.zeros(len(y), COORDINATE), []
    coordinates["location"] = location
    coordinates["low"], coordinates["high"] = y.min(1) - MARGIN, y.max(1) + MARGIN
    factors = np.ones((len(y) * FACTORS, len(x)))
    for i, values in enumerate(y):
        chosen, residuals, log_scales = _regress(values, factors, menu(i, frame.spines))
        terms.append(chosen)
        coordinates["knots"][i] = rest_knots((residuals / np.exp(log_scales))[: len(draws)])
        factors[i * FACTORS : (i + 1) * FACTORS] = factors_of(values, values, residuals)
    return Map(coordinates, frame.rows / spread, np.concatenate(terms), frame.spines)


def _regress(
    y: np.ndarray, factors: np.ndarray, offered: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit a heteroscedastic normal regression. Returns its terms, residuals and log scales."""
    scaling, thresholds = offered["scales"] == 1, offered["value"]
    shapes, trends = (products(offered[kind], factors).T for kind in (~scaling, scaling))
    # Beginning with the scale keeps the wide end of a funnel from deciding the shift.
    residuals = y - np.median(y)
    log_scales = trends @ _log_scale(residuals, trends, thresholds[scaling])
    for _ in range(4):
        weights, before = np.exp(-log_scales), log_scales
        ess = effective_size(residuals * weights)
        shifts = stepwise(shapes * weights[:, None], y * weights, thresholds[~scaling], ess)
        residuals = y - shapes @ shifts
        scales = _log_scale(residuals, trends, thresholds[scaling])
        log_scales = trends @ scales
        if np.abs(log_scales - before).mean() < 0.15:
            break
    terms = offered.copy()
    terms["value"] = np.append(shifts, scales)
    return terms[terms["value"] != 0], residuals, log_scales


def _log_scale(residuals: np.ndarray, trends: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """Choose terms by the residuals' logarithms, which are robust; then maximise the likelihood."""
    sizes = np.log(np.abs(residuals) + 0.05 * np.median(np.abs(residuals)) + 1e-12)
    ess = effective_size(sizes - trends @ np.linalg.lstsq(trends, sizes, rcond=None)[0])
    coefficients = stepwise(trends, sizes, thresholds, ess)
    used = coefficients != 0
    if used[1:].any():
        solver = np.linalg.pinv(trends[:, used])
        for _ in range(6):
            squares = np.minimum((residuals / np.exp(trends @ coefficients)) ** 2, 16)
            coefficients[used] += solver @ (squares - 1) / 2 / max(squares.mean(), 1)
    coefficients[0] += np.log((residuals / np.exp(trends @ coefficients)).std() + 1e-12)
    return coefficients
