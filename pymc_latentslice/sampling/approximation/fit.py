"""Summarising warm-up draws by a multivariate Student-t, or by a few principal components."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.kernels.ellipse import Student

SHRINKAGES = np.array([1e-9, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.0])
# Tails heavier than the draws suggest cost little, and keep a chain from getting stuck in the long
# tail of a skewed posterior.
DEGREES_OF_FREEDOM = 5.0
SLOW_DIRECTIONS = 4


def student_on(location: np.ndarray, axes: np.ndarray) -> Student | None:
    """The t with these axes, or None if they are too nearly dependent to invert accurately."""
    try:
        readout = np.linalg.inv(axes).T
    except np.linalg.LinAlgError:
        return None
    if not np.abs(readout @ axes.T - np.eye(len(axes))).max() < 1e-6:
        return None
    return Student(location.copy(), np.ascontiguousarray(axes), readout.copy(), DEGREES_OF_FREEDOM)


def fit_student(draws: np.ndarray, guesses: Sequence[Student]) -> Student | None:
    """Fit a Student-t, shrinking the draws' covariance toward one of the `guesses`.

    The guess and the amount of shrinkage are chosen by two-fold cross-validation.

    The new axes are uncorrelated under both the draws and that guess. So when the guess is the
    local curvature, they also suit a conditional that is much narrower than the marginal.
    """
    if len(draws) < 8 or not guesses or not (draws != draws[0]).any(0).all():
        return None
    whitened = [(draws - guess.location) @ guess.readout.T for guess in guesses]
    volumes = np.array([[np.linalg.slogdet(guess.axes)[1]] for guess in guesses])
    scores = np.array([_held_out_scores(u) for u in whitened]) - volumes
    if not np.isfinite(scores).any():
        return None
    best, column = divmod(int(np.nanargmax(scores)), len(SHRINKAGES))
    guess, u = guesses[best], whitened[best]
    # The shrinkage was chosen for half of the draws, and the full sample needs less.
    shrinkage = SHRINKAGES[column] / (2 - SHRINKAGES[column])
    (centre,), variances, vectors = _Moments.of(u).shrunk(np.array([shrinkage]))
    radii = ((u @ vectors - centre) ** 2 / variances).sum(1)
    radii /= np.maximum(1 - (1 - shrinkage) * radii / len(u), 1e-3)  # leave-one-out correction
    axes = (vectors * np.sqrt(squared_scale(radii, len(centre)) * variances)).T @ guess.axes
    return student_on(guess.location + vectors @ centre @ guess.axes, axes)


class _Moments(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    quarters: np.ndarray  # the mean of each quarter of the draws, less that of all

    @classmethod
    def of(cls, u: np.ndarray) -> "_Moments":
        ends = len(u) * np.arange(5) // 4
        sums = np.add.reduceat(u, ends[:-1])
        mean = sums.sum(0) / len(u)
        centred, lengths = u - mean, ends[1:] - ends[:-1]
        return cls(mean, centred.T @ centred / (len(u) - 1), sums / lengths[:, None] - mean)

    def shrunk(self, shrinkages: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each shrinkage, the centre and variances along the principal axes; then those axes.

        The centre is the mean, moved toward 0 by as much as its own noise explains.
        """
        typical = np.exp(np.log(self.covariance.diagonal()).sum() / self.mean.size)
        values, vectors = np.linalg.eigh(self.covariance)
        shares = shrinkages[:, None]
        variances = (1 - shares) * np.maximum(values, 0) + typical * shares
        mean, noise = self.mean @ vectors, ((self.quarters @ vectors) ** 2).sum(0) / 12
        pull = np.fmin((noise / variances).sum(1) / (mean**2 / variances).sum(1), 1)
        return (1 - pull[:, None]) * mean, variances, vectors


def _held_out_scores(u: np.ndarray) -> np.ndarray:
    """For each shrinkage, the normal log likelihood of each half under the other half's fit."""
    first, second = _Moments.of(u[: len(u) // 2]), _Moments.of(u[len(u) // 2 :])
    scores = np.zeros(len(SHRINKAGES))
    for train, test in ((first, second), (second, first)):
        centres, variances, vectors = train.shrunk(SHRINKAGES)
        spread = np.maximum((test.covariance @ vectors * vectors).sum(0), 0)
        errors = spread + (test.mean @ vectors - centres) ** 2
        scores -= (np.log(variances) + errors / variances).sum(1) / 4
    return scores


def squared_scale(squared_radii: np.ndarray, size: int, dof: float = DEGREES_OF_FREEDOM) -> float:
    """The maximum likelihood squared scale of a spherical t, which is robust to outliers."""
    scale = np.median(squared_radii) / size
    for _ in range(4):
        weights = 1 / (dof + squared_radii / scale)
        scale = weights @ squared_radii / weights.sum() / size
    return scale


def slow_directions(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components of the standardised draws, and rows that project on them."""
    spread = draws.std(0)
    spread[spread == 0] = 1
    standard = (draws - draws.mean(0)) / spread
    _, vectors = np.linalg.eigh(standard @ standard.T)
    components = vectors[:, -SLOW_DIRECTIONS:].T @ standard / np.sqrt(len(draws))
    return components * spread, components / spread
