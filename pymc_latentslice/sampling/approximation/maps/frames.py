"""Choosing the coordinates of a triangular map, and their order.

A *frame* is such an ordered basis. A *spine* is a direction on which others depend nonlinearly, so
spines come first. They are sought among the model's own parameters, and in any direction by
projection pursuit (Friedman, Stuetzle and Schroeder 1984). Here `x` holds standardised draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_latentslice.sampling.kernels.transport import hinge

MAX_SPINES = 10
ROTATED, ROTATION_STEPS = 5, 5  # how many directions are improved, and by how many steps


class Frame(NamedTuple):
    rows: np.ndarray  # each row projects a point on one coordinate
    spines: int


def aligned_frame(x: np.ndarray) -> Frame:
    """A basis of the model's own parameters, reordered so that the spines come first."""
    axes, left = np.eye(x.shape[1]), list(range(x.shape[1]))
    order: list[int] = []
    while len(order) < MAX_SPINES and len(left) > 1:
        gains = _Remainder(x, axes[order]).gains(axes[left])
        if not gains.max() > 2 * len(left) / len(x):
            break
        order.append(left.pop(np.argmax(gains)))
    return Frame(axes[order + left], len(order))


def rotated_frame(x: np.ndarray, crossed: bool = False) -> Frame:
    """A basis of spines in any direction, followed by the other directions from widest to thinnest.

    If `crossed`, products of spines count too. That finds saddles, but blurs separate ridges.
    """
    size = x.shape[1]
    spines, hints = np.zeros((0, size)), _quadric_axes(x)
    while len(spines) < min(MAX_SPINES, size - 1):
        remainder = _Remainder(x, spines, crossed)
        candidates = remainder.candidates(hints)
        best = np.argsort(-remainder.gains(candidates))[:ROTATED]
        spine, gain = remainder.improve(candidates[best])
        if not gain > 6 * size / len(x):
            break
        spines = np.vstack([spines, spine])
    # Re-estimate each spine, which is more accurate once the others' effects are regressed out.
    for k in range(len(spines) if len(spines) > 1 else 0):
        others = np.delete(spines, k, axis=0)
        spine, _ = _Remainder(x, others, crossed).improve(spines[k : k + 1])
        trial = np.insert(others, k, spine, axis=0)
        spines = min(spines, trial, key=lambda rows: _Remainder(x, rows, crossed).log_volume())
    return Frame(np.vstack([spines, _Remainder(x, spines, crossed).across()]), len(spines))


def _quadric_axes(x: np.ndarray) -> np.ndarray:
    """The principal axes of the quadratic forms that best predict some linear function of `x`."""
    whitening = np.linalg.inv(np.linalg.cholesky(_gram(x.T) / len(x)))
    y, size = whitening @ x.T, x.shape[1]
    i, j = np.triu_indices(size)
    norms = np.where(i == j, 1, 2**0.5)[:, None]
    products = y[i] * y[j] * norms
    products -= products.mean(1, keepdims=True)
    cross = products @ y.T
    coefficients = np.linalg.solve(_gram(products) + size * np.eye(len(i)), cross)
    best = coefficients @ np.linalg.eigh(cross.T @ coefficients)[1][:, -MAX_SPINES:]
    forms = np.zeros((best.shape[1], size, size))
    forms[:, i, j] = forms[:, j, i] = (best / norms).T
    vectors = np.linalg.eigh(forms)[1]
    return np.vstack([vectors[:, :, 0], vectors[:, :, -1]]) @ whitening


def _curves(t: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Some nonlinear functions of each row of `t`, as (row, function, draw)."""
    own = np.stack([t * t, hinge(t), t * hinge(t)], axis=1)
    return np.concatenate([own, t[:, None] * partners], axis=1)


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(-1, -2) + 1e-9 * np.eye(rows.shape[-2])


class _Remainder:
    """The residuals of the draws, after regressing them on nonlinear functions of the `spines`."""

    def __init__(self, x: np.ndarray, spines: np.ndarray, crossed: bool = False) -> None:
        self.x, self.spines = x, spines
        t = spines @ x.T
        self.partners = t if crossed else t[:0]
        blocks = [np.ones((1, len(x)))]
        blocks += [np.vstack([t[k], *_curves(t[[k]], self.partners[:k])]) for k in range(len(t))]
        self.basis, triangle = np.linalg.qr(np.vstack(blocks).T)
        self.widths = np.diag(triangle)[np.cumsum([len(block) for block in blocks])[:-1]]
        self.residuals = self._unexplained(x.T)
        self.others = linalg.null_space(spines).T if len(spines) else np.eye(x.shape[1])
        self.root = np.linalg.cholesky(_gram(self.others @ self.residuals))
        self.whitened = np.linalg.solve(self.root, self.others @ self.residuals)  # orthonormal rows

    def _unexplained(self, rows: np.ndarray) -> np.ndarray:
        flat = rows.reshape(-1, len(self.x))
        return rows - (flat @ self.basis @ self.basis.T).reshape(rows.shape)

    def _along(self, spines: np.ndarray) -> np.ndarray:
        """What each new spine adds to the basis: itself, and then its curves, orthonormal."""
        t = spines @ self.x.T
        new = self._unexplained(np.concatenate([t[:, None], _curves(t, self.partners)], axis=1))
        return np.linalg.inv(np.linalg.cholesky(_gram(new))) @ new

    def _unit(self, spines: np.ndarray) -> np.ndarray:
        return spines / ((self.x @ spines.T).std(0)[:, None] + 1e-300)

    def bend_gains(self, spines: np.ndarray) -> np.ndarray:
        """The gain in log likelihood per draw from a mean that is nonlinear in each spine."""
        cross = self._along(spines)[:, 1:] @ self.whitened.T
        return -np.linalg.slogdet(np.eye(cross.shape[1]) * (1 + 2e-9) - _gram(cross))[1] / 2

    def gains(self, spines: np.ndarray) -> np.ndarray:
        """`bend_gains`, plus half the gain from letting the scale vary along each spine.

        That is halved because a curved mean also looks like a varying scale when the dependence is
        taken the other way round.
        """
        line = self._along(spines)[:, :1]
        rest = np.abs(self.residuals - self.residuals @ line.swapaxes(1, 2) * line)
        sizes = np.log(rest + 0.1 * rest.mean(2, keepdims=True) + 1e-3)
        scale_gains = ((sizes @ line.swapaxes(1, 2)) ** 2).sum((1, 2)) / len(self.x)
        return self.bend_gains(spines) + scale_gains / 2

    def candidates(self, hints: np.ndarray) -> np.ndarray:
        """Possible spines: parameters, `hints`, and directions that are skewed or set the scale."""
        bounded = np.tanh(self.whitened * len(self.x) ** 0.5 / 3)
        moments = self.whitened @ (bounded[:, None] * bounded).reshape(-1, len(self.x)).T
        scale_trend = self.whitened @ np.log((self.whitened**2).sum(0) + 1e-300)
        series = np.vstack([np.linalg.eigh(_gram(moments))[1].T, scale_trend]) @ self.whitened
        found = np.linalg.lstsq(self.x, series.T, rcond=None)[0].T
        unexplained = self.residuals.std(1) > 1e-3
        return self._unit(np.vstack([np.eye(self.x.shape[1])[unexplained], found, hints]))

    def improve(self, spines: np.ndarray) -> tuple[np.ndarray, float]:
        """Rotate `spines` toward more nonlinearity. Returns the best, old or new, and its gain."""
        rotated, gains = spines.copy(), self.bend_gains(spines)
        for _ in range(ROTATION_STEPS):
            trial = self._rotate(rotated)
            trial_gains = self.bend_gains(trial)
            better = trial_gains > gains + 1e-3
            if not better.any():
                break
            rotated[better], gains[better] = trial[better], trial_gains[better]
        both = np.vstack([spines, rotated])
        gains = self.gains(both)
        return both[np.argmax(gains)], gains.max()

    def _rotate(self, spines: np.ndarray) -> np.ndarray:
        """A Gauss-Newton step on each spine, for the direction that its curves predict best."""
        t, along, size = spines @ self.x.T, self._along(spines), self.x.shape[1]
        cross = along[:, 1:] @ self.whitened.T
        predicted = np.linalg.svd(cross, full_matrices=False)[2][:, :1]
        outcome = predicted @ self.whitened
        rest = self.whitened - predicted.swapaxes(1, 2) * outcome
        curves = self._unexplained(_curves(t, self.partners))
        held = np.concatenate([along[:, :1], curves], axis=1)
        curve = np.linalg.solve(_gram(held), held @ outcome.swapaxes(1, 2))[:, 1:].swapaxes(1, 2)
        slopes = curve @ (_curves(t + 1e-6, self.partners) - _curves(t, self.partners)) / 1e-6
        design = np.concatenate([self._unexplained(slopes * self.x.T), curves, rest], axis=1)
        gram = _gram(design)
        # Only a spine's direction matters, so penalise changes in its length.
        gram[:, :size, :size] += spines[:, :, None] * spines[:, None, :]
        return self._unit(
            spines + np.linalg.solve(gram, design @ outcome.swapaxes(1, 2))[:, :size, 0]
        )

    def log_volume(self) -> float:
        """Less is better: minus the log likelihood per draw, up to a constant."""
        widths = np.append(self.widths, np.diag(self.root))
        turning = np.linalg.slogdet(np.vstack([self.spines, self.others]))[1]
        return float(np.log(np.abs(widths)).sum() - turning)

    def across(self) -> np.ndarray:
        """The rest of the basis, starting with the directions that the spines explain least."""
        others = self.others @ self.x.T
        _, vectors = linalg.eigh(self.root @ self.root.T, _gram(others))
        return self._unit(vectors.T[::-1] @ self.others)
