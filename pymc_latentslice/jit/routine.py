"""The common interface through which compiled code calls any function of `x`."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import typeof_impl

from pymc_latentslice.jit.compiling import jitable

# `given[VERSION]` is incremented whenever the rest of `given` changes, so that a routine can tell
# when its cached values are stale.
VERSION = 0

_REALS, _INTEGERS = types.float64[::1], types.int64[::1]
SIGNATURE = types.UniTuple(types.float64[:], 1)(types.Tuple([_REALS, _REALS, _INTEGERS, _REALS]))


class Routine(NamedTuple):
    """A numba function of (x, given, code, memory), with all its arguments but `x`."""

    function: Any
    given: np.ndarray  # the data and the other unknowns
    code: np.ndarray = np.zeros(0, np.int64)
    memory: np.ndarray = np.zeros(0)


ROUTINE = types.NamedTuple([types.FunctionType(SIGNATURE), _REALS, _INTEGERS, _REALS], Routine)
typeof_impl.register(Routine, lambda routine, context: ROUTINE)  # whatever its function


@jitable
def evaluate(routine: Routine, x: np.ndarray) -> np.ndarray:
    """The routine's values at `x`. The next call may overwrite them."""
    return routine.function((x, routine.given, routine.code, routine.memory))[0]
