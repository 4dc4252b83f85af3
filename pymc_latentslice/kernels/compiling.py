"""How kernels are compiled and called."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# These leave a function plain Python, which compiled code can call too. Counting references to
# arrays would treble the cost of a loop over sites, so `lean` functions do not: they may
# neither create an array nor look inside a `Target`.
jitable = register_jitable(_nrt=True)
lean = register_jitable(_nrt=False)
vectorised = register_jitable(_nrt=False, fastmath={"reassoc", "contract"})

_entries: dict[Hashable, Callable[..., Any]] = {}


def bind(kernel: Any, *arguments: Any) -> Callable[[], Any]:
    """A function that runs `kernel(*arguments)`, with the types worked out only once."""
    key: Hashable = kernel, _kind(arguments)
    if key not in _entries:
        _entries[key] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return functools.partial(_entries[key], *arguments)


def _kind(value: Any) -> Any:
    """All that `numba.typeof` depends on, a hundred times sooner."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous
    return type(value)
