"""Making one node, unless a constant, an operand or an earlier node has the same value."""

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.ideal import tightened
from pymc_latentslice.density.circuit.ranges import bounds, is_positive
from pymc_latentslice.density.circuit.store import (
    FIXED,
    IDEAL,
    NODES,
    SIGNED_ZEROS,
    Store,
    append,
    claim,
    constant,
    has_room,
    span_of,
)
from pymc_latentslice.jit.compiling import cached, inlined, lean


@lean
def make_node(store: Store, op: int, operands: np.ndarray) -> int:
    """It adds one node at most, for which there must be room."""
    nodes, signed_zeros = store.nodes, store.counts[SIGNED_ZEROS]
    if not (signed_zeros and op in (ops.ADD, ops.SUB)):
        same = _same_as_operand(store, op, operands)
        if same >= 0:
            return same
    is_fixed = True
    for operand in operands:
        is_fixed &= nodes[operand].stage == FIXED
    if is_fixed:
        return constant(store, _value(store, op, operands))
    low, high = bounds(store, op, operands)
    if low == high and not (signed_zeros and low == 0 and not ops.GT <= op <= ops.EQ):
        return constant(store, low + 0.0)  # which is never -0
    node = claim(store, op, operands, 0.0)
    if node == store.counts[NODES]:
        if store.counts[IDEAL]:
            low, high = tightened(store, op, operands, low, high)
        append(store, op, operands, low, high)
        nodes[node].is_positive |= is_positive(store, op, operands)
    return node


@cached
def make_nodes(store: Store, op: int, rows: np.ndarray, made: np.ndarray, first: int) -> int:
    """One for each row from `first` on. Returns the row at which it finished or ran out of room."""
    for i in range(first, len(rows)):
        if not has_room(store, rows.shape[1]):
            return i
        made[i] = make_node(store, op, rows[i])
    return len(rows)


@cached
def make_constants(store: Store, values: np.ndarray, made: np.ndarray, first: int) -> int:
    for i in range(first, len(values)):
        if not has_room(store, 0):
            return i
        made[i] = constant(store, values[i])
    return len(values)


@inlined
def _is(store: Store, node: int, value: float) -> bool:
    return store.nodes[node].low == value and store.nodes[node].high == value


@lean
def _same_as_operand(store: Store, op: int, operands: np.ndarray) -> int:
    """The operand that the result always equals, or -1."""
    first, last = operands[0], operands[len(operands) - 1]
    low, high = store.nodes[first].low, store.nodes[first].high
    if op in (ops.ADD, ops.SUB, ops.JOIN, ops.MUL, ops.DIV, ops.SCALE):
        neutral = 0.0 if op in (ops.ADD, ops.SUB, ops.JOIN) else 1.0
        if op == ops.SCALE and _is(store, first, 0.0):
            return first
        if op not in (ops.SUB, ops.DIV) and _is(store, first, neutral):
            return last
        return first if _is(store, last, neutral) else -1
    if op == ops.POW and _is(store, last, 1.0):
        return first
    if op == ops.MAXIMUM and store.nodes[last].low >= high:
        return last
    if op == ops.MAXIMUM and low >= store.nodes[last].high:
        return first
    if op == ops.SWITCH:
        if _is(store, first, 0.0):
            return last
        is_decided = low > 0 or high < 0 or operands[1] == last
        return operands[1] if is_decided or _is_zero_log_power(store, operands) else -1
    if op == ops.SELECT and low == high and 0 <= low < len(operands) - 1:
        return operands[1 + int(low)]
    return -1


@lean
def _is_zero_log_power(store: Store, switch: np.ndarray) -> bool:
    """Whether this is `0 if v == -inf else 0 * v`, as PyMC writes log(p ** 0) for a count of 0."""
    nodes, test, product = store.nodes, switch[0], switch[2]
    if nodes[test].op != ops.EQ or nodes[product].op != ops.MUL or store.counts[SIGNED_ZEROS]:
        return False
    compared, factors = (
        store.operands[span_of(store, test)],
        store.operands[span_of(store, product)],
    )
    v, other = compared[0], factors[1] if factors[0] == compared[0] else factors[0]
    is_zero_times_v = _is(store, other, 0.0) and (factors[0] == v or factors[1] == v)
    is_guarded = _is(store, compared[1], -np.inf) and _is(store, switch[1], 0.0)
    return is_zero_times_v and is_guarded and nodes[v].high < np.inf


@lean
def _value(store: Store, op: int, operands: np.ndarray) -> float:
    """Of an op on constants."""
    nodes, count = store.nodes, len(operands)
    total = nodes[operands[0]].low
    if op < ops.SUM:
        second, third = nodes[operands[min(1, count - 1)]], nodes[operands[count - 1]]
        return ops.elementary(op, total, second.low, third.low)
    if op == ops.SELECT:
        return np.nan  # since an index within the table has been dealt with
    if op == ops.DOT:
        total = 0.0
        for k in range(count // 2):
            total += nodes[operands[k]].low * nodes[operands[count // 2 + k]].low
        return total
    for operand in operands[1:]:
        total = ops.elementary(ops.pairwise(op), total, nodes[operand].low, 0.0)
    return total
