"""Calling a compiled kernel without working out its arguments' types at every draw."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np

_entries: dict[Hashable, Callable[..., Any]] = {}


def bind(kernel: Any, *arguments: Any) -> Callable[[], Any]:
    """A function that runs `kernel(*arguments)`, compiled if it has not been already."""
    key = kernel, _kind(arguments)
    if key not in _entries:
        _entries[key] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return functools.partial(_entries[key], *arguments)


def _kind(value: Any) -> Hashable:
    """All that `numba.typeof` depends on, a hundred times sooner."""
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous
    return type(value)
