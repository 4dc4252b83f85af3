"""Interval bounds in exact arithmetic, without overflow, underflow or rounding to a limit.

They can prove that a distribution's parameters are valid, but must not be used to evaluate it.
"""

import math

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.ranges import UNKNOWN, Bounds
from pymc_latentslice.density.circuit.store import Store, span_of
from pymc_latentslice.jit.compiling import lean

# These bound a continuous unknown. They are finite, to record that it is neither infinite nor NaN.
ANY_REAL = 1e100
ABOVE_ZERO, BELOW_ONE = np.finfo(float).tiny, np.nextafter(1.0, 0.0)


@lean
def tightened(store: Store, op: int, operands: np.ndarray, low: float, high: float) -> Bounds:
    """Given the bounds that hold in floating point."""
    for operand in operands:
        if not math.isfinite(store.nodes[operand].low - store.nodes[operand].high):
            return low, high
    least, most = _exact_bounds(store, op, operands)
    low = least if least > low or low != low else low
    high = most if most < high or high != high else high
    if high > -ANY_REAL > low and op not in (ops.LOG, ops.LOG1P):  # whose -inf is no overflow
        low = -ANY_REAL
    return low, ANY_REAL if low < ANY_REAL < high else high


@lean
def _exact_bounds(store: Store, op: int, operands: np.ndarray) -> Bounds:
    """For finite operands. NaN means that no further bound is known."""
    first, last = store.nodes[operands[0]], store.nodes[operands[len(operands) - 1]]
    if op in (ops.EXP, ops.SOFTPLUS):
        return ABOVE_ZERO, ANY_REAL
    if op in (ops.ERF, ops.TANH):
        return -BELOW_ONE, BELOW_ONE
    if op in (ops.SIN, ops.COS):
        return -1.0, 1.0
    if op in (ops.SIGMOID, ops.ERFC):
        return ABOVE_ZERO, BELOW_ONE if op == ops.SIGMOID else 2 * BELOW_ONE
    if not first.low > 0:
        return UNKNOWN
    if op in (ops.SQRT, ops.POW, ops.LOG1P, ops.EXPM1, ops.SINGLE):
        return ABOVE_ZERO, ANY_REAL
    if op == ops.GAMMALN:
        return -ANY_REAL, ANY_REAL
    if op in (ops.MUL, ops.DIV) and last.low > 0:
        is_share = op == ops.DIV and _is_a_part(store, operands[0], operands[1])
        return ABOVE_ZERO, BELOW_ONE if is_share else np.nan
    return UNKNOWN


@lean
def _is_a_part(store: Store, part: int, whole: int) -> bool:
    """Whether `whole` is `part` plus a positive number. Their own bounds would not show that."""
    if store.nodes[whole].op != ops.ADD:
        return False
    addends = store.operands[span_of(store, whole)]
    are_positive = store.nodes[addends[0]].low > 0 and store.nodes[addends[1]].low > 0
    return are_positive and part in (addends[0], addends[1])
