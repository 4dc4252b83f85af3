"""Arrays whose length depends on an unknown, as `x[k : k + 50]` does where it runs off the end.

Such an array is called *ragged*. If its length does not suit the op that reads it, the unknown has
an impossible value. The array is then cut or padded so that the op can run, and a failed condition
makes the density NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, ARange
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Argmax, Dot, Max, Min
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts

Length = Any  # a number or a variable; None where any will do


class Lengths:
    """Follows ragged arrays through a graph, and collects the `conditions` on their lengths."""

    def __init__(self, facts: Facts, varies: Callable[[Variable], bool]) -> None:
        self.conditions: list[Variable] = []
        self._facts, self._varies = facts, varies
        self._ragged: dict[Variable, list[Length]] = {}

    def is_ragged(self, variable: Variable) -> bool:
        return variable in self._ragged

    def fitted(self, node: Apply) -> Apply:
        """The node, or a copy whose operands are sure to have lengths that suit it."""
        if not any(map(self.is_ragged, node.inputs)) and not self._is_source(node):
            return node
        wanted = self._demands(node)
        inputs = [self._fit(v, wanted.get(i, ())) for i, v in enumerate(node.inputs)]
        node = node if inputs == node.inputs else node.op.make_node(*inputs)
        for out in node.outputs:
            if isinstance(out.type, pt.TensorType) and self._facts.shape(out) is None:
                same = isinstance(node.op, Elemwise)
                self._ragged[out] = self._common(node.inputs) if same else self._of(out)
        return node

    def alike(self, new: Variable, old: Variable) -> None:
        if self.is_ragged(old):
            self._ragged[new] = self._ragged[old]

    def not_empty(self, array: Variable, axes: Sequence[int]) -> Variable:
        return self._fit(array, self._at_least_one(array, axes))

    def _fit(self, array: Variable, wanted: Sequence[Length]) -> Variable:
        """Cut or pad `array` to the wanted lengths. At a possible value it has them already."""
        own = self._of(array) if wanted else []
        axes = [i for i, n in enumerate(wanted) if n is not None and not _same(n, own[i])]
        if not axes:
            return array
        self.conditions += [pt.eq(own[i], wanted[i]) for i in axes]
        lengths = [wanted[i] if i in axes else n for i, n in enumerate(own)]
        shared = tuple(
            slice(pt.minimum(n, wanted[i])) if i in axes else slice(None) for i, n in enumerate(own)
        )
        result = pt.zeros(lengths, array.dtype)[shared].set(array[shared])
        if self._facts.shape(result) is None:
            self._ragged[result] = lengths
        return result

    def _at_least_one(self, array: Variable, axes: Sequence[int]) -> list[Length]:
        own = self._of(array)
        return [
            pt.maximum(n, 1) if axis in axes and isinstance(n, Variable) else None
            for axis, n in enumerate(own)
        ]

    def _is_source(self, node: Apply) -> bool:
        if isinstance(node.op, internals.GATHERS + internals.SCATTERS):
            index = internals.numpy_index(node, internals.index_inputs(node))
            return any(self._varies(part) for entry in index for part in _sizing(entry))
        if isinstance(node.op, Scan):
            return self._varies(node.inputs[0])
        sizes = {ARange: node.inputs, Alloc: node.inputs[1:]}.get(type(node.op), ())
        return any(map(self._varies, sizes))

    def _demands(self, node: Apply) -> dict[int, Sequence[Length]]:
        """The lengths that the op needs, by the position of each operand."""
        op, (first, *rest) = node.op, node.inputs
        if isinstance(op, Elemwise):
            common = self._common(node.inputs)
            ragged = [(i, v) for i, v in enumerate(node.inputs) if self.is_ragged(v)]
            return {i: _stretched(v, common) for i, v in ragged}
        if isinstance(op, internals.SCATTERS) and rest[0].ndim:
            region = first[internals.numpy_index(node, rest[1:])]
            return {1: _stretched(rest[0], list(region.shape))}
        if isinstance(op, SpecifyShape):
            return {0: [self._number(n) for n in rest]}
        if isinstance(op, Alloc) and self.is_ragged(first):
            return {0: _stretched(first, rest)}
        if isinstance(op, Reshape) and first.ndim == 1 and self.is_ragged(first):
            return {0: [_reshapable(self._of(first)[0], rest[0])]}
        if isinstance(internals.core_op(op), Dot):
            left, right = self._of(first), self._of(rest[0])
            inner = max(len(right) - 2, 0)
            if self.is_ragged(first):
                return {0: [*left[:-1], right[inner]]}
            return {1: [left[-1] if axis == inner else None for axis in range(len(right))]}
        if isinstance(op, Argmax | Max | Min):
            return {0: self._at_least_one(first, range(first.ndim) if op.axis is None else op.axis)}
        return {}

    def _number(self, length: Variable) -> Length:
        if self._facts.leaves(length):
            return length
        value = self._facts.value(length)
        return None if value is None else int(value)

    def _of(self, array: Variable) -> list[Length]:
        if array in self._ragged:
            return self._ragged[array]
        shape = self._facts.shape(array) or array.type.shape
        return [array.shape[axis] if n is None else n for axis, n in enumerate(shape)]

    def _common(self, operands: Sequence[Variable]) -> list[Length]:
        """The shape that the operands broadcast to. Operands of fixed shape take precedence."""
        shapes = [self._of(v) for v in sorted(operands, key=self.is_ragged)]
        options = [[n for n in axis if not _same(n, 1)] for axis in zip(*shapes, strict=True)]
        return [min(found, key=lambda n: isinstance(n, Variable), default=1) for found in options]


def _sizing(entry: Any) -> list[Variable]:
    """The parts of one entry of an index whose values decide the length of the result."""
    if isinstance(entry, slice):
        return [end for end in (entry.start, entry.stop, entry.step) if isinstance(end, Variable)]
    return [entry] if getattr(entry, "dtype", "") == "bool" else []


def _stretched(array: Variable, shape: Sequence[Length]) -> list[Length]:
    """The lengths that `array` needs if it is to broadcast to `shape`."""
    tail = shape[len(shape) - array.ndim :]
    return [None if own == 1 else n for own, n in zip(array.type.shape, tail, strict=True)]


def _reshapable(length: Length, shape: Variable) -> Length:
    given = pt.maximum(abs(shape.prod()), 1)
    return pt.switch((shape < 0).any(), length - length % given, shape.prod())


def _same(a: Length, b: Length) -> bool:
    return a is b or (isinstance(a, int) and isinstance(b, int) and a == b)
