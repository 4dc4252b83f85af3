"""For each kind of op, which entries of its inputs each entry of its output may read.

A rule may overstate what is read, never understate it. Without a rule, all depends on all.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.raise_op import CheckAndRaise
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
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.sort import ArgSortOp, SortOp
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_latentslice.graph import internals
from pymc_latentslice.graph.facts import Dims, Facts, perform
from pymc_latentslice.graph.guards import unknown_indices


class NoRule(Exception):
    """The rule does not cover this use of its op."""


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


def _elementwise(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    for operand in node.inputs:
        yield Link(operand, numbered(facts.dims(operand)))


def _broadcast(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    yield Link(node.inputs[0], numbered(facts.dims(node.inputs[0])))


def _same_order(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    yield Link(node.inputs[0], numbered(facts.dims(out)))


def _rearranged(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """Run the op itself on the entries' numbers."""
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
    axes = range(source.ndim) if axes is None else np.atleast_1d(axes)
    pooled = tuple(int(axis) % source.ndim for axis in axes)
    groups = numbered(facts.dims(source), pooled)
    yield Link(source, groups if out.ndim == source.ndim else groups.squeeze(pooled), pooled)


def _product(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    for operand, axis in zip(node.inputs, (-1, -2), strict=True):
        if operand.ndim < 2:
            raise NoRule
        pooled = (operand.ndim + axis,)
        yield Link(operand, numbered(facts.dims(operand), pooled), pooled)


def _batched(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    if isinstance(node.op.core_op, Dot):
        yield from _product(node, out, facts)
        return
    batch = node.op.batch_ndim(node)
    for operand in node.inputs:
        shape, pooled = facts.dims(operand), tuple(range(batch, operand.ndim))
        yield Link(operand, numbered(shape[:batch] + (1,) * (out.ndim - batch)), pooled)


def _gathered(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    """`mu[z]` reads one entry of z, and all of mu along the axis that z indexes."""
    array, unknown = node.inputs[0], unknown_indices(node, facts)
    pooled = tuple(axis for axis, _ in unknown)

    def pick(table: np.ndarray, wanted: Variable | None) -> np.ndarray:
        numbers = {v: numbered(facts.dims(v)) * (v is wanted) for _, v in unknown}
        operands = internals.index_inputs(node)
        values = [numbers[v][()] if v in numbers else _value(v, facts) for v in operands]
        return np.asarray(table[internals.numpy_index(node, values)])

    shape = facts.dims(array)
    yield Link(array, pick(numbered(shape, pooled), None), pooled)
    for axis, index in unknown:
        # A table that holds, along this axis, the number of each entry of the index.
        size = facts.size(index)
        ruler = np.arange(size).reshape([-1 if i == axis else 1 for i in range(len(shape))])
        lengths = [size if i in pooled else n for i, n in enumerate(shape)]
        yield Link(index, pick(np.broadcast_to(ruler, lengths), index))


def _scattered(node: Apply, out: Variable, facts: Facts) -> Iterator[Link]:
    array, update = node.inputs[:2]
    index = internals.numpy_index(node, [_value(v, facts) for v in internals.index_inputs(node)])
    entries = numbered(facts.dims(out))
    targets = np.asarray(entries[index])
    kept = np.setdiff1d(entries, targets) if node.op.set_instead_of_inc else entries
    yield Link(array, kept, targets=kept)
    yield Link(update, np.broadcast_to(numbered(facts.dims(update)), targets.shape), (), targets)


RULES: list[tuple[tuple[type, ...], Callable[[Apply, Variable, Facts], Iterator[Link]]]] = [
    ((Elemwise, CheckAndRaise), _elementwise),
    ((Alloc,), _broadcast),
    ((Reshape, SpecifyShape, ViewOp, DeepCopyOp, ScalarFromTensor, TensorFromScalar), _same_order),
    ((DimShuffle, Split, ExtractDiag, Repeat), _rearranged),
    ((Join, MakeVector), _joined),
    ((CAReduce, Argmax, CumOp, Softmax, LogSoftmax, SortOp, ArgSortOp), _along_axes),
    ((Dot,), _product),
    ((Blockwise,), _batched),
    (internals.GATHERS, _gathered),
    (internals.SCATTERS, _scattered),
]


def links(node: Apply, facts: Facts) -> list[list[Link]]:
    """The links of each output. Raises `NoRule` if nothing can be proved."""
    fixed = all(facts.shape(v) is not None for v in (*node.inputs, *node.outputs))
    if fixed and not internals.is_foreign(node.op):
        for kinds, rule in RULES:
            if isinstance(node.op, kinds):
                return [list(rule(node, out, facts)) for out in node.outputs]
    raise NoRule
