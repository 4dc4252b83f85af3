"""Measuring how far an infeasible point is from feasible, by the comparisons that it fails."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Any, Sum

from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.density.graph.internals import core_op
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import is_black_box, nested
from pymc_latentslice.density.rewrites.guards import is_opaque
from pymc_latentslice.sampling.penalties import PENALTY

# Distances are capped at this size, so that their sums and products cannot overflow.
LARGEST = 1e15
# A violation that no moved variable can repair scores UNMENDABLE. No sum of distances comes near
# HOPELESS, so a score above that identifies such a violation.
UNMENDABLE, HOPELESS = 1e30, 1e25


def has_enormous_constant(graph: ModelGraph, terms: Sequence[Term]) -> bool:
    """Whether a constant in the terms could be a penalty, or so large as to swamp them."""
    for node in nested(toposort([term.logp for term in terms])):
        if isinstance(core_op(node.op), ps.LogicalComparison):  # such a number is only a bound
            continue
        for operand in node.inputs:
            if operand in graph.data:
                values = np.asarray(graph.data[operand].get_value(borrow=True))
            else:
                values = np.asarray(operand.data if isinstance(operand, pt.TensorConstant) else 0)
            if values.dtype.kind not in "fi" or not (values := values[np.isfinite(values)]).size:
                continue
            # Data may well be enormous, but they are seldom negative too, or all the same.
            if values.min() <= -PENALTY or values.min() == values.max() >= PENALTY:
                return True
    return False


def penalties_as_walls(graph: ModelGraph, logps: Sequence[Variable]) -> list[Variable]:
    """Replace each constant penalty in a switch by -inf, unless a loop or user's Op reads it."""

    def rule(node: Apply) -> list[Variable] | None:
        if not isinstance(core_op(node.op), ps.Switch):
            return None
        condition, *branches = node.inputs
        walled = [
            pt.full_like(branch, -np.inf, dtype=node.outputs[0].dtype)
            if node.outputs[0].dtype.startswith("float") and _is_wall(graph, branch)
            else branch
            for branch in branches
        ]
        return None if walled == branches else [pt.switch(condition, *walled)]

    return rebuild(logps, rule, replace=_opaque_outputs(graph, logps))


class Violations:
    """Graphs that are zero where a log density is finite, and grow with the distance from there.

    For example, a total that is 7 too small scores 8: one for failing, plus the distance. With a
    positive `margin`, a comparison of reals scores only its distance from holding by that margin.
    That score is continuous, as Newton's method requires.
    """

    def __init__(self, graph: ModelGraph, margin: Variable) -> None:
        self._graph, self._margin = graph, margin
        self._reals = {v for v in graph.moved if v.dtype.startswith("float")}
        self.of = functools.cache(self._of)
        self.gap = functools.cache(self._gap)

    def _of(self, logp: Variable) -> Variable:
        """The violation of each entry of `logp`. It is 1 if no comparison explains a failure."""
        graph, of, gap = self._graph, self.of, self.gap
        op, inputs = _made_of(logp)
        if not graph.moves(logp):
            return UNMENDABLE * _not_finite(logp)
        if not logp.dtype.startswith("float"):
            return pt.zeros_like(logp, dtype="float64")
        if isinstance(op, ps.Switch):
            condition, then, otherwise = inputs
            if not graph.moves(condition):
                return pt.switch(condition, of(then), of(otherwise))
            ways = [
                gap(condition, truth) + (of if graph.moves(branch) else self._of_case)(branch)
                for truth, branch in ((True, then), (False, otherwise))
            ]
            if _is_wall(graph, then) or _is_wall(graph, otherwise):
                return ways[_is_wall(graph, then)]
            return _either(*ways)
        if isinstance(op, ps.Add | ps.Sub | ps.Cast | ps.Identity):
            return pt.add(*map(of, inputs))
        if isinstance(op, Sum):
            return of(inputs[0]).sum(op.axis)
        if isinstance(op, DimShuffle):
            return of(inputs[0]).dimshuffle(op.new_order)
        cases = self._by_cases(logp, self._of_case)
        return _not_finite(logp) if cases is None else cases

    def _of_case(self, logp: Variable) -> Variable:
        """The violation of one branch of a condition. A huge negative value is a penalty."""
        size = 1.0 if self._graph.moves(logp) else UNMENDABLE
        return size * (_not_finite(logp) + (logp <= -PENALTY))

    def _gap(self, condition: Variable, wanted: bool) -> Variable:
        """For each entry, zero if it equals `wanted`, and otherwise its distance from doing so."""
        op, inputs = _made_of(condition)
        fails = (pt.eq if wanted else pt.neq)(condition, 0).astype("float64")
        if not self._graph.moves(condition):
            return UNMENDABLE * fails
        if isinstance(op, ps.EQ | ps.NEQ | ps.LT | ps.LE | ps.GT | ps.GE):
            left, right = (side.astype("float64") for side in inputs)
            if isinstance(op, ps.EQ | ps.NEQ):
                cases = self._by_cases(condition, lambda case: self.gap(case, wanted))
                return fails * (1 + _positive_part(abs(left - right))) if cases is None else cases
            excess = left - right if wanted == isinstance(op, ps.LT | ps.LE) else right - left
            if self._reals.isdisjoint(self._graph.facts.leaves(condition)):
                return fails + _positive_part(excess)
            return fails * pt.eq(self._margin, 0) + _positive_part(excess + self._margin)
        if not inputs or any(operand.dtype != "bool" for operand in inputs):
            return fails
        if isinstance(op, ps.Invert):
            return self.gap(inputs[0], not wanted)
        gaps = [self.gap(operand, wanted) for operand in inputs]
        needs_all = wanted == isinstance(op, ps.AND | ps.Mul | All)
        if isinstance(op, ps.AND | ps.Mul | ps.OR):
            return functools.reduce(pt.add if needs_all else _either, gaps)
        if isinstance(op, All | Any):
            return gaps[0].sum(op.axis) if needs_all else gaps[0].min(op.axis)
        if isinstance(op, DimShuffle):
            return gaps[0].dimshuffle(op.new_order)
        return pt.stack(gaps) if isinstance(op, MakeVector) else fails

    def _by_cases(
        self, variable: Variable, score: Callable[[Variable], Variable]
    ) -> Variable | None:
        """The violation of an elementwise function of one condition, as in log(x > 0), or None.

        Either truth value may lead to a feasible point. The distance for each is that of reaching
        it, plus the violation that `score` finds in that case.
        """
        graph, unread, seen = self._graph, [variable], set[Variable]()
        while unread:
            node = unread.pop().owner
            if node and isinstance(node.op, Elemwise) and not is_black_box(node.op):
                operands = set(filter(graph.moves, node.inputs)) - seen
                seen |= operands
                unread += [operand for operand in operands if operand.dtype != "bool"]
        found = [v for v in seen if v.dtype == "bool"]
        if len(found) != 1 or (shape := graph.facts.shape(found[0])) is None:
            return None
        kept, ways = _opaque_outputs(graph, [variable]), []
        for truth in (True, False):
            (case,) = rebuild(
                [variable], replace=kept | {found[0]: pt.constant(np.full(shape, truth))}
            )
            ways.append(self.gap(found[0], truth) + score(case))
        return _either(*ways)


def _opaque_outputs(graph: ModelGraph, logps: Sequence[Variable]) -> dict[Variable, Variable]:
    """Replacements that keep a rewrite from changing what a loop or a user's Op is given."""
    return {v: v for node in toposort(logps) if is_opaque(node, graph) for v in node.outputs}


def _either(one: Variable, other: Variable) -> Variable:
    """A smooth minimum of two violations, which decreases whenever either of them does."""
    return one * other / pt.maximum(one + other, np.finfo(float).tiny)


def _positive_part(distance: Variable) -> Variable:
    return pt.switch(distance > 0, pt.minimum(distance, LARGEST), 0.0)  # NaN gives 0


def _not_finite(logp: Variable) -> Variable:
    return (pt.isinf(logp) | pt.isnan(logp)).astype("float64")


def _is_wall(graph: ModelGraph, logp: Variable) -> bool:
    """Whether this is a constant that is -inf, NaN or a penalty."""
    if graph.facts.leaves(logp):
        return False
    return not np.any(np.asarray(graph.facts.value(logp), float) > -PENALTY)


def _made_of(variable: Variable) -> tuple[object, list[Variable]]:
    node = variable.owner
    return (None, []) if node is None else (core_op(node.op), node.inputs)
