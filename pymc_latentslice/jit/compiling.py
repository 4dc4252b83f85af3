"""How kernels are compiled."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba

from pymc_latentslice.jit.compilers import HASTY, known_options, make_callable

# A compilation that takes longer than this many seconds is announced to the user.
PATIENCE = 2.0

Function = TypeVar("Function", bound=Callable[..., Any])


def cached(function: Any = None, hasty: bool = False, **options: Any) -> Any:
    """`numba.njit`, cached on disk until the function's module, or one that it imports, changes."""
    if function is None:
        return functools.partial(cached, hasty=hasty, **options)
    dispatcher = numba.njit(**known_options(options), **(HASTY if hasty else {}))(function)
    # Numba's public cache cannot be a fallback: it would run stale code after a change to a callee.
    with contextlib.suppress(Exception):  # no folder can be written, or numba's cache has changed
        from pymc_latentslice.jit.caching import keep_on_disk

        keep_on_disk(dispatcher)
        dispatcher.is_kept_on_disk = True
    return dispatcher


def is_kept_on_disk(kernel: Any) -> bool:
    return hasattr(kernel.compiled, "is_kept_on_disk")


def _compilable(bindable: bool = False, **options: Any) -> Callable[[Function], Function]:
    """A decorator that leaves a function plain Python, and lets compiled code call it too."""
    usual = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    options = known_options(usual | {"fastmath": False} | options)

    def decorate(function: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return function
        if bindable:
            function.compiled = cached(function, **options)
        make_callable(function, function.compiled if bindable else None, options)
        return function

    return decorate


# Reference counting of arrays would treble the cost of a loop over sites, so `lean` functions are
# compiled without it. They may neither create an array nor call a function that returns one.
# `jitable` functions may do both.
jitable = _compilable(_nrt=True)
lean = _compilable(_nrt=False)
inlined = _compilable(_nrt=False, forceinline=True)
vectorised = _compilable(_nrt=False, fastmath={"reassoc", "contract"})
# These are `lean` and `jitable` for a function that is passed to `bind`. Each such function is
# compiled and cached separately.
kernel = _compilable(bindable=True, _nrt=False)
allocating_kernel = _compilable(bindable=True, _nrt=True)


@contextlib.contextmanager
def announcing(what: str) -> Iterator[None]:
    """If the block takes more than a moment, log that `what` is being compiled."""
    timer = threading.Timer(PATIENCE, logging.getLogger("pymc").info, ["Compiling %s...", what])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # no thread may be alive when PyMC forks
