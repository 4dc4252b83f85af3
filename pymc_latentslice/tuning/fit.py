"""Fitting a Student-t, or in high dimensions a few slow directions, to warm-up draws."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pymc_latentslice.kernels.ellipse import Student

SHRINKAGES = np.array([1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0])
DEGREES_OF_FREEDOM = np.array([2.0, 3.0, 5.0, 8.0, 15.0, 30.0, 60.0])
SLOW_DIRECTIONS = 4


def student_on(location: np.ndarray, axes: np.ndarray, dof: float) -> Student | None:
    """The t with these axes, or None if they are too nearly dependent to invert accurately."""
    try:
        readout = np.linalg.inv(axes).T
    except np.linalg.LinAlgError:
        return None
    if not np.abs(readout @ axes.T - np.eye(len(axes))).max() < 1e-6:
        return None
    return Student(location.copy(), np.ascontiguousarray(axes), readout.copy(), float(dof))


def fit_student(draws: np.ndarray, guesses: Sequence[Student]) -> Student | None:
    """Shrink the draws' covariance toward the guess, and by the amount, that predicts best.

    The new axes are uncorrelated under both the draws and that guess. So when the guess is the
    local curvature, they also suit a conditional that is much narrower than the marginal.
    """
    if not np.ptp(draws, axis=0).all():
        return None
    locations = [_shrunk_location(draws, guess) for guess in guesses]
    whitened = [
        (draws - at) @ guess.readout.T for at, guess in zip(locations, guesses, strict=True)
    ]
    scores = np.array(
        [
            _held_out_scores(u) - np.linalg.slogdet(guess.axes)[1]
            for u, guess in zip(whitened, guesses, strict=True)
        ]
    )
    if not np.isfinite(scores).any():
        return None
    best, column = np.unravel_index(np.nanargmax(scores), scores.shape)
    shrinkage = SHRINKAGES[column] / (2 - SHRINKAGES[column])  # all the draws need less than half
    variances, vectors = _shrunk_spectrum(whitened[best], np.array([shrinkage]))
    dof, scale = _tails(((whitened[best] @ vectors) ** 2 / variances).sum(1), draws.shape[1])
    axes = (vectors * np.sqrt(scale * variances)).T @ guesses[best].axes
    return student_on(locations[best], axes, dof)


def _shrunk_location(draws: np.ndarray, guess: Student) -> np.ndarray:
    """Move the mean toward the guess's location by as much as its own noise explains."""
    quarters = np.array([part.mean(0) for part in np.array_split(draws, 4)])
    noise = (quarters @ guess.readout.T).var(0, ddof=1).sum() / 4
    gap = guess.location - draws.mean(0)
    return draws.mean(0) + gap * np.fmin(noise / ((guess.readout @ gap) ** 2).sum(), 1)


def _shrunk_spectrum(u: np.ndarray, shrinkages: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    covariance = u.T @ u / len(u)
    typical = np.exp(np.log(np.diag(covariance)).mean())
    values, vectors = np.linalg.eigh(covariance)
    return np.outer(1 - shrinkages, np.maximum(values, 0)) + typical * shrinkages[:, None], vectors


def _held_out_scores(u: np.ndarray) -> np.ndarray:
    """For each shrinkage, the normal log likelihood of each half under the other half's fit."""
    first, second = np.array_split(u, 2)
    scores = np.zeros(len(SHRINKAGES))
    for train, test in ((first, second), (second, first)):
        variances, vectors = _shrunk_spectrum(train, SHRINKAGES)
        errors = ((test @ vectors) ** 2).mean(0)
        scores -= (np.log(variances) + errors / variances).sum(1) / 4
    return scores


def _tails(squared_radii: np.ndarray, size: int) -> tuple[float, float]:
    """The likeliest degrees of freedom and squared scale of a spherical t."""
    dof, scale = (
        DEGREES_OF_FREEDOM,
        np.full(len(DEGREES_OF_FREEDOM), np.median(squared_radii) / size),
    )
    radii = squared_radii[:, None]
    for _ in range(5):
        weights = 1 / (dof + radii / scale)
        scale = (weights * radii).sum(0) / weights.sum(0) / size
    fit = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof * scale)
    best = np.argmax(fit - (dof + size) / 2 * np.log1p(radii / (dof * scale)).mean(0))
    return dof[best], scale[best]


def slow_directions(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the standardised draws, and rows that read them off."""
    spread = draws.std(0)
    spread[spread == 0] = 1
    standard = (draws - draws.mean(0)) / spread
    _, vectors = np.linalg.eigh(standard @ standard.T)
    components = vectors[:, -SLOW_DIRECTIONS:].T @ standard / np.sqrt(len(draws))
    return components * spread, components / spread
