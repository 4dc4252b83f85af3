"""The virtual machine: one compiled loop that interprets every tape (see `tape.py`).

`code` starts with a header, then instructions of six integers, then tables of addresses. An
instruction (op, n, out, a, b, c) writes `n` results to `memory[out:]`:

- an elementary op reads its operands from `memory[a:]`, `memory[b:]` and `memory[c:]`;
- a reduction reads `b` addresses for each result from the table `code[a:]`;
- the rest are described where they are carried out.

Addresses are unsigned, which spares numba its test for negative indices.
"""

import functools
from typing import Any

import numpy as np
from numpy import uint64

from pymc_latentslice.density.circuit import exponentials
from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.operations import elementary
from pymc_latentslice.density.circuit.recursion import run_recursion
from pymc_latentslice.jit.compiling import announcing, cached, inlined, lean
from pymc_latentslice.jit.routine import SIGNATURE, VERSION

GATHER, FILL, MATVEC, SUM_OF_RUN, BY_NUMBER, CHOOSE = range(ops.RESULT + 1, ops.RESULT + 7)
# What BY_NUMBER does with each operand and its one number: any of ADD, SUB and MUL, or this.
SUB_FROM = ops.DIV
# The header: where the instructions that depend on x begin and end, and the number of results.
MOVING_FROM, END, RESULTS, HEADER = range(4)
WIDTH = 6
# `memory[PREPARED_FOR]` is the version of `given` for which the other instructions last ran.
PREPARED_FOR, FIRST_RESULT = range(2)
_ONE, _TWO = uint64(1), uint64(2)


@inlined
def _at(m: np.ndarray, code: np.ndarray, place: Any) -> float:
    return m[uint64(code[place])]


@inlined
def _sum(m: np.ndarray, code: np.ndarray, first: Any, count: Any) -> float:
    even, odd = 0.0, _at(m, code, first + count - _ONE) if count & _ONE else 0.0
    for pair in range(count >> _ONE):
        even += _at(m, code, first + _TWO * pair)
        odd += _at(m, code, first + _TWO * pair + _ONE)
    return even + odd


@inlined
def _short_sums(m: np.ndarray, code: np.ndarray, n: Any, out: Any, a: Any, count: Any) -> bool:
    """Compute sums of two or three parts without an inner loop. Return whether none is NaN."""
    sound = True
    for i in range(n):
        first = a + i * count
        total = _at(m, code, first) + _at(m, code, first + _ONE)
        m[out + i] = total = total + _at(m, code, first + _TWO) if count == 3 else total
        sound &= total == total
    return sound


@lean
def _sum_of_run(m: np.ndarray, first: Any, count: Any) -> float:
    """Eight running sums, so that no addition waits for the one before."""
    a = b = c = d = e = f = g = h = 0.0
    for group in range(count >> uint64(3)):
        v = m[first + (group << uint64(3)) :]
        a, b, c, d = a + v[0], b + v[1], c + v[2], d + v[3]
        e, f, g, h = e + v[4], f + v[5], g + v[6], h + v[7]
    for k in range(count - (count & uint64(7)), count):
        a += m[first + k]
    return a + b + c + d + e + f + g + h


@lean
def _reduce(op: int, m: np.ndarray, code: np.ndarray, n: Any, out: Any, a: Any, count: Any) -> None:
    if op == ops.SELECT:
        limit = count - 1.0
        for i in range(n):
            index = _at(m, code, a + i * count)
            inside = 0 <= index < limit
            m[out + i] = _at(m, code, a + i * count + uint64(int(index) + 1)) if inside else np.nan
        return
    if op <= ops.TOTAL and 2 <= count <= 3 and _short_sums(m, code, n, out, a, count):
        return
    for i in range(n):
        first = a + i * count
        if op <= ops.TOTAL:
            total = _sum(m, code, first, count)
            if total != total and op == ops.TOTAL:
                for k in range(first, first + count):
                    total = -np.inf if _at(m, code, k) == -np.inf else total
        elif op == ops.DOT:
            total, half = 0.0, count >> _ONE
            for k in range(first, first + half):
                total += _at(m, code, k) * _at(m, code, k + half)
        else:
            total = _at(m, code, first)
            for k in range(first + _ONE, first + count):
                value = _at(m, code, k)
                if op == ops.TOP:
                    total = ops.larger(total, value)
                elif op == ops.MAX:
                    total = value if (value > total) | (value != value) else total
                else:
                    total *= value
        m[out + i] = total


@lean
def _transcendental(op: int, m: np.ndarray, n: Any, out: Any, a: Any) -> None:
    """EXP, SIGMOID, SOFTPLUS, LOG or LOG1P."""
    if op <= ops.SOFTPLUS:
        if op == ops.EXP:
            for i in range(n):
                m[out + i] = m[a + i]
        else:
            for i in range(n):
                m[out + i] = -m[a + i] if op == ops.SIGMOID else -abs(m[a + i])
        for i in range(n):
            m[out + i] = exponentials.exp(m[out + i])
    if op == ops.SIGMOID:
        for i in range(n):
            m[out + i] = np.divide(1.0, 1 + m[out + i])
    elif op == ops.LOG:
        for i in range(n):
            m[out + i] = m[a + i]
        for i in range(n):
            m[out + i] = exponentials.log(m[out + i])
    elif op == ops.LOG1P:
        for i in range(n):
            value = m[a + i]
            logarithm = exponentials.log1p(value)
            m[out + i] = logarithm if value != 0 else value  # which may be -0
    elif op == ops.SOFTPLUS:
        for i in range(n):
            m[out + i] = exponentials.log1p(m[out + i]) + (m[a + i] if m[a + i] > 0 else 0.0)


@lean
def _side_by_side(op: int, m: np.ndarray, n: Any, out: Any, a: Any, b: Any, c: Any) -> None:
    """Apply an elementary op to `n` elements. Cheap ops have their own loops, which vectorise."""
    if op == ops.ADD:
        for i in range(n):
            m[out + i] = m[a + i] + m[b + i]
    elif op == ops.SUB:
        for i in range(n):
            m[out + i] = m[a + i] - m[b + i]
    elif op == ops.MUL:
        for i in range(n):
            m[out + i] = m[a + i] * m[b + i]
    elif op == ops.DIV:
        for i in range(n):
            m[out + i] = np.divide(m[a + i], m[b + i])
    elif op == ops.SWITCH:
        # Multiplying by a 1 that LLVM cannot foresee keeps it from choosing between addresses.
        one = np.divide(n, n)
        for i in range(n):
            chosen, otherwise = m[b + i] * one, m[c + i]
            m[out + i] = chosen if m[a + i] != 0 else otherwise
    elif op == ops.COPY:
        for i in range(n):
            m[out + i] = m[a + i]
    elif op <= ops.EQ:
        above, equal = 0.0 if op == ops.EQ else 1.0, 0.0 if op == ops.GT else 1.0
        for i in range(n):
            left, right = m[a + i], m[b + i]
            m[out + i] = above if left > right else equal if left == right else 0.0
    elif op == ops.MAXIMUM:
        for i in range(n):
            left, right = m[a + i], m[b + i]
            m[out + i] = left if (left > right) | (left != left) else right
    elif op == ops.SCALE:
        for i in range(n):
            product = m[a + i] * m[b + i]
            m[out + i] = product if m[a + i] != 0 else 0.0
    elif op == ops.JOIN:
        for i in range(n):
            m[out + i] = ops.join(m[a + i], m[b + i])
    elif op == ops.LARGER:
        for i in range(n):
            m[out + i] = ops.larger(m[a + i], m[b + i])
    elif op == ops.SHARE:
        for i in range(n):
            m[out + i] = ops.share(m[a + i], m[b + i])
    elif op == ops.GAMMALN:
        for i in range(n):
            m[out + i] = ops.log_gamma(m[a + i])
    elif ops.EXP <= op <= ops.LOG1P:
        _transcendental(op, m, n, out, a)
    else:
        for i in range(n):
            m[out + i] = elementary(op, m[a + i], m[b + i], m[c + i])


@lean
def _execute(x: np.ndarray, given: np.ndarray, code: np.ndarray, m: np.ndarray, start: int) -> None:
    for at in range(start, code[END], WIDTH):
        here = uint64(at)
        op, n, out = code[here], uint64(code[here + _ONE]), uint64(code[here + _TWO])
        a, b = uint64(code[here + uint64(3)]), uint64(code[here + uint64(4)])
        c = uint64(code[here + uint64(5)])
        if op < ops.SUM:
            if n == 1:
                m[out] = elementary(op, m[a], m[b], m[c])
            else:
                _side_by_side(op, m, n, out, a, b, c)
        elif op < ops.CONSTANT:
            _reduce(op, m, code, n, out, a, b)
        elif op == SUM_OF_RUN:  # of `b` numbers from `memory[a]` on, or their TOTAL if `c` is that
            m[out] = _sum_of_run(m, a, b)
            if c == ops.TOTAL and m[out] != m[out]:
                for k in range(a, a + b):
                    m[out] = ops.join(m[out], m[k])
        elif op == BY_NUMBER:  # the op `c`, with `memory[b]` as its second operand throughout
            slope = m[b] if c == ops.MUL else -1.0 if c == SUB_FROM else 1.0
            shift = -0.0 if c == ops.MUL else -m[b] if c == ops.SUB else m[b]
            for i in range(n):
                m[out + i] = slope * m[a + i] + shift
        elif op == CHOOSE:  # a SWITCH between the numbers `memory[b]` and `memory[c]`
            chosen, otherwise = m[b], m[c]
            for i in range(n):
                m[out + i] = chosen if m[a + i] != 0 else otherwise
        elif op == GATHER:  # from the addresses `code[a:]`
            for i in range(n):
                m[out + i] = _at(m, code, a + i)
        elif op == FILL:
            value = m[a]
            for i in range(n):
                m[out + i] = value
        elif op == MATVEC:  # the `b` columns at `memory[c:]`, weighted by the addresses `code[a:]`
            for i in range(n):
                m[out + i] = 0.0
            # The number after the matrix says if it is finite. Then a weight of 0 adds nothing.
            is_finite = abs(m[c + b * n]) < np.inf
            for k in range(b):
                weight, column = _at(m, code, a + k), c + k * n
                if weight != 0 or not is_finite:
                    for i in range(n):
                        m[out + i] += weight * m[column + i]
        elif op == ops.RECURSION:  # of the addresses `code[a:]`, with the plan `code[a + b:]`
            run_recursion(m, code[a:], code[a + b :], np.int64(out))
        else:
            source = x if op == ops.READ_X else given
            for i in range(n):
                m[out + i] = source[a + i]


@cached
def run(arguments: tuple[np.ndarray, ...]) -> tuple[np.ndarray]:
    x, given, code, memory = arguments
    prepared = memory[PREPARED_FOR] == given[VERSION]
    _execute(x, given, code, memory, code[MOVING_FROM] if prepared else HEADER)
    memory[PREPARED_FOR] = given[VERSION]
    return (memory[FIRST_RESULT : FIRST_RESULT + code[RESULTS]],)


@functools.cache
def machine() -> Any:
    """`run`, compiled for the signature that kernels call."""
    with announcing("the machine that evaluates densities"):
        return run.compile(SIGNATURE)
