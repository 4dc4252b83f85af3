"""Spelling out the few operations on which PyTensor's backends disagree.

A density must be the one that PyMC compiles, whichever way we evaluate it. So `Arithmetic` writes
what PyMC's backend does into the graph, as it is read. From then on every op means what it does in
NumPy, with its result converted to the declared type. The circuit and `Facts` keep to that
meaning, and `as_declared` holds PyTensor to it.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, FunctionGraph, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import AllocEmpty
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.internals import Backend
from pymc_latentslice.density.graph.loops import rebuild_through_loops
from pymc_latentslice.density.graph.ops import is_black_box, nested

_COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE, ps.EQ, ps.NEQ)
_MAY_OVERFLOW = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Abs, ps.Sqr, ps.Pow, ps.IntDiv)


class Arithmetic:
    """The arithmetic conventions of the backend with which PyMC compiles the model.

    `signed_zeros` says whether any expression seen so far has an `arctan2`, which distinguishes 0
    from -0.
    """

    def __init__(self, model: pm.Model, facts: Facts) -> None:
        self._model, self._facts = model, facts
        self._backend = internals.default_backend()
        self.signed_zeros = False
        # Where the backend lets a result exceed its declared type, this maps it to its int64
        # version.
        self._wide: dict[Variable, Variable] = {}

    def spell_out(self, expressions: Sequence[Variable]) -> list[Variable]:
        cores = [internals.core_op(node.op) for node in nested(toposort(expressions))]
        self.signed_zeros |= any(isinstance(core, ps.ArcTan2) for core in cores)
        return [self._wide.get(v, v) for v in rebuild_through_loops(expressions, self._rule)]

    def _rule(self, node: Apply) -> Sequence[Variable] | None:
        if type(node.op) in internals.PACKAGES:
            return rebuild_through_loops(internals.expand(node), self._rule)
        if isinstance(node.op, CumOp) and _is_narrow(node.outputs[0]):
            return [self._accumulated(node)]
        if _adds_truths(node) and self._is_compiled(node) and self._sums_count:
            counts = [self._wide.get(v, v).astype("int64") for v in node.inputs]
            return [self._outgrown(pt.add(*counts), "bool")]
        if self._backend is Backend.C and _tallies_truths(node) and self._is_compiled(node):
            return [
                self._outgrown(node.op(node.inputs[0].astype("int64"), *node.inputs[1:]), "bool")
            ]
        if not self._wide.keys().isdisjoint(node.inputs):
            return self._reading_wide(node)
        return self._elementwise(node)

    def _is_compiled(self, node: Apply) -> bool:
        """What constants alone decide, PyTensor works out in Python, whatever the backend."""
        return bool(self._facts.leaves(node.outputs[0]))

    def _elementwise(self, node: Apply) -> list[Variable] | None:
        if not isinstance(node.op, Elemwise):
            return None
        core, out = node.op.scalar_op, node.outputs[0]
        # Whatever the backend, PyTensor merges a sum of sums, so (t > a) + (t > b) + 1 counts.
        if isinstance(core, ps.Add) and out.dtype != "bool" and _addends(node) != node.inputs:
            return [node.op(*_addends(node))]
        if isinstance(core, ps.Pow) and "int" in out.dtype and _may_be_negative(node.inputs[1]):
            return [_integer_power(*node.inputs).astype(out.dtype)]
        if self._backend is Backend.C and _floor_divides_reals(node) and self._is_compiled(node):
            return [_floor_divided_in_c(*node.inputs).astype(out.dtype)]
        return None

    def _accumulated(self, node: Apply) -> Variable:
        """NumPy's running sums are in int64, and only some backends convert them back."""
        (source,), out = node.inputs, node.outputs[0]
        running = node.op(self._wide.get(source, source).astype("int64"))
        if self._backend is Backend.PYTHON or (self._backend is Backend.NUMBA and out.ndim == 1):
            return self._outgrown(running, out.dtype)
        return running.astype(out.dtype)

    def _outgrown(self, wide: Variable, dtype: str) -> Variable:
        narrow = wide.astype(dtype)
        self._wide[narrow] = wide
        return narrow

    def _reading_wide(self, node: Apply) -> list[Variable] | None:
        """Rebuild the node on the wider values that the backend really passes to it."""
        if isinstance(node.op, OpFromGraph) or is_black_box(node.op):
            return None
        # As an index, a truth value is a mask, and must stay one.
        indexes = isinstance(node.op, internals.GATHERS + internals.SCATTERS)
        operands = len(node.inputs) - (len(internals.index_inputs(node)) if indexes else 0)
        inputs = [self._wide.get(v, v) if k < operands else v for k, v in enumerate(node.inputs)]
        again = node.op.make_node(*inputs)
        results = self._elementwise(again) or again.outputs
        return [self._passed_on(*pair) for pair in zip(results, node.outputs, strict=True)]

    def _passed_on(self, result: Variable, declared: Variable) -> Variable:
        if getattr(result, "dtype", None) == getattr(declared, "dtype", None):
            return result
        # An elementwise op converts its result, but numba's do not if that is a truth value.
        converts = declared.dtype != "bool" or self._backend is not Backend.NUMBA
        if isinstance(declared.owner.op, Elemwise) and converts:
            return result.astype(declared.dtype)
        return self._outgrown(result, declared.dtype)

    @cached_property
    def _sums_count(self) -> bool:
        """Whether `(t > a) + (t > b)` can be 2, though its type is bool.

        With numba it is 2 inside a fused loop, and True once it is stored in an array. Only
        PyTensor's optimiser knows which will happen, so we look at the graph that it makes.
        """
        if self._backend is not Backend.NUMBA:
            return False
        counted: set[bool] = set()
        with warnings.catch_warnings(action="ignore"):
            # Numba itself would run only at the first call.
            _follow_sums(self._model.compile_logp().f.maker.fgraph, False, counted)
        if len(counted) > 1:
            warnings.warn(
                "The model adds comparisons, as in (t > a) + (t > b). PyMC's compiled density "
                "counts them in one place, and takes their logical or in another. This step "
                "always counts them. Say which you mean: (t > a).astype(int) + (t > b), or "
                "(t > a) | (t > b).",
                stacklevel=2,
            )
        return True in counted


def _follow_sums(graph: FunctionGraph, fused: bool, counted: set[bool]) -> list[bool]:
    """Add to `counted` whether each sum of truth values is read as a count, or is stored.

    Returns, for each output of a `fused` loop, whether it is such a sum.
    """
    sums: set[Variable] = set()
    for node in graph.toposort():
        core, out = internals.core_op(node.op), node.outputs[0]
        if isinstance(core, ps.Composite | OpFromGraph | Scan):
            inner = _follow_sums(internals.inner_graph(core), internals.is_fused(core), counted)
            sums.update(v for v, is_sum in zip(node.outputs, inner, strict=False) if is_sum)
        elif _adds_truths(node):
            sums.add(out)
        elif fused and not sums.isdisjoint(node.inputs):
            if out.dtype == "bool" and not isinstance(core, _COMPARISONS):
                sums.add(out)
            else:
                counted.add(True)
    if sums and not fused:
        counted.add(False)
    return [fused and out in sums for out in graph.outputs]


def as_declared(outputs: Sequence[Variable], for_numba: bool) -> list[Variable]:
    """The same graph, in a form that PyTensor evaluates as the circuit and `Facts` do."""

    def rule(node: Apply) -> Sequence[Variable] | None:
        out = node.outputs[0]
        if isinstance(node.op, AllocEmpty):
            return [pt.zeros(node.inputs, out.dtype)]
        if not isinstance(node.op, Elemwise):
            return None
        # Numba does such arithmetic in int64, and may not convert the result back.
        if for_numba and isinstance(node.op.scalar_op, _MAY_OVERFLOW) and _is_narrow(out):
            return [node.op(*(v.astype("int64") for v in node.inputs)).astype(out.dtype)]
        if _floor_divides_reals(node):  # some backends round the quotient first
            a, b = node.inputs
            return [pt.switch(pt.eq(b, 0) | pt.isinf(b), out, pt.round((a - a % b) / b))]
        return None

    return rebuild_through_loops(outputs, rule)


def _is_narrow(variable: Variable) -> bool:
    dtype = np.dtype(variable.dtype)
    return dtype.kind in "biu" and dtype.itemsize < 8


def _adds_truths(node: Apply) -> bool:
    return isinstance(internals.core_op(node.op), ps.Add) and node.outputs[0].dtype == "bool"


def _tallies_truths(node: Apply) -> bool:
    """Whether it is `flags[index].inc(more)` for three vectors, which C code adds up as bytes."""
    scatters = isinstance(node.op, internals.SCATTERS)
    if not scatters or node.op.set_instead_of_inc:
        return False
    kinds = [(getattr(v, "dtype", "") == "bool", getattr(v, "ndim", 0)) for v in node.inputs]
    return kinds == [(True, 1), (True, 1), (False, 1)]


def _addends(node: Apply) -> list[Variable]:
    """The operands of a sum, with each that is a sum of truth values taken apart."""
    parts = (_addends(v.owner) if v.owner and _adds_truths(v.owner) else [v] for v in node.inputs)
    return [addend for part in parts for addend in part]


def _floor_divides_reals(node: Apply) -> bool:
    return isinstance(node.op.scalar_op, ps.IntDiv) and "float" in node.outputs[0].dtype


def _may_be_negative(variable: Variable) -> bool:
    facts = Facts()
    return not facts.known(variable) or bool(np.any(facts.value(variable) < 0))


def _integer_power(base: Variable, exponent: Variable) -> Variable:
    """C and numba truncate a negative power, as they do 2 ** -1 to 0. NumPy raises an error."""
    return base ** abs(exponent.astype("int64")) * ((exponent >= 0) | pt.eq(abs(base), 1))


def _floor_divided_in_c(a: Variable, b: Variable) -> Variable:
    """Floor division as in C, which rounds first: 1 // 0.1 is 10, where NumPy gives 9."""
    dtype = max((v.dtype for v in (a, b) if "float" in v.dtype), default="float64")
    a, b = a.astype(dtype), b.astype(dtype)
    # This changes no result. It keeps PyTensor from rewriting a / 0.1 as 10 * a.
    b = pt.switch(pt.isnan(a), a, b)
    whole, opposed = pt.floor(abs(a) / abs(b)), pt.neq(a < 0, b < 0) & pt.neq(b, 0)
    return pt.switch(opposed, -whole - pt.neq(abs(a) % abs(b), 0), pt.floor(a / b))
