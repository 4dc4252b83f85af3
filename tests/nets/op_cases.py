"""What the op net tries: each op in the circuit's tables, on each type, at awkward values."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import deep_copy_op, view_op
from pytensor.raise_op import Assert
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.special import LogSoftmax, Softmax

from pymc_latentslice.density.circuit import scalars
from pymc_latentslice.density.graph import internals

FLOATS = ("float32", "float64")
INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
DTYPES = ("bool", *INTEGERS, *FLOATS)
SCALAR_NAMES = {*scalars._DIRECT, *scalars._SPELLED, *scalars._INTEGER, *scalars._LOGICAL}
# The number of awkward values of each type, and of those that go into triples.
MANY, FEW = 18, 7


def awkward(dtype):
    """The first is 0. A circuit holds integers as floats, so its widest end at 2**53."""
    if dtype in FLOATS:
        few = [0.0, -0.0, 0.5, -2.5, 3, np.inf, np.nan]
        return np.array([*few, 1, -1, 0.1, -0.5, 1.5, 2, -7, 40.5, 1e-30, 1e30, -np.inf], dtype)
    if dtype == "bool":
        return np.arange(MANY) > 0
    least, most = max(np.iinfo(dtype).min, -(2**53)), min(np.iinfo(dtype).max, 2**53)
    values = [0, 1, 2, -1, -3, most, least, 3, 5, 7, 10, 31, 100, -2, -7, -100, most - 1, least + 1]
    return np.array([v if least or v > 0 or not k else 4 - v for k, v in enumerate(values)], dtype)


@functools.cache
def column(dtype, position=0, arity=2, into=None):
    """Together, the columns list each combination of values. They fit the type `into`.

    C leaves it undefined what integer a real becomes if it is NaN or out of range.
    """
    values = awkward(dtype)[: FEW if arity > 2 else MANY]
    if dtype in FLOATS and into in INTEGERS:
        fits = (values > np.iinfo(into).min - 1) & (values < np.iinfo(into).max)
        values = np.where(fits, values, values.dtype.type(2.75))
    grid = np.meshgrid(*[values] * arity, indexing="ij")[position]
    return pytensor.shared(grid.ravel(), f"{dtype} {position}")


@functools.cache
def table(dtype, columns=3):
    """Its rows are all the pairs or triples of values."""
    values = [column(dtype, k, columns).get_value() for k in range(columns)]
    return pytensor.shared(np.column_stack(values), f"{dtype} table")


def data(values, dtype):
    return pytensor.shared(np.asarray(values).astype(dtype))


class Case(NamedTuple):
    name: str
    build: Callable
    operands: tuple

    @property
    def dtypes(self):
        return tuple(operand.dtype for operand in self.operands)

    def __str__(self):
        return f"{self.name} of {', '.join(self.dtypes)}"


def _valid(cases):
    """PyTensor refuses some types, as in the bitwise and of reals."""
    for case in cases:
        try:
            if case.build(*case.operands).dtype in DTYPES:
                yield case
        except (TypeError, NotImplementedError, ValueError, AssertionError):
            continue


def _subclasses(kind):
    return [kind, *(found for child in kind.__subclasses__() for found in _subclasses(child))]


@functools.cache
def scalar_ops():
    """By name, those in the circuit's tables that this version of PyTensor has."""
    theirs = {type(op).__name__: op for op in vars(ps).values() if isinstance(op, ps.ScalarOp)}
    kinds = {kind.__name__: kind for kind in _subclasses(ps.ScalarOp)}
    return {
        name: theirs.get(name) or internals.float_op(kinds[name])
        for name in sorted(SCALAR_NAMES & kinds.keys())
    }


def some(options, count, rng):
    return [options[k] for k in rng.permutation(len(options))[:count]]


@functools.cache
def scalar_cases(name):
    op = scalar_ops()[name]
    if name == "Cast":
        pairs = itertools.permutations(DTYPES, 2)
        return [
            Case(f"Cast to {to}", functools.partial(pt.cast, dtype=to), (column(of, 0, 1, to),))
            for of, to in pairs
        ]
    arity = op.nin if op.nin > 0 else 2
    # With three operands, all the pairs of types occur in each pair of places.
    rows = itertools.product(range(len(DTYPES)), repeat=min(arity, 2))
    types = [[DTYPES[k % len(DTYPES)] for k in (*row, sum(row))[:arity]] for row in rows]
    types += [[dtype] * arity for dtype in DTYPES if [dtype] * arity not in types]
    if name == "TabulatedGammaLn":  # which stands for log gammas of counts alone
        types = [["int64"]]
    if name == "Add":  # a sum of truth values has no meaning out of its context
        types.remove(["bool", "bool"])
    if name in scalars._LOGICAL:  # PyTensor accepts uint64 with a signed type, but cannot run it
        types = [row for row in types if np.result_type(*row).kind != "f"]
    operands = [tuple(column(dtype, k, arity) for k, dtype in enumerate(row)) for row in types]
    return list(_valid(Case(name, Elemwise(op), row) for row in operands))


class Packaged(OpFromGraph):
    """Like a library's own, it stays whole until it is lowered."""


def _packaged(rows):
    inner = rows.type()
    return Packaged([inner], [pt.maximum(inner, 2)])(rows)


def _as_scalars(rows):
    first, second = (pt.scalar_from_tensor(rows[-2, k]) for k in range(2))
    return pt.tensor_from_scalar(ps.mul(first, second))


# Of a table.
_OF_ONE_TYPE = {
    "sum": lambda rows: rows.sum(1),
    "product": lambda rows: rows.prod(1),
    "largest": lambda rows: rows.max(1),
    "least": lambda rows: rows.min(1),
    "all": lambda rows: rows.all(1),
    "any": lambda rows: rows.any(1),
    "running sum of a vector": lambda rows: rows[:FEW, 2].cumsum(),
    "running product of a vector": lambda rows: rows[1:FEW, 2].cumprod(),
    "running sums": lambda rows: rows.cumsum(1),
    "running products": lambda rows: rows.cumprod(1),
    "softmax": lambda rows: Softmax(axis=1)(rows),
    "log softmax": lambda rows: LogSoftmax(axis=1)(rows),
    "broadcast": lambda rows: pt.alloc(rows[:FEW, 2], 2, FEW),
    "diagonal": lambda rows: pt.diagonal(rows[FEW:]),
    "split": lambda rows: pt.split(rows, [1, 2], n_splits=2, axis=1)[1],
    "reshape": lambda rows: pt.specify_shape(rows.T, (3, None)).reshape((FEW, -1)),
    "joined axes": lambda rows: SplitDims(0)(JoinDims(0, 2)(rows), [FEW, 3 * FEW**2]),
    "copy": lambda rows: deep_copy_op(view_op(rows)),
    "repeat": lambda rows: Repeat(axis=1)(rows, [2, 0, 1]),
    "scalars": _as_scalars,
    "assertion": lambda rows: Assert()(rows, rows.shape[1] > 0),
    "package": _packaged,
}
_PLACES = np.arange(MANY**2)[::-1].copy()
# Of an array and what is put in it. A repeated place is set last, or added to each time.
_SCATTERS = {
    "set a slice": lambda array, update: array[1:].set(update[1:]),
    "set places": lambda array, update: array[_PLACES // 2].set(update),
    "add to a slice": lambda array, update: array[1:].inc(update[1:]),
    "add to places": lambda array, update: array[_PLACES].inc(update),
    "add to repeated places": lambda array, update: array[_PLACES // 2].inc(update),
    "add to cells": lambda array, update: array[None][0 * _PLACES, _PLACES].inc(update),
}
if hasattr(subtensor, "AdvancedSubtensor1"):  # which PyTensor 2's rewrites bring in
    _OF_ONE_TYPE["take rows"] = lambda rows: subtensor.AdvancedSubtensor1()(rows, _PLACES // 2)
    _SCATTERS["add to rows"] = lambda *both: subtensor.AdvancedIncSubtensor1()(*both, _PLACES // 2)


def _stacked(left, right):
    return pt.stack([left[2], right[3], right[1]])


def _of_two_types(first, second):
    left, right = column(first, 0), column(second, 1)
    yield Case("join", lambda a, b: pt.concatenate([a, b]), (left, right))
    yield Case("vector", _stacked, (left, right))
    weights = data([[3, 1, 0], [-1.25, 101, 0]], second)
    yield Case("matrix product", pt.dot, (table(first, 2), weights))
    for name, build in _SCATTERS.items():
        # Adding a real to an integer at its limit would leave the range of the type.
        mild = first in INTEGERS and second in FLOATS
        array = data(np.resize([50, 3, 20], MANY**2) * (1 if "u" in first else -1), first)
        update = column(second, 1, into="uint8" if mild and "u" in first else "int8")
        yield Case(name, build, (array, update) if mild else (left, right))
    if second in INTEGERS:
        index = data([0, 2, 1, 1] if "u" in second else [0, -1, -3, 2], second)
        yield Case("rows by an unknown", lambda a, i: a[i], (table(first), index))
        yield Case("columns by an unknown", lambda a, i: a[:, i], (table(first), index))
    if second in FLOATS:
        build = functools.partial(pt.sum, axis=1, dtype=first)
        rows = data([[0.75, 0.75, 0.75], [2.5, -0.25, 0.5], [-0.25, -0.25, 0]], second)
        yield Case(f"sum as {first}", build, (rows,))
    matrix, side = data([[4, 1, 0], [1, 9, 2], [0, 2, 7]], first), data([1, 0, 3], second)
    solve = functools.partial(pt.linalg.solve_triangular, lower=True)
    yield Case("triangular solve", solve, (matrix, side))
    if first == second != "bool":
        yield Case("Cholesky factor", pt.linalg.cholesky, (matrix,))


def tensor_cases():
    single = [
        Case(name, build, (table(dtype),))
        for name, build in _OF_ONE_TYPE.items()
        for dtype in DTYPES
        if "softmax" not in name or dtype in FLOATS
    ]
    pairs = itertools.starmap(_of_two_types, itertools.product(DTYPES, repeat=2))
    return list(_valid(itertools.chain(single, *pairs)))


def _stage(t):
    return (t > 1) + (t > 2)


def _looped(t, w):
    return pytensor.scan(lambda t, w: w * _stage(t), [t, w], return_updates=False)


_TIMES = np.tile([0, 1.5, 3, 2.5, -1, 0.7, 0], 4)
# What an op computes may depend on its neighbours, which PyTensor fuses with it or rewrites.
_IN_CONTEXT = {
    "scaled sum of comparisons": lambda t, w: w * _stage(t),
    "sum of comparisons as an index": lambda t, w: w[_stage(t).astype("int64")],
    "sum of comparisons compared": lambda t, w: w * pt.eq(_stage(t), 2),
    "sum of comparisons as a condition": lambda t, w: pt.switch(_stage(t), w, t),
    "sum of comparisons and a number": lambda t, w: w * (_stage(t) + 1),
    "sum of three comparisons": lambda t, w: w * (_stage(t) + (t > 2.7)),
    "masked sum of comparisons": lambda t, w: w * (_stage(t) * (t < 2.7)),
    "total of sums of comparisons": lambda t, w: w * _stage(t).sum(),
    "broadcast sum of comparisons": lambda t, w: w * _stage(t[2]),
    "sums of comparisons in a product": lambda t, w: w * pt.dot(_stage(t), w),
    "sums of comparisons in a loop": _looped,
    "sum of constant comparisons": lambda t, w: w * _stage(pt.constant(_TIMES)),
    "sum of constant comparisons and a real": lambda t, w: _stage(pt.constant(_TIMES)) + w,
    "sum of constant comparisons and 1": lambda t, w: w * (_stage(pt.constant(_TIMES)) + 1),
    "sum of comparisons and an array": lambda t, w: w * (_stage(t) + t),
    "running sum of comparisons": lambda t, w: w * pt.cumsum(t > 1),
    "running sum of comparisons as an index": lambda t, w: w[pt.cumsum(t > 1).astype("int64")],
    "running sum of comparisons reversed": lambda t, w: w * pt.cumsum(t > 1)[::-1],
    "running sum of constant comparisons": lambda t, w: w * pt.cumsum(pt.constant(_TIMES) > 1),
    "running sum of sums of comparisons": lambda t, w: w * pt.cumsum(_stage(t)),
    "comparisons added to flags": lambda t, w: w * (t > 9)[np.arange(_TIMES.size) % 3].inc(t > 1),
    "running sum of bytes": lambda t, w: w * pt.cumsum((40 * t).astype("int8")),
    "square of bytes": lambda t, w: w * pt.sqr((40 * t).astype("int8")),
    "reals set into integers": lambda t, w: w * pt.arange(_TIMES.size)[1:4].set(t[1:4]),
    "bins": lambda t, w: w * (t // 0.1),
    "bins of a scaled real": lambda t, w: w * ((t / 3) // 0.1),
    "bins of constants": lambda t, w: w * (pt.constant(_TIMES) // 0.1),
    "angle of a negation": lambda t, w: pt.arctan2(-t, w),
    "angle of a product": lambda t, w: pt.arctan2(t * w, w),
    "angle of a constant": lambda t, w: pt.arctan2(pt.constant(-_TIMES), w),
    "angle of a choice": lambda t, w: pt.arctan2(pt.switch(t < 1, t * w, t), w),
    "angle of an integer": lambda t, w: pt.arctan2((t * w).astype("int64") * -2, w),
    "quotient by a negation": lambda t, w: pt.arctan(w / pt.ceil(-t)),
}


def context_cases():
    operands = (
        data(_TIMES, "float64"),
        data(np.resize([-1.5, 2, 0.25, -3, -0.5], _TIMES.size), "float64"),
    )
    return [Case(name, build, operands) for name, build in _IN_CONTEXT.items()]


def by_name(cases):
    groups = {}
    for case in cases:
        groups.setdefault(case.name, []).append(case)
    return groups
