"""Versions of exp and log without branches or tables, so that loops over them vectorise.

Numba calls the C library's, one at a time, which takes four times as long. These are as accurate
to within two units in the last place.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy import uint64

from pymc_latentslice.jit.compiling import inlined

# log 2 is split into a leading part, whose products with small integers are exact, and a remainder.
_LOG2, _LOG2_REST = 0.693145751953125, 1.4286068203094173e-06
# Adding this rounds to an integer, and leaves it in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
_ONE, _ROOT_HALF, _TWO_TO_52 = (np.float64(v).view(uint64) for v in (1, 0.5**0.5, 2.0**52))
_FRACTION_BITS, _FRACTION, _BIAS = uint64(52), uint64(2**52 - 1), uint64(1023)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(1, 14))
_ATANH_SERIES = tuple(2 / k for k in range(3, 23, 2))


@intrinsic
def bits_of(context: Any, value: Any) -> Any:
    return types.uint64(types.float64), lambda c, b, s, args: b.bitcast(args[0], ir.IntType(64))


@intrinsic
def _from_bits(context: Any, bits: Any) -> Any:
    return types.float64(types.uint64), lambda c, b, s, args: b.bitcast(args[0], ir.DoubleType())


@intrinsic
def _polynomial(context: Any, coefficients: Any, at: Any) -> Any:
    """Evaluate a polynomial whose coefficients are listed from the constant term up.

    Estrin's scheme pairs the terms, so that few operations have to wait for others.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = ir.DoubleType()
        step = builder.module.declare_intrinsic(
            "llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3)
        )
        terms = [builder.extract_value(arguments[0], i) for i in range(len(coefficients))]
        power = arguments[1]
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) // 2 * 2 :]
            terms = [builder.call(step, [high, power, low]) for low, high in pairs] + odd_one
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), build


@inlined
def _two_to(shifted: float) -> float:
    return _from_bits((bits_of(shifted) + _BIAS) << _FRACTION_BITS)


@inlined
def _reduced(a: float) -> tuple[float, float]:
    """exp(a) as a number near 1, and the power of 2 by which to multiply that."""
    k = (a * (1 / (_LOG2 + _LOG2_REST)) + _ROUNDER) - _ROUNDER
    rest = a - k * _LOG2 - k * _LOG2_REST
    return 1 + rest * _polynomial(_EXP_SERIES, rest), k


@inlined
def exp(a: float) -> float:
    near_one, k = _reduced(-746.0 if a < -746.0 else 710.0 if a > 710.0 else a)
    half = 0.5 * k + _ROUNDER  # in two steps, since 2**k itself may be out of range
    return near_one * _two_to(half) * _two_to(k - (half - _ROUNDER) + _ROUNDER)


@inlined
def moderate_exp(a: float) -> float:
    """A little quicker, for an argument between -700 and 700."""
    near_one, k = _reduced(a)
    return near_one * _two_to(k + _ROUNDER)


@inlined
def log(a: float) -> float:
    tiny = a < 1e-300
    bits = bits_of(a * 2.0**100 if tiny else a) + (_ONE - _ROOT_HALF)
    k = _from_bits(bits >> _FRACTION_BITS | _TWO_TO_52) - (2.0**52 + (1123.0 if tiny else 1023.0))
    f = _from_bits((bits & _FRACTION) + _ROOT_HALF) - 1
    s = f / (2 + f)  # log(1 + f) is 2 atanh(s), and 2s is f - sf
    value = k * _LOG2 + (f - (s * (f - s * s * _polynomial(_ATANH_SERIES, s * s)) - k * _LOG2_REST))
    outside = -np.inf if a == 0 else a if a > 0 else np.nan
    return value if (a > 0) & (a < np.inf) else outside


@inlined
def log1p(a: float) -> float:
    rounded = 1 + a
    lost = (a - (rounded - 1)) / rounded
    return log(rounded) + (lost if lost == lost else 0.0)
