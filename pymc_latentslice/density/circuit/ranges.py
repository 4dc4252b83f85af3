"""Interval arithmetic: bounds on a node, given bounds on its operands.

A bound of NaN means that the value may be anything, including NaN.
"""

import functools

import numpy as np

from pymc_latentslice.density.circuit import operations as ops

Bounds = tuple[np.ndarray, np.ndarray]


def bounds(op: int, low: np.ndarray, high: np.ndarray) -> Bounds | None:
    """For each row of operands, the least and greatest result. None if nothing is known."""
    if op in (ops.ADD, ops.SUB, ops.MUL, ops.SUM, ops.TOTAL, ops.DOT):
        # Arithmetic on infinities may give NaN.
        unknown = np.where(np.isfinite(high - low).all(1), 0, np.nan)
        least, most = _of_arithmetic(op, low, high)
        if op == ops.TOTAL:
            impossible = (high == -np.inf).any(1)
            return tuple(np.where(impossible, -np.inf, [least + unknown, most + unknown]))
        return least + unknown, most + unknown
    if op in (ops.MAXIMUM, ops.MAX):
        return low.max(1), high.max(1)
    if op == ops.SWITCH:
        return low[:, 1:].min(1), high[:, 1:].max(1)
    if op == ops.SELECT:
        inside = np.where((low[:, 0] >= 0) & (high[:, 0] < low.shape[1] - 1), 0, np.nan)
        return low[:, 1:].min(1) + inside, high[:, 1:].max(1) + inside
    if op in (ops.SIGMOID, ops.EXP, ops.SOFTPLUS):
        zero = np.where(low[:, 0] <= high[:, 0], 0, np.nan)
        softplus = np.maximum(high[:, 0], 0) + 1
        return zero, zero + {ops.SIGMOID: 1, ops.EXP: np.inf, ops.SOFTPLUS: softplus}[op]
    if op == ops.SINGLE:
        return low[:, 0].astype("float32").astype(float), high[:, 0].astype("float32").astype(float)
    if op == ops.ABS:
        return np.maximum(np.maximum(low, -high), 0)[:, 0], np.maximum(-low, high)[:, 0]
    if op in (ops.GT, ops.GE, ops.EQ):
        return _of_comparison(op, low[:, 0], high[:, 0], low[:, 1], high[:, 1])
    return None


def _of_arithmetic(op: int, low: np.ndarray, high: np.ndarray) -> Bounds:
    if op == ops.SUB:
        return low[:, 0] - high[:, 1], high[:, 0] - low[:, 1]
    if op in (ops.MUL, ops.DOT):
        half = low.shape[1] // 2
        corners = [
            left[:, :half] * right[:, half:] for left in (low, high) for right in (low, high)
        ]
        low, high = functools.reduce(np.minimum, corners), functools.reduce(np.maximum, corners)
    return low.sum(1), high.sum(1)


def _of_comparison(op: int, a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> Bounds:
    """For a first operand in [a, b], and a second in [c, d]."""
    if op == ops.GT:
        return 1.0 * (a > d), 1.0 - (b <= c)
    if op == ops.GE:
        return 1.0 * (a >= d), 1.0 - (b < c)
    return np.zeros(len(a)), 1.0 - ((b < c) | (a > d))
