"""Scoring a map against the log density at known points, and refining it by least squares.

Draws say where the mass is only as fast as the chain mixes. Each log density is exact, wherever it
was taken, so least squares on them finds a thin ridge far more precisely.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.approximation.maps.triangular import (
    HINGE_THRESHOLD,
    SCORES,
    Map,
    Stages,
    menu,
    products,
)
from pymc_latentslice.sampling.kernels.transport import KNOTS, SCORE_STEP, hinge

MAX_TERMS, MAX_STEPS = 500, 8
# A map is penalised if the transformed points have a standard deviation below this.
LEAST_SPREAD = 0.5
PERFECT = 0.02  # a misfit that is not worth reducing
# The loss is robust: a point is downweighted beyond these squared errors. They differ because a
# chain gets stuck where the map's density is too low, whereas too high a one only wastes a
# proposal.
TOO_LOW, TOO_HIGH = 16.0, 2.0
# A step reshapes a coordinate by adding to its score u some of hinge(u - kink), for each of these.
KINKS = np.array([[-1.5], [0.0], [1.5]])


class EvaluatedPoints(NamedTuple):
    """Distinct points with their log densities."""

    points: np.ndarray
    logps: np.ndarray
    tolerances: np.ndarray  # these divide the errors, which matter less where there is little mass
    held_out: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, logps: np.ndarray, typical_logp: float) -> "EvaluatedPoints":
        sums, first = np.unique(points.sum(1), return_index=True)
        tolerances = 1 + np.maximum(typical_logp - logps[first] - 2, 0) / 4
        # A hash of the point decides whether it is held out, so the split is the same in every fit.
        return cls(points[first], logps[first], tolerances, (sums.view(np.int64) >> 16) % 5 == 0)

    def errors(self, stages: Stages) -> np.ndarray:
        ratios = np.fmin(self.logps - stages.log_densities, np.inf)
        errors = (ratios - np.median(ratios[self.tolerances == 1])) / self.tolerances
        return np.fmin(np.fmax(errors, -1e6), 1e6)

    def misfit(self, map: Map, held_out: bool = False) -> float:
        """About the variance of log p - log q, which is twice their Kullback-Leibler divergence."""
        stages = map.straighten(self.points)
        errors = self.errors(stages)
        return _loss(errors[self.held_out] if held_out else errors) + _spread_penalty(stages)


def _spread_penalty(stages: Stages) -> float:
    """Penalise a map that may match every point, yet puts most of its mass where there are none."""
    return float(2 * np.log(LEAST_SPREAD / np.fmin(stages.u.std(1), LEAST_SPREAD)).sum())


def _loss_scales(errors: np.ndarray) -> np.ndarray:
    return np.where(errors > 0, TOO_LOW, TOO_HIGH)


def _loss(errors: np.ndarray) -> float:
    scales = _loss_scales(errors)
    return float(scales @ np.log1p(errors**2 / scales) / max(errors.size, 1))


def polish(map: Map, evaluated: EvaluatedPoints) -> Map:
    """Refine `map` by Levenberg-Marquardt, and return the best iterate on the held-out points."""
    map, stiffness = _with_spare_terms(map, min(MAX_TERMS, len(evaluated.points)))
    test, damping = evaluated.held_out, 10.0
    stages = map.straighten(evaluated.points)
    errors = evaluated.errors(stages)
    best, least = map, _loss(errors[test]) + _spread_penalty(stages)
    for _ in range(MAX_STEPS):
        before = _loss(errors[~test])
        weights = ~test / (1 + errors**2 / _loss_scales(errors)) / evaluated.tolerances**2
        slopes = _derivatives(map, stages)
        # Centre the derivatives, since the normalising constant is unknown.
        slopes -= np.average(slopes, axis=1, weights=weights)[:, None]
        gram = slopes * weights @ slopes.T
        pull = slopes @ (weights * errors * evaluated.tolerances)
        ridge = (np.diag(gram) + 1e-9) / weights.sum() * max(before, PERFECT)
        ridge[: len(stiffness)] *= stiffness
        for _ in range(4):
            trial = _stepped(map, np.linalg.solve(gram + np.diag(damping * ridge), pull))
            stages = trial.straighten(evaluated.points)
            errors = evaluated.errors(stages)
            if _loss(errors[~test]) < before:
                break
            damping *= 8
        else:
            break
        map, damping = trial, max(damping / 3, 1)
        if (misfit := _loss(errors[test]) + _spread_penalty(stages)) < least:
            best, least = map, misfit
        if least < PERFECT or _loss(errors[~test]) > 0.95 * before:
            break
    return best


def _with_spare_terms(map: Map, most: int) -> tuple[Map, np.ndarray]:
    """Add unused terms at 0, lowest threshold first. Also returns each term's damping."""
    terms = np.concatenate([menu(i, map.spines) for i in range(len(map.frame))])
    thresholds, keys = terms["value"].copy(), ["coordinate", "scales", "left", "right"]
    values = dict(zip(map.terms[keys].tolist(), map.terms["value"], strict=True))
    terms["value"] = [values.get(key, 0.0) for key in terms[keys].tolist()]
    wanted = np.argsort(np.where(terms["value"] == 0, thresholds, -1), kind="stable")
    wanted = np.sort(wanted[: max(most, len(values))])
    return map._replace(terms=terms[wanted]), np.where(thresholds[wanted] >= HINGE_THRESHOLD, 10, 1)


def _derivatives(map: Map, stages: Stages) -> np.ndarray:
    """The derivatives of the map's log density at each point.

    The rows are for the coefficients, then the marginal shapes, then the rotations of the spines.
    """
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
    values, shapes, rotations = np.split(step, [len(terms), len(terms) + size * len(KINKS)])
    terms["value"] += values
    frame[: map.spines] += rotations.reshape(map.spines, size) @ frame

    shapes, knots = shapes.reshape(size, -1), coordinates["knots"]
    past = SCORES[1:] - SCORE_STEP / 2 - KINKS
    gaps = np.diff(knots) * np.exp(-np.clip(shapes @ (past / hinge(past)), -2, 2))
    centre = knots[:, middle] - gaps[:, middle] / SCORE_STEP * (shapes @ hinge(KINKS[:, 0]))
    knots[:, 1:] = knots[:, :1] + gaps.cumsum(1)
    knots += (centre - knots[:, middle])[:, None]
    return Map(coordinates, frame, terms, map.spines)
