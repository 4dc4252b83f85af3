"""Rewrites that spare a density most of its logarithms, and change none of its values."""

import math
from collections.abc import Sequence
from dataclasses import replace

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_latentslice.graph import internals
from pymc_latentslice.graph.facts import Facts, rebuild
from pymc_latentslice.graph.model import Term
from pymc_latentslice.rewrites.tabulated import tabulated_gammaln

_COSTLY = (ps.Log, ps.Log1p, ps.Exp, ps.Sqrt, ps.Sigmoid, ps.Softplus, ps.GammaLn)


def take_shortcuts(terms: Sequence[Term], facts: Facts) -> list[Term]:
    def rule(node: Apply) -> list[Variable] | None:
        if not isinstance(node.op, Elemwise) or not isinstance(node.op.scalar_op, _COSTLY):
            return None
        (argument,) = node.inputs
        counts = argument.dtype == "int64" and facts.leaves(argument)
        if counts and isinstance(node.op.scalar_op, ps.GammaLn):
            return [tabulated_gammaln(argument)]
        early = _before_selecting(node.op, argument, facts)
        return None if early is None else [early]

    logps = rebuild([term.logp for term in terms], rule)
    return [replace(term, logp=logp) for term, logp in zip(terms, logps, strict=True)]


def _before_selecting(function: Op, argument: Variable, facts: Facts) -> Variable | None:
    """log(p[z]) as log(p)[z], and likewise through a switch, if that takes fewer logs."""
    node = argument.owner
    if node is None:
        return None

    def is_smaller(source: Variable) -> bool:
        few, many = facts.shape(source), facts.shape(argument)
        known = few is not None and many is not None and source.dtype == argument.dtype
        return known and 2 * math.prod(few or ()) <= math.prod(many or ())

    select: Op = node.op
    source, *rest = node.inputs
    if isinstance(node.op, DimShuffle):
        early = _before_selecting(function, source, facts)
        return None if early is None else select(early)
    if isinstance(node.op, internals.GATHERS) and is_smaller(source):
        return select(function(source), *rest)
    if isinstance(internals.core_op(node.op), ps.Switch) and all(map(is_smaller, rest)):
        return pt.switch(source, *map(function, rest))
    return None
