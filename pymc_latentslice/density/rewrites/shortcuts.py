"""Rewrites that make a density much cheaper to evaluate, without changing its values.

They run after numerical stabilisation, which has to see a log directly applied to an exp.
"""

import math
from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.model import Term, rewrite_terms
from pymc_latentslice.density.graph.ops import is_black_box
from pymc_latentslice.density.rewrites.lookups import on_the_table, one_lookup, unravelled
from pymc_latentslice.density.rewrites.tabulated import tabulated_gammaln

_COSTLY = (ps.Log, ps.Log1p, ps.Exp, ps.Sqrt, ps.Sigmoid, ps.Softplus, ps.GammaLn)


def take_shortcuts(terms: Sequence[Term], facts: Facts) -> list[Term]:
    def rule(node: Apply) -> list[Variable] | None:
        if isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, _COSTLY):
            (argument,) = node.inputs
            counts = argument.dtype == "int64" and facts.leaves(argument)
            if counts and isinstance(node.op.scalar_op, ps.GammaLn):
                return [tabulated_gammaln(argument)]
            if (early := _before_selecting(node.op, argument, facts)) is not None:
                return [early]
        if isinstance(node.op, Elemwise | CAReduce) and not is_black_box(node.op):
            return on_the_table(node, facts)
        if isinstance(node.op, Reshape):
            return unravelled(node, facts)
        return one_lookup(node, facts) if isinstance(node.op, internals.GATHERS) else None

    return rewrite_terms(terms, rule)


def _before_selecting(function: Op, argument: Variable, facts: Facts) -> Variable | None:
    """Rewrite log(p[z]) as log(p)[z], and likewise for a switch, if that takes fewer logs."""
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
