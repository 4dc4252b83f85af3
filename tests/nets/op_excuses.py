"""Where the op net lets us differ from the backend, and why.

In each of these the backend's own value is undefined or plainly wrong, or ours cannot be exact.
"""

import contextlib

import numpy as np
import pytensor.tensor as pt

from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.internals import Backend

# The backends differ among themselves in whether these give a real 0 or -0.
EITHER_ZERO = {"Maximum", "Minimum", "largest", "least", "Sign"}
EITHER_ZERO |= {"Mod", "IntDiv", "RoundHalfToEven", "GammaLn", "TabulatedGammaLn"}


def is_mistyped(case):
    """No type holds both a uint64 and a signed integer, so PyTensor calls their result a real."""
    return "uint64" in case.dtypes and any(dtype.startswith("int") for dtype in case.dtypes)


def excuses(case, backend, found, truth):
    """Pairs of a reason, and the entries of the result to which it applies."""
    values = [operand.get_value().astype(float) for operand in case.operands]
    dtype = case.build(*case.operands).dtype
    has_reals = any("float" in kind for kind in case.dtypes)
    if "int" in dtype:
        with contextlib.suppress(TypeError):  # which a bitwise op raises
            sizes = np.ravel(Facts().value(case.build(*(pt.constant(abs(v)) for v in values))))
            yield "an integer beyond 2**53", sizes >= 2**53
    if case.name == "Pow" and "int" in dtype:
        yield "a power too large for its type", abs(np.power(*values)) > np.iinfo(dtype).max
    if case.name in ("Mul", "Pow", "IntDiv", "Mod") and is_mistyped(case):
        plain = (values[0] >= 0) & (values[1] >= 0) & (abs(found) < 2**53)
        yield "a uint64 with a signed integer is typed as a real, but is not", ~plain
    if case.name.startswith("add") and is_mistyped(case):
        beyond = values[1].max() > np.iinfo(dtype).max
        yield "NumPy adds a uint64 to a signed integer as reals, which do not wrap", beyond
    if case.name == "IntDiv" and "int" in dtype:
        yield "the least integer over -1", (values[0] == np.iinfo(dtype).min) & (values[1] == -1)
    if "float32" in case.dtypes:
        too_large = np.minimum(abs(found), abs(truth)) > np.finfo("float32").max
        yield "compiled code overflows in float32", too_large & (np.isinf(found) != np.isinf(truth))
    if backend is Backend.NUMBA and case.name in ("TrueDiv", "Reciprocal") and not has_reals:
        yield "numba divides some integers in float32", np.isclose(found, truth, 2e-7, 0)
    if backend is Backend.NUMBA and case.name in ("IntDiv", "Mod") and "float32" in case.dtypes:
        yield "numba rounds a long integer to float32", (np.abs(values) > 2**24).any(0)
    if case.name == "GammaLn":
        yield "SciPy's log gamma of -inf is -inf", values[0] == -np.inf
    if case.name == "triangular solve" and not has_reals:
        yield "SciPy solves small integers in float32", np.isclose(found, truth, 1e-6, 0)
    if case.name.startswith(("set", "add")) and dtype == "bool" and "int" in case.dtypes[1]:
        yield "backends wrap an integer to a byte before making it a truth value", True
    if case.name == "log softmax":
        yield "a row with +inf is undefined", np.repeat((values[0] == np.inf).any(1), 3)
    if case.name == "Softplus" and case.dtypes == ("bool",):
        yield "NumPy computes in float16", np.isclose(found, truth, 1e-3)
    if backend is Backend.C and all(v.shape == truth.shape for v in values):
        yield from _in_c(case, np.array(values), found, truth)


def _in_c(case, values, found, truth):
    kinds = np.array([np.dtype(dtype).kind for dtype in case.dtypes])
    if {"uint32", "uint64"} & set(case.dtypes) and "i" in kinds:
        outside = (values[kinds == "i"] < 0).any(0) | (found < 0) | (found >= 2**32)
        yield "C mixes signed and unsigned integers as unsigned", outside
    if case.name in ("IntDiv", "Mod", "Trunc"):
        yield "C negates the least int32", (values == -(2**31)).any(0)
    if case.name in ("GammaInc", "GammaIncC", "BetaInc"):
        usual = ((values[:-1] > 1e-15) & (values[:-1] < 1e20)).all(0) & (values[-1] >= 0)
        yield "C fails for invalid or extreme shape parameters", ~usual
    if case.name == "Psi":
        at_pole = (values[0] <= 0) & (values[0] == np.floor(values[0]))
        yield "C's digamma has 9 digits, and +inf at poles", at_pole | (abs(found - truth) < 1e-8)
