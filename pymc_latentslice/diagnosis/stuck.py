"""Telling a variable that hard constraints have frozen from one that is merely concentrated."""

import itertools

import numpy as np

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.kernels.colours import COUNTS, INTEGER

PAIRS_TRIED, SHUFFLES = 100, 20


def stuck_variables(chain: Conditional) -> list[str]:
    """The variables with elements for which no second value has had any density at all.

    Some such elements are normal, as with a site known to be occupied. They count only if they
    are the whole variable, or if two of them turn out to be able to move together.
    """
    sites, stuck = chain.colours.sites, []
    empty_row = (sites.kind == COUNTS) & (_sums(chain.x, sites) == 0)
    has_choice = (sites.most > sites.least) & ~empty_row
    pinned = has_choice & (_sums(chain.bench.free, sites) == 0)
    tied = _tied_elements(chain, sites[pinned & (sites.kind == INTEGER)])
    for name, span in chain.spans.items():
        mine = has_choice & (sites.start >= span.start) & (sites.start < span.stop)
        if (mine.any() and pinned[mine].all()) or tied[span].any():
            stuck.append(name)
    return stuck


def _sums(values: np.ndarray, sites: np.recarray) -> np.ndarray:
    running = np.r_[0, np.cumsum(values)]
    return running[sites.start + sites.length] - running[sites.start]


def _tied_elements(chain: Conditional, pinned: np.recarray) -> np.ndarray:
    tied = np.zeros(chain.x.size, bool)
    with chain.exploring():
        for first, second in _neighbours(pinned, chain.colours.terms):
            pair = pinned[[first, second]].view(np.recarray)
            for change in itertools.product((-1, 1), repeat=2):
                trial = chain.x.copy()
                trial[pair.start] += change
                inside = (trial[pair.start] >= pair.least) & (trial[pair.start] <= pair.most)
                if inside.all() and chain.log_densities(trial[None])[0] > -np.inf:
                    tied[pair.start] = True
    return tied


def _neighbours(sites: np.recarray, terms: np.ndarray) -> list[tuple[int, int]]:
    """A sample of the pairs of sites that may share a term, since only those can be tied."""
    if len(sites) < 2:
        return []
    # Sites whose terms are unknown count as sharing one.
    read = [terms[a:b] for a, b in zip(sites.first_term, sites.last_term, strict=True)]
    read = [mine if mine.size else np.array([-1]) for mine in read]
    term, site = np.concatenate(read), np.repeat(np.arange(len(sites)), [*map(len, read)])
    rng = np.random.default_rng(0)  # not the chain's: a diagnostic must not change the draws
    pairs: dict[tuple[int, int], None] = {}
    for _ in range(SHUFFLES):
        order = np.lexsort((rng.random(term.size), term))
        shared = rng.permutation(np.flatnonzero(np.diff(term[order]) == 0))[:PAIRS_TRIED]
        found = np.sort(site[order][np.c_[shared, shared + 1]])
        pairs |= dict.fromkeys(map(tuple, found.tolist()))
    return list(pairs)[:PAIRS_TRIED]
