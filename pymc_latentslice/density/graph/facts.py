"""What can be proved about a graph before sampling: values and shapes that no unknown affects."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.exceptions import ShapeError
from pytensor.tensor.shape import Shape, Shape_i

from pymc_latentslice.density.graph.internals import infer_shape

Dims = tuple[int, ...]
Rule = Callable[[Apply], Sequence[Variable] | None]


def rebuild(
    outputs: Sequence[Variable],
    rule: Rule = lambda node: None,
    replace: Mapping[Variable, Variable] | None = None,
) -> list[Variable]:
    """Copy a graph from the leaves up. `rule` may give other outputs for each copied node."""
    new = dict(replace or {})
    for node in list(toposort(outputs, blockers=list(new))):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        untouched = all(a is b for a, b in zip(inputs, node.inputs, strict=True))
        copy = node if untouched else node.clone_with_new_inputs(inputs)
        for old, result in zip(node.outputs, rule(copy) or copy.outputs, strict=True):
            new.setdefault(old, result)
    return [new.get(variable, variable) for variable in outputs]


class Facts:
    """Values and shapes that follow from constants and data alone.

    `consulted` lists the data that some answer has depended on. If those change, the answer may
    change too.
    """

    def __init__(self) -> None:
        self.data: dict[Variable, Any] = {}
        self.consulted: set[Variable] = set()
        self._leaves: dict[Variable, frozenset[Variable]] = {}
        self._values: dict[Variable, Any] = {}
        self._shapes: dict[Variable, Dims | None] = {}

    def leaves(self, variable: Variable) -> frozenset[Variable]:
        """The unknowns and data that `variable` is computed from."""
        if variable.owner is None:
            return frozenset(() if isinstance(variable, Constant) else (variable,))
        for node in _pending([variable], self._leaves):
            union = frozenset().union(*map(self.leaves, node.inputs))
            self._leaves.update(dict.fromkeys(node.outputs, union))
        return self._leaves[variable]

    def known(self, variable: Variable) -> bool:
        return all(leaf in self.data for leaf in self.leaves(variable))

    def value(self, variable: Variable) -> Any:
        """The value of a `known` variable."""
        if isinstance(variable, Constant):
            return variable.data
        if variable.owner is None:
            self.consulted.add(variable)
            return self.data[variable]
        for node in _pending([variable], self._values):
            results = perform(node, [self.value(operand) for operand in node.inputs])
            self._values.update(zip(node.outputs, results, strict=True))
        return self._values[variable]

    def shape(self, variable: Variable) -> Dims | None:
        """The shape, or None if the value of an unknown may change it."""
        static = getattr(variable.type, "shape", ())
        if None not in static:
            return tuple(static)
        if variable.owner is None:
            return np.shape(self.value(variable)) if self.known(variable) else None
        for node in _pending([variable], self._shapes):
            self._shapes.update(zip(node.outputs, self._output_shapes(node), strict=True))
        return self._shapes[variable]

    def dims(self, variable: Variable) -> Dims:
        """The shape of a variable that is known to have a fixed one."""
        shape = self.shape(variable)
        assert shape is not None
        return shape

    def size(self, variable: Variable) -> int:
        return math.prod(self.dims(variable))

    def fold_shape(self, node: Apply) -> list[Variable] | None:
        """A rule for `rebuild`: reading a fixed shape is no dependence on the values."""
        if not isinstance(node.op, Shape | Shape_i):
            return None
        shape = self.shape(node.inputs[0])
        if shape is None:
            return None
        wanted = shape[node.op.i] if isinstance(node.op, Shape_i) else shape
        return [pt.constant(np.array(wanted, dtype="int64"))]

    def _output_shapes(self, node: Apply) -> Sequence[Dims | None]:
        static = [getattr(out.type, "shape", ()) for out in node.outputs]
        if not any(None in shape for shape in static):
            return static
        shapes = [shape for shape in map(self.shape, node.inputs) if shape is not None]
        if len(shapes) < len(node.inputs):
            return [None] * len(node.outputs)
        if isinstance(node.op, Elemwise):
            return [np.broadcast_shapes(*shapes)] * len(node.outputs)
        symbolic = [
            tuple(pt.constant(n, dtype="int64") for n in shape) if hasattr(v, "ndim") else None
            for v, shape in zip(node.inputs, shapes, strict=True)
        ]
        try:
            inferred = infer_shape(node, symbolic)
        except (AttributeError, NotImplementedError, ShapeError):
            fixed = self.known(node.outputs[0])
            return [np.shape(self.value(out)) if fixed else None for out in node.outputs]
        # An op may answer by asking for the shape of its own output.
        self._shapes.update(dict.fromkeys(node.outputs))
        return [self._lengths(() if lengths is None else lengths) for lengths in inferred]

    def _lengths(self, lengths: Iterable[Any]) -> Dims | None:
        folded = rebuild([pt.as_tensor(length) for length in lengths], self.fold_shape)
        if not all(map(self.known, folded)):
            return None
        return tuple(int(self.value(length)) for length in folded)


def fits_a_float(value: Any) -> bool:
    """Whether the value is an array of real numbers that float64 holds exactly."""
    array = np.asarray(value)
    if array.dtype.kind in "iu":
        return bool(np.abs(array, dtype=float).max(initial=0) <= 2**53)
    return array.dtype.kind in "bf"


def perform(node: Apply, values: Sequence[Any]) -> list[Any]:
    """Run the node's Python implementation, corrected where it differs from compiled code."""
    if isinstance(node.op, AllocEmpty):  # or leftover bytes would decide what can be proved
        return [np.zeros([int(length) for length in values], node.op.dtype)]
    if isinstance(node.op, Elemwise):
        if isinstance(node.op.scalar_op, ps.Cast):  # which would raise an error, and not wrap
            with np.errstate(all="ignore"):
                return [np.asarray(values[0]).astype(node.outputs[0].dtype)]
        if isinstance(node.op.scalar_op, ps.Add | ps.Mul):  # or True + True + 1 is 2
            values = [np.asarray(value).astype(node.outputs[0].dtype) for value in values]
        elif "float" in node.outputs[0].dtype and all("float" not in v.dtype for v in node.inputs):
            # Or NumPy chooses the type: the reciprocal of 2 is 0, and the log of an int8 a float16.
            node.op.prepare_node(node, None, None, "py")
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        node.op.perform(node, list(values), storage)
    return [cell[0] for cell in storage]


def _pending(outputs: list[Variable], done: Mapping[Variable, Any]) -> list[Apply]:
    """The nodes above `outputs` that are not `done`, parents first. Graphs may be very deep."""
    order: dict[Apply, None] = {}
    stack = [out.owner for out in outputs if out not in done]
    while stack:
        parents = [
            v.owner for v in stack[-1].inputs if v.owner and v not in done and v.owner not in order
        ]
        if parents:
            stack.extend(parents)
        else:
            order[stack.pop()] = None
    return list(order)
