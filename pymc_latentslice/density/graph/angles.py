"""Recognising angles, which have PyMC's circular transform or may have a uniform prior.

A *turn* is one period of an angle: an interval of length 2 pi around some centre.
"""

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


def may_be_periodic(model: pm.Model, variable: Variable) -> bool:
    """Whether it is uniform on an interval, whose ends the likelihood may treat as one point."""
    on_interval = has_transform(model, variable, "IntervalTransform")
    return on_interval and isinstance(distribution_of(variable), UniformRV)


def one_turn(angle: Variable, centre: Variable) -> Variable:
    """A log density that is 0 within pi of the centre, and -inf elsewhere."""
    return pt.switch(abs(angle - centre) <= np.pi, 0.0, -np.inf)


def within_turn(angle: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.asarray(angle - 2 * np.pi * np.round((angle - centre) / (2 * np.pi)))


def centres_apart(angles: np.ndarray) -> np.ndarray:
    """For each column, the centre of a turn whose ends lie in a wide gap between the rows.

    Each row is a draw, and all lie within one turn. The gap at that turn's ends is kept unless
    another is clearly wider.
    """
    angles = np.sort(angles, axis=0)
    gaps = np.diff(angles, axis=0, append=angles[:1] + 2 * np.pi)
    widest = np.vstack([gaps[:-1], 1.5 * gaps[-1]]).argmax(0)
    return (angles + gaps / 2 - np.pi)[widest, np.arange(angles.shape[1])]
