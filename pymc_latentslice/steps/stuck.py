"""Telling a variable that hard constraints have frozen from one that is merely concentrated."""

import numpy as np

from pymc_latentslice.graph.conditional import Conditional
from pymc_latentslice.kernels.colours import COUNTS, INTEGER

PAIRS_TRIED = 200


def stuck_variables(chain: Conditional) -> list[str]:
    """The variables with elements for which no second value has had any density at all.

    Some such elements are normal, as with a site known to be occupied. They count only if they
    are the whole variable, or if two of them turn out to be able to move together.
    """
    sites, stuck = chain.colours.sites, []
    running = np.r_[0, np.cumsum(chain.x)]
    empty_row = (sites.kind == COUNTS) & (
        running[sites.start + sites.length] == running[sites.start]
    )
    has_choice = (sites.most > sites.least) & ~empty_row
    pinned = has_choice & ~sites.free
    tied = _tied_elements(chain, sites[pinned & (sites.kind == INTEGER)])
    for name, span in chain.spans().items():
        mine = has_choice & (sites.start >= span.start) & (sites.start < span.stop)
        if (mine.any() and pinned[mine].all()) or tied[span].any():
            stuck.append(name)
    return stuck


def _tied_elements(chain: Conditional, pinned: np.recarray) -> np.ndarray:
    tied = np.zeros(chain.x.size, bool)
    rng = np.random.default_rng(0)  # not the chain's: a diagnostic must not change the draws
    with chain.exploring():
        for _ in range(min(PAIRS_TRIED, 4 * len(pinned) * (len(pinned) - 1))):
            pair = pinned[rng.choice(len(pinned), 2, replace=False)]
            trial = chain.x.copy()
            trial[pair.start] += rng.choice([-1, 1], 2)
            inside = (trial[pair.start] >= pair.least) & (trial[pair.start] <= pair.most)
            if inside.all() and chain.log_densities(trial[None])[0] > -np.inf:
                tied[pair.start] = True
    return tied
