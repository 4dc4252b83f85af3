"""What a node of a circuit can compute. Integers and truth values are held as floats."""

import math

import numpy as np
from scipy.special import gammaln

from pymc_latentslice.density.circuit import exponentials, special
from pymc_latentslice.jit.compiling import inlined, lean

# These ops take one, two or three operands. SCALE is a product that is 0 whenever its first operand
# is 0, even if the second is infinite or NaN. JOIN, LARGER and SHARE are defined below.
COPY, ADD, SUB, MUL, DIV, SWITCH, GT, GE, EQ, MAXIMUM, SCALE, ABS, JOIN, LARGER, SHARE = range(15)
EXP, SIGMOID, SOFTPLUS, LOG, LOG1P, EXPM1, LOG1MEXP, SQRT, POW, GAMMALN = range(15, 25)
FLOOR, RINT, FLOOR_DIV, MOD, SINGLE = range(25, 30)
SIN, COS, TAN, ARCSIN, ARCCOS, ARCTAN2, TANH, SINH, COSH, ARCSINH = range(30, 40)
ERF, ERFC, ERFCX, PSI, I0, GAMMAINC, GAMMAINCC, BETAINC = range(40, 48)
# These ops take any number of operands. The first five repeat their `pairwise` op. DOT is the inner
# product of the first half of its operands with the second half. SELECT's first operand picks one
# of the rest.
SUM, TOTAL, PRODUCT, MAX, TOP, DOT, SELECT = range(48, 55)
# Without operands.
CONSTANT, READ_X, READ_GIVEN = range(55, 58)
# A RECURSION has many results. Each is a RESULT node, which follows it and has it as its operand.
RECURSION, RESULT = range(58, 60)

# Models of counts spend most of their time on the log gammas of small integers.
_LOG_GAMMAS = gammaln(np.arange(1024.0))


@inlined
def log_gamma(a: float) -> float:
    if 0 <= a < _LOG_GAMMAS.size and a == int(a):
        return _LOG_GAMMAS[np.uint64(int(a))]
    return math.lgamma(a)


@inlined
def pairwise(reduction: int) -> int:
    return (ADD, JOIN, MUL, MAXIMUM, LARGER)[reduction - SUM]


@inlined
def join(a: float, b: float) -> float:
    """The sum of two log densities: -inf if either is, even if the other is NaN."""
    return -np.inf if (a == -np.inf) | (b == -np.inf) else a + b


@inlined
def larger(a: float, b: float) -> float:
    """NaN has no mass, so this passes over it."""
    return a if (a > b) | (b != b) else b


@inlined
def share(logp: float, top: float) -> float:
    """A probability relative to the largest. For NaN it is -0, so that a draw can report it."""
    gap = 0.0 if (logp == np.inf) else logp - top
    value = exponentials.moderate_exp(gap if gap > -700 else -700.0)
    return value if gap > -700 else 0.0 if logp == logp else -0.0


@lean
def elementary(op: int, a: float, b: float, c: float) -> float:
    if op == ADD:
        return a + b
    if op == SUB:
        return a - b
    if op == MUL:
        return a * b
    if op == DIV:
        return np.divide(a, b)
    if op == SWITCH:
        return b if a != 0 else c
    if op == GT:
        return 1.0 if a > b else 0.0
    if op == GE:
        return 1.0 if a >= b else 0.0
    if op == EQ:
        return 1.0 if a == b else 0.0
    if op == MAXIMUM:
        return a if a > b or a != a else b
    if op == SCALE:
        return a * b if a != 0 else 0.0
    if op == ABS:
        return abs(a)
    if op == COPY:
        return a
    if op == JOIN:
        return join(a, b)
    if op == LARGER:
        return larger(a, b)
    if op == SHARE:
        return share(a, b)
    if op <= GAMMALN:
        return _exponential(op, a, b)
    return _rare(op, a, b, c)


@lean
def _exponential(op: int, a: float, b: float) -> float:
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == EXPM1:
        return math.expm1(a)
    if op == SIGMOID:
        return np.divide(1.0, 1 + math.exp(-a))
    if op == SOFTPLUS:
        return (a if a > 0 else 0.0) + math.log1p(math.exp(-abs(a)))
    if op == LOG1MEXP:
        return math.log1p(-math.exp(a)) if a < -0.693 else math.log(-math.expm1(a))
    if op == SQRT:
        return math.sqrt(a)
    if op == POW:
        return a**b
    return log_gamma(a)


@lean
def _rare(op: int, a: float, b: float, c: float) -> float:
    if op == FLOOR:
        return np.floor(a)
    if op == RINT:
        return np.rint(a)
    if op == FLOOR_DIV:
        return a // b if b != 0 else np.divide(a, b)  # numba's floor_divide is not NumPy's
    if op == MOD:
        return np.mod(a, b)
    if op == SINGLE:
        return float(np.float32(a))
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == TAN:
        return math.tan(a)
    if op == ARCSIN:
        return math.asin(a)
    if op == ARCCOS:
        return math.acos(a)
    if op == ARCTAN2:
        return math.atan2(a, b)
    if op == TANH:
        return math.tanh(a)
    if op == SINH:
        return math.sinh(a)
    if op == COSH:
        return math.cosh(a)
    if op == ARCSINH:
        return math.asinh(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    if op == ERFCX:
        return special.erfcx(a, 0)
    if op == PSI:
        return special.psi(a, 0)
    if op == I0:
        return special.i0(a, 0)
    if op == GAMMAINC:
        return special.gammainc(a, b, 0)
    if op == GAMMAINCC:
        return special.gammaincc(a, b, 0)
    return special.betainc(a, b, c, 0)
