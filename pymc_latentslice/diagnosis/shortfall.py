"""How far an impossible point is from a possible one, judged by the comparisons that it fails."""

import functools
from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Any, Sum

from pymc_latentslice.graph.checks import resolve_checks
from pymc_latentslice.graph.internals import core_op

UNEXPLAINED = 1e12  # the shortfall of an impossible value for which no comparison is to blame


def shortfall(logps: Sequence[Variable]) -> Variable:
    """Zero where all are finite. A total that is 7 too small adds 7."""

    @functools.cache
    def of(logp: Variable) -> Variable:
        op, inputs = _made_of(logp)
        if isinstance(op, ps.Switch):
            condition, then, otherwise = inputs
            ways = _gap(condition, True) + of(then), _gap(condition, False) + of(otherwise)
            return pt.minimum(*ways)
        if isinstance(op, ps.Add | ps.Sub | ps.Cast | ps.Identity):
            return pt.add(*map(of, inputs))
        if isinstance(op, Sum):
            return of(inputs[0]).sum(op.axis)
        if isinstance(op, DimShuffle):
            return of(inputs[0]).dimshuffle(op.new_order)
        if isinstance(op, ps.Log) and inputs[0].dtype == "bool":
            return _gap(inputs[0], True)
        return UNEXPLAINED * (pt.isinf(logp) | pt.isnan(logp)).astype("float64")

    return pt.add(*(of(logp).sum() for logp in resolve_checks(logps, True)))


def _gap(condition: Variable, wanted: bool) -> Variable:
    """For each entry, zero if its truth is as `wanted`, and otherwise how far off it is."""
    op, inputs = _made_of(condition)
    fails = (pt.eq if wanted else pt.neq)(condition, 0).astype("float64")
    if isinstance(op, ps.EQ | ps.NEQ | ps.LT | ps.LE | ps.GT | ps.GE):
        left, right = (side.astype("float64") for side in inputs)
        distance = abs(left - right)
        return pt.switch(fails, pt.switch(distance > 1, pt.minimum(distance, UNEXPLAINED), 1), 0)
    if not inputs or any(operand.dtype != "bool" for operand in inputs):
        return fails
    if isinstance(op, ps.Invert):
        return _gap(inputs[0], not wanted)
    gaps = [_gap(operand, wanted) for operand in inputs]
    needs_all = wanted == isinstance(op, ps.AND | ps.Mul | All)
    if isinstance(op, ps.AND | ps.Mul | ps.OR):
        return functools.reduce(pt.add if needs_all else pt.minimum, gaps)
    if isinstance(op, All | Any) and needs_all:
        return gaps[0].sum(op.axis)
    if isinstance(op, DimShuffle):
        return gaps[0].dimshuffle(op.new_order)
    return pt.stack(gaps) if isinstance(op, MakeVector) else fails


def _made_of(variable: Variable) -> tuple[object, list[Variable]]:
    node = variable.owner
    return (None, []) if node is None else (core_op(node.op), node.inputs)
