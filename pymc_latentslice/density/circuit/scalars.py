"""PyTensor's scalar ops, expressed in the operations of a circuit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes, Unsupported

# By name, since some are missing from some versions of PyTensor.
_DIRECT = {
    "TrueDiv": ops.DIV,
    "IntDiv": ops.FLOOR_DIV,
    "RoundHalfToEven": ops.RINT,
    "TabulatedGammaLn": ops.GAMMALN,
    **{
        name: getattr(ops, name.upper())
        for name in """Sub Switch GT GE EQ Abs Exp Log Log1p Expm1 Sigmoid Softplus Log1mexp Sqrt
        Pow GammaLn Floor Mod Sin Cos Tan ArcSin ArcCos ArcTan2 Tanh Sinh Cosh ArcSinh Erf Erfc
        Erfcx Psi I0 GammaInc GammaIncC BetaInc""".split()  # noqa: SIM905
    },
}


def negated(f: Any, a: Nodes) -> Nodes:
    return f(ops.MUL, a, -1.0)  # 0 - a would not give -0


def _rounded_up(f: Any, a: Nodes) -> Nodes:
    return negated(f, f(ops.FLOOR, negated(f, a)))


def _differ(f: Any, a: Any, b: Any) -> Nodes:
    return f(ops.SUB, 1.0, f(ops.EQ, a, b))


def _sign(f: Any, a: Nodes) -> Nodes:
    return f(ops.SWITCH, f(ops.EQ, a, a), f(ops.SUB, f(ops.GT, a, 0.0), f(ops.GT, 0.0, a)), a)


def _truncated(f: Any, a: Nodes) -> Nodes:
    return f(ops.SWITCH, f(ops.GT, 0.0, a), _rounded_up(f, a), f(ops.FLOOR, a))


def _plain_zero(f: Any, a: Nodes) -> Nodes:
    """The same value, with -0 replaced by 0."""
    return f(ops.SUB, 0.0, f(ops.SUB, 0.0, a))


def _minimum(f: Any, *parts: Nodes) -> Nodes:
    return negated(f, _chained(ops.MAXIMUM)(f, *(negated(f, part) for part in parts)))


def _chained(op: int) -> Callable[..., Nodes]:
    return lambda f, *parts: functools.reduce(functools.partial(f, op), parts)


# Each takes `Circuit.apply`, then the operands.
_SPELLED: dict[str, Callable[..., Nodes]] = {
    "Add": _chained(ops.ADD),
    "Mul": _chained(ops.MUL),
    **dict.fromkeys(["Maximum", "ScalarMaximum"], _chained(ops.MAXIMUM)),
    **dict.fromkeys(["Minimum", "ScalarMinimum"], _minimum),
    **dict.fromkeys(["Identity", "Cast"], lambda f, a: a),
    "Second": lambda f, a, b: np.broadcast_arrays(a, b)[1],
    "Neg": negated,
    "Sqr": lambda f, a: f(ops.MUL, a, a),
    "Reciprocal": lambda f, a: f(ops.DIV, 1.0, a),
    "LT": lambda f, a, b: f(ops.GT, b, a),
    "LE": lambda f, a, b: f(ops.GE, b, a),
    "NEQ": _differ,
    "IsNan": lambda f, a: _differ(f, a, a),
    "IsInf": lambda f, a: f(ops.EQ, f(ops.ABS, a), np.inf),
    "Sign": _sign,
    "Trunc": _truncated,
    "Ceil": _rounded_up,
    "Clip": lambda f, a, low, high: f(
        ops.SWITCH, f(ops.GT, low, a), low, f(ops.SWITCH, f(ops.GT, a, high), high, a)
    ),
    "Log2": lambda f, a: f(ops.DIV, f(ops.LOG, a), float(np.log(2))),
    "Log10": lambda f, a: f(ops.DIV, f(ops.LOG, a), float(np.log(10))),
    "Exp2": lambda f, a: f(ops.POW, 2.0, a),
    "ArcTan": lambda f, a: f(ops.ARCTAN2, a, 1.0),
}
# Where the result is an integer. Integers have no -0, and dividing them by 0 gives 0.
_INTEGER: dict[str, Callable[..., Nodes]] = {
    "Neg": lambda f, a: f(ops.SUB, 0.0, a),
    "IntDiv": lambda f, a, b: f(ops.SWITCH, b, _plain_zero(f, f(ops.FLOOR_DIV, a, b)), 0.0),
    "Mod": lambda f, a, b: f(ops.SWITCH, b, _plain_zero(f, f(ops.MOD, a, b)), 0.0),
}
# For operands that are 0 or 1.
_LOGICAL: dict[str, Callable[..., Nodes]] = {
    "AND": _chained(ops.MUL),
    "OR": _chained(ops.MAXIMUM),
    "XOR": _differ,
    "Invert": lambda f, a: f(ops.SUB, 1.0, a),
}


def scalar_op(circuit: Circuit, op: Any, operands: Sequence[Nodes], dtype: str) -> Nodes:
    name = type(op).__name__
    if name in _LOGICAL and (dtype == "bool" or _are_bits(circuit, operands, name)):
        return _LOGICAL[name](circuit.apply, *operands)
    if name in _INTEGER and not dtype.startswith("float"):
        return as_type(circuit, _INTEGER[name](circuit.apply, *operands), dtype)
    if name == "Mul":
        return as_product(circuit, _SPELLED[name](circuit.apply, *operands), operands, dtype)
    if name in _DIRECT:
        return as_type(circuit, circuit.apply(_DIRECT[name], *operands), dtype)
    if name in _SPELLED:
        return as_type(circuit, _SPELLED[name](circuit.apply, *operands), dtype)
    raise Unsupported(name)


def cast(circuit: Circuit, nodes: Nodes, source: str, dtype: str) -> Nodes:
    if source.startswith("float") and not dtype.startswith("float"):
        f = circuit.apply
        nodes = _differ(f, nodes, 0.0) if dtype == "bool" else _plain_zero(f, _truncated(f, nodes))
    return as_type(circuit, nodes, dtype)


def as_product(circuit: Circuit, nodes: Nodes, factors: Sequence[Nodes], dtype: str) -> Nodes:
    """`as_type` for a product. In floats 0 times a negative number is -0, but not in integers."""
    if not dtype.startswith("float") and not all(_within(circuit, v, 0, np.inf) for v in factors):
        nodes = _plain_zero(circuit.apply, nodes)
    return as_type(circuit, nodes, dtype)


def as_type(circuit: Circuit, nodes: Nodes, dtype: str) -> Nodes:
    """Round or wrap around, as arithmetic in a narrow type does."""
    f = circuit.apply
    if dtype == "uint64" and not _within(circuit, nodes, 0, np.inf):
        raise Unsupported("a uint64 that may wrap around")  # to more than a float holds exactly
    if dtype in ("float64", "int64", "uint64"):
        return nodes
    if dtype == "float32":
        return f(ops.SINGLE, nodes)
    if np.dtype(dtype).kind not in "biu":
        raise Unsupported(dtype)
    least, most = limits(dtype)
    if _within(circuit, nodes, least, most):
        return nodes
    if dtype == "bool":
        return _differ(f, nodes, 0.0)
    period = most - least + 1
    rest = _plain_zero(f, f(ops.MOD, nodes, period))
    return f(ops.SUB, rest, f(ops.MUL, f(ops.GT, rest, most), period))


def limits(dtype: str) -> tuple[float, float]:
    """The least and greatest values of an integer or boolean dtype."""
    return (
        (0.0, 1.0) if dtype == "bool" else (float(np.iinfo(dtype).min), float(np.iinfo(dtype).max))
    )


def _are_bits(circuit: Circuit, operands: Sequence[Nodes], name: str) -> bool:
    return name != "Invert" and all(_within(circuit, nodes, 0, 1) for nodes in operands)


def _within(circuit: Circuit, nodes: Nodes, least: float, most: float) -> bool:
    return bool(((circuit.low[nodes] >= least) & (circuit.high[nodes] <= most)).all())
