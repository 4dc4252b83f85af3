"""The gradient of a node, as more nodes (reverse-mode differentiation).

The gradient is used only to guide proposals. An op without a rule is therefore given a derivative
of zero, which can slow mixing but cannot bias the draws.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import Backlog
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.operations import ADD, DIV, EXP, GE, GT, MUL, SUB, SWITCH
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.circuit.tape import Tape

_ROOT_PI = float(np.sqrt(np.pi))

# Each rule gives the partial derivative in each operand. Its arguments are `Circuit.apply`, the
# result, and the operands.
_SLOPES: dict[int, Callable[..., list[Any]]] = {
    ops.COPY: lambda f, y, a: [1.0],
    ops.SINGLE: lambda f, y, a: [1.0],
    ADD: lambda f, y, a, b: [1.0, 1.0],
    ops.JOIN: lambda f, y, a, b: [1.0, 1.0],
    # A log-sum-exp adds the very top that its shares subtract, so neither needs a slope in it.
    ops.SHARE: lambda f, y, a, top: [y, 0.0],
    SUB: lambda f, y, a, b: [1.0, -1.0],
    MUL: lambda f, y, a, b: [b, a],
    DIV: lambda f, y, a, b: [f(DIV, 1.0, b), f(MUL, y, f(DIV, -1.0, b))],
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
    return Tape(circuit, np.append(gradient_of(circuit, result, circuit.one, size), result))


def gradient_of(circuit: Circuit, results: Nodes, weights: Nodes, size: int) -> Nodes:
    """Of the weighted sum of `results`, as if the weights were constants."""
    slopes, backlog = np.full(circuit.size, circuit.zero), Backlog(circuit)
    backlog.push(np.ravel(results), np.ravel(weights))
    for op, nodes, parts in backlog:
        nodes, groups = np.unique(nodes, return_inverse=True)
        slopes[nodes] = adjoints = circuit.add_up(ops.SUM, parts, groups, len(nodes))
        if op < ops.CONSTANT:
            backlog.push(*_passed_on(circuit, op, nodes, adjoints))
    gradient = np.full(size, circuit.zero)
    for first, count, offset in circuit.reads:
        if count and circuit.stage[first] == MOVING:
            gradient[offset : offset + count] = slopes[first : first + count]
    return gradient


def _passed_on(circuit: Circuit, op: int, nodes: Nodes, adjoints: Nodes) -> tuple[Nodes, Nodes]:
    """The operands that move, each with a part of its adjoint."""
    operands = circuit.operands_of(nodes)
    moving = circuit.stage[operands] == MOVING
    if op == ops.DOT and len(nodes) > 1:
        matrix, vectors = np.split(operands, 2, axis=1)
        if (vectors == vectors[0]).all() and not moving[:, : matrix.shape[1]].any():
            kept = moving[0, matrix.shape[1] :]  # the product with the transpose
            rows = np.hstack(np.broadcast_arrays(matrix.T[kept], adjoints))
            return vectors[0, kept], circuit.make(ops.DOT, rows)
    local = _local_slopes(circuit, op, nodes, operands)
    matters = moving & (local != circuit.zero)
    local, adjoints = local[matters], np.broadcast_to(adjoints[:, None], operands.shape)[matters]
    # The branch of a switch that is not taken may have an infinite derivative. SCALE keeps that
    # from turning the gradient into NaN.
    finite = np.isfinite(circuit.high[local]) & np.isfinite(circuit.low[local])
    passed = np.empty(len(local), np.int32)
    passed[finite] = circuit.apply(MUL, adjoints[finite], local[finite])
    passed[~finite] = circuit.apply(ops.SCALE, adjoints[~finite], local[~finite])
    return operands[matters][passed != circuit.zero], passed[passed != circuit.zero]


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
    elif op == ops.SELECT:
        places = circuit.constant(np.arange(operands.shape[1] - 1))
        slopes[:, 1:] = f(ops.EQ, operands[:, :1], places)
    return slopes
