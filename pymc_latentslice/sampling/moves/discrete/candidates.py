"""Ties that may be worth a trial, from the graph and from a few draws."""

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.forms import Forms
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import LINE, RELOCATE, SHIFT, SWAP, TRADE
from pymc_latentslice.sampling.moves.discrete.lattice import (
    combinations,
    easy_directions,
    finest_directions,
    groups_of,
    null_directions,
)
from pymc_latentslice.sampling.moves.discrete.pool import (
    Pool,
    bounds,
    per_element,
    site_of,
    swept_elements,
    variable_of,
)

TIGHT = 0.15  # a variance below which a form counts as fixed
# The most orders of the fixed forms to try, and the most forms in all orders but the first.
MAX_ORDERS, MAX_ORDERED = 12, 400
FEW_FORMS, MAX_LEFT_OUT = 64, 4
# Change points are few, and have at least this many values each.
MAX_CHANGE_POINTS, ROOM = 32, 6


def lines(chain: Conditional, linear: Forms, draws: np.ndarray, still: np.ndarray) -> Pool:
    """Directions that keep the forms which the `draws` keep, or that spare the stiff ones."""
    (forms, equated, sources), rng = linear, chain.rng
    variances = (forms @ draws.T).var(1)
    tight = variances < TIGHT
    pool = Pool.empty()
    # Where nothing has moved yet every form looks fixed, so the equations alone are tried too.
    for kept in (tight & equated, tight) if (tight & ~equated).any() else (tight,):
        if kept.any():
            found = _beyond_sweeps(chain, null_directions(forms[np.flatnonzero(kept)], rng))
            if found.shape[0]:
                pool += _families(_beyond_sweeps(chain, found, combinations(found, rng)))
    if not tight.all():
        weights = 1 / (variances + TIGHT), 1 / (draws.var(0) + 1)
        pool += _families(_beyond_sweeps(chain, easy_directions(forms, *weights, rng)))
    if (held := np.flatnonzero(tight & (abs(forms) @ still > 0))).size:
        pool += _loosening(chain, forms[held], equated[held], sources[held])
    return pool


def _loosening(
    chain: Conditional, forms: sparse.csr_array, equated: np.ndarray, sources: np.ndarray
) -> Pool:
    """Directions that change the forms which look fixed, since some may only be waiting to move.

    A loose form needs one that keeps all the stiff ones, so those must come before it. Which they
    are is not known, but the entries of one expression are mostly alike, and equations are stiff.
    """
    rng, found = chain.rng, []
    for turn in range(min(1 + MAX_ORDERED // len(sources), MAX_ORDERS, len(sources) ** 2)):
        ranks = rng.random(sources.max() + 1)[sources] - equated * (turn % 2 == 0)
        found.append(finest_directions(forms[np.lexsort([rng.random(len(ranks)), ranks])], rng))
    pool = Pool.of(LINE, _beyond_sweeps(chain, *found)).distinct()
    # Where bounds bind, one direction is not enough. So try all that change just one expression.
    few = len(sources) <= FEW_FORMS
    for source in rng.permutation(np.unique(sources))[: MAX_LEFT_OUT * few]:
        if (others := sources != source).any():
            directions = null_directions(forms[np.flatnonzero(others)], rng)
            changes = abs(directions @ forms[np.flatnonzero(~others)].T).sum(1)
            pool += _families(_beyond_sweeps(chain, directions[np.flatnonzero(changes > 0.5)]))
    return pool


def _beyond_sweeps(chain: Conditional, *directions: sparse.csr_array) -> sparse.csr_array:
    """Those that move a swept element, and are not a trade within a row, which sweeps make."""
    rows, site = sparse.vstack(directions, "csr"), site_of(chain.density.factors.sites)
    ends = site[rows.indices[rows.indptr[:-1]]], site[rows.indices[rows.indptr[1:] - 1]]
    usual = (np.diff(rows.indptr) <= 2) & (ends[0] == ends[1])
    return rows[np.flatnonzero(~usual & (abs(rows) @ swept_elements(chain) > 0))]


def _families(directions: sparse.csr_array) -> Pool:
    families = groups_of(directions)[directions.indices[directions.indptr[:-1]]]
    return Pool.of(LINE, directions, families).distinct()


def pairs(chain: Conditional, shared: sparse.csr_array, still: np.ndarray) -> Pool:
    """Swaps, trades and shifts among elements that stand still. They need no linear form."""
    least, most = bounds(chain)
    sites = chain.density.factors.sites
    still = still & (most > least) & np.repeat(sites.length == 1, sites.length)
    entries = sparse.csr_array(shared * still)
    entries.eliminate_zeros()
    needy = (np.diff(entries.indptr) > 1) & (entries @ swept_elements(chain) > 0)
    entries = entries[np.flatnonzero(needy)]
    labels, tied = groups_of(entries), np.isin(np.arange(still.size), entries.indices)
    by_variable = labels * len(chain.spans) + variable_of(chain)
    groups = Pool.of(
        SWAP, sparse.vstack([_members(labels, tied), _members(by_variable, tied)], "csr")
    )
    # Each entry's own elements too, as for the rows of a square, unless they would swamp a sweep.
    own = Pool.of(SWAP, entries).distinct()
    groups = (groups + own if own.lengths.sum() <= 3 * tied.sum() else groups).distinct()
    rows = sparse.csr_array(
        (groups.ties.steps, groups.ties.elements, groups.ties.starts), (len(groups), still.size)
    )
    ordered = rows @ per_element(chain, "unordered") == 0
    counts = ordered & (rows @ (most - least > 1) > 0)  # between zeros and ones a trade is a swap
    return groups + Pool.of(TRADE, rows)[counts] + Pool.of(SHIFT, rows)[ordered]


def change_points(chain: Conditional, shared: sparse.csr_array) -> Pool:
    """Groups of a few places on a long scale."""
    least, most = bounds(chain)
    places = per_element(chain, "labels") & ~per_element(chain, "unordered") & (most - least > ROOM)
    if places.sum() < 2:
        return Pool.empty()
    entries = sparse.csr_array(shared * places)
    entries.eliminate_zeros()
    rows = _members(groups_of(entries), places)
    pool = Pool.of(RELOCATE, rows)
    if not len(pool):
        return pool
    # One may be bounded only by the next, so the range spans the bounds that are known.
    known = np.where(np.abs([least, most]) < 2**31 - 1, [least, most], np.nan)[
        :, pool.ties.elements
    ]
    firsts = pool.ties.starts[:-1]
    low, high = np.fmin.reduceat(known[0], firsts), np.fmax.reduceat(known[1], firsts)
    pool.ties.steps[firsts], pool.ties.steps[firsts + 1] = low, high
    return pool[(pool.lengths <= MAX_CHANGE_POINTS) & (high - low >= ROOM * pool.lengths)]


def _members(labels: np.ndarray, among: np.ndarray) -> sparse.csr_array:
    """A row for each label that several of these elements have."""
    elements = np.flatnonzero(among)
    rows = np.unique(labels[elements], return_inverse=True)[1]
    shape = rows.max(initial=0) + 1, len(labels)
    members = sparse.csr_array((np.ones(len(rows)), (rows, elements)), shape=shape)
    return members[np.flatnonzero(np.diff(members.indptr) > 1)]
