"""The values over which each site is summed.

A count may have too many, so it gets a *core* of likely ones. While it lies in its core it is
summed over that; outside, it is held where it is. This conditions on which side it is, so it is
exact whatever the core, and Walker's move carries the count across.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.factors.colouring import FEW_VALUES
from pymc_latentslice.sampling.kernels.colours import INTEGER


class Cores(NamedTuple):
    """The ends, inclusive, for each site that needs a core."""

    low: np.ndarray
    high: np.ndarray


class Options(NamedTuple):
    """Option j of a site is the value `low + j`. If it is `cored`, the last is to stay as it is."""

    low: np.ndarray
    sizes: np.ndarray
    cored: np.ndarray

    @classmethod
    def of(cls, sites: np.recarray, cored: np.ndarray, cores: Cores | None) -> Self:
        low, high = sites.least.copy(), sites.most.copy()
        low[cored], high[cored] = (0, 0) if cores is None else cores
        return cls(low, np.minimum(high - low + 1 + cored, 2**31).astype(np.int64), cored)


def needing_cores(integers: Density) -> np.ndarray:
    """Which sites are counts with more than a few possible values."""
    sites = integers.factors.sites
    labels = np.zeros(integers.size, bool)
    for variable in integers.graph.moved:
        labels[integers.layout.slots[variable].span] = integers.supports[variable.name].labels
    widths = sites.most - sites.least
    return (
        (sites.kind == INTEGER) & (widths >= FEW_VALUES) & ~(labels[sites.start] & (widths < 1024))
    )
