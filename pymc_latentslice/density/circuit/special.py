"""SciPy's special functions, for compiled code that is cached on disk."""

import contextlib
import ctypes
import importlib
import re
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy import special

_CYTHON = "scipy.special.cython_special"
_callbacks: list[Any] = []  # compiled code holds only their addresses


def _linked(name: str, arguments: int) -> Any:
    """A SciPy function that compiled code can call. Its last argument is unused.

    It is linked by name, since code that is cached on disk cannot hold an address.
    """
    symbol = f"pymc_latentslice_{name}"
    binding.add_symbol(symbol, _in_c(name, arguments) or _through_python(name, arguments))
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * arguments, types.intc))


def _in_c(name: str, arguments: int) -> int | None:
    """The address of SciPy's private C function, or None if it has moved or changed."""
    wanted = f'"double ({"double, " * arguments}int __pyx_skip_dispatch)"'
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arguments, ctypes.c_int)
    point = (0.7, 1.9, 0.4)[:arguments]
    with contextlib.suppress(ImportError, AttributeError, ValueError):
        for exported, capsule in importlib.import_module(_CYTHON).__pyx_capi__.items():
            if re.fullmatch(rf"(__pyx_fuse_\d+)?{name}", exported) and wanted in repr(capsule):
                address = get_cython_function_address(_CYTHON, exported)
                if abs(prototype(address)(*point, 0) - getattr(special, name)(*point)) < 1e-12:
                    return address
    return None


def _through_python(name: str, arguments: int) -> int | None:
    """The address of a slower fallback, which calls SciPy's public function.

    No Python wrapper comes in between, since Ctrl-C would be lost inside it. The caller passes one
    argument too many, which is harmless in C.
    """
    prototype = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arguments)
    _callbacks.append(prototype(getattr(special, name)))
    return ctypes.cast(_callbacks[-1], ctypes.c_void_p).value


erfcx, psi, i0 = _linked("erfcx", 1), _linked("psi", 1), _linked("i0", 1)
gammainc, gammaincc = _linked("gammainc", 2), _linked("gammaincc", 2)
betainc = _linked("betainc", 3)
