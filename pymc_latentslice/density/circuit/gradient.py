"""The gradient of a node, as more nodes (reverse-mode differentiation).

The gradient is used only to guide proposals. An op without a rule is therefore given a derivative
of zero, which can slow mixing but cannot bias the draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import Backlog
from pymc_latentslice.density.circuit.circuit import MOVING, Circuit, Nodes
from pymc_latentslice.density.circuit.operations import ADD, DIV, EXP, GE, GT, MUL, SUB, SWITCH
from pymc_latentslice.density.circuit.tape import Tape

_ROOT_PI = float(np.sqrt(np.pi))

# Each rule gives the partial derivative in each operand. Its arguments are `Circuit.apply`, the
# result, and the operands.
_SLOPES: dict[int, Callable[..., list[Any]]] = {
    ops.COPY: lambda f, y, a: [1.0],
    ops.SINGLE: lambda f, y, a: [1.0],
    ADD: lambda f, y, a, b: [1.0, 1.0],
    SUB: lambda f, y, a, b: [1.0, -1.0],
    MUL: lambda f, y, a, b: [b, a],
    DIV: lambda f, y, a, b: [f(DIV, 1.0, b), f(DIV, f(SUB, 0.0, y), b)],
    SWITCH: lambda f, y, c, a, b: [0.0, f(SWITCH, c, 1.0, 0.0), f(SWITCH, c, 0.0, 1.0)],
    ops.MAXIMUM: lambda f, y, a, b: [f(GT, a, b), f(GE, b, a)],
    ops.ABS: lambda f, y, a: [f(SWITCH, f(GT, a, 0.0), 1.0, -1.0)],
    EXP: lambda f, y, a: [y],
    ops.EXPM1: lambda f, y, a: [f(ADD, y, 1.0)],
    ops.SIGMOID: lambda f, y, a: [f(MUL, y, f(SUB, 1.0, y))],
    ops.SOFTPLUS: lambda f, y, a: [f(ops.SIGMOID, a)],
    ops.LOG: lambda f, y, a: [f(DIV, 1.0, a)],
    ops.LOG1P: lambda f, y, a: [f(DIV, 1.0, f(ADD, a, 1.0))],
    ops.LOG1MEXP: lambda f, y, a: [f(SUB, 0.0, f(EXP, f(SUB, a, y)))],
    ops.SQRT: lambda f, y, a: [f(DIV, 0.5, y)],
    ops.POW: lambda f, y, a, b: [
        f(MUL, b, f(ops.POW, a, f(SUB, b, 1.0))),
        f(ops.SCALE, y, f(ops.LOG, a)),
    ],
    ops.GAMMALN: lambda f, y, a: [f(ops.PSI, a)],
    ops.SIN: lambda f, y, a: [f(ops.COS, a)],
    ops.COS: lambda f, y, a: [f(SUB, 0.0, f(ops.SIN, a))],
    ops.TANH: lambda f, y, a: [f(SUB, 1.0, f(MUL, y, y))],
    ops.ERF: lambda f, y, a: [f(DIV, 2 / _ROOT_PI, f(EXP, f(MUL, a, a)))],
    ops.ERFC: lambda f, y, a: [f(DIV, -2 / _ROOT_PI, f(EXP, f(MUL, a, a)))],
    ops.ERFCX: lambda f, y, a: [f(SUB, f(MUL, f(MUL, a, 2.0), y), 2 / _ROOT_PI)],
}


def with_gradient(circuit: Circuit, result: Nodes, size: int) -> Tape:
    """A tape that returns the gradient in the first `size` elements of `x`, then `result`."""
    return Tape(circuit, np.append(_gradient(circuit, result, size), result))


def _gradient(circuit: Circuit, result: Nodes, size: int) -> Nodes:
    slopes, backlog = np.full(size, circuit.zero), Backlog(circuit)
    backlog.push(np.ravel(result), np.ravel(circuit.one))
    for batch, nodes, parts in backlog:
        nodes, groups = np.unique(nodes, return_inverse=True)
        adjoints = circuit.add_up(ops.SUM, parts, groups, len(nodes))
        if batch.op == ops.READ_X:
            slopes[batch.offset + nodes - batch.first] = adjoints
        elif batch.operands.shape[1]:
            operands = batch.operands[nodes - batch.first]
            moving = circuit.stage[operands] == MOVING
            local = _local_slopes(circuit, batch.op, nodes, operands)[moving]
            adjoints = np.broadcast_to(adjoints[:, None], operands.shape)[moving]
            # The branch of a switch that is not taken may have an infinite derivative. SCALE keeps
            # that from turning the gradient into NaN.
            finite = np.isfinite(circuit.high[local] - circuit.low[local])
            passed = np.empty(len(local), np.int32)
            passed[finite] = circuit.apply(MUL, adjoints[finite], local[finite])
            passed[~finite] = circuit.apply(ops.SCALE, adjoints[~finite], local[~finite])
            matters = (local != circuit.zero) & (passed != circuit.zero)
            backlog.push(operands[moving][matters], passed[matters])
    return slopes


def _local_slopes(circuit: Circuit, op: int, nodes: Nodes, operands: Nodes) -> Nodes:
    f, y = circuit.apply, nodes[:, None]
    slopes = np.full(operands.shape, circuit.zero)
    if op in _SLOPES:
        for k, slope in enumerate(_SLOPES[op](f, nodes, *operands.T)):
            slopes[:, k] = circuit.constant(slope) if type(slope) is float else slope
    elif op in (ops.SUM, ops.TOTAL):
        slopes[...] = circuit.one
    elif op == ops.DOT:
        slopes[...] = np.roll(operands, operands.shape[1] // 2, axis=1)
    elif op == ops.PRODUCT:
        slopes[...] = f(DIV, y, operands)
    elif op == ops.MAX:
        hits = f(ops.EQ, operands, y)
        slopes[...] = f(DIV, hits, circuit.reduce(ops.SUM, hits)[:, None])
    elif op == ops.LOG_MASS:
        shares = f(EXP, f(SUB, operands, y))
        slopes[...] = f(SWITCH, f(GT, shares, 0.0), shares, 0.0)
    elif op == ops.SELECT:
        places = circuit.constant(np.arange(operands.shape[1] - 1))
        slopes[:, 1:] = f(ops.EQ, operands[:, :1], places)
    return slopes
