"""How kernels are compiled."""

import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.core.typing.templates import infer_global

from pymc_latentslice.kernels.caching import keep_on_disk
from pymc_latentslice.kernels.compilers import Callee, Linked

PATIENCE = 2.0  # seconds

Function = TypeVar("Function", bound=Callable[..., Any])


def cached(function: Any = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk until the function's module, or one that it imports, changes."""
    if function is None:
        return functools.partial(cached, **options)
    dispatcher = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(dispatcher)
    return dispatcher


def _compilable(bindable: bool = False, **options: Any) -> Callable[[Function], Function]:
    """A decorator that leaves a function plain Python, and lets compiled code call it too."""
    usual = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    options = usual | {"fastmath": False} | options

    def decorate(function: Any) -> Any:
        if numba.config.DISABLE_JIT:
            return function
        if bindable:
            function.compiled = dispatcher = cached(function, **options)
        else:
            function.linked = dispatcher = numba.njit(pipeline_class=Linked, **options)(function)
        infer_global(function, Callee(dispatcher))
        return function

    return decorate


# Counting references to arrays would treble the cost of a loop over sites, so `lean` functions do
# not. They may neither create an array nor call a function that returns one; `jitable` ones may.
jitable = _compilable(_nrt=True)
lean = _compilable(_nrt=False)
inlined = _compilable(_nrt=False, forceinline=True)
vectorised = _compilable(_nrt=False, fastmath={"reassoc", "contract"})
# The same for a function that is given to `bind`. Each is compiled and cached on its own.
kernel = _compilable(bindable=True, _nrt=False)
allocating_kernel = _compilable(bindable=True, _nrt=True)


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
