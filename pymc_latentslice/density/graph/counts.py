"""Telling integers from reals by their distribution, since PyMC types some integers as floats.

It does so for a truncated Geometric, a censored Poisson or a rounded Normal, and for whatever is
built from them. Their log densities are finite between the integers, so nothing else would notice.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.timeseries import RandomWalkRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Variable
from pytensor.ifelse import IfElse
from pytensor.scan.op import Scan
from pytensor.tensor import TensorConstant
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Max, Min
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.distributions import (
    before_truncation,
    censoring,
    distribution_of,
)
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.loops import Loop

_ROUNDINGS = (ps.Floor, ps.Ceil, ps.Trunc, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero)
# These give integers if all their inputs are integers.
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Abs, ps.Maximum, ps.Minimum, ps.Cast, ps.Identity)
# These give integers if their first input holds integers.
_OF_THE_FIRST = (Alloc, CumOp, DimShuffle, Max, Min, PartialObservedRV, Reshape, SpecifyShape)


def is_discrete(variable: Variable) -> bool:
    """Whether a random variable is an integer, by its dtype or by how it is drawn."""
    if not variable.dtype.startswith("float"):
        return True
    if variable.owner is None or isinstance(distribution_of(variable), RandomVariable):
        return False
    return _bounds_if_whole(*internals.without_dims([variable])) is not None


def refuse_fractional_bounds(name: str, draw: Variable, facts: Facts) -> None:
    """Censoring puts mass on its bounds, which a step for integers would miss at a fraction."""
    for bound in _bounds_if_whole(draw) or ():
        if not (_are_whole(facts.value(bound)) if facts.known(bound) else _is_whole(bound)):
            raise ValueError(
                f"'{name}' is a count, but is censored at a bound that may not be a whole number, "
                "so it is neither an integer nor continuous. Round the bounds."
            )


def _is_whole(variable: Variable) -> bool:
    return _bounds_if_whole(variable) is not None


def _are_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.floor(values)))


def _bounds_if_whole(draw: Variable) -> list[Variable] | None:
    """None if the draw may be a fraction, unless by censoring. Otherwise all censoring bounds."""
    bounds: list[Variable] = []
    unread, seen = [draw], set()
    while unread:
        variable = unread.pop()
        if variable in seen or not variable.dtype.startswith("float"):
            continue
        seen.add(variable)
        if variable.owner and (censored := censoring(variable.owner)):
            unread.append(censored[0])
            bounds += censored[1:]
        elif (sources := _sources(variable)) is not None:
            unread += sources
        else:
            return None
    return bounds


def _sources(variable: Variable) -> Sequence[Variable] | None:
    """The variables that, if all are integers, make this one an integer. None if unknown."""
    if (node := variable.owner) is None:
        return [] if isinstance(variable, TensorConstant) and _are_whole(variable.data) else None
    op, inputs = internals.core_op(node.op), node.inputs
    if isinstance(op, _ROUNDINGS):
        return []
    if isinstance(op, (*_ARITHMETIC, MakeVector)):
        return inputs
    if isinstance(op, _OF_THE_FIRST + internals.GATHERS):
        return inputs[:1]
    if isinstance(op, ps.Switch | IfElse):
        return inputs[1:]
    if isinstance(op, Join):
        return internals.joined(node)
    if isinstance(op, TruncatedRV):
        return [before_truncation(node)]
    if isinstance(op, _BaseMixtureRV):
        return inputs[2:]
    if isinstance(op, DiracDeltaRV):
        return inputs[-1:]
    if isinstance(op, RandomWalkRV):
        return inputs[:2]
    if isinstance(op, Scan):
        loop = Loop(node)
        return [loop.outputs[loop.result(variable)]]
    # With a logp of the user's own, the draws say nothing about the support.
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        return [internals.expand(node)[variable.index]]
    return None
