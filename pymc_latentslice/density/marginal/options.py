"""The values (*options*) over which each site is marginalised.

A count may have too many values to enumerate, so it gets an *enumeration window* of likely ones.
While the count is inside its window, it is marginalised over the window. While it is outside, it is
held at its current value. This conditions on whether the count is inside, so it is exact for any
window and is not a truncation. Walker's move takes the count in and out of the window.
"""

from typing import NamedTuple, Self

import numpy as np

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.factors.colouring import FEW_CATEGORIES, FEW_VALUES
from pymc_latentslice.density.factors.sites import INTEGER

# The share of a window's width, at each end, within which a count is near the edge.
RIM = 0.1


class Windows(NamedTuple):
    """The ends, inclusive, for each site that needs a window."""

    low: np.ndarray
    high: np.ndarray


class Options(NamedTuple):
    """Option j of a site is the value `low + j`.

    The last option of a `windowed` site instead means keeping its current value.
    """

    low: np.ndarray
    sizes: np.ndarray
    windowed: np.ndarray

    @classmethod
    def of(cls, sites: np.recarray, windowed: np.ndarray, windows: Windows | None) -> Self:
        low, high = sites.least.copy(), sites.most.copy()
        low[windowed], high[windowed] = (0, 0) if windows is None else windows
        return cls(low, np.minimum(high - low + 1 + windowed, 2**31).astype(np.int64), windowed)


def needing_windows(integers: Density) -> np.ndarray:
    """Which sites are counts with more than a few possible values."""
    sites = integers.factors.sites
    labels = np.zeros(integers.size, bool)
    for variable in integers.graph.moved:
        labels[integers.layout.slots[variable].span] = integers.supports[variable.name].labels
    widths = sites.most - sites.least
    return (
        (sites.kind == INTEGER)
        & (widths >= FEW_VALUES)
        & ~(labels[sites.start] & (widths < FEW_CATEGORIES))
    )


def inner_ranges(windows: Windows, support: Windows) -> np.ndarray:
    """The part of each window that is not near an edge. An end of the support is not an edge."""
    inward = RIM * (windows.high - windows.low) * np.array([[1], [-1]])
    return np.array(windows) + inward * np.not_equal(windows, support)
