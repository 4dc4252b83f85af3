"""How kernels are compiled and called."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from pymc_latentslice.kernels.caching import keep_on_disk

PATIENCE = 2.0  # seconds

# These leave a function plain Python, which compiled code can call too. Counting references to
# arrays would treble the cost of a loop over sites, so `lean` functions do not: they may
# neither create an array nor look inside a `Target`.
jitable = register_jitable(_nrt=True)
lean = register_jitable(_nrt=False)
vectorised = register_jitable(_nrt=False, fastmath={"reassoc", "contract"})

_entries: dict[Hashable, Callable[..., Any]] = {}


def cached(function: Any = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk until the function's module, or one that it imports, changes."""
    if function is None:
        return functools.partial(cached, **options)
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher)
    return dispatcher


def require_compiler(step: str) -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(f"{step} needs numba's compiler, which NUMBA_DISABLE_JIT turns off.")


@contextlib.contextmanager
def announcing(what: str) -> Iterator[None]:
    """If the block takes more than a moment, have PyMC's logger say that it compiles `what`."""
    timer = threading.Timer(PATIENCE, logging.getLogger("pymc").info, ["Compiling %s...", what])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # no thread may be alive when PyMC forks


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
