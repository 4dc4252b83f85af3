"""From a PyTensor graph with fixed shapes to a circuit."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import basic
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp, Repeat
from pytensor.tensor.math import Dot
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes, Unsupported
from pymc_latentslice.density.circuit.scalars import as_product, as_type, cast, negated, scalar_op
from pymc_latentslice.density.circuit.sharing import shared_sum
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.factors.rules import NoRule, links
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.facts import Facts, fits_a_float, rebuild
from pymc_latentslice.density.graph.ops import is_black_box
from pymc_latentslice.density.rewrites.guards import unknown_indices

# Beyond these limits, compiled loops and BLAS are faster than a circuit. In order, they limit the
# operands of one op, the multiplications in a product of two matrices that both depend on `x`, the
# length of a cumulative sum, and the order of a matrix factorisation.
MAX_OPERANDS, MAX_PRODUCTS, MAX_RUN, MAX_ORDER = 2**26, 20_000, 2000, 8

_REARRANGING = (
    *(basic.Alloc, basic.ExtractDiag, basic.Join, basic.MakeVector, basic.Split),
    *(basic.ScalarFromTensor, basic.TensorFromScalar, Reshape, SpecifyShape),
    *(JoinDims, SplitDims, DeepCopyOp, DimShuffle, Repeat, ViewOp),
)


class Lowering:
    """Translates ("lowers") PyTensor expressions in the variables of `leaves` into nodes."""

    def __init__(self, circuit: Circuit, facts: Facts, leaves: Mapping[Variable, Nodes]) -> None:
        self.circuit, self.facts = circuit, facts
        self.nodes = dict(leaves)

    def __call__(self, variable: Variable) -> Nodes:
        if variable not in self.nodes:
            for node in toposort([variable], blockers=self.nodes.keys()):
                self.visit(node)
        return self._of(variable)

    def visit(self, node: Apply) -> None:
        """Lower a node whose inputs have been lowered, or raise `Unsupported`."""
        facts = self.facts
        if self.nodes.keys().isdisjoint(facts.leaves(node.outputs[0])):  # a constant
            return
        fixed = all(facts.shape(v) is not None for v in (*node.inputs, *node.outputs))
        rule = _rule_for(node) if fixed and not is_black_box(node.op) else None
        try:
            if rule is None:
                raise NoRule
            results = rule(self, node)
        except NoRule:
            raise Unsupported(str(internals.core_op(node.op))) from None
        for out, nodes in zip(node.outputs, results, strict=True):
            self.nodes[out] = np.asarray(nodes).reshape(facts.dims(out))

    def _of(self, variable: Variable) -> Nodes:
        if variable not in self.nodes:
            if not self.facts.known(variable) or not fits_a_float(self.facts.value(variable)):
                raise Unsupported(f"a value of type {variable.type}")
            self.nodes[variable] = self.circuit.constant(self.facts.value(variable))
        return self.nodes[variable]

    def _elementwise(self, node: Apply) -> list[Nodes]:
        op, operands = internals.core_op(node.op), [self._of(v) for v in node.inputs]
        dtype = node.outputs[0].dtype
        if isinstance(op, ps.Composite):
            body = internals.inner_graph(op)
            lower = Lowering(self.circuit, Facts(), dict(zip(body.inputs, operands, strict=True)))
            for inner in toposort(body.outputs):
                lower.nodes[inner.out] = lower._elementwise(inner)[0]
            return [np.broadcast_arrays(lower._of(out), *operands)[0] for out in body.outputs]
        if isinstance(op, ps.Cast):
            return [cast(self.circuit, operands[0], node.inputs[0].dtype, dtype)]
        return [scalar_op(self.circuit, op, operands, dtype)]

    def _rearranged(self, node: Apply) -> list[Nodes]:
        """For these ops, the links of the dependence analysis say exactly where entries go."""
        results = []
        for out, out_links in zip(node.outputs, links(node, self.facts), strict=True):
            nodes = np.empty(self.facts.dims(out), np.int32)
            for link in out_links:
                found = self._of(link.source).ravel()[link.groups]
                if link.targets is None:
                    nodes[...] = found
                else:
                    nodes.reshape(-1)[link.targets.ravel()] = found.ravel()
            results.append(nodes)
        return results

    def _gathered(self, node: Apply) -> list[Nodes]:
        if not unknown_indices(node, self.facts):
            return self._rearranged(node)
        f, ((source, *indices),) = self.circuit.apply, links(node, self.facts)
        array = self._of(source.source)
        choices = _pooled(array, source.pooled)
        _refuse_large(source.groups.size * choices.shape[-1])
        place: Any = self.circuit.zero
        for axis, link in zip(source.pooled, indices, strict=True):
            index, length = self._of(link.source), float(array.shape[axis])
            index = f(ops.ADD, index, f(ops.MUL, f(ops.GT, 0.0, index), length))
            place = f(ops.ADD, f(ops.MUL, place, length), index.ravel()[link.groups])
        candidates = choices.reshape(-1, choices.shape[-1])[source.groups]
        return [self.circuit.make(ops.SELECT, np.concatenate([place[..., None], candidates], -1))]

    def _scattered(self, node: Apply) -> list[Nodes]:
        settings = internals.index_inputs(node)
        if not all(map(self.facts.known, settings)):
            raise NoRule
        array, update = map(self._of, node.inputs[:2])
        index = internals.numpy_index(node, [self.facts.value(v) for v in settings])
        array, source, dtype = array.copy(), node.inputs[1].dtype, node.outputs[0].dtype
        if node.op.set_instead_of_inc:
            array[index] = cast(self.circuit, update, source, dtype)
            return [array]
        if getattr(node.op, "ignore_duplicates", False):
            raise NoRule
        targets = np.asarray(np.arange(array.size).reshape(array.shape)[index])
        update, flat = np.broadcast_to(update, targets.shape).ravel(), array.reshape(-1)
        places, groups = np.unique(targets.ravel(), return_inverse=True)
        if len(places) == targets.size:
            sums = self.circuit.apply(ops.ADD, flat[targets.ravel()], update)
            places = targets.ravel()
        elif dtype.startswith("float") or np.can_cast(source, dtype, "same_kind"):
            parts, groups = np.append(flat[places], update), np.append(range(len(places)), groups)
            sums = self.circuit.add_up(ops.SUM, parts, groups, len(places))
        else:  # each of several updates to an entry would be truncated in turn
            raise NoRule
        flat[places] = cast(self.circuit, sums, source, dtype)
        return [array]

    def _reduced(self, node: Apply) -> list[Nodes]:
        circuit, source, f = self.circuit, node.inputs[0], self.circuit.apply
        rows = _pooled(self._of(source), self._axes(node))
        name, dtype = type(node.op.scalar_op).__name__.removeprefix("Scalar"), node.outputs[0].dtype
        if name in ("AND", "OR") and dtype == "bool":
            count = self._sum(cast(circuit, rows, source.dtype, "bool"))
            return [f(ops.GE, count, float(rows.shape[-1]) if name == "AND" else 1.0)]
        if name == "Add":
            total = f(ops.ADD, self._sum(rows), 0.0)  # a sum starts from 0, and so is never -0
            return [cast(circuit, total, source.dtype, dtype)]
        if name == "Minimum" and rows.size:
            return [negated(f, circuit.reduce(ops.MAX, negated(f, rows)))]
        if name == "Maximum" and rows.size:
            return [as_type(circuit, circuit.reduce(ops.MAX, rows), dtype)]
        if name == "Mul" and rows.size:
            product = cast(circuit, circuit.reduce(ops.PRODUCT, rows), source.dtype, dtype)
            return [as_product(circuit, product, [rows], dtype)]
        raise NoRule

    def _sum(self, rows: Nodes) -> Nodes:
        *shape, length = rows.shape
        count = math.prod(shape)
        if count == 1 and length > 2:
            return shared_sum(self.circuit, ops.SUM, rows.ravel()).reshape(shape)
        if length == 0:
            return self.circuit.add_up(ops.SUM, rows.ravel(), 0, count).reshape(shape)
        return self.circuit.reduce(ops.SUM, rows)

    def _axes(self, node: Apply) -> tuple[int, ...]:
        axes, ndim = internals.axis_of(node), node.inputs[0].ndim
        if axes is None or not ndim:
            return tuple(range(ndim))
        return tuple(int(axis) % ndim for axis in np.atleast_1d(axes))

    def _normalised(self, node: Apply) -> list[Nodes]:
        f, nodes, axes = self.circuit.apply, self._of(node.inputs[0]), self._axes(node)
        if not nodes.size:
            return [nodes]
        top = self.circuit.reduce(ops.MAX, _pooled(nodes, axes))
        gaps = f(ops.SUB, nodes, np.expand_dims(top, axes))
        weights = f(ops.EXP, gaps)
        total = np.expand_dims(self._sum(_pooled(weights, axes)), axes)
        if isinstance(node.op, Softmax):
            result = f(ops.DIV, weights, total)
        else:
            result = f(ops.SUB, gaps, f(ops.LOG, total))
        return [as_type(self.circuit, result, node.outputs[0].dtype)]

    def _accumulated(self, node: Apply) -> list[Nodes]:
        nodes, axes = self._of(node.inputs[0]), self._axes(node)
        nodes, axis = (nodes, axes[0]) if len(axes) == 1 else (nodes.ravel(), 0)
        running = np.moveaxis(nodes, axis, 0).copy()
        if len(running) > MAX_RUN:
            raise NoRule
        op = ops.ADD if node.op.mode == "add" else ops.MUL
        for i in range(1, len(running)):
            running[i] = self.circuit.apply(op, running[i - 1], running[i])
        running, dtype = np.moveaxis(running, 0, axis), node.outputs[0].dtype
        return [as_product(self.circuit, running, [nodes] if op == ops.MUL else [], dtype)]

    def _product(self, node: Apply) -> list[Nodes]:
        left, right = map(self._of, node.inputs)
        left = left[None] if left.ndim == 1 else left
        right = right[:, None] if right.ndim == 1 else right
        count = self.facts.size(node.outputs[0]) * left.shape[-1]
        moves = [self.circuit.stage[side].max(initial=0) == MOVING for side in (left, right)]
        if not count or (all(moves) and count > MAX_PRODUCTS):
            raise NoRule
        _refuse_large(count)
        if moves[0]:  # the machine is quickest with the fixed matrix first
            left, right = right.swapaxes(-1, -2), left.swapaxes(-1, -2)
        pairs = np.broadcast_arrays(left[..., None, :, :], right.swapaxes(-1, -2)[..., None, :])
        rows = np.concatenate(pairs, -1)
        columns = self.circuit.make(ops.DOT, rows)
        result = columns if moves[0] else columns.swapaxes(-1, -2)
        return [as_type(self.circuit, result, node.outputs[0].dtype)]

    def _factorised(self, node: Apply) -> list[Nodes]:
        """Cholesky's algorithm. A matrix that is not positive definite gives NaN."""
        f, op = self.circuit.apply, internals.core_op(node.op)
        matrix = self._small_matrix(node, op.lower)
        factor = np.full(matrix.shape, self.circuit.zero)
        for j in range(matrix.shape[-1]):
            column = matrix[..., j:, j]
            for k in range(j):
                column = f(ops.SUB, column, f(ops.MUL, factor[..., j:, k], factor[..., j, k, None]))
            factor[..., j:, j] = f(ops.DIV, column, f(ops.SQRT, column[..., :1]))
        sound = f(ops.GT, factor[..., -1:, -1:], 0.0)
        factor = f(ops.SWITCH, sound, factor, np.nan)
        factor = factor if op.lower else factor.swapaxes(-1, -2)
        return [as_type(self.circuit, factor, node.outputs[0].dtype)]

    def _substituted(self, node: Apply) -> list[Nodes]:
        """Solving a triangular system."""
        f, op = self.circuit.apply, internals.core_op(node.op)
        matrix, side = self._small_matrix(node, True), self._of(node.inputs[1])
        side = side[..., None] if op.b_ndim == 1 else side
        solved: dict[int, Nodes] = {}
        for i in range(matrix.shape[-1])[:: 1 if op.lower else -1]:
            row = side[..., i, :]
            for k, known in solved.items():
                row = f(ops.SUB, row, f(ops.MUL, matrix[..., i, k, None], known))
            solved[i] = f(ops.DIV, row, 1.0 if op.unit_diagonal else matrix[..., i, i, None])
        rows = np.broadcast_arrays(*(solved[i] for i in sorted(solved)), matrix[..., 0, :1])[:-1]
        return [as_type(self.circuit, np.stack(rows, -2), node.outputs[0].dtype)]

    def _small_matrix(self, node: Apply, as_it_stands: bool) -> Nodes:
        matrix = self._of(node.inputs[0])
        if not 0 < matrix.shape[-1] <= MAX_ORDER:
            raise NoRule
        return matrix if as_it_stands else matrix.swapaxes(-1, -2)

    def _asserted(self, node: Apply) -> list[Nodes]:
        """Only PyTensor can raise the error, so the conditions must be known to hold."""
        for condition in node.inputs[1:]:
            holds = self.facts.known(condition) and self.facts.value(condition)
            if not (holds or (self.circuit.low[self._of(condition)] > 0).all()):
                raise NoRule
        return [self._of(node.inputs[0])]

    def _unpacked(self, node: Apply) -> list[Nodes]:
        outputs = internals.stabilise(internals.expand(node))
        return [self(out) for out in resolve_checks(rebuild(outputs, self.facts.fold_shape), True)]


_RULES: list[tuple[tuple[type, ...], Callable[[Lowering, Apply], Sequence[Nodes]]]] = [
    ((Elemwise, ps.ScalarOp), Lowering._elementwise),
    (_REARRANGING, Lowering._rearranged),
    (internals.GATHERS, Lowering._gathered),
    (internals.SCATTERS, Lowering._scattered),
    ((CAReduce,), Lowering._reduced),
    ((Softmax, LogSoftmax), Lowering._normalised),
    ((CumOp,), Lowering._accumulated),
    ((CheckAndRaise,), Lowering._asserted),
    ((OpFromGraph,), Lowering._unpacked),
]
# These may be batched.
_MATRIX_RULES = {
    Dot.__name__: Lowering._product,
    "Cholesky": Lowering._factorised,
    "SolveTriangular": Lowering._substituted,
}


def _rule_for(node: Apply) -> Callable[[Lowering, Apply], Sequence[Nodes]] | None:
    core = type(internals.core_op(node.op))
    if core.__name__ in _MATRIX_RULES and core.__module__.startswith("pytensor.tensor"):
        return _MATRIX_RULES[core.__name__]
    return next((rule for kinds, rule in _RULES if isinstance(node.op, kinds)), None)


def _pooled(nodes: Nodes, axes: Sequence[int]) -> Nodes:
    """The nodes, with `axes` flattened into a single last axis."""
    kept = [n for axis, n in enumerate(nodes.shape) if axis not in axes]
    moved = np.moveaxis(nodes, axes, range(len(kept), nodes.ndim))
    return moved.reshape(*kept, math.prod(nodes.shape[axis] for axis in axes))


def _refuse_large(operands: int) -> None:
    if not 0 < operands <= MAX_OPERANDS:
        raise NoRule
