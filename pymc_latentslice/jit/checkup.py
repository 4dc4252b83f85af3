"""Making sure that this numba can run kernels, before a step relies on it.

`binding.py` needs parts of numba that are private and have no public equivalent. If they change,
a small kernel with a known result fails here, rather than a chain in some obscure way.
"""

import functools
import warnings
from typing import NamedTuple

import numba
import numpy as np

from pymc_latentslice.jit.binding import Stored, bind, run
from pymc_latentslice.jit.compilers import NEWEST_TESTED
from pymc_latentslice.jit.compiling import is_kept_on_disk, kernel


class _Sample(NamedTuple):
    length: int
    values: np.ndarray
    rng: np.random.Generator


@kernel
def _fill_and_raise(sample: _Sample, factor: float) -> None:
    for j in range(sample.length):
        sample.values[j] = factor * sample.rng.random()
    raise ZeroDivisionError


@kernel
def _delegate(bound: int) -> None:
    run(bound)


def require_compiler(step: str) -> None:
    if numba.config.DISABLE_JIT:
        raise RuntimeError(f"{step} needs numba's compiler, which NUMBA_DISABLE_JIT turns off.")
    try:
        _check_binding()
    except Exception as error:
        tested = ".".join(map(str, NEWEST_TESTED))
        raise RuntimeError(
            f"{step} cannot run with numba {numba.__version__}, whose private parts are not as "
            f"pymc-latentslice expects. Upgrade pymc-latentslice, or install numba {tested} or an "
            "earlier version."
        ) from error


@functools.cache
def _check_binding() -> None:
    """Check that arguments reach a nested kernel, and that its exception propagates."""
    sample = Stored(_Sample(2, np.zeros(3), np.random.default_rng(0)))
    try:
        bind(_delegate, bind(_fill_and_raise, sample, 2.0))()
    except ZeroDivisionError:
        if sample.values.tolist() != [*2 * np.random.default_rng(0).random(2), 0]:
            raise RuntimeError("A kernel was given the wrong arguments.") from None
    else:
        raise RuntimeError("A kernel's exception was lost.")
    if not is_kept_on_disk(_delegate):
        warnings.warn(
            "pymc-latentslice cannot keep compiled code on disk, so each process compiles it "
            f"again. Either no cache folder can be written, or numba {numba.__version__} caches "
            "in a way that it does not know.",
            stacklevel=2,
        )
