"""Rounding a log density down, so that lost digits can never make a peak or a pole.

Digits are lost in two ways. Huge addends cancel, as the log gammas of a large shape do. Or the
density is divided by a small difference, as in a truncation. Either error is repeated in every row,
and wide moves find the places where it happens to be favourable.

So each such addend is shifted by a bound on its error, in the direction that lowers the density.
This is one side of interval arithmetic. Where the density has its digits, the shift is only
rounding. Where it has not, the shift is repeated, weighted and masked just as the error is, and
keeps a chain away. `diagnosis/rounding.py` warns if it was large enough to shape the draws.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.density.graph.loops import Loop, rebuild_through_loops
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.rewrites.magnitudes import (
    CDFS,
    EITHER,
    LOGS,
    POSITIVE,
    Magnitudes,
    carried,
    is_maximum,
    operands,
)

# A bound on an addend's relative error, in machine epsilons. It covers the few roundings of a
# special function and of its argument, and those of the sum that the addend is in.
ROUNDINGS = 8
# SciPy's incomplete beta is far off for some values below 1e-260, and once a * b underflows.
SMALLEST_BETA = 1e-250
DOWN, UP = -1, 1
# What a value is: part of a log density, or part of what the density is multiplied or divided by.
LOGARITHM, FACTOR, DIVISOR = range(3)
# How far a value's error matters: not at all; if the value is huge, since another addend may cancel
# it; or always, since it is part of a difference that the density is divided by.
HARMLESS, IF_HUGE, ALWAYS = range(3)


@dataclass(frozen=True)
class RoundedTerm(Term):
    """A term whose `logp` is a lower bound. `nearest` is its value with ordinary rounding."""

    nearest: Variable


class _Bound(NamedTuple):
    """A bound that is wanted on a value."""

    value: Variable
    direction: int
    role: int = LOGARITHM
    matters: int = HARMLESS


def round_down(graph: ModelGraph, terms: Sequence[Term]) -> list[Term]:
    rounded: list[Term] = []
    for term in terms:
        rounding = _Rounding(graph, term.logp)
        lower = rounding.lower_bound()
        logp = rounding.refuse_other_log_gammas(lower)
        if lower is term.logp:
            rounded.append(replace(term, logp=logp))
        else:
            rounded.append(RoundedTerm(term.name, logp, term.is_prior, term.logp))
    return rounded


class _Rounding:
    """Follows one term down through the ops that are monotone, as far as errors can matter."""

    def __init__(self, graph: ModelGraph, logp: Variable) -> None:
        self._facts, self._logp, self._sizes = graph.facts, logp, Magnitudes(graph, logp)
        self._bounds: dict[_Bound, Variable] = {}

    def lower_bound(self) -> Variable:
        whole, bounds = _Bound(self._logp, DOWN), self._bounds
        components: dict[Variable, Variable] = {}
        stack = [whole]
        while stack:  # in place of recursion, since graphs may be very deep
            wanted = stack[-1]
            parts = self._parts(wanted)
            if missing := [part for part in parts.values() if part not in bounds]:
                stack += missing
                continue
            stack.pop()
            if wanted not in bounds:
                bounds[wanted] = self._shifted(wanted, self._from_parts(wanted.value, parts))
            if parts and is_maximum(wanted.value.owner):
                components |= {part.value: bounds[part] for part in parts.values()}
        # A log-sum-exp that is spelled out reads its components several times, and all must agree.
        changed = {old: new for old, new in components.items() if new is not old}
        return rebuild([bounds[whole]], replace=changed | {new: new for new in changed.values()})[0]

    def refuse_other_log_gammas(self, logp: Variable) -> Variable:
        """Make a log gamma NaN if its error may matter, and there is no telling which way is down.

        That is so inside a loop, or behind a factor that may have either sign.
        """
        shapes = (self._facts.shape(node.outputs[0]) for node in toposort([logp]))
        rows = max((math.prod(shape or ()) for shape in shapes), default=1)
        bounded = {wanted.value for wanted in self._bounds if wanted.role == LOGARITHM}

        def refuse(node: Apply) -> list[Variable] | None:
            out = node.outputs[0]
            if not any(v.dtype.startswith("float") for v in operands(out, ps.GammaLn)):
                return None
            return [pt.switch(rows * _error(out) * out > 1, np.nan, out).astype(out.dtype)]

        def rule(node: Apply) -> Sequence[Variable] | None:
            if not self._sizes.reals_in(node.inputs):
                return None
            if not isinstance(node.op, Scan):
                return None if node.outputs[0] in bounded else refuse(node)
            loop = Loop(node)
            body = rebuild_through_loops(loop.outputs, refuse)
            return None if body == loop.outputs else loop.rebuilt(body)[0]

        return rebuild([logp], rule)[0]

    def _parts(self, wanted: _Bound) -> dict[int, _Bound]:
        """The bounds on inputs that give this one, by the place of each input."""
        value, direction, role, matters = wanted
        node, sizes = value.owner, self._sizes
        if node is None or not sizes.moves(value) or self._is_predictor(value):
            return {}
        core, inputs = internals.core_op(node.op), node.inputs
        if isinstance(core, ps.Add | ps.Sub | ps.Neg):
            slopes = dict.fromkeys(range(len(inputs)), 1)
            slopes[len(inputs) - 1] = 1 if isinstance(core, ps.Add) else -1
            if role == LOGARITHM and sum(map(sizes.is_large, inputs)) > 1:
                matters = max(matters, IF_HUGE)
            if role == DIVISOR and sizes.sign(value) == EITHER:
                matters = ALWAYS
        elif isinstance(core, ps.Mul | ps.TrueDiv | Dot):
            signs = [sizes.sign(v) for v in inputs]
            slopes = {i: math.prod(signs[:i] + signs[i + 1 :]) for i in range(len(inputs))}
            if isinstance(core, ps.TrueDiv):
                del slopes[1]
            matters = matters if self._is_multiple(value) else HARMLESS
        elif isinstance(core, LOGS) and role == LOGARITHM:
            return self._parts_of_log(wanted)
        elif isinstance(core, ps.Exp) and role != LOGARITHM:
            slopes, role, matters = {0: 1}, LOGARITHM, HARMLESS
        elif is_maximum(node) and direction == UP:
            return {}  # a log-sum-exp subtracts the very maximum that it adds
        else:
            slopes = dict.fromkeys(carried(node), 1)
        return {
            place: _Bound(inputs[place], direction * slope, role, matters)
            for place, slope in slopes.items()
            if slope and sizes.moves(inputs[place])
        }

    def _parts_of_log(self, wanted: _Bound) -> dict[int, _Bound]:
        """Only a divisor's differences matter: any other small one lowers the density anyway."""
        value, direction, _, matters = wanted
        (argument,) = value.owner.inputs
        if operands(value, ps.Log1mexp):
            matters = ALWAYS if direction == UP else HARMLESS
            return {0: _Bound(argument, -direction, LOGARITHM, matters)}
        if direction == DOWN and matters != ALWAYS:
            return {0: _Bound(argument, DOWN, FACTOR)}
        is_difference = operands(value, ps.Log1p) and self._sizes.sign(argument) != POSITIVE
        matters = ALWAYS if is_difference or matters == ALWAYS else HARMLESS
        return {0: _Bound(argument, direction, DIVISOR, matters)}

    def _from_parts(self, value: Variable, parts: dict[int, _Bound]) -> Variable:
        if all(self._bounds[part] is part.value for part in parts.values()):
            return value
        inputs = list(value.owner.inputs)
        for place, part in parts.items():
            inputs[place] = self._bounds[part]
        return value.owner.clone_with_new_inputs(inputs).outputs[value.index]

    def _shifted(self, wanted: _Bound, result: Variable) -> Variable:
        """`result`, moved by a bound on the error that its own op adds."""
        value, direction, role, matters = wanted
        if not self._sizes.moves(value):
            return value
        error, tiny = direction * _error(value), np.finfo(value.dtype).tiny
        if role != LOGARITHM and (found := operands(value, ps.BetaInc)):
            result = self._incomplete_beta(found, error, tiny)
        if direction == UP and role == DIVISOR and operands(value, (*CDFS, ps.Erf)):
            result = result + tiny  # it may have underflowed
        if role == LOGARITHM and (found := operands(result, ps.Log1mexp)):
            if direction == UP:
                result = pt.log1mexp(found[0] - tiny)
            elif result is not value:
                result = pt.log1mexp(pt.minimum(found[0], 0))  # a bound may overshoot
        if (
            direction == DOWN
            and matters == ALWAYS
            and (found := operands(result, (ps.Log, ps.Log1p)))
        ):
            least = 0 if operands(result, ps.Log) else -1  # a bound may overshoot
            result = result.owner.op(pt.maximum(found[0], least))
        if self._needs_shift(wanted):
            sign = POSITIVE if operands(value, ps.GammaLn) else self._sizes.sign(value)
            factor = 1 + sign * error if sign else pt.switch(result > 0, 1 + error, 1 - error)
            result = result * pt.cast(factor, value.dtype)
        return result

    def _incomplete_beta(
        self, inputs: list[Variable], error: np.floating, tiny: np.floating
    ) -> Variable:
        """A bound on the side of `error`.

        Rounding x can change it wholly: near 1 if a shape is huge, as in a negative binomial's cdf,
        and near 0 if x is a difference itself, as in a t's.
        """
        a, b, x = inputs
        bound = pt.betainc(a, b, pt.clip(x + error, 0, 1) if self._sizes.moves(x) else x)
        if error > 0:
            bound = bound + np.asarray(SMALLEST_BETA, bound.dtype)
        return pt.switch(a * b < tiny, int(error > 0), bound)

    def _needs_shift(self, wanted: _Bound) -> bool:
        value, direction, _, matters = wanted
        sizes = self._sizes
        if matters == HARMLESS or value.owner is None or carried(value.owner):
            return False
        if value in sizes.totals:
            return False  # a shift would tie its entries together
        if not self._is_predictor(value):
            if self._is_multiple(value):
                return False
            if matters == IF_HUGE and (addends := operands(value, (ps.Add, ps.Sub, ps.Neg))):
                # An unknown is exact, but its sum with data is not.
                return any(sizes.is_large(v) and _is_unknown(v) for v in addends)
        if matters == ALWAYS or operands(value, ps.GammaLn):
            return True
        # Of addends that cancel, it is enough to shift those on one side. Nor need we shift a
        # multiple of a shape, whose log gamma is larger.
        factors = [v for v in operands(value, ps.Mul) if sizes.is_large(v)]
        is_covered = bool(factors) and sizes.reals_in(factors) <= sizes.in_log_gammas
        return sizes.is_large(value) and sizes.sign(value) != direction and not is_covered

    def _is_predictor(self, value: Variable) -> bool:
        return value in self._sizes.predictors and not carried(value.owner)

    def _is_multiple(self, value: Variable) -> bool:
        """Whether it is one moving value, times fixed factors of known sign."""
        node, sizes = value.owner, self._sizes
        if not isinstance(core := internals.core_op(node.op), ps.Mul | ps.TrueDiv | Dot):
            return False
        fixed = [v for v in node.inputs if not sizes.moves(v) and sizes.sign(v)]
        if isinstance(core, ps.TrueDiv) and sizes.moves(node.inputs[1]):
            return False
        moving = [v for v in node.inputs if v not in fixed]
        return len(moving) == 1 and not _is_unknown(moving[0])


def _error(value: Variable) -> np.floating:
    eps = np.finfo(value.dtype).eps
    return eps.dtype.type(ROUNDINGS * eps)


def _is_unknown(value: Variable) -> bool:
    while value.owner is not None and isinstance(value.owner.op, (DimShuffle, *internals.GATHERS)):
        value = value.owner.inputs[0]
    return value.owner is None
