"""Upper tails from the complementary function, since 1 - cdf has no digits where the cdf is near 1.

PyMC truncates and censors most distributions through their cdf alone. Under a vague prior, much of
the posterior can lie where that has rounded to 1.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle

from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.loops import rebuild_through_loops
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.rewrites.classes import (
    classes_in_logarithms,
    has_cdf,
    is_of_classes,
    log_upper_tail,
)
from pymc_latentslice.density.rewrites.magnitudes import operands

_COMPLEMENTS = {
    ps.GammaInc: pt.gammaincc,
    ps.GammaIncC: pt.gammainc,
    ps.Erf: pt.erfc,
    ps.Erfc: pt.erf,
}


def use_complements(graph: ModelGraph, terms: Sequence[Term]) -> list[Term]:
    logps = [term.logp for term in terms]
    # A probit regression has no use for a second cdf in every row: it divides by neither tail.
    logged = {v for node in toposort(logps) for v in operands(node.outputs[0], ps.Log)}
    probits = {v for v in logged if operands(v, ps.Mul)}
    reals = {v for v in graph.moved if v.dtype.startswith("float")}

    def rule(node: Apply) -> list[Variable] | None:
        old = node.outputs[0]
        power = [v for p in _subtracted(old) for v in operands(p, ps.Pow)]
        if power and operands(old, ps.Log1p) and reals & graph.facts.leaves(power[1]):
            # With a real exponent the base is positive, and a tiny exponent rounds the power to 1.
            new = pt.log1mexp(power[1] * pt.log(power[0]))
        else:
            new = _improved(old, graph.facts) if probits.isdisjoint(_subtracted(old)) else None
        if new is None or new.type.broadcastable != old.type.broadcastable:
            return None
        return [new.astype(old.dtype)]

    pairs = zip(logps, rebuild_through_loops(logps, rule), strict=True)
    logps = [classes_in_logarithms(new, graph.facts) if has_cdf(old) else new for old, new in pairs]
    return [replace(term, logp=logp) for term, logp in zip(terms, logps, strict=True)]


def _subtracted(value: Variable) -> list[Variable]:
    """The p of log1p(-p) or of 1 - p, or nothing."""
    if (found := operands(value, ps.Sub)) and _equals(found[0], 1):
        return found[1:]
    return [p for argument in operands(value, ps.Log1p) for p in operands(argument, ps.Neg)]


def _improved(value: Variable, facts: Facts) -> Variable | None:
    if found := _subtracted(value):
        tail = _complement(found[0], facts)
        return pt.log(tail) if tail is not None and operands(value, ps.Log1p) else tail
    if found := operands(value, ps.Log1mexp):
        if logs := operands(found[0], ps.Sub):
            return _log_share_between(logs[0], logs[1], facts)
        return _log_complement(found[0], facts)
    if found := operands(value, ps.Sub):
        return _between(found[1], found[0], facts)
    return None


def _between(lower: Variable, upper: Variable, facts: Facts) -> Variable | None:
    """The difference of two cdfs, taken in the nearer tail."""
    above_lower, above_upper = _complement(lower, facts), _complement(upper, facts)
    if above_lower is None or above_upper is None:
        return None
    return pt.switch(lower > 0.5, above_lower - above_upper, upper - lower)


def _log_share_between(lower: Variable, upper: Variable, facts: Facts) -> Variable | None:
    """log(1 - exp(lower - upper)) for two log cdfs, taken in the nearer tail."""
    above_lower, above_upper = _log_complement(lower, facts), _log_complement(upper, facts)
    if above_lower is None or above_upper is None:
        return None
    in_upper_tail = (lower > np.log(0.5)) & (above_lower > -np.inf)
    gap = pt.switch(in_upper_tail, above_upper - above_lower, lower - upper)
    return pt.log1mexp(gap) + pt.switch(in_upper_tail, above_lower - upper, 0)


def _log_complement(log_cdf: Variable, facts: Facts) -> Variable | None:
    """log(1 - exp(log_cdf)), if there is a better way to compute it."""
    node = log_cdf.owner
    if node is None:
        return None
    if is_check(node) or isinstance(node.op, Alloc | DimShuffle):
        complement = log_upper_tail if is_of_classes(node) else _log_complement
        if (inner := complement(node.inputs[0], facts)) is None:
            return None
        if not is_check(node):
            return node.op(inner, *node.inputs[1:])
        # A failed check makes the log cdf -inf, and so its complement 0.
        passed = node.op(pt.constant(0.0, dtype=inner.dtype), *node.inputs[1:])
        return pt.switch(pt.eq(passed, 0), inner, 0)
    if (lone := _lone_component(log_cdf)) is not None:
        return _log_complement(lone, facts)
    if found := operands(log_cdf, ps.Switch):
        condition, *branches = found
        tails = [_log_complement(branch, facts) for branch in branches]
        if all(tail is None for tail in tails):
            return None
        pairs = zip(branches, tails, strict=True)
        return pt.switch(condition, *(pt.log1mexp(b) if t is None else t for b, t in pairs))
    if found := operands(log_cdf, ps.Log):
        tail = _complement(found[0], facts)
        return None if tail is None else _log(tail)
    if found := operands(log_cdf, ps.Log1mexp):
        return found[0]
    if (found := operands(log_cdf, ps.Log1p)) and (tail := _negated(*found)) is not None:
        return _log(tail)
    if (found := operands(log_cdf, ps.Neg)) and (logit := operands(found[0], ps.Softplus)):
        return -pt.softplus(-logit[0])
    if found and (power := operands(found[0], ps.Exp)):  # as in a Gumbel, whose tail underflows
        is_tiny = power[0] < np.log(np.finfo(log_cdf.dtype).eps)
        return pt.switch(is_tiny, power[0], pt.log1mexp(log_cdf))
    return None


def _lone_component(total: Variable) -> Variable | None:
    """The x of logaddexp(x, -inf), once that is spelled out as log(exp(x - m) + exp(-inf - m)) + m.

    PyMC writes the cdf of a reciprocal so, and thereby that of a logit-normal.
    """
    match operands(total, ps.Add):
        case [log, shift] if found := operands(log, ps.Log):
            addends = operands(found[0], ps.Add)
            gaps = [operands(gap, ps.Sub) for each in addends for gap in operands(each, ps.Exp)]
            if len(gaps) == len(addends) and all(gap[1:] == [shift] for gap in gaps):
                left = [gap[0] for gap in gaps if not _equals(gap[0], -np.inf)]
                return left[0] if len(left) == 1 else None
    return None


def _complement(cdf: Variable, facts: Facts) -> Variable | None:
    """1 - cdf, if there is a better way to compute it."""
    for kind, other in _COMPLEMENTS.items():
        if found := operands(cdf, kind):
            return other(*found)
    match operands(cdf, ps.Mul), operands(cdf, ps.Sub), operands(cdf, ps.Exp):
        case [half, doubled], _, _ if _equals(half, 0.5) and (z := operands(doubled, ps.Erfc)):
            return half * pt.erfc(-z[0])
        case _, [one, tail], _ if _equals(one, 1):
            return tail
        case _, _, [log_cdf] if (log_tail := _log_complement(log_cdf, facts)) is not None:
            return pt.exp(log_tail)
    if found := operands(cdf, ps.BetaInc):
        # Below the mean it is 1 - x that would lose digits, and the cdf is seldom near 1.
        a, b, x = found
        above = x * (a + b) > a
        mirrored = zip((b, a, 1 - x), found, strict=True)
        nearer = pt.betainc(*(pt.switch(above, *pair) for pair in mirrored))
        return pt.switch(above, nearer, 1 - nearer)
    return None


def _log(tail: Variable) -> Variable:
    """The logarithm, without the exponentials and powers that would underflow."""
    if power := operands(tail, ps.Pow):
        return power[1] * pt.log(abs(power[0]))
    factors = operands(tail, ps.Mul) or [tail]
    exponents = [exponent for factor in factors for exponent in operands(factor, ps.Exp)]
    others = [factor for factor in factors if not operands(factor, ps.Exp)]
    return pt.add(*exponents, *([pt.log(pt.mul(*others))] if others else []))


def _negated(value: Variable) -> Variable | None:
    """-value, if the value is written with a minus sign."""
    if found := operands(value, ps.Neg):
        return found[0]
    match operands(value, ps.Mul):
        case [Constant() as first, *rest] if (first.data < 0).all():
            return pt.mul(pt.constant(-first.data), *rest)
    return None


def _equals(value: Variable, number: float) -> bool:
    return isinstance(value, Constant) and bool(np.all(value.data == number))
