"""Truncated and censored categorical distributions, computed in logarithms.

PyMC adds up the probabilities of the classes, and takes the sum from 1. But an ordinal likelihood
that is truncated levels off as its predictor goes to infinity. So the posterior can have mass where
the sum has rounded to 1, and even where every class that is left has underflowed.
"""

from collections.abc import Callable

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.extra_ops import CumOp

from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.density.rewrites.magnitudes import operands, rearranged

Function = Callable[[Variable], Variable | None]


def is_of_classes(node: Apply) -> bool:
    """Whether PyMC checks here that probabilities add up to 1. A user's own sums need not."""
    return is_check(node) and "sum(p) = 1" in node.op.msg


def log_upper_tail(log_cdf: Variable, facts: Facts) -> Variable | None:
    """log(1 - cdf) of a categorical distribution, from the classes above."""

    def above(cdf: Variable) -> Variable | None:
        if (logs := _log_addends(cdf, facts)) is None:
            return None
        sums = _log_cumsum(logs[..., :0:-1], facts.dims(cdf)[-1] - 1)[..., ::-1]
        return pt.concatenate([sums, _filled(cdf, -np.inf, facts)], axis=-1)

    return _inside_log(log_cdf, above, pt.log1mexp)


def has_cdf(logp: Variable) -> bool:
    """Without one, nothing divides a tiny probability, and a regression is spared the work."""
    return any(isinstance(node.op, CumOp) for node in toposort([logp]))


def classes_in_logarithms(logp: Variable, facts: Facts) -> Variable:
    """Find the logarithms of the classes, and of their cdf, without forming the probabilities."""

    def below(p: Variable) -> Variable:
        logs = _log_addends(p, facts)
        return _log(p) if logs is None else _log_cumsum(logs, facts.dims(p)[-1])

    def rule(node: Apply) -> list[Variable] | None:
        new = _inside_log(node.inputs[0], below, lambda v: v) if is_of_classes(node) else None
        return None if new is None else _with_inputs(node, {0: new}).owner.outputs

    return rebuild([logp], rule)[0]


def _inside_log(value: Variable, of_table: Function, of_constant: Function) -> Variable | None:
    """Replace the logarithm of entries of a table by the same entries of `of_table(table)`."""

    def replaced(entry: Variable) -> Variable | None:
        if found := operands(entry, ps.Log):
            return _entrywise(found[0], of_table)
        return of_constant(entry.astype(value.dtype)) if isinstance(entry, Constant) else None

    return _entrywise(value, replaced)


def _entrywise(value: Variable, function: Function) -> Variable | None:
    """A function of each entry, applied before the entries are picked, joined or broadcast."""
    places = rearranged(value.owner) if value.owner else ()
    if not places:
        return function(value)
    parts = {place: _entrywise(value.owner.inputs[place], function) for place in places}
    return None if None in parts.values() else _with_inputs(value.owner, parts)


def _with_inputs(node: Apply, changed: dict[int, Variable]) -> Variable:
    inputs = [changed.get(place, old) for place, old in enumerate(node.inputs)]
    return node.op(*inputs).astype(node.outputs[0].dtype)


def _log_addends(cdf: Variable, facts: Facts) -> Variable | None:
    """The logarithms of what is added up along the last axis, if that is how `cdf` is made."""
    node = cdf.owner
    if node is None or not isinstance(node.op, CumOp) or node.op.mode != "add":
        return None
    if not facts.shape(cdf) or node.op.axis not in (-1, cdf.ndim - 1):
        return None
    return _entrywise(node.inputs[0], _log)


def _log(p: Variable) -> Variable:
    if found := operands(p, ps.Exp):
        return found[0]
    upper, lower = [_entrywise(cdf, _logit) for cdf in operands(p, ps.Sub)] or (None, None)
    if upper is None or lower is None:
        return pt.log(p)
    # The difference of two logistic cdfs is a product of three factors, none of which cancels.
    share = pt.switch(lower < upper, pt.log1mexp(lower - upper), -np.inf)
    return share - pt.softplus(-upper) - pt.softplus(lower)


def _logit(cdf: Variable) -> Variable | None:
    if isinstance(cdf, Constant) and np.isin(cdf.data, (0, 1)).all():
        return pt.constant(
            np.where(cdf.data, np.inf, -np.inf).astype(np.result_type(cdf.data, "f"))
        )
    return next(iter(operands(cdf, ps.Sigmoid)), None)


def _log_cumsum(logs: Variable, length: int) -> Variable:
    """Each round doubles the run that an entry sums, so many classes make no deep graph."""
    for run in (2**i for i in range(max(length - 1, 0).bit_length())):
        sums = _log_add(logs[..., run:], logs[..., :-run])
        logs = pt.concatenate([logs[..., :run], sums], axis=-1)
    return logs


def _log_add(a: Variable, b: Variable) -> Variable:
    """Written with a switch, since `rounding.py` seeks no upper bound through a maximum."""
    gap = pt.switch(pt.eq(a, b), 0, abs(a - b))  # both may be -inf
    return pt.switch(a > b, a, b) + pt.log1p(pt.exp(-gap))


def _filled(table: Variable, number: float, facts: Facts) -> Variable:
    """One more column for the table."""
    return pt.full((*facts.dims(table)[:-1], 1), number, dtype=table.dtype)
