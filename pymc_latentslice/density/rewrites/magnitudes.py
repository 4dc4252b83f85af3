"""Which parts of a log density can grow huge, and what their signs are.

The answers only decide where rounding is allowed for. A wrong one changes a value by rounding.
"""

import math
from collections.abc import Iterable

import numpy as np
import pytensor.scalar as ps
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Max, Sum
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.model import ModelGraph

# The sign is POSITIVE for a value that is never negative, and NEGATIVE for the reverse.
NEGATIVE, EITHER, POSITIVE = -1, 0, 1
CDFS = (ps.BetaInc, ps.GammaInc, ps.GammaIncC, ps.Erfc)
LOGS = (ps.Log, ps.Log1p, ps.Log1mexp)
# No float has a logarithm beyond 745.
_BOUNDED = (*LOGS, *CDFS, ps.Erf, ps.Sigmoid, ps.Tanh, ps.Sin, ps.Cos, ps.ArcTan, ps.Sign)
_NEVER_NEGATIVE = (*CDFS, ps.Exp, ps.Sqr, ps.Sqrt, ps.Abs, ps.Softplus, ps.Sigmoid, ps.Erfcx)
_SAME_SIGN = (ps.Reciprocal, ps.Sign, ps.Log1p, ps.Expm1, ps.Pow)
_SAME_SIZE = (ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.Abs, ps.Softplus)
_REARRANGING = (DimShuffle, Alloc, Reshape, SpecifyShape, *internals.GATHERS)


def operands(value: Variable, kind: type | tuple[type, ...]) -> list[Variable]:
    """The operands of `value`, if an elementwise op of this kind computes it, and else none."""
    node = value.owner
    found = node and isinstance(node.op, Elemwise) and isinstance(node.op.scalar_op, kind)
    return list(node.inputs) if found else []


def is_maximum(node: Apply) -> bool:
    name = type(internals.core_op(node.op)).__name__
    return isinstance(node.op, Max) or name in ("Maximum", "ScalarMaximum")


def carried(node: Apply) -> range:
    """The places of the inputs whose entries the node only moves, picks from or adds up."""
    core, count = internals.core_op(node.op), len(node.inputs)
    if isinstance(node.op, (*_REARRANGING, Sum)) or isinstance(core, ps.Cast) or is_check(node):
        return range(1)
    if isinstance(core, ps.Switch):
        return range(1, count)
    if isinstance(node.op, Join):
        return range(count - len(internals.joined(node)), count)
    if isinstance(node.op, internals.SCATTERS):
        return range(2)
    adds_logs = type(core).__name__ in ("LogSumExp", "LogAddExp")  # only some versions have them
    return range(count if isinstance(node.op, MakeVector) or is_maximum(node) or adds_logs else 0)


def rearranged(node: Apply) -> range:
    """The places of the inputs whose entries the node only moves or picks from."""
    moves = isinstance(node.op, (*_REARRANGING, Join, MakeVector))
    return carried(node) if moves or operands(node.outputs[0], ps.Switch) else range(0)


class Magnitudes:
    """What is known of each value in one term."""

    def __init__(self, graph: ModelGraph, logp: Variable) -> None:
        self._facts = graph.facts
        self._reals = {v for v in graph.moved if v.dtype.startswith("float")}
        nodes = list(toposort([logp]))
        # If the logarithm of a parameter is huge, the parameter is too large or small to cancel it.
        self._logarithms = _arguments(nodes, ps.Exp, through=(ps.Add, ps.Sub, ps.Neg))
        self._logarithms |= {v for v in self._reals if _is_transformed(graph, v)}
        # Rounding inside a linear predictor is as good as a tiny change in its coefficients.
        self.predictors = self._logarithms | _arguments(nodes, ps.Softplus, through=(ps.Neg,))
        self._signs: dict[Variable, int] = {}
        self._large: dict[Variable, bool] = {}
        self.totals: set[Variable] = set()  # linear in a sum over many moving entries
        for node in nodes:
            self._signs[node.outputs[0]] = self._sign_of(node)
            self._large[node.outputs[0]] = self._may_be_large(node)
            if self._is_total(node):
                self.totals.add(node.outputs[0])
        log_gammas = [v for node in nodes for v in operands(node.outputs[0], ps.GammaLn)]
        self.in_log_gammas = self.reals_in(log_gammas)

    def reals_in(self, values: Iterable[Variable]) -> set[Variable]:
        return {leaf for value in values for leaf in self._facts.leaves(value) & self._reals}

    def moves(self, value: Variable) -> bool:
        is_real = getattr(value, "dtype", "").startswith("float")
        return is_real and not self._reals.isdisjoint(self._facts.leaves(value))

    def is_large(self, value: Variable) -> bool:
        """Whether moved reals can make it huge. Data and counts are as large as they are."""
        return self.moves(value) and value not in self._logarithms and self._large.get(value, True)

    def sign(self, value: Variable) -> int:
        if value in self._signs:
            return self._signs[value]
        # Reading the data in this way spares a new compilation when they change.
        known = np.asarray(self._facts.data.get(value, getattr(value, "data", None)))
        if known.dtype.kind not in "biuf":
            return self._sign_of_count(value)
        return POSITIVE if not (known < 0).any() else NEGATIVE if not (known > 0).any() else EITHER

    def _sign_of_count(self, value: Variable) -> int:
        return EITHER if getattr(value, "dtype", "float").startswith("float") else POSITIVE

    def _sign_of(self, node: Apply) -> int:
        core, signs = internals.core_op(node.op), [self.sign(v) for v in node.inputs]
        if isinstance(core, _NEVER_NEGATIVE):
            return POSITIVE
        if isinstance(core, ps.Mul | ps.TrueDiv | Dot):
            return math.prod(signs)
        if isinstance(core, ps.Neg):
            return -signs[0]
        if isinstance(core, _SAME_SIGN):
            return signs[0]
        if isinstance(core, ps.Sub):
            signs[1] = -signs[1]
        elif not isinstance(core, ps.Add):
            signs = [signs[place] for place in carried(node)]
        return signs[0] if len(set(signs)) == 1 else self._sign_of_count(node.outputs[0])

    def _may_be_large(self, node: Apply) -> bool:
        core, inputs = internals.core_op(node.op), node.inputs
        if isinstance(core, _BOUNDED) or type(core).__name__.endswith("Softmax"):
            return False
        if isinstance(core, ps.TrueDiv) and not self.moves(inputs[1]):
            return self.is_large(inputs[0])
        places = range(len(inputs)) if isinstance(core, (*_SAME_SIZE, Dot)) else carried(node)
        return not places or any(self.is_large(inputs[place]) for place in places)

    def _is_total(self, node: Apply) -> bool:
        if isinstance(node.op, CAReduce | Dot):
            few, *many = (self._facts.shape(v) or () for v in (*node.outputs, *node.inputs))
            if isinstance(node.op, CAReduce) or math.prod(few) < min(map(math.prod, many)):
                return isinstance(node.op, Sum | Dot)
        linear = isinstance(internals.core_op(node.op), (*_SAME_SIZE[:4], ps.TrueDiv, Dot))
        return bool(linear or carried(node)) and not self.totals.isdisjoint(node.inputs)


def _is_transformed(graph: ModelGraph, unknown: Variable) -> bool:
    return graph.model.rvs_to_transforms.get(graph.random_variable(unknown.name)) is not None


def _arguments(nodes: list[Apply], function: type, through: tuple[type, ...]) -> set[Variable]:
    """What the function is applied to, and the operands that these ops make that from.

    Uses inside a logarithm, or in a condition, do not count.
    """
    found: set[Variable] = set()
    reached = {nodes[-1].outputs[0]} if nodes else set()
    for node in reversed(nodes):
        out = node.outputs[0]
        if not reached.isdisjoint(node.outputs) and not operands(out, LOGS):
            reached.update([node.inputs[place] for place in carried(node)] or node.inputs)
            found.update(operands(out, function))
        if out in found and (isinstance(node.op, DimShuffle) or operands(out, through)):
            found.update(node.inputs)
    return found
