"""Looking at the density away from a chain's state, without moving the chain."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.colours import Colours
from pymc_latentslice.sampling.moves.discrete.pool import bounds, membership, site_of

Gauge = Callable[[np.ndarray], np.ndarray]


def levels_within_bounds(chain: Conditional, points: np.ndarray) -> np.ndarray:
    """The log density at each row, without evaluating any that is out of bounds."""
    (least, most), levels = bounds(chain), np.full(len(points), -np.inf)
    inside = ((least <= points) & (points <= most)).all(1)
    with chain.exploring():
        levels[inside] = chain.log_densities(points[inside])
    return levels


def readers_of(density: Density, groups: np.ndarray, elements: np.ndarray) -> sparse.csr_array:
    """The (group, entry) matrix."""
    return membership(density, groups, elements).T.tocsr() @ density.factors.readers


def gauge(chain: Conditional, groups: np.ndarray, elements: np.ndarray) -> Gauge:
    """For a point within bounds, each group's conditional log density, up to a constant.

    Each of `elements` is in one of the `groups`, numbered from 0, which must be of one colour.
    """
    density, factors = chain.density, chain.density.factors
    if not density.structure.is_coloured or factors.alone[site_of(factors.sites)[elements]].any():
        return lambda x: chain.log_densities(x[None])
    readers = readers_of(density, groups, elements)

    def levels(x: np.ndarray) -> np.ndarray:
        sums = readers @ density.entries(x, chain.given)[:-1]
        return np.where(sums < np.inf, sums, -np.inf)

    return levels


def by_colour(colours: Colours, wanted: np.ndarray) -> Iterator[np.ndarray]:
    """The `start` of each site of each colour in turn, if it is among those that a mask wants."""
    starts = colours.sites["start"]
    for first, last in itertools.pairwise(colours.starts):
        if (some := starts[first:last][wanted[starts[first:last]]]).size:
            yield some


def lone_falls(chain: Conditional, values: np.ndarray) -> np.ndarray:
    """For each element, the fall in the log density if it alone took its place in `values`."""
    (least, most), falls = bounds(chain), np.where(values == chain.x, 0, np.inf)
    sites = chain.density.factors.sites
    free_of_totals = np.repeat(sites.length == 1, sites.length)
    wanted = (values != chain.x) & (least <= values) & (values <= most) & free_of_totals
    with chain.exploring():
        for elements in by_colour(chain.density.structure.colours, wanted):
            levels, x = gauge(chain, np.arange(len(elements)), elements), chain.x.copy()
            x[elements] = values[elements]
            falls[elements] = levels(chain.x) - levels(x)
    return falls
