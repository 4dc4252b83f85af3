"""Questions about a chain of integers, and looks at its density that do not move it."""

import numpy as np

from pymc_latentslice.density.factors.sites import ONE_HOT, site_of
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.target import EVALUATIONS

# A fall in the log density that a single-site update all but never crosses.
WALL = 10.0


def per_element(chain: Conditional, attribute: str) -> np.ndarray:
    """An attribute of the supports, for each element of `x`."""
    flags = [getattr(chain.density.supports[name], attribute) for name in chain.spans]
    return np.array(flags)[variable_of(chain)]


def variable_of(chain: Conditional) -> np.ndarray:
    """For each element, the place of its variable among the chain's."""
    lengths = [span.stop - span.start for span in chain.spans.values()]
    return np.repeat(np.arange(len(lengths)), lengths)


def swept_elements(chain: Conditional) -> np.ndarray:
    """Whether the chain's sweeps visit each element. The others are summed out."""
    sites = chain.density.factors.sites
    return np.isin(sites.start, chain.colours.sites.start)[site_of(sites)]


def pinned_elements(chain: Conditional, free: np.ndarray) -> np.ndarray:
    """The swept elements that are not `free`, for which no second value has proved possible."""
    sites = chain.density.factors.sites
    site = site_of(sites)
    label_moved = (sites.kind == ONE_HOT) & (np.bincount(site, free) > 0)
    return swept_elements(chain) & ~free & ~label_moved[site]


def log_densities_within_bounds(chain: Conditional, points: np.ndarray) -> np.ndarray:
    """The log density at each row, without evaluating any that is out of bounds."""
    (least, most), levels = chain.density.bounds, np.full(len(points), -np.inf)
    inside = ((least <= points) & (points <= most)).all(1)
    with chain.exploring():
        levels[inside] = chain.log_densities(points[inside])
    return levels


def single_site_falls(chain: Conditional, values: np.ndarray) -> np.ndarray:
    """For each element, the fall in the log density if it alone took its place in `values`.

    An element of a row with a fixed total cannot change alone, so its fall is infinite.
    """
    density, (least, most) = chain.density, chain.density.bounds
    sites, starts, _ = density.structure.colours
    falls = np.where(values == chain.x, 0, np.inf)
    wanted = (values != chain.x) & (least <= values) & (values <= most)
    wanted &= (density.factors.sites.length == 1)[site_of(density.factors.sites)]
    sizes = np.diff(starts)
    alone = sites["start"][starts[:-1][sizes == 1]]
    alone = alone[wanted[alone]]
    with chain.exploring(), np.errstate(invalid="ignore"):
        for some in (
            np.array_split(alone, 1 + alone.size * chain.x.size // 2**20) if alone.size else ()
        ):
            points = np.tile(chain.x, (1 + some.size, 1))
            points[1 + np.arange(some.size), some] = values[some]
            here, *there = chain.log_densities(points)
            falls[some] = here - np.array(there)
        for first, size in zip(starts[:-1][sizes > 1], sizes[sizes > 1], strict=True):
            elements = sites["start"][first : first + size]
            if (elements := elements[wanted[elements]]).size:
                x = chain.x.copy()
                x[elements] = values[elements]
                readers = density.factors.readers[site_of(density.factors.sites)[elements]]
                falls[elements] = readers @ _entries(chain, chain.x) - readers @ _entries(chain, x)
    return np.where(falls > -np.inf, falls, np.inf)


def _entries(chain: Conditional, x: np.ndarray) -> np.ndarray:
    chain.tally[EVALUATIONS] += 1
    return chain.density.entries(x, chain.given)[:-1]


def step_falls(chain: Conditional, elements: np.ndarray) -> np.ndarray:
    """For each element of `x` among these, the lesser fall if it alone steps up or down. Else 0."""
    steps = np.isin(np.arange(chain.x.size), elements)
    return np.minimum(*(single_site_falls(chain, chain.x + sign * steps) for sign in (1, -1)))


def is_behind_a_wall(chain: Conditional, elements: np.ndarray) -> np.ndarray:
    return step_falls(chain, elements) > WALL
