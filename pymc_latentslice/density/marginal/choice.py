"""Choosing which sites to sum out, and in what order.

Sites that share an entry are neighbours. Summing one out needs a table over it and its neighbours,
and makes those neighbours of each other. Labels, chains and trees keep all their tables small.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# The most cells in one table, and the most values of entries in all tables.
MAX_CELLS, MAX_WORK = 4096, 4_000_000
# An evaluation of the sum may cost as much as this many sweeps, and a small one is always allowed.
SWEEPS, FREE_WORK = 12, 2000
# A sweep tries about this many values of a site at most.
SWEPT_VALUES = 16
# A hub is read by this many times more entries than the typical site beside it.
HUB = 4
# Summing fewer of a group of tied sites than this share gains too little.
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

    Each group of tied sites is summed whole if that pays. Otherwise its hubs are left out, and
    failing that, all but some sites that are not neighbours.
    """
    reasons = np.full(len(sizes), "", object)
    readers = np.bincount(reads.indices, minlength=len(sizes))
    order: list[int] = []
    neighbours: list[tuple[int, ...]] = []
    left, room = candidates.copy(), float(MAX_WORK)
    for thinning in (None, _without_hubs, _apart):
        if not left.any():
            break
        tried = thinning(among(reads, left), readers, left) if thinning else left
        found = _attempt(among(reads, tried), sizes, readers, tried, room, sweeps)
        summed = np.zeros(len(sizes), bool)
        summed[found.order] = True
        reasons = np.where(reasons == "", found.reasons, reasons)
        order, neighbours = order + found.order.tolist(), neighbours + found.neighbours
        room -= _entry_work(among(reads, summed), sizes).sum()
        # What shares an entry with a summed site stays out: that entry's table is settled.
        touched = (reads @ summed.astype(float)) > 0
        left = left & ~summed & ~(touched.astype(float) @ reads > 0)
    reasons[order] = ""
    return Choice(np.array(order, int), neighbours, reasons)


def among(reads: sparse.csr_array, sites: np.ndarray) -> sparse.csr_array:
    kept = sparse.csr_array(reads @ sparse.diags_array(sites.astype(float)))
    kept.eliminate_zeros()
    kept.sort_indices()
    return kept


def _groups(reads: sparse.csr_array) -> np.ndarray:
    """A label for each site, shared by those that entries tie together."""
    firsts = np.repeat(reads.indptr[:-1], np.diff(reads.indptr))
    ties = np.ones(reads.nnz, bool), (reads.indices[firsts], reads.indices)
    return connected_components(sparse.csr_array(ties, (reads.shape[1],) * 2), directed=False)[1]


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
    """Sum each group of `sites` whole, or not at all."""
    group = _groups(reads)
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
    # Cheap groups leave room for dearer ones.
    spent, earned = np.cumsum(work[ranked]), FREE_WORK + sweeps * np.cumsum(sweep[ranked])
    reasons = np.full(count, TOO_WIDE, object)
    reasons[ranked] = np.where(spent > earned, NO_GAIN, np.where(spent > room, TOO_MANY, ""))
    kept = np.flatnonzero(reasons[group[order]] == "")
    return Choice(order[kept], [neighbours[k] for k in kept], np.where(sites, reasons[group], ""))


def _eliminate(
    reads: sparse.csr_array, sizes: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, list[tuple[int, ...]], list[int]]:
    """Smallest table first. Returns the order, the neighbours, and the sites that do not fit."""
    ties = sparse.csr_array(reads.T @ reads)
    tied = np.diff(ties.indptr) > 1
    order = np.flatnonzero(sites & ~tied).tolist()
    neighbours: list[tuple[int, ...]] = [()] * len(order)
    near = {
        site: set(ties.indices[ties.indptr[site] : ties.indptr[site + 1]].tolist()) - {site}
        for site in np.flatnonzero(tied).tolist()
    }
    size = sizes.tolist()

    def cells(site: int) -> float:
        many = len(near[site]) > math.log2(MAX_CELLS)
        return math.inf if many else size[site] * math.prod(size[other] for other in near[site])

    # Among equals the longest waiting goes first, so that a chain is summed from both ends.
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
    group = _groups(reads)
    typical = np.exp(np.bincount(group, np.log1p(readers)) / np.bincount(group))
    return sites & (readers <= HUB * typical[group])


def _apart(reads: sparse.csr_array, readers: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Sites of which no two share an entry, in the groups where there are enough such."""
    columns, claimed = reads.tocsc(), np.zeros(reads.shape[0], bool)
    chosen = np.zeros(len(sites), bool)
    for site in np.flatnonzero(sites)[np.argsort(readers[sites], kind="stable")]:
        entries = columns.indices[columns.indptr[site] : columns.indptr[site + 1]]
        if not claimed[entries].any():
            chosen[site] = claimed[entries] = True
    group = _groups(reads)
    return chosen & (np.bincount(group, chosen) >= LEAST_SHARE * np.bincount(group))[group]
