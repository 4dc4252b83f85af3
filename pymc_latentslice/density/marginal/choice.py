"""Choosing which sites to marginalise, and the order of variable elimination.

Sites that share a factor are neighbours. Eliminating a site needs a table over it and its
neighbours, and makes those neighbours of each other. The tables stay small for independent labels,
chains and trees.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.groups import connected_columns

# The first limits the cells in one table, and the second the factor values in all tables together.
MAX_CELLS, MAX_WORK = 4096, 50_000_000
# One evaluation of the marginal density may cost as much as SWEEPS Gibbs sweeps over the same
# sites. A further FREE_WORK is always allowed, so that small sums are always done.
SWEEPS, FREE_WORK = 12, 2000
# A sweep tries about this many values of a site at most.
SWEPT_VALUES = 16
# A *hub* is a site that appears in this many times more factors than is typical in its connected
# component. Hubs can serve as a cutset: they are conditioned on, and the rest are marginalised.
HUB = 4
# Marginalising less than this fraction of a connected component gains too little to be worthwhile.
LEAST_SHARE = 0.3

TOO_WIDE = f"a table would have over {MAX_CELLS:,} cells"
TOO_MANY = f"the tables would hold over {MAX_WORK:,} values"
NO_GAIN = "the sum would cost more than it gains"


class Choice(NamedTuple):
    order: np.ndarray  # the sites to sum, first to last
    neighbours: list[tuple[int, ...]]  # of each of those, when its turn comes
    reasons: np.ndarray  # for each site that was a candidate and is not summed, why not


def choose(
    reads: sparse.csr_array, sizes: np.ndarray, candidates: np.ndarray, sweeps: float = SWEEPS
) -> Choice:
    """`reads` is the (entry, site) matrix, and `sizes` the number of values of each site.

    Each connected component is marginalised whole if that is worth its cost. Otherwise its hubs are
    left out as a cutset. Failing that, only an independent set of its sites is marginalised.
    """
    reasons = np.full(len(sizes), "", object)
    readers = np.bincount(reads.indices, minlength=len(sizes))
    order: list[int] = []
    neighbours: list[tuple[int, ...]] = []
    left, room = candidates.copy(), float(MAX_WORK)
    for thinning in (None, _without_hubs, _independent_set):
        if not left.any():
            break
        tried = thinning(among(reads, left), readers, left) if thinning else left
        found = _attempt(among(reads, tried), sizes, readers, tried, room, sweeps)
        summed = np.zeros(len(sizes), bool)
        summed[found.order] = True
        reasons = np.where(reasons == "", found.reasons, reasons)
        order, neighbours = order + found.order.tolist(), neighbours + found.neighbours
        room -= _entry_work(among(reads, summed), sizes).sum()
        # A site that shares a factor with an eliminated site is no longer a candidate, because that
        # factor's table is already fixed.
        touched = (reads @ summed.astype(float)) > 0
        left = left & ~summed & ~(touched.astype(float) @ reads > 0)
    reasons[order] = ""
    return Choice(np.array(order, int), neighbours, reasons)


def among(reads: sparse.csr_array, sites: np.ndarray) -> sparse.csr_array:
    kept = sparse.csr_array(reads @ sparse.diags_array(sites.astype(float)))
    kept.eliminate_zeros()
    kept.sort_indices()
    return kept


def _entry_work(reads: sparse.csr_array, sizes: np.ndarray) -> np.ndarray:
    cells = np.exp(np.minimum(reads @ np.log(sizes), 100))
    return np.where(np.diff(reads.indptr) > 0, cells.round(), 0)


def _attempt(
    reads: sparse.csr_array,
    sizes: np.ndarray,
    readers: np.ndarray,
    sites: np.ndarray,
    room: float,
    sweeps: float,
) -> Choice:
    """Marginalise each connected component of `sites` either whole or not at all."""
    group = connected_columns(reads)
    count, rows = group.max() + 1, np.flatnonzero(np.diff(reads.indptr))
    cells, owner = _entry_work(reads, sizes)[rows], group[reads.indices[reads.indptr[rows]]]
    too_wide = np.bincount(owner, cells > MAX_CELLS, count) > 0
    too_wide[group[sites & (sizes > MAX_CELLS)]] = True
    narrow = sites & ~too_wide[group]
    order, neighbours, failed = _eliminate(among(reads, narrow), sizes, narrow)
    too_wide[group[failed]] = True

    tables = [math.prod(sizes[[*near]]) if near else 1 for near in neighbours] * sizes[order]
    work = np.bincount(owner, cells, count) + np.bincount(group[order], tables, count)
    sweep = np.bincount(
        group[sites], ((readers + 1) * np.minimum(sizes, SWEPT_VALUES))[sites], count
    )
    ranked = np.flatnonzero((sweep > 0) & ~too_wide)
    ranked = ranked[np.argsort(work[ranked] / sweep[ranked], kind="stable")]
    # The cheapest components go first, and their unused budget passes to the costlier ones.
    spent, earned = np.cumsum(work[ranked]), FREE_WORK + sweeps * np.cumsum(sweep[ranked])
    reasons = np.full(count, TOO_WIDE, object)
    reasons[ranked] = np.where(spent > earned, NO_GAIN, np.where(spent > room, TOO_MANY, ""))
    kept = np.flatnonzero(reasons[group[order]] == "")
    return Choice(order[kept], [neighbours[k] for k in kept], np.where(sites, reasons[group], ""))


def _eliminate(
    reads: sparse.csr_array, sizes: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, ...]], list[int]]:
    """Find an elimination order greedily, taking the site with the smallest table first.

    Returns the order, each site's neighbours when it is eliminated, and the sites whose tables
    would be too large.
    """
    adjacency = sparse.csr_array(reads.T @ reads)
    has_neighbours = np.diff(adjacency.indptr) > 1
    order = np.flatnonzero(sites & ~has_neighbours).tolist()
    neighbours: list[tuple[int, ...]] = [()] * len(order)
    near = {
        site: set(adjacency.indices[adjacency.indptr[site] : adjacency.indptr[site + 1]].tolist())
        - {site}
        for site in np.flatnonzero(has_neighbours).tolist()
    }
    size = sizes.tolist()

    def cells(site: int) -> float:
        many = len(near[site]) > math.log2(MAX_CELLS)
        return math.inf if many else size[site] * math.prod(size[other] for other in near[site])

    # Of equally small tables, the one queued earliest goes first, so that a chain is eliminated
    # from both ends.
    queue = [(cells(site), 0, site) for site in near]
    heapq.heapify(queue)
    while queue and queue[0][0] <= MAX_CELLS:
        promised, _, site = heapq.heappop(queue)
        if site in near and promised == cells(site):
            others = near.pop(site)
            order.append(site)
            neighbours.append(tuple(sorted(others)))
            for other in neighbours[-1]:
                near[other] |= others
                near[other] -= {site, other}
                heapq.heappush(queue, (cells(other), len(order), other))
    return np.array(order, int), neighbours, list(near)


def _without_hubs(reads: sparse.csr_array, readers: np.ndarray, sites: np.ndarray) -> np.ndarray:
    group = connected_columns(reads)
    typical = np.exp(np.bincount(group, np.log1p(readers)) / np.bincount(group))
    return sites & (readers <= HUB * typical[group])


def _independent_set(reads: sparse.csr_array, readers: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """An independent set of sites, in those components where it is a large enough fraction."""
    columns, claimed = reads.tocsc(), np.zeros(reads.shape[0], bool)
    chosen = np.zeros(len(sites), bool)
    for site in np.flatnonzero(sites)[np.argsort(readers[sites], kind="stable")]:
        entries = columns.indices[columns.indptr[site] : columns.indptr[site + 1]]
        if not claimed[entries].any():
            chosen[site] = claimed[entries] = True
    group = connected_columns(reads)
    return chosen & (np.bincount(group, chosen) >= LEAST_SHARE * np.bincount(group))[group]
