"""Rewrites that keep a lookup such as `p[z]` from copying a whole row of `p` for each label.

`Categorical(p[z])` checks every row, and then reads one entry of it. Here the checks move onto the
few rows of `p`, and the two lookups become `p[z, y]`. The labels may have any shape and number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import Elemwise

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts


class _Lookup(NamedTuple):
    """`table[indices]`, in which the indices are arrays for the first axes of the table."""

    table: Variable
    indices: tuple[Variable, ...]
    shape: tuple[int, ...]  # to which the indices broadcast


def _lookup(rows: Variable, facts: Facts) -> _Lookup | None:
    node = rows.owner
    if node is None or not isinstance(node.op, internals.GATHERS) or facts.shape(rows) is None:
        return None
    table, indices = node.inputs[0], list(internals.numpy_index(node, internals.index_inputs(node)))
    while indices and isinstance(indices[-1], slice) and indices[-1] == slice(None):
        indices.pop()
    are_arrays = all(isinstance(i, pt.TensorVariable) and "int" in i.dtype for i in indices)
    if not (indices and are_arrays) or facts.shape(table) is None:
        return None
    leading = rows.ndim - (table.ndim - len(indices))
    return _Lookup(table, tuple(indices), facts.dims(rows)[:leading]) if leading else None


def unravelled(node: Apply, facts: Facts) -> list[Variable] | None:
    """Rewrite p[z.ravel()].reshape(...) as p[z]. PyTensor 2 turns the second into the first."""
    lookup, shape = _lookup(node.inputs[0], facts), facts.shape(node.outputs[0])
    if lookup is None or shape is None or len(lookup.indices) > 1:
        return None
    row = facts.dims(lookup.table)[1:]
    if not row or len(shape) <= len(row) or shape[-len(row) :] != row:
        return None
    return [lookup.table[lookup.indices[0].reshape(shape[: -len(row)])]]


def on_the_table(node: Apply, facts: Facts) -> list[Variable] | None:
    """Move arithmetic on the rows p[z], or a reduction within them, onto the few rows of p."""
    lookups = {v: found for v in node.inputs if (found := _lookup(v, facts))}
    keys = {(k.indices, facts.dims(k.table)[: len(k.indices)]) for k in lookups.values()}
    if len(node.outputs) > 1 or len(keys) != 1:
        return None
    ((indices, lengths),), shape = keys, next(iter(lookups.values())).shape
    others, leading = [v for v in node.inputs if v not in lookups], tuple(range(len(shape)))
    are_alike = all(all(v.type.broadcastable[: len(shape)]) for v in others)
    if not (are_alike and min(lengths) >= 2 and 2 * math.prod(lengths) <= math.prod(shape)):
        return None
    if isinstance(node.op, Elemwise):
        tables = [lookups[v].table if v in lookups else v.squeeze(leading) for v in node.inputs]
        return [node.op(*tables)[indices]]

    axes = range(node.inputs[0].ndim) if node.op.axis is None else node.op.axis
    across = tuple(axis for axis in axes if axis in leading)
    within = tuple(axis - len(shape) + len(indices) for axis in axes if axis not in leading)
    if not within or (across and node.outputs[0].dtype != "bool"):
        return None
    reduced = node.op.clone(axis=within)(lookups[node.inputs[0]].table)[indices]
    return [node.op.clone(axis=across)(reduced) if across else reduced]


def one_lookup(node: Apply, facts: Facts) -> list[Variable] | None:
    """Rewrite p[z][i, y] as p[z[i], y]. The i must be known, so that they need no check."""
    outer, inner = _lookup(node.outputs[0], facts), _lookup(node.inputs[0], facts)
    if outer is None or inner is None or len(outer.indices) <= len(inner.shape):
        return None
    places, further = outer.indices[: len(inner.shape)], outer.indices[len(inner.shape) :]
    if not all(map(facts.known, places)):
        return None
    indices: list[Any] = [pt.broadcast_to(i, np.array(inner.shape))[places] for i in inner.indices]
    result = inner.table[(*indices, *further)]
    return [pt.specify_shape(result, facts.dims(node.outputs[0]))]
