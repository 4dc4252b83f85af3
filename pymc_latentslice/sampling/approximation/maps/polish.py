"""Judging and improving a map by the log densities at known points.

Draws say where the mass is only as fast as the chain mixes. Each log density is exact, wherever
it was taken, so least squares on them finds a thin ridge far more precisely.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.maps.triangular import (
    HINGE_PRICE,
    SCORES,
    Map,
    Stages,
    menu,
    products,
)
from pymc_latentslice.sampling.kernels.transport import KNOTS, SCORE_STEP, hinge

MAX_TERMS, MAX_STEPS = 500, 8
LEAST_SPREAD = 0.5  # of the points' scores
PERFECT = 0.02  # a misfit that is not worth reducing
# The squared error beyond which a point counts for less. Where a map's density is too low a chain
# will stick, whereas too high a one only wastes a candidate.
TOO_LOW, TOO_HIGH = 16.0, 2.0
# A step reshapes a coordinate by adding to its score u some of hinge(u - kink), for each of these.
KINKS = np.array([[-1.5], [0.0], [1.5]])


class Soundings(NamedTuple):
    """Distinct points with their log densities."""

    points: np.ndarray
    heights: np.ndarray
    tolerances: np.ndarray  # of errors, which matter less where there is little mass
    held_out: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, heights: np.ndarray, typical_height: float) -> "Soundings":
        sums, first = np.unique(points.sum(1), return_index=True)
        tolerances = 1 + np.maximum(typical_height - heights[first] - 2, 0) / 4
        # A point's own digits decide, so that it is held out of every map that it is to judge.
        return cls(points[first], heights[first], tolerances, (sums.view(np.int64) >> 16) % 5 == 0)

    def errors(self, stages: Stages) -> np.ndarray:
        ratios = np.fmin(self.heights - stages.log_densities, np.inf)
        errors = (ratios - np.median(ratios[self.tolerances == 1])) / self.tolerances
        return np.fmin(np.fmax(errors, -1e6), 1e6)

    def misfit(self, map: Map, held_out: bool = False) -> float:
        """About the variance of log p - log q, which is twice their Kullback-Leibler divergence."""
        stages = map.straighten(self.points)
        errors = self.errors(stages)
        return _loss(errors[self.held_out] if held_out else errors) + _waste(stages)


def _waste(stages: Stages) -> float:
    """A map may match every point, yet have most of its mass where there are none."""
    return float(2 * np.log(LEAST_SPREAD / np.fmin(stages.u.std(1), LEAST_SPREAD)).sum())


def _knees(errors: np.ndarray) -> np.ndarray:
    return np.where(errors > 0, TOO_LOW, TOO_HIGH)


def _loss(errors: np.ndarray) -> float:
    knees = _knees(errors)
    return float(knees @ np.log1p(errors**2 / knees) / max(errors.size, 1))


def polish(map: Map, soundings: Soundings) -> Map:
    """The Levenberg-Marquardt iterate that does best on the held-out soundings."""
    map, stiffness = _with_spare_terms(map, min(MAX_TERMS, len(soundings.points)))
    test, damping = soundings.held_out, 10.0
    stages = map.straighten(soundings.points)
    errors = soundings.errors(stages)
    best, least = map, _loss(errors[test]) + _waste(stages)
    for _ in range(MAX_STEPS):
        before = _loss(errors[~test])
        weights = ~test / (1 + errors**2 / _knees(errors)) / soundings.tolerances**2
        slopes = _derivatives(map, stages)
        slopes -= np.average(slopes, axis=1, weights=weights)[:, None]  # the constant is free
        gram = slopes * weights @ slopes.T
        pull = slopes @ (weights * errors * soundings.tolerances)
        ridge = (np.diag(gram) + 1e-9) / weights.sum() * max(before, PERFECT)
        ridge[: len(stiffness)] *= stiffness
        for _ in range(4):
            trial = _stepped(map, np.linalg.solve(gram + np.diag(damping * ridge), pull))
            stages = trial.straighten(soundings.points)
            errors = soundings.errors(stages)
            if _loss(errors[~test]) < before:
                break
            damping *= 8
        else:
            break
        map, damping = trial, max(damping / 3, 1)
        if (misfit := _loss(errors[test]) + _waste(stages)) < least:
            best, least = map, misfit
        if least < PERFECT or _loss(errors[~test]) > 0.95 * before:
            break
    return best


def _with_spare_terms(map: Map, most: int) -> tuple[Map, np.ndarray]:
    """The map with its cheapest unused terms at zero, and how firmly to hold each term."""
    terms = np.concatenate([menu(i, map.spines) for i in range(len(map.frame))])
    prices, keys = terms["value"].copy(), ["coordinate", "scales", "left", "right"]
    values = dict(zip(map.terms[keys].tolist(), map.terms["value"], strict=True))
    terms["value"] = [values.get(key, 0.0) for key in terms[keys].tolist()]
    wanted = np.argsort(np.where(terms["value"] == 0, prices, -1), kind="stable")
    wanted = np.sort(wanted[: max(most, len(values))])
    return map._replace(terms=terms[wanted]), np.where(prices[wanted] >= HINGE_PRICE, 10, 1)


def _derivatives(map: Map, stages: Stages) -> np.ndarray:
    """Of the log density at each point: by each term, each reshaping, and each turn of a spine."""
    owners, pulls = map.terms["coordinate"], stages.u / stages.slopes
    effects = np.array([pulls / np.exp(stages.log_scales), pulls * stages.rests - 1])
    rows = [products(map.terms, stages.factors) * effects[map.terms["scales"], owners]]
    for u in stages.u:
        rows.append((u - KINKS) / hinge(u - KINKS) - u * hinge(u - KINKS))
    for k in range(map.spines):
        y = stages.y.copy()
        y[k] += 1e-7
        slope = (map.warp(y).log_densities - stages.log_densities) / 1e-7
        rows.append(np.clip(slope, -1e4, 1e4) * stages.y)
    return np.vstack(rows)


def _stepped(map: Map, step: np.ndarray) -> Map:
    size, middle = len(map.frame), KNOTS // 2
    terms, coordinates, frame = map.terms.copy(), map.coordinates.copy(), map.frame.copy()
    values, shapes, turns = np.split(step, [len(terms), len(terms) + size * len(KINKS)])
    terms["value"] += values
    frame[: map.spines] += turns.reshape(map.spines, size) @ frame

    shapes, knots = shapes.reshape(size, -1), coordinates["knots"]
    past = SCORES[1:] - SCORE_STEP / 2 - KINKS
    gaps = np.diff(knots) * np.exp(-np.clip(shapes @ (past / hinge(past)), -2, 2))
    centre = knots[:, middle] - gaps[:, middle] / SCORE_STEP * (shapes @ hinge(KINKS[:, 0]))
    knots[:, 1:] = knots[:, :1] + gaps.cumsum(1)
    knots += (centre - knots[:, middle])[:, None]
    return Map(coordinates, frame, terms, map.spines)
