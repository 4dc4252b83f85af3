"""Sparse (row, element) matrices, read as sets of elements."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def connected_columns(rows: sparse.csr_array) -> np.ndarray:
    """The connected component of each column, where a row connects all the columns that it has."""
    firsts = np.repeat(rows.indptr[:-1], np.diff(rows.indptr))
    links = np.ones(rows.nnz, bool), (rows.indices[firsts], rows.indices)
    return connected_components(sparse.csr_array(links, (rows.shape[1],) * 2), directed=False)[1]


def row_hashes(rows: sparse.csr_array) -> np.ndarray:
    """A hash of each row, which depends only on the positions of its stored entries."""
    return rows.astype(bool) @ np.random.default_rng(0).integers(2**62, size=rows.shape[1])


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, in ascending order of their values, and the kind of each row.

    `np.unique` does the same with `axis=0`, but is ten times slower.
    """
    order = np.lexsort(rows.T[::-1])
    is_new = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)][: len(rows)]
    kinds = np.empty(len(rows), np.int64)
    kinds[order] = np.cumsum(is_new) - 1
    return order[is_new], kinds
