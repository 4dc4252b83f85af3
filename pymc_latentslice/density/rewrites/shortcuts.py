"""Rewrites that make a density much cheaper to evaluate, without changing its values.

They run after numerical stabilisation, which has to see a log directly applied to an exp.
"""

import math
from collections.abc import Sequence

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.model import Term, rewrite_terms
from pymc_latentslice.density.graph.ops import is_black_box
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
            return _on_the_table(node, facts)
        return None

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


def _on_the_table(node: Apply, facts: Facts) -> list[Variable] | None:
    """Move arithmetic on the rows p[z], or a reduction within them, onto the few rows of p."""
    out, rows = node.outputs[0], [v for v in node.inputs if v.type.shape[:1] not in ((), (1,))]
    found = [_table_and_index(v, facts) for v in rows]
    if len(node.outputs) > 1 or not found or None in found:
        return None
    tables, indices = zip(*filter(None, found), strict=True)
    if len(set(indices)) > 1 or len({facts.dims(table)[0] for table in tables}) > 1:
        return None
    if isinstance(node.op, Elemwise):
        table_of = dict(zip(rows, tables, strict=True))
        return [node.op(*(table_of.get(v, v) for v in node.inputs))[indices[0]]]
    axes = range(rows[0].ndim) if node.op.axis is None else node.op.axis
    within = tuple(axis for axis in axes if axis)
    if not within or (0 in axes and out.dtype != "bool"):
        return None
    reduced = node.op.clone(axis=within)(tables[0])[indices[0]]
    return [node.op.clone(axis=(0,))(reduced) if 0 in axes else reduced]


def _table_and_index(rows: Variable, facts: Facts) -> tuple[Variable, Variable] | None:
    """The table and index, if `rows` is a much shorter table indexed by a vector of integers."""
    node = rows.owner
    if node is None or not isinstance(node.op, internals.GATHERS):
        return None
    table, index = node.inputs[0], internals.numpy_index(node, internals.index_inputs(node))
    if len(index) > 1 or getattr(index[0], "ndim", 0) != 1 or index[0].dtype == "bool":
        return None
    few, many = facts.shape(table), facts.shape(rows)
    return (table, index[0]) if few and many and 2 <= few[0] <= many[0] / 2 else None
