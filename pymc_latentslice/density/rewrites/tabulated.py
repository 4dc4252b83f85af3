"""A log gamma that looks up small counts, on which models of counts spend most of their time."""

import math
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor.elemwise import Elemwise
from scipy.special import gammaln

from pymc_latentslice.density.graph import internals
from pymc_latentslice.jit.sources import source_key

_SOURCE = source_key(__file__)
_TABLE = gammaln(np.arange(1024.0))


class TabulatedGammaLn(ps.GammaLn):
    pass


tabulated_gammaln = Elemwise(internals.float_op(TabulatedGammaLn))


@register_funcify_and_cache_key(TabulatedGammaLn)
def _for_numba(op: TabulatedGammaLn, **kwargs: Any) -> tuple[Any, str]:
    @numba_njit
    def look_up(n: int) -> float:
        return _TABLE[max(int(n), 0)] if n < _TABLE.size else math.lgamma(n)

    return look_up, _SOURCE
