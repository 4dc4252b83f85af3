"""A triangular (Knothe-Rosenblatt) transport map, applied to many points at once.

`kernels.transport` defines the map and its notation, and applies it to one point at a time.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.kernels import transport
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.transport import COORDINATE, FACTORS, SCORE_STEP, TERM

SCORES = SCORE_STEP * np.arange(transport.KNOTS) - transport.LAST_SCORE
# The squared z-score that each kind of term needs to enter the stepwise regression (F-to-enter).
# Parabolas have the lowest threshold of the nonlinear terms, because they extrapolate best.
LINE_THRESHOLD, PARABOLA_THRESHOLD, SCALE_THRESHOLD, HINGE_THRESHOLD, SHEAR_THRESHOLD = (
    2.5,
    6.0,
    7.0,
    8.0,
    11.0,
)


class Stages(NamedTuple):
    """A map's intermediate results, with a row per coordinate or factor and a column per point."""

    y: np.ndarray
    factors: np.ndarray
    log_scales: np.ndarray
    rests: np.ndarray
    slopes: np.ndarray  # the derivative of `rests`, the standardised residuals, with respect to u
    u: np.ndarray

    @property
    def log_volumes(self) -> np.ndarray:
        """The log Jacobian determinant of y with respect to u, at each point."""
        return (self.log_scales + np.log(self.slopes)).sum(0)

    @property
    def log_densities(self) -> np.ndarray:
        """The log density that the map implies if u is standard normal, up to a constant."""
        return -(self.u**2).sum(0) / 2 - self.log_volumes


class Map(NamedTuple):
    coordinates: np.ndarray
    frame: np.ndarray
    terms: np.ndarray
    spines: int  # how many of the first coordinates the others may depend on nonlinearly

    @classmethod
    def linear(cls, fit: Student) -> "Map":
        coordinates = np.zeros(fit.location.size, COORDINATE)
        coordinates["location"], coordinates["knots"] = fit.location, SCORES
        return cls(coordinates, fit.readout, np.zeros(0, TERM), 0)

    def straighten(self, points: np.ndarray) -> Stages:
        return self.warp(self.frame @ (points - self.coordinates["location"]).T)

    def bend(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points whose u are the rows of `scores`, and their `log_volumes`."""
        stages = self.warp(scores.T, backward=True)
        points = self.coordinates["location"] + np.linalg.solve(self.frame, stages.y).T
        return points, stages.log_volumes

    def warp(self, given: np.ndarray, backward: bool = False) -> Stages:
        """Apply the map to y, or with `backward` its inverse to u."""
        size, count = given.shape
        factors = np.ones((size * FACTORS, count))
        y, log_scales, rests, slopes, u = np.empty((5, size, count))
        for i, (_, low, high, knots) in enumerate(self.coordinates):
            terms = self.terms[self.terms["coordinate"] == i]
            kinds = np.array([terms["scales"] == 0, terms["scales"] == 1])
            shift, log_scales[i] = kinds * terms["value"] @ products(terms, factors)
            if backward:
                u[i], (rests[i], slopes[i]) = given[i], piecewise_linear(given[i], SCORES, knots)
                y[i] = shift + rests[i] * np.exp(log_scales[i])
            else:
                y[i], rests[i] = given[i], (given[i] - shift) / np.exp(log_scales[i])
                u[i], steepness = piecewise_linear(rests[i], knots, SCORES)
                slopes[i] = 1 / steepness
            rows = slice(i * FACTORS, (i + 1) * FACTORS)
            factors[rows] = transport.factors_of(y[i], np.clip(y[i], low, high), y[i] - shift)
        return Stages(y, factors, log_scales, rests, slopes, u)


def products(terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return factors[terms["left"]] * factors[terms["right"]]


def piecewise_linear(
    at: np.ndarray, xs: np.ndarray, ys: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes of the interpolant through (xs, ys), extrapolated linearly."""
    cells = np.searchsorted(xs[1:-1], at)
    slopes = (np.diff(ys) / np.diff(xs))[cells]
    return ys[cells] + (at - xs[cells]) * slopes, slopes


def menu(i: int, spines: int) -> np.ndarray:
    """The candidate regression terms for coordinate `i`.

    The "value" field holds each term's entry threshold, which is 0 for an intercept.
    """
    one = transport.ONE
    shifts, scales = [(one, one, 0.0)], [(one, one, 0.0)]
    shifts += [(j * FACTORS + transport.LINE, one, LINE_THRESHOLD) for j in range(i)]
    for k in range(min(i, spines)):
        shifts.append((k * FACTORS + transport.PARABOLA, one, PARABOLA_THRESHOLD))
        shifts += [(k * FACTORS + hinge, one, HINGE_THRESHOLD) for hinge in transport.HINGES]
        for trend in (k * FACTORS + transport.HELD, k * FACTORS + transport.BOWL):
            scales.append((trend, one, SCALE_THRESHOLD))
            later = range(k + 1, i)
            shifts += [(trend, j * FACTORS + transport.RESIDUAL, SHEAR_THRESHOLD) for j in later]
    return np.array([(i, 0, *row) for row in shifts] + [(i, 1, *row) for row in scales], TERM)
