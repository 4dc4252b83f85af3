"""The approximate shape and weight of one mode, and how draws are used to update them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.approximation.maps.mode_approximation import ModeApproximation
from pymc_latentslice.sampling.kernels.ellipse import Student, student_log_density

# Two points are in different modes only if the log density drops by this much between them.
MIN_BARRIER = 2.0


@dataclass(eq=False)
class Mode:
    fit: Student
    weight: float
    approximation: ModeApproximation
    # Whether it belongs to one value of a label. Such modes may meet, as the arms of a cross do,
    # and yet a chain seldom finds its way from one into another.
    is_of_a_label: bool = False

    @classmethod
    def of(cls, fit: Student, weight: float = 1.0, is_of_a_label: bool = False) -> "Mode":
        return cls(fit, weight, ModeApproximation.linear(fit), is_of_a_label)


class Laplace(NamedTuple):
    fit: Student
    log_mass: float  # less a constant that all modes share


def squared_radii(fit: Student, points: np.ndarray) -> np.ndarray:
    return (((points - fit.location) @ fit.readout.T) ** 2).sum(-1)


def label(modes: Sequence[Mode], draws: np.ndarray) -> np.ndarray:
    """The mode that each draw most likely belongs to."""
    log_densities = [
        student_log_density(squared_radii(mode.fit, draws), 30, draws.shape[1])
        - np.linalg.slogdet(mode.fit.axes)[1]
        for mode in modes
    ]
    return np.argmax(log_densities, axis=0)


def separated(
    modes: Sequence[Mode], draws: np.ndarray, logps: np.ndarray, log_densities: LogDensities
) -> list[Mode]:
    """Drop any mode whose draws adjoin those of an earlier one, as happens along a ridge."""
    labels = label(modes, draws)
    for k in np.unique(labels)[1:]:
        if modes[k].is_of_a_label:
            continue
        own, earlier = (
            rows[:: 1 + len(rows) // 200] for rows in (draws[labels == k], draws[labels < k])
        )
        distances = cdist(own @ modes[k].fit.readout.T, earlier @ modes[k].fit.readout.T)
        i, j = divmod(int(distances.argmin()), len(earlier))
        if (
            log_densities((own[[i]] + earlier[j]) / 2)[0]
            > np.median(logps[labels == k]) - MIN_BARRIER
        ):
            return separated([*modes[:k], *modes[k + 1 :]], draws, logps, log_densities)
    return list(modes)


def reweigh(modes: Sequence[Mode], labels: np.ndarray) -> None:
    """Move the weights toward each mode's share of the draws.

    The more often the chain has switched modes, the more those shares are trusted.
    """
    trust = np.count_nonzero(np.diff(labels)) + len(labels) / 50
    total = sum(mode.weight for mode in modes)
    for k, mode in enumerate(modes):
        mode.weight = (10 * mode.weight / total + trust * (labels == k).mean()) / (10 + trust)
