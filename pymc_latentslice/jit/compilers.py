"""Choosing between numba's public ways of compiling and the quicker ones of `overrides.py`."""

import re
from typing import Any

import numba
from numba.extending import register_jitable

# A change to numba's private parts could give wrong machine code without raising an error. So later
# versions use only the public API, until the tests pass on them and this number is raised.
NEWEST_TESTED = (0, 68)
_PUBLIC_OPTIONS = ("error_model", "fastmath", "forceinline")


def _overrides() -> Any:
    major, minor, *_ = map(int, [*re.findall(r"\d+", numba.__version__), "0", "0"])
    if not (0, 0) < (major, minor) <= NEWEST_TESTED:
        return None
    try:
        from pymc_latentslice.jit import overrides
    except (ImportError, AttributeError):
        return None
    return overrides


_OVERRIDES = _overrides()
# The options for code whose speed does not matter.
HASTY = {"pipeline_class": _OVERRIDES.Hasty} if _OVERRIDES else {}


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this version of numba accepts. The private ones affect only speed."""
    try:
        known = dir(numba.njit(lambda: None).targetdescr.options)
    except AttributeError:
        known = []
    return {name: value for name, value in options.items() if name in (*_PUBLIC_OPTIONS, *known)}


def make_callable(function: Any, dispatcher: Any, options: dict[str, Any]) -> None:
    """Let compiled code call `function`, which may have been compiled as `dispatcher` already."""
    if _OVERRIDES:
        _OVERRIDES.make_callable(function, dispatcher, options)
    else:
        register_jitable(**options)(function)
