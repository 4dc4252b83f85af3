"""Angles: those with PyMC's circular transform, and those that a uniform prior cuts open."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import UniformRV

from pymc_latentslice.density.graph.distributions import distribution_of, has_transform


def centre_names(model: pm.Model, values: Sequence[Variable]) -> dict[str, str]:
    """For each angle among the value variables, a name for the centre of its turn."""
    return {
        value.name: f"{value.name}centre"
        for value in values
        if has_transform(model, model.values_to_rvs[value], "CircularTransform")
    }


def may_be_cut_open(model: pm.Model, variable: Variable) -> bool:
    """Whether it is uniform on an interval, whose ends the likelihood may take for one point."""
    on_interval = has_transform(model, variable, "IntervalTransform")
    return on_interval and isinstance(distribution_of(variable), UniformRV)


def one_turn(angle: Variable, centre: Variable) -> Variable:
    """The log density that rules out every other turn."""
    return pt.switch(abs(angle - centre) <= np.pi, 0.0, -np.inf)


def within_turn(angle: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.asarray(angle - 2 * np.pi * np.round((angle - centre) / (2 * np.pi)))


def centres_apart(angles: np.ndarray) -> np.ndarray:
    """For each column, the centre of a turn whose ends lie in a wide gap between the rows.

    The rows are within one turn, whose own gap is kept unless another is clearly wider.
    """
    angles = np.sort(angles, axis=0)
    gaps = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi)
    widest = np.vstack([gaps[:-1], 1.5 * gaps[-1]]).argmax(0)
    return (angles + gaps / 2 - np.pi)[widest, np.arange(angles.shape[1])]
