"""Integers that PyMC types as floats: they are integers within a step, and floats outside it."""

import warnings
from collections.abc import Collection

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.exceptions import SamplingError
from pymc.logprob.transforms import Transform
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations

from pymc_latentslice.density.graph.counts import is_discrete
from pymc_latentslice.density.graph.model import as_integers
from pymc_latentslice.sampling.chains.chain import Point


def remove_transform(model: pm.Model, variable: Variable, start: Point | None = None) -> None:
    """If PyMC has taken this integer for a real and transformed it, undo that in the model.

    No step could compensate for the transform. The ends of the support lie at infinity, and the
    trace and the other steps would get 7.999999999999998 for 8. The value variable is renamed, so
    that anything compiled for the old one fails instead of misreading it.
    """
    transform = model.rvs_to_transforms.get(variable)
    if transform is None or not is_discrete(variable):
        return
    value, name = model.rvs_to_values[variable], variable.name
    if not _is_default(transform, variable, value):
        raise ValueError(
            f"'{name}' is an integer, although PyMC types it as a float, so it cannot have a "
            "transform. Give it default_transform=None, and write any constraint as a Potential."
        )
    if start is not None:  # it is too late, since the starting points are on the transformed scale
        raise ValueError(
            f"'{name}' is an integer, but PyMC types it as a float and has transformed it. Give it "
            "default_transform=None."
        )
    model.rvs_to_transforms[variable], value.name = None, name
    vars(value.tag).pop("transform", None)
    warnings.warn(
        f"'{name}' is an integer, but PyMC types it as a float. Its {transform.name} transform has "
        "been removed from the model, so any of PyMC's steps that were made earlier must be made "
        "again. Give it default_transform=None to avoid this.",
        stacklevel=2,
    )


def _is_default(transform: Transform, rv: Variable, value: Variable) -> bool:
    """Whether this is PyMC's default transform, which only restates the support.

    A user's own transform may add a constraint, such as an ordering.
    """
    with warnings.catch_warnings(action="ignore"):
        default = _default_transform(rv.owner.op, rv)
    if default is None:
        return False
    given, usual = (each.backward(value, *rv.owner.inputs) for each in (transform, default))
    return equal_computations([given], [usual])


def with_integers(point: Point, names: Collection[str]) -> Point:
    """The point with these variables rounded, since PyMC may start them at a fraction."""
    return {**point, **{name: as_integers(point[name]) for name in names}}


def with_floats(
    result: Point, point: Point, names: Collection[str], moved: Collection[str]
) -> dict[str, np.ndarray]:
    """`result`, with the dtypes of `point`, and its values for the variables not `moved`."""
    floats = {
        name: result[name].astype(np.asarray(point[name]).dtype) if name in moved else point[name]
        for name in names
    }
    return {**result, **floats}


def refuse_fractions(point: Point, names: Collection[str]) -> None:
    """Raise if another step has drawn a fraction for one of these integers.

    Call this only after every step has run once, since a fractional start is not an error.
    """
    for name in names:
        if np.any(point[name] != np.floor(point[name])):
            raise SamplingError(
                f"'{name}' is an integer, but PyMC types it as a float, and another step draws "
                "fractions for it. Give it to WalkerDiscrete or CollapsedSlice."
            )
