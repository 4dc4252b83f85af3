"""SciPy's special functions, for compiled code that is cached on disk."""

from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _linked(name: str, arguments: int) -> Any:
    """Called by name, since cached code cannot hold an address. Its last argument is unused."""
    wanted = f'"double ({"double, " * arguments}int '
    exported = cython_special.__pyx_capi__
    variants = (name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}")
    found = next(variant for variant in variants if wanted in repr(exported.get(variant)))
    symbol = f"pymc_latentslice_{name}"
    binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, found))
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * arguments, types.intc))


erfcx, psi, i0 = _linked("erfcx", 1), _linked("psi", 1), _linked("i0", 1)
gammainc, gammaincc = _linked("gammainc", 2), _linked("gammaincc", 2)
betainc = _linked("betainc", 3)
