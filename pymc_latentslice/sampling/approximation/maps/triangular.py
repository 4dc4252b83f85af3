"""One map of `kernels.transport`, applied to many points at once."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.kernels import transport
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.transport import COORDINATE, FACTORS, SCORE_STEP, TERM

SCORES = SCORE_STEP * np.arange(transport.KNOTS) - transport.LAST_SCORE
# The squared z-score that each kind of term must reach. Parabolas extrapolate best.
LINE_PRICE, PARABOLA_PRICE, SCALE_PRICE, HINGE_PRICE, SHEAR_PRICE = 2.5, 6.0, 7.0, 8.0, 11.0


class Stages(NamedTuple):
    """What a map works out on its way, each as (coordinate or factor, point)."""

    y: np.ndarray
    factors: np.ndarray
    log_scales: np.ndarray
    rests: np.ndarray
    slopes: np.ndarray  # of the rest against u
    u: np.ndarray

    @property
    def log_volumes(self) -> np.ndarray:
        """Of dy/du."""
        return (self.log_scales + np.log(self.slopes)).sum(0)

    @property
    def log_densities(self) -> np.ndarray:
        """Up to a constant, if u is normal."""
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
        """The stages from y, or `backward` from u."""
        size, count = given.shape
        factors = np.ones((size * FACTORS, count))
        y, log_scales, rests, slopes, u = np.empty((5, size, count))
        for i, (_, low, high, knots) in enumerate(self.coordinates):
            terms = self.terms[self.terms["coordinate"] == i]
            kinds = np.array([terms["scales"] == 0, terms["scales"] == 1])
            shift, log_scales[i] = kinds * terms["value"] @ products(terms, factors)
            if backward:
                u[i], (rests[i], slopes[i]) = given[i], broken_line(given[i], SCORES, knots)
                y[i] = shift + rests[i] * np.exp(log_scales[i])
            else:
                y[i], rests[i] = given[i], (given[i] - shift) / np.exp(log_scales[i])
                u[i], steepness = broken_line(rests[i], knots, SCORES)
                slopes[i] = 1 / steepness
            rows = slice(i * FACTORS, (i + 1) * FACTORS)
            factors[rows] = transport.factors_of(y[i], np.clip(y[i], low, high), y[i] - shift)
        return Stages(y, factors, log_scales, rests, slopes, u)


def products(terms: np.ndarray, factors: np.ndarray) -> np.ndarray:
    return factors[terms["left"]] * factors[terms["right"]]


def broken_line(at: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and slopes of the line through (xs, ys), which runs on straight at both ends."""
    cells = np.searchsorted(xs[1:-1], at)
    slopes = (np.diff(ys) / np.diff(xs))[cells]
    return ys[cells] + (at - xs[cells]) * slopes, slopes


def menu(i: int, spines: int) -> np.ndarray:
    """The terms on offer for coordinate `i`, with their prices as values. Intercepts are free."""
    one = transport.ONE
    shifts, scales = [(one, one, 0.0)], [(one, one, 0.0)]
    shifts += [(j * FACTORS + transport.LINE, one, LINE_PRICE) for j in range(i)]
    for k in range(min(i, spines)):
        shifts.append((k * FACTORS + transport.PARABOLA, one, PARABOLA_PRICE))
        shifts += [(k * FACTORS + hinge, one, HINGE_PRICE) for hinge in transport.HINGES]
        for trend in (k * FACTORS + transport.HELD, k * FACTORS + transport.BOWL):
            scales.append((trend, one, SCALE_PRICE))
            later = range(k + 1, i)
            shifts += [(trend, j * FACTORS + transport.RESIDUAL, SHEAR_PRICE) for j in later]
    return np.array([(i, 0, *row) for row in shifts] + [(i, 1, *row) for row in scales], TERM)
