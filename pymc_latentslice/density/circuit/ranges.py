"""Interval arithmetic: bounds on a node, given bounds on its operands.

Bounds of NaN mean that the value may be anything, including NaN. Rounding is monotone, so they
hold in floating point. Only one NaN is overlooked: 0 over a positive number that has underflowed.
"""

import math

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.store import Store
from pymc_latentslice.jit.compiling import lean

Bounds = tuple[float, float]
UNKNOWN = (np.nan, np.nan)


@lean
def bounds(store: Store, op: int, operands: np.ndarray) -> Bounds:
    nodes, first, last = store.nodes, operands[0], operands[len(operands) - 1]
    a, b, c, d = nodes[first].low, nodes[first].high, nodes[last].low, nodes[last].high
    if op == ops.GT:
        return 1.0 * (a > d), 1.0 - (b <= c)
    if op in (ops.GE, ops.EQ):
        if first == last and a == a:
            return 1.0, 1.0
        return 1.0 * (op == ops.GE and a >= d), 1.0 - (b < c or (op == ops.EQ and a > d))
    if op == ops.SHARE:
        return 0.0, 1.0
    if op == ops.POW and c == d == 0:
        return 1.0, 1.0
    if op == ops.SUB:
        return _of_sum(a, b, -d, -c)
    if op in (ops.ADD, ops.SUM, ops.TOTAL, ops.JOIN, ops.DOT):
        return _of_summands(store, op, operands)
    if op == ops.MUL:
        return _of_square(a, b) if first == last else _of_product(a, b, c, d)
    if op == ops.DIV:
        return _of_ratio(a, b, c, d, nodes[last].is_positive)
    if op == ops.SWITCH or (op == ops.SELECT and a >= 0 and b < len(operands) - 1):
        return _of_choice(store, operands[1:], False)
    if op in (ops.MAXIMUM, ops.MAX):
        return _of_choice(store, operands, True)
    return _of_function(op, a, b) if a <= b else UNKNOWN


@lean
def is_positive(store: Store, op: int, operands: np.ndarray) -> bool:
    """Whether the result is positive in exact arithmetic, if it is no NaN."""
    nodes = store.nodes
    first, last = nodes[operands[0]], nodes[operands[len(operands) - 1]]
    if op in (ops.EXP, ops.SIGMOID, ops.SOFTPLUS):
        return first.low > -np.inf
    if op == ops.ADD:
        return (first.is_positive or last.is_positive) and first.low >= 0 and last.low >= 0
    if op in (ops.MUL, ops.SQRT, ops.SINGLE):
        return first.is_positive and last.is_positive
    return op == ops.SWITCH and nodes[operands[1]].is_positive and last.is_positive


@lean
def _of_sum(a: float, b: float, c: float, d: float) -> Bounds:
    return UNKNOWN if math.isnan(a + d) or math.isnan(b + c) else (a + c, b + d)


@lean
def _of_summands(store: Store, op: int, operands: np.ndarray) -> Bounds:
    nodes, low, high = store.nodes, 0.0, 0.0
    count = len(operands) // 2 if op == ops.DOT else len(operands)
    for k in range(count):
        a, b = nodes[operands[k]].low, nodes[operands[k]].high
        if op == ops.DOT:
            a, b = _of_product(
                a, b, nodes[operands[count + k]].low, nodes[operands[count + k]].high
            )
        elif b == -np.inf and op in (ops.TOTAL, ops.JOIN):
            return b, b
        low, high = _of_sum(low, high, a, b)
    return low, high


@lean
def _of_product(a: float, b: float, c: float, d: float) -> Bounds:
    is_infinite, is_other_infinite = math.isinf(a) or math.isinf(b), math.isinf(c) or math.isinf(d)
    if (is_infinite and c <= 0 <= d) or (is_other_infinite and a <= 0 <= b):
        return UNKNOWN
    if not (a <= b and c <= d):
        return UNKNOWN
    return min(min(a * c, a * d), min(b * c, b * d)), max(max(a * c, a * d), max(b * c, b * d))


@lean
def _of_square(a: float, b: float) -> Bounds:
    if not a <= b:
        return UNKNOWN
    return (0.0 if a <= 0 <= b else min(a * a, b * b)), max(a * a, b * b)


@lean
def _of_ratio(a: float, b: float, c: float, d: float, is_divisor_positive: bool) -> Bounds:
    if not (math.isfinite(a) and math.isfinite(b)):
        return UNKNOWN
    if c > 0 or d < 0:
        return min(min(a / c, a / d), min(b / c, b / d)), max(max(a / c, a / d), max(b / c, b / d))
    if c == 0 and is_divisor_positive and a < b:
        return (-np.inf if a < 0 else 0.0), (np.inf if b > 0 else 0.0)
    return UNKNOWN


@lean
def _of_choice(store: Store, choices: np.ndarray, is_largest: bool) -> Bounds:
    low, high = store.nodes[choices[0]].low, -np.inf
    for choice in choices:
        a, b = store.nodes[choice].low, store.nodes[choice].high
        if not a <= b:
            return UNKNOWN
        low, high = max(low, a) if is_largest else min(low, a), max(high, b)
    return low, high


@lean
def _of_function(op: int, a: float, b: float) -> Bounds:
    """These are loose, since the machine's functions may be off in the last place."""
    if op == ops.SIGMOID or (op == ops.EXP and b <= 0):
        return 0.0, 1.0
    if op == ops.EXP:
        return 0.0, np.inf
    if op == ops.SOFTPLUS or (op == ops.SQRT and a >= 0):
        return 0.0, max(b, 0.0) + 1
    one = 1.0 if op == ops.LOG else 0.0  # the argument whose logarithm is 0
    if op in (ops.LOG, ops.LOG1P) and a >= one - 1:
        return (-np.inf if a == one - 1 else -750.0), (0.0 if b <= one else b + 1)
    if op == ops.SINGLE:
        return float(np.float32(a)), float(np.float32(b))
    if op == ops.ABS:
        return max(max(a, -b), 0.0), max(-a, b)
    return UNKNOWN
