"""Short integer directions that leave linear forms unchanged, or nearly so.

A *form* is a linear combination of integers that the density uses, such as a table's margin. The
directions play the part of a Markov basis (Diaconis and Sturmfels 1998), but are found
heuristically and need not connect all states.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.groups import connected_columns

# Elements are searched in dense blocks: small groups share one, and a huge group is split.
SMALL_BLOCK, LARGE_BLOCK = 64, 512
WALKS_PER_ELEMENT, MAX_WALK = 6, 12
MOST_SOFT_WALKS, MAX_SOFT_WALK = LARGE_BLOCK, 4
MAX_STEP, MAX_ROUNDS, ROUNDING = 1e4, 64, 1e-7


def null_directions(forms: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """A basis of the integer directions that keep every form, and many more short ones.

    A lattice basis alone may not connect the states near bounds, as in a table of small counts.
    """
    found = [forms[:0]]
    for columns, block in _blocks(forms, rng):
        if len(basis := _shortened(_eliminated(block)[0])):
            count = WALKS_PER_ELEMENT * len(columns)
            ends, costs = _walks((block.T @ block).toarray(), count, MAX_WALK, rng)
            found.append(
                _in_all_columns(np.vstack([basis, ends[costs < ROUNDING]]), columns, forms)
            )
    return sparse.vstack(found, "csr")


def finest_directions(forms: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """For each form, a direction that changes it by the least amount and changes no earlier form.

    With those that keep every form, they span all integer directions.
    """
    found = [forms[:0]]
    for columns, block in _blocks(forms, rng):
        basis, finest = _eliminated(block)
        both = _shortened(np.vstack([basis, finest]), len(basis))
        found.append(_in_all_columns(both[len(basis) :], columns, forms))
    return sparse.vstack(found, "csr")


def easy_directions(
    forms: sparse.csr_array, form_weights: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> sparse.csr_array:
    """Directions that change the weighted forms and elements far less than a unit step does."""
    found = [forms[:0]]
    for columns, block in _blocks(sparse.diags_array(np.sqrt(form_weights)) @ forms, rng):
        metric = (block.T @ block).toarray() + np.diag(weights[columns])
        count = min(WALKS_PER_ELEMENT * len(columns), MOST_SOFT_WALKS)
        ends, costs = _walks(metric, count, MAX_SOFT_WALK, rng)
        found.append(_in_all_columns(ends[costs < 0.5], columns, forms))
    return sparse.vstack(found, "csr")


def combinations(directions: sparse.csr_array, rng: np.random.Generator) -> sparse.csr_array:
    """Sums and differences of directions that share an element, to skip impossible states."""
    columns, rows = directions.tocsc(), np.repeat(np.arange(directions.shape[0]), 2)
    places = directions.indptr[rows] + rng.integers(np.diff(directions.indptr)[rows])
    elements = directions.indices[places]
    others = columns.indptr[elements] + rng.integers(np.diff(columns.indptr)[elements])
    signs = sparse.diags_array(-np.sign(directions.data[places] * columns.data[others]))
    sums = sparse.csr_array(directions[rows] + signs @ directions[columns.indices[others]])
    sums.eliminate_zeros()
    return sums[np.flatnonzero(np.diff(sums.indptr))]


def _blocks(
    forms: sparse.csr_array, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
    used, labels, by_column = np.unique(forms.indices), connected_columns(forms), forms.tocsc()
    used = used[np.argsort(labels[used], kind="stable")]
    blocks: list[np.ndarray] = []
    for group in np.split(used, np.flatnonzero(np.diff(labels[used])) + 1) if used.size else []:
        if group.size > LARGE_BLOCK:  # twice, so that the parts overlap
            for _ in range(2):
                blocks += np.array_split(rng.permutation(group), -(-group.size // LARGE_BLOCK))
        elif blocks and blocks[-1].size + group.size <= SMALL_BLOCK:
            blocks[-1] = np.r_[blocks[-1], group]
        else:
            blocks.append(group)
    for columns in blocks:
        block = by_column[:, columns].tocsr()
        yield columns, block[np.flatnonzero(np.diff(block.indptr))]


def _in_all_columns(
    found: np.ndarray, columns: np.ndarray, forms: sparse.csr_array
) -> sparse.csr_array:
    short = sparse.csr_array(found[np.abs(found).max(1) <= MAX_STEP])
    shape = short.shape[0], forms.shape[1]
    return sparse.csr_array((short.data, columns[short.indices], short.indptr), shape=shape)


def _eliminated(forms: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Apply Euclid's algorithm to each form in turn, until only one direction changes that form.

    Returns a basis of the directions that keep every form, and the ones that were set aside.
    """
    basis = np.eye(forms.shape[1])
    dropped = [basis[:0]]
    for first, last in itertools.pairwise(forms.indptr):
        changes = basis[:, forms.indices[first:last]] @ forms.data[first:last]
        for _ in range(MAX_ROUNDS):
            changing = np.flatnonzero(np.abs(changes) > ROUNDING)
            if changing.size < 2:
                break
            pivot, *others = changing[np.argsort(np.abs(changes[changing]), kind="stable")]
            multiples = np.round(changes[others] / changes[pivot])
            basis[others] -= np.outer(multiples, basis[pivot])
            changes[others] -= multiples * changes[pivot]
        if changing.size:
            dropped.append(basis[np.abs(changes) > ROUNDING])
            basis = basis[np.abs(changes) <= ROUNDING]
        if np.abs(basis).max(initial=0) > MAX_STEP:
            basis = basis[np.abs(basis).max(1) <= MAX_STEP**2]
            basis = _shortened(basis)
            basis = basis[np.abs(basis).max(1) <= MAX_STEP]
        if not len(basis):
            break
    return basis, np.vstack(dropped)


def _shortened(basis: np.ndarray, count: int | None = None) -> np.ndarray:
    """Subtract multiples of the first `count` directions from others while that shortens them."""
    for _ in range(MAX_ROUNDS):
        before = np.square(basis).sum()
        for i, direction in enumerate(basis[:count]):
            used = np.flatnonzero(direction)
            products = basis[:, used] @ direction[used]
            multiples = np.round(products / products[i])
            multiples[i] = 0
            others = np.flatnonzero(multiples)
            basis[others] -= np.outer(multiples[others], direction)
        if np.square(basis).sum() == before:
            break
    return basis


def _walks(
    metric: np.ndarray, count: int, length: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """From a unit step in one element, add unit steps that cancel its effect, greedily with noise.

    Returns the cheapest point of each walk, and its cost as a share of that of its first step.
    """
    starts = np.arange(count) % len(metric)
    walks, slopes, diagonal = np.eye(len(metric))[starts], metric[starts], np.diag(metric)
    costs, best, going = diagonal[starts], walks.copy(), np.arange(len(starts))
    lowest = costs.copy()
    for _ in range(length - 1):
        slope = slopes[going]
        changes = diagonal - 2 * np.abs(slope)
        changes[(slope == 0) | (walks[going] * slope > 0)] = np.inf  # unrelated, or a step back
        picks = (changes + 0.4 * costs[going, None] * rng.random(slope.shape)).argmin(1)
        change, signs = changes[np.arange(len(going)), picks], -np.sign(slopes[going, picks])
        going, picks, change, signs = (a[change < np.inf] for a in (going, picks, change, signs))
        walks[going, picks] += signs
        slopes[going] += signs[:, None] * metric[picks]
        costs[going] += change
        better = going[costs[going] < lowest[going]]
        best[better], lowest[better] = walks[better], costs[better]
        going = going[costs[going] > ROUNDING * diagonal[starts[going]]]
    return best, lowest / diagonal[starts]
