"""Splitting a log-density term into summands that each depend on as few unknowns as possible.

A *piece* is an array of such summands. Each of its *entries* is one factor of the factor graph.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.math import Any as AnyOf
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.density.graph.model import INVERSE_TEMPERATURE, ModelGraph
from pymc_latentslice.density.graph.ops import is_black_box

# A term is split for at most this many steps. Whatever is left then stays whole, which is still
# correct.
MAX_STEPS = 5000
# A fixed matrix is treated as sparse if at most this fraction of its entries is non-zero.
SPARSE_SHARE = 0.5


@dataclass
class Split:
    pieces: list[Variable]
    # A *proviso* is a parameter check that was removed from inside a nonlinear expression. The
    # pieces add up to the term only while all the provisos hold.
    provisos: list[Variable]
    constants: list[Variable]  # the further pieces that no moved variable affects


class _Summand(NamedTuple):
    """Stands for the sum of weight * value, where the weight has the value's shape or is 1."""

    value: Variable
    weight: Any = None
    fatal: bool = True  # whether one entry of -inf makes the whole density -inf


def split(graph: ModelGraph, logp: Variable) -> Split:
    return _Splitter(graph, logp).run()


class _Splitter:
    def __init__(self, graph: ModelGraph, logp: Variable) -> None:
        self.graph, self.facts, self.logp = graph, graph.facts, logp
        self.barriers: list[Variable] = []
        self.provisos: list[Variable] = []
        # This maps each expression that is worth splitting to the size of the largest array inside
        # it.
        self.worth_opening: dict[Variable, int] = {}
        for node in toposort([logp]):
            hides_more = any(operand in self.worth_opening for operand in node.inputs)
            if self._is_linear(node) and (hides_more or self._merges(node)):
                hidden = (self.worth_opening.get(v, self.facts.size(v)) for v in node.inputs)
                self.worth_opening[node.outputs[0]] = max(hidden)

    def run(self) -> Split:
        pieces, queue, steps = [], [_Summand(self.logp)], 0
        while queue:
            summand = queue.pop()
            steps += 1
            worth_it = summand.value in self.worth_opening and steps < MAX_STEPS
            parts = list(self._open(summand)) if worth_it else []
            queue += parts
            if not parts:
                value = summand.value.astype("float64")
                pieces.append(value if summand.weight is None else summand.weight * value)
        constants = [piece for piece in pieces + self.barriers if not self.graph.moves(piece)]
        pieces = [piece for piece in pieces + self.barriers if self.graph.moves(piece)]
        found, self.barriers, self.provisos = pieces + self.provisos, [], []
        found, count = rebuild(found, self._uncouple), len(pieces)
        return Split(found[:count] + self.barriers, found[count:] + self.provisos, constants)

    def _is_linear(self, node: Apply) -> bool:
        out, wide = node.outputs[0], ("float32", "float64", "int64")
        if len(node.outputs) > 1 or getattr(out, "dtype", "") not in wide:
            return False
        if not self.graph.moves(out) or is_black_box(node.op):
            return False
        shapes = [self.facts.shape(v) for v in (out, *node.inputs)]
        if None in shapes or not self.facts.size(out):
            return False
        if out.dtype == "int64" and isinstance(node.op, Sum) and "float" in node.inputs[0].dtype:
            return False  # the total is truncated
        if isinstance(node.op, Elemwise):
            linear = (ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.TrueDiv, ps.Switch, ps.Identity)
            to_float = isinstance(node.op.scalar_op, ps.Cast) and out.dtype != "int64"
            return to_float or isinstance(node.op.scalar_op, linear)
        movers = (DimShuffle, Reshape, SpecifyShape, Alloc, Join, MakeVector)
        return isinstance(node.op, (Sum, Dot, *movers)) or is_check(node)

    def _merges(self, node: Apply) -> bool:
        """Whether the node joins entries that could have stayed apart."""
        if is_check(node):
            return any(map(self.graph.moves, node.inputs[1:]))
        core = internals.core_op(node.op)
        if isinstance(core, ps.Switch) and self.graph.moves(condition := node.inputs[0]):
            return self.facts.size(condition) == 1
        if isinstance(core, ps.Add | ps.Sub | ps.Switch):
            return self.facts.size(node.outputs[0]) == 1
        return isinstance(node.op, Sum | Dot)

    def _open(self, summand: _Summand) -> Iterator[_Summand]:
        """Split a summand into several with the same total. Yield nothing if it cannot be split."""
        value, weight, fatal = summand
        node, dims = value.owner, self.facts.dims
        op, first = node.op, node.inputs[0]
        if isinstance(op, Elemwise):
            yield from self._open_elementwise(summand)
        elif is_check(node):
            for condition in node.inputs[1:]:
                self._require(condition, fatal)
            yield _Summand(first, weight, fatal)
        elif isinstance(op, Alloc):
            yield self._unbroadcast(first, summand, weight, fatal)
        elif isinstance(op, Dot):
            yield from self._open_product(summand)
        elif isinstance(op, Join | MakeVector):
            yield from self._open_join(summand)
        elif weight is None:
            yield _Summand(first, None, fatal)
        elif isinstance(op, Sum):
            axes = tuple(range(first.ndim)) if op.axis is None or not first.ndim else op.axis
            yield _Summand(first, pt.broadcast_to(pt.expand_dims(weight, axes), dims(first)), fatal)
        elif isinstance(op, DimShuffle):
            order = [op.new_order.index(i) if i in op.new_order else "x" for i in range(first.ndim)]
            yield _Summand(first, pt.specify_shape(weight, dims(value)).dimshuffle(order), fatal)
        else:
            yield _Summand(first, weight.reshape(dims(first)), fatal)

    def _open_elementwise(self, summand: _Summand) -> Iterator[_Summand]:
        value, weight, fatal = summand
        operands, scalar_op = value.owner.inputs, value.owner.op.scalar_op
        factor = pt.constant(1.0, dtype="float64") if weight is None else weight
        if isinstance(scalar_op, ps.Mul | ps.TrueDiv):
            inner = [v for v in operands if v in self.worth_opening]
            most = max((self.worth_opening[v] for v in inner), default=0)
            widest = [v for v in inner if self.worth_opening[v] == most]
            if isinstance(scalar_op, ps.Mul) and len(widest) == 1:
                others = [v for v in operands if v is not widest[0]]
                fatal = fatal and all(map(self._is_inverse_temperature, others))
                yield self._unbroadcast(widest[0], summand, pt.mul(factor, *others), fatal)
            elif isinstance(scalar_op, ps.TrueDiv) and operands[0] in inner:
                yield self._unbroadcast(operands[0], summand, factor / operands[1], False)
        elif isinstance(scalar_op, ps.Switch):
            condition, chosen, otherwise = operands
            wanted = not self._is_impossible(chosen)
            if not wanted:
                chosen, otherwise = otherwise, chosen
            if fatal and self._is_impossible(otherwise):
                self._require(condition, fatal, wanted)
                yield self._unbroadcast(chosen, summand, weight, fatal)
        else:
            for position, operand in enumerate(operands):
                if isinstance(scalar_op, ps.Neg) or (isinstance(scalar_op, ps.Sub) and position):
                    yield self._unbroadcast(operand, summand, -factor, False)
                else:
                    yield self._unbroadcast(operand, summand, weight, fatal)

    def _open_join(self, summand: _Summand) -> Iterator[_Summand]:
        node, weight, fatal = summand.value.owner, summand.weight, summand.fatal
        if isinstance(node.op, MakeVector):
            for i, part in enumerate(node.inputs):
                yield _Summand(part, None if weight is None else weight[i], fatal)
        elif self.facts.known(axis := pt.as_tensor(internals.axis_of(node))):
            axis, start = int(self.facts.value(axis)) % summand.value.ndim, 0
            for part in internals.joined(node):
                stop = start + self.facts.dims(part)[axis]
                index = (slice(None),) * axis + (slice(start, stop),)
                yield _Summand(part, None if weight is None else weight[index], fatal)
                start = stop

    def _open_product(self, summand: _Summand) -> Iterator[_Summand]:
        (left, right), dims = summand.value.owner.inputs, self.facts.dims
        weight = pt.ones(dims(summand.value)) if summand.weight is None else summand.weight
        if self.facts.size(summand.value) == 1:
            products = left.T.astype("float64") * right
            yield _Summand(products, pt.broadcast_to(weight.reshape(()), dims(right)), False)
        elif not self.graph.moves(left):
            yield _Summand(right, pt.dot(left.T, weight), False)
        elif not self.graph.moves(right):
            yield _Summand(left, pt.dot(weight, right.T), False)

    def _unbroadcast(
        self, operand: Variable, whole: _Summand, weight: Any, fatal: bool
    ) -> _Summand:
        """The summand for an operand that is broadcast to the shape of `whole`."""
        shape, target = self.facts.dims(whole.value), self.facts.dims(operand)
        if weight is None:
            repeats = self.facts.size(whole.value) / self.facts.size(operand)
            weight = None if repeats == 1 else pt.full(target, repeats, dtype="float64")
            return _Summand(operand, weight, fatal)
        padded = (1,) * (len(shape) - len(target)) + target
        axes = [axis for axis in range(len(shape)) if padded[axis] != shape[axis]]
        weight = pt.broadcast_to(weight, shape)
        if axes and self.graph.moves(weight):  # adding up the weights would join what they read
            return _Summand(weight * operand, None, fatal)
        return _Summand(operand, (weight.sum(axes) if axes else weight).reshape(target), fatal)

    def _is_inverse_temperature(self, value: Variable) -> bool:
        """It is positive, so what is impossible stays so when multiplied by it."""
        while value.owner is not None and isinstance(value.owner.op, DimShuffle):
            value = value.owner.inputs[0]
        return value is self.graph.unknowns.get(INVERSE_TEMPERATURE)

    def _is_impossible(self, value: Variable) -> bool:
        return not self.facts.leaves(value) and bool(np.all(self.facts.value(value) == -np.inf))

    def _require(self, condition: Variable, fatal: bool, wanted: bool = True) -> None:
        """Record that every entry of `condition` must be true, or false if that is `wanted`."""
        node = condition.owner
        op = internals.core_op(node.op) if node and condition.dtype == "bool" else None
        joint = (ps.AND, All) if wanted else (ps.OR, AnyOf)
        if isinstance(op, (*joint, ps.Invert, MakeVector, ScalarFromTensor, DimShuffle)):
            # Broadcasting against nothing leaves nothing that must hold.
            if 0 not in (self.facts.shape(condition) or ()):
                for part in node.inputs:
                    self._require(part, fatal, wanted != isinstance(op, ps.Invert))
            return
        holds = condition if wanted else pt.eq(condition, 0)
        if fatal:
            self.barriers.append(pt.switch(holds, 0.0, -np.inf))
        else:
            self.provisos.append(holds)

    def _uncouple(self, node: Apply) -> list[Variable] | None:
        """Keep an impossible value in one entry from affecting all the other entries.

        That could happen through a nested parameter check, or through the zeros of a fixed matrix.
        """
        if is_check(node) and any(map(self.graph.moves, node.inputs[1:])):
            for condition in node.inputs[1:]:
                self._require(condition, fatal=False)
            return [node.inputs[0]]
        if type(node.op) is Dot and self.graph.moves(node.outputs[0]):
            left, right = node.inputs
            if (product := self._sparse_product(left, right)) is not None:
                return [product.astype(node.outputs[0].dtype)]
            if (product := self._sparse_product(right.T, left.T)) is not None:
                return [product.T.astype(node.outputs[0].dtype)]
        return None

    def _sparse_product(self, matrix: Variable, operand: Variable) -> Variable | None:
        """matrix @ operand without the matrix's zeros, which would turn an inf into NaN."""
        if not self.facts.known(matrix) or self.facts.shape(operand) is None:
            return None
        entries = self.facts.value(matrix)
        if np.count_nonzero(entries) > SPARSE_SHARE * entries.size:
            return None
        if operand.dtype.startswith("float"):
            meets_zero = operand[np.flatnonzero((entries == 0).any(0))]
            self.barriers.append(pt.switch(abs(meets_zero) < np.inf, 0.0, np.nan))
        rows, columns = np.nonzero(entries)
        products = entries[rows, columns, None].astype("float64") * operand[columns]
        return pt.zeros((len(entries), self.facts.dims(operand)[1]), "float64")[rows].inc(products)
