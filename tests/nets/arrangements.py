"""The steps that the nets try."""

import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery

from pymc_latentslice import CollapsedSlice, EllipticalLatentSlice, LatentSlice, WalkerDiscrete

# All of PyMC's usual rewrites but those for speed alone, run in Python to spare the compiler.
IN_PYTHON = Mode("py", RewriteDatabaseQuery(["fast_run"], exclude=["fusion", "inplace"]))


def is_real(value):
    return value.dtype.startswith("float")


# For the density net: each kind of step, and whether it can own a value variable.
OWNERS = {
    LatentSlice: is_real,
    WalkerDiscrete: lambda value: not is_real(value),
    CollapsedSlice: lambda value: True,
}


def _walker(model, **options):
    return [WalkerDiscrete(**options)] if model.discrete_value_vars else []


def _beside(theirs):
    """One of PyMC's steps moves theta."""
    return lambda m: [
        theirs([m["theta"]], compile_kwargs={"mode": "NUMBA"}),
        LatentSlice([m["u"]]),
        *_walker(m),
    ]


# For the sampler net: the steps for a model of `exact_models`.
ARRANGEMENTS = {
    "integers first": lambda m: [*_walker(m), LatentSlice()],
    "unblocked, reals first": lambda m: [LatentSlice(blocked=False), *_walker(m)],
    "collapsed": lambda m: [CollapsedSlice()],
    "collapsed, theta apart": lambda m: [
        CollapsedSlice([m["u"], *m.discrete_value_vars]),
        LatentSlice([m["theta"]]),
    ],
    "beside Slice": _beside(pm.Slice),
    "beside NUTS": _beside(pm.NUTS),
    "elliptical": lambda m: [
        *_walker(m),
        EllipticalLatentSlice([m["u"]]),
        LatentSlice([m["theta"]]),
    ],
    "published": lambda m: [
        *_walker(m, k=4, transitions=3),
        LatentSlice(rate=0.3, transitions=20),
    ],
}


def suits(steps, switches):
    """Whether these steps can sample such a model in a few thousand draws."""
    if steps == "beside NUTS" and switches["op"] != "none":
        return False  # there is no gradient
    if steps == "published" and switches["integers"] == "switched":
        return False  # it has no move for a label together with its count
    moves_all_at_once = steps in ("elliptical", "published")
    return not (moves_all_at_once and switches["size"] > 10)
