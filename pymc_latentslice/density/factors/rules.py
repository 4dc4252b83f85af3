"""For each kind of op, which entries of its inputs each entry of its output may read.

A rule may overstate a dependence, but must never understate one. For an op without a rule, every
output entry is assumed to depend on every input entry.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.sparse.math import Dot as SparseDot
from pytensor.sparse.math import StructuredDot
from pytensor.sparse.type import SparseTensorType
from pytensor.tensor.basic import (
    Alloc,
    ExtractDiag,
    Join,
    MakeVector,
    ScalarFromTensor,
    Split,
    TensorFromScalar,
)
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Argmax, Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.signal.conv import Convolve1d
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Dims, Facts, perform
from pymc_latentslice.density.graph.ops import is_black_box
from pymc_latentslice.density.rewrites.guards import unknown_indices

# The most pairs that the analysis keeps for one tensor.
MAX_READS = 10_000_000
TOO_LARGE = "too large to analyse"


class NoRule(Exception):
    """The rule does not cover this use of its op. An argument says why."""


class Link(NamedTuple):
    """Output entry `targets[i]` reads group `groups[i]` of `source`.

    A group is one entry, or all the entries along the `pooled` axes. Groups and entries are
    numbered in C order. `targets` defaults to every entry, with `groups` broadcast to the output.
    """

    source: Variable
    groups: np.ndarray
    pooled: Dims = ()
    targets: np.ndarray | None = None


def numbered(shape: Dims, pooled: Dims = ()) -> np.ndarray:
    """The number of each group, with length 1 along the pooled axes."""
    shape = tuple(1 if axis in pooled else n for axis, n in enumerate(shape))
    return np.arange(math.prod(shape)).reshape(shape)


def _value(variable: Any, facts: Facts) -> Any:
    if not isinstance(variable, Variable):
        return variable
    if not facts.known(variable):
        raise NoRule
    return facts.value(variable)


def _refuse_many(pairs: int) -> None:
    if pairs > MAX_READS:
        raise NoRule(TOO_LARGE)


def _elementwise(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    for operand, matters in zip(node.inputs, _masks(node, facts), strict=True):
        groups = numbered(facts.dims(operand))
        if np.all(matters):
            yield Link(operand, groups)
        else:
            matters = np.broadcast_to(matters, facts.dims(out))
            groups = np.broadcast_to(groups, matters.shape)[matters]
            yield Link(operand, groups, targets=np.flatnonzero(matters))


def _masks(node: Apply, facts: Facts) -> list[Any]:
    """For each operand, the entries of the output that it can affect."""
    core, first = internals.core_op(node.op), node.inputs[0]
    if isinstance(core, ps.Second):
        return [False, True]
    if isinstance(core, ps.Switch) and not facts.leaves(first):
        chosen = facts.value(first) != 0
        return [True, chosen, ~chosen]
    if isinstance(core, ps.Pow) and not facts.leaves(node.inputs[1]):
        return [facts.value(node.inputs[1]) != 0, True]  # even NaN to the power 0 is 1
    if isinstance(core, ps.Mul) and len(node.inputs) == 2:
        for matrix, other in (node.inputs, node.inputs[::-1]):
            # Only an integer operand is masked, since zero times a float may be NaN. Data count as
            # a mask only if they form a matrix, such as an adjacency matrix, because relying on
            # their values means compiling again when they change.
            is_mask = facts.known(matrix) and sum(n > 1 for n in facts.dims(matrix)) > 1
            if is_mask and not other.dtype.startswith("float"):
                return [facts.value(matrix) != 0] * 2
    return [True] * len(node.inputs)


def _broadcast(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    yield Link(node.inputs[0], numbered(facts.dims(node.inputs[0])))


def _same_order(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    yield Link(node.inputs[0], numbered(facts.dims(out)))


def _rearranged(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """Find where each entry goes by applying the op to an array of entry numbers."""
    source, *settings = node.inputs
    twin = node.op.make_node(pt.tensor(dtype="int64", shape=source.type.shape), *settings)
    values = [numbered(facts.dims(source)), *(_value(setting, facts) for setting in settings)]
    yield Link(source, perform(twin, values)[out.index])


def _joined(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    is_vector = isinstance(node.op, MakeVector)
    axis = 0 if is_vector else int(_value(internals.axis_of(node), facts))
    parts = node.inputs if is_vector else internals.joined(node)
    ends = np.cumsum([1 if is_vector else facts.dims(part)[axis] for part in parts])
    places = np.split(numbered(facts.dims(out)), ends[:-1], axis)
    for part, targets in zip(parts, places, strict=True):
        yield Link(part, np.arange(targets.size), targets=targets)


def _along_axes(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    source, axes = node.inputs[0], _value(internals.axis_of(node), facts)
    # pm.CAR sums a scalar along axis 0.
    axes = range(source.ndim) if axes is None or not source.ndim else np.atleast_1d(axes)
    pooled = tuple(int(axis) % source.ndim for axis in axes)
    groups = numbered(facts.dims(source), pooled)
    yield Link(source, groups if out.ndim == source.ndim else groups.squeeze(pooled), pooled)


def _product(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    for operand, axis in zip(node.inputs, (-1, -2), strict=True):
        if operand.ndim < 2:
            raise NoRule
        pooled = (operand.ndim + axis,)
        yield Link(operand, numbered(facts.dims(operand), pooled), pooled)


def _sparse_product(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """A product with a fixed sparse matrix reads only what meets its stored entries."""
    left, right = node.inputs
    on_left = isinstance(left.type, SparseTensorType)
    matrix, operand = (left, right) if on_left else (right, left)
    if isinstance(operand.type, SparseTensorType):
        raise NoRule
    stored = _value(matrix, facts).tocoo()
    sources, targets = numbered(facts.dims(operand)), numbered(facts.dims(out))
    _refuse_many(stored.nnz * math.prod(sources.shape[1:] if on_left else sources.shape[:-1]))
    if on_left:
        yield Link(operand, sources[stored.col], targets=targets[stored.row])
    else:
        yield Link(operand, sources[..., stored.row], targets=targets[..., stored.col])


def _convolved(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    *batch, length = facts.dims(out)
    lengths = [facts.dims(operand)[-1] for operand in node.inputs[:2]]
    _value(node.inputs[2], facts)  # the mode, which the output's length tells
    _refuse_many(facts.size(out) * min(lengths))
    trimmed = (sum(lengths) - 1 - length) // 2
    outer, short = np.indices((length, min(lengths)))
    long = outer + trimmed - short
    inside = (long >= 0) & (long < max(lengths))
    places = (short, long) if lengths[0] < lengths[1] else (long, short)
    targets = numbered(facts.dims(out))[..., outer[inside]]
    for operand, place, n in zip(node.inputs[:2], places, lengths, strict=True):
        sources = np.broadcast_to(numbered(facts.dims(operand)), (*batch, n))
        yield Link(operand, sources[..., place[inside]], targets=targets)


def _solved(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """Each column of the solution reads the whole matrix, and its own column of the other side."""
    matrix, side = node.inputs
    columns = (side.ndim - 2,) if side.ndim > 1 else (0,)
    yield Link(side, numbered(facts.dims(side), columns), columns)
    whole = (matrix.ndim - 2, matrix.ndim - 1)
    yield Link(matrix, numbered(facts.dims(matrix), whole), whole)


def _batched(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    if isinstance(node.op.core_op, Dot):
        yield from _product(node, out, facts)
        return
    if isinstance(node.op.core_op, Convolve1d):
        yield from _convolved(node, out, facts)
        return
    if isinstance(node.op.core_op, internals.SOLVERS) and node.op.core_op.b_ndim == 2:
        yield from _solved(node, out, facts)
        return
    batch = node.op.batch_ndim(node)
    for operand in node.inputs:
        shape, pooled = facts.dims(operand), tuple(range(batch, operand.ndim))
        yield Link(operand, numbered(shape[:batch] + (1,) * (out.ndim - batch)), pooled)


def _gathered(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """`mu[z]` reads one entry of z, and all of mu along the axis that z indexes."""
    array, pooled = node.inputs[0], tuple(axis for axis, _ in unknown_indices(node, facts))
    yield Link(array, _pick(node, facts, numbered(facts.dims(array), pooled)), pooled)
    yield from _indices(node, facts)


def _scattered(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """An unknown index may send its update anywhere along the axis that it indexes."""
    (array, update), entries = node.inputs[:2], numbered(facts.dims(out))
    pooled = [axis for axis, _ in unknown_indices(node, facts)]
    firsts = _pick(node, facts, entries)
    offsets = entries[tuple(slice(None if axis in pooled else 1) for axis in range(out.ndim))]
    _refuse_many(firsts.size * offsets.size if pooled else 0)
    targets = firsts[..., None] + offsets.ravel()
    overwritten = node.op.set_instead_of_inc and not pooled
    kept = np.setdiff1d(entries, targets) if overwritten else entries
    yield Link(array, kept, targets=kept)
    for link in (Link(update, numbered(facts.dims(update))), *_indices(node, facts)):
        groups = np.broadcast_to(link.groups[..., None], targets.shape)
        yield Link(link.source, groups, targets=targets)


def _pick(
    node: Apply, facts: Facts, table: np.ndarray, wanted: Variable | None = None
) -> np.ndarray:
    """Index `table` as the node does. Unknown indices are 0, but `wanted` counts its entries."""
    unknown = unknown_indices(node, facts)
    numbers = {v: numbered(facts.dims(v)) * (v is wanted) for _, v in unknown}
    operands = internals.index_inputs(node)
    values = [numbers[v][()] if v in numbers else _value(v, facts) for v in operands]
    return np.asarray(table[internals.numpy_index(node, values)])


def _indices(node: Apply, facts: Facts) -> Iterator[Link]:
    """Which entry of each unknown index chooses each entry of the selection."""
    shape, unknown = facts.dims(node.inputs[0]), unknown_indices(node, facts)
    pooled = [axis for axis, _ in unknown]
    for axis, index in unknown:
        # A table that holds, along this axis, the number of each entry of the index.
        size = facts.size(index)
        ruler = np.arange(size).reshape([-1 if i == axis else 1 for i in range(len(shape))])
        lengths = [size if i in pooled else n for i, n in enumerate(shape)]
        yield Link(index, _pick(node, facts, np.broadcast_to(ruler, lengths), index))


RULES: list[tuple[tuple[type, ...], Callable[[Apply, Variable, Facts], Iterator[Link]]]] = [
    ((Elemwise, CheckAndRaise), _elementwise),
    ((Alloc,), _broadcast),
    ((Reshape, SpecifyShape, ViewOp, DeepCopyOp, ScalarFromTensor, TensorFromScalar), _same_order),
    ((JoinDims, SplitDims), _same_order),
    ((DimShuffle, Split, ExtractDiag, Repeat), _rearranged),
    ((Join, MakeVector), _joined),
    ((CAReduce, Argmax, CumOp, Softmax, LogSoftmax, SortOp, ArgSortOp), _along_axes),
    ((Dot,), _product),
    ((SparseDot, StructuredDot), _sparse_product),
    ((Convolve1d,), _convolved),
    (internals.SOLVERS, _solved),
    ((Blockwise,), _batched),
    (internals.GATHERS, _gathered),
    (internals.SCATTERS, _scattered),
]
# The ops whose links, with known indices, say exactly which entries are copied or added where.
COPYING = tuple(
    kind
    for kinds, rule in RULES
    if rule in (_broadcast, _same_order, _rearranged, _joined, _gathered, _scattered)
    for kind in kinds
)


def links(node: Apply, facts: Facts) -> list[list[Link]]:
    """The links of each output. Raises `NoRule` if nothing can be proved."""
    fixed = all(facts.shape(v) is not None for v in (*node.inputs, *node.outputs))
    if fixed and not is_black_box(node.op):
        for kinds, rule in RULES:
            if isinstance(node.op, kinds):
                return [list(rule(node, out, facts)) for out in node.outputs]
    raise NoRule
