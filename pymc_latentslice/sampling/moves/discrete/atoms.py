"""Finding the counts that have an atom at zero, and where the rest of their mass lies."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import LEAP
from pymc_latentslice.sampling.kernels.colours import INTEGER
from pymc_latentslice.sampling.moves.discrete.pool import Pool, bounds
from pymc_latentslice.sampling.moves.discrete.probes import by_colour, gauge

# How far the log density at 0 must stand above the line through those at 1 and 2.
ATOM = 3.0
NEGLIGIBLE = 20.0  # a difference in log mass
LADDER = np.unique(np.round(1.25 ** np.arange(3, 125)))

Profile = Callable[[np.ndarray | float], np.ndarray]


def leaps(chain: Conditional, atom: float = ATOM, negligible: float = NEGLIGIBLE) -> Pool:
    found = [np.zeros((3, 0))]
    sites, wanted = chain.colours.sites, np.zeros(chain.x.size, bool)
    counts = (sites.kind == INTEGER) & ~sites.enumerated & (sites.least <= 0) & (sites.most > 2)
    wanted[sites.start[counts]] = True
    with chain.exploring(), np.errstate(all="ignore"):
        found += [
            _bulks(chain, some, atom, negligible) for some in by_colour(chain.colours, wanted)
        ]
    elements, centres, scales = np.hstack(found)
    rows = sparse.eye_array(chain.x.size, format="csr")[elements.astype(int)]
    return Pool.of(LEAP, rows, scales=scales, centres=centres)


def _bulks(chain: Conditional, counts: np.ndarray, atom: float, negligible: float) -> np.ndarray:
    """The element, centre and spread of each count with an atom."""
    profile = _profile(chain, counts)
    zero, one, two = profile(0), profile(1), profile(2)
    # A black box is spared the long climb through impossible values.
    hidden = (one == -np.inf) & (not chain.density.foreign_ops)
    atoms = (zero > -np.inf) & (hidden | ((one > -np.inf) & (zero - 2 * one + two > atom)))
    if not atoms.any():
        return np.zeros((3, 0))
    counts, zero = counts[atoms], zero[atoms]
    profile = _profile(chain, counts)
    centres = _summits(profile, bounds(chain)[1][counts])
    peak, step = profile(centres), np.ceil(np.sqrt(centres))
    bend = 2 * peak - profile(centres - step) - profile(centres + step)
    spread = np.clip(np.where(bend > 0, step / np.sqrt(bend), centres), 1, centres)
    both_count = np.abs(peak + np.log(spread) - zero) < negligible
    return np.array([counts, centres, 0.7 * spread])[:, both_count]


def _summits(profile: Profile, most: np.ndarray) -> np.ndarray:
    """Where the mass per unit of log count is greatest."""
    centres, best = np.ones(len(most)), np.full(len(most), -np.inf)
    climbing = np.ones(len(most), bool)

    def attempt(values: np.ndarray) -> np.ndarray:
        heights = profile(values) + np.log(values)
        better = heights > best
        centres[better], best[better] = values[better], heights[better]
        return better

    for rung in LADDER:
        better = attempt(np.where(climbing, np.minimum(rung, most), centres))
        climbing &= (better | (best == -np.inf)) & (rung < most)
        if not climbing.any():
            break
    for halvings in range(3, int(np.log2(centres.max())) + 1):
        for sign in (1, -1):
            attempt(np.clip(np.round(centres * (1 + sign * 0.5**halvings)), 1, most))
    return centres


def _profile(chain: Conditional, counts: np.ndarray) -> Profile:
    """The conditional log density of each of some counts of one colour, at values of their own."""
    levels, most = gauge(chain, np.arange(len(counts)), counts), bounds(chain)[1][counts]

    def profile(values: np.ndarray | float) -> np.ndarray:
        x = chain.x.copy()
        x[counts] = np.clip(values, 0, most)
        return levels(x)

    return profile
