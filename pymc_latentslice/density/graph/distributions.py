"""Telling what a random variable is, whether it comes from `pymc` or from `pymc.dims`."""

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pytensor.graph import Apply, Op, Variable

from pymc_latentslice.density.graph.internals import core_op, has_dims


def untransposed(variable: Variable) -> Variable:
    """The draw itself, which `pymc.dims` transposes into the order of dims that was asked for."""
    while has_dims(variable) and type(variable.owner.op).__name__ == "Transpose":
        (variable,) = variable.owner.inputs
    return variable


def distribution_of(variable: Variable) -> Op:
    """The op that draws a random variable, without the wrapping of `pymc.dims`."""
    op = untransposed(variable).owner.op
    return getattr(op, "core_op", op) if has_dims(variable) else op


def has_transform(model: pm.Model, variable: Variable, class_name: str) -> bool:
    """Whether its transform is PyMC's of this name. `pymc.dims` has an unrelated twin of each."""
    classes = type(model.rvs_to_transforms[variable]).__mro__
    return any(c.__name__ == class_name and c.__module__.startswith("pymc.") for c in classes)


def before_truncation(node: Apply) -> Variable:
    """A draw from the distribution that a `TruncatedRV` truncates."""
    return node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output()


def censoring(node: Apply) -> tuple[Variable, Variable, Variable] | None:
    """The draw that the node censors, if it does, and the lower and upper bounds.

    `pymc.dims` and CustomDists censor by clipping, and a draw that bounds itself has no bound.
    """
    if not isinstance(core_op(node.op), CensoredRV | ps.Clip):
        return None
    draw, lower, upper = node.inputs
    lower = pt.constant(-np.inf) if lower is draw else lower
    return draw, lower, pt.constant(np.inf) if upper is draw else upper


def transform_name(model: pm.Model, variable: Variable) -> str:
    return str(getattr(model.rvs_to_transforms.get(variable), "name", ""))
