"""Many small tables, each over a few sites, stored end to end."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse


class Scopes:
    """The scopes of some factor tables: the sites over which each table is defined.

    Table `t` has a cell for each combination of the options of `sites[t]`, and the first site
    varies fastest.

    Rows of `sites` are padded with -1, which stands for a site with one option.
    """

    def __init__(self, sites: np.ndarray, sizes: np.ndarray) -> None:
        self.sites, self.sizes = sites, np.append(sizes, 1)[sites]
        running = np.cumprod(self.sizes, axis=1)
        self.strides, self.cells = running // self.sizes, running[:, -1]
        self.starts = np.cumsum(self.cells) - self.cells

    @classmethod
    def of_rows(cls, reads: sparse.csr_array, sizes: np.ndarray) -> Self:
        return cls(_padded(reads.indices, np.diff(reads.indptr)), sizes)

    @classmethod
    def of_tuples(cls, scopes: Sequence[tuple[int, ...]], sizes: np.ndarray) -> Self:
        flat = np.fromiter(itertools.chain.from_iterable(scopes), int)
        return cls(_padded(flat, np.fromiter(map(len, scopes), int)), sizes)

    @property
    def is_unary(self) -> np.ndarray:
        return (self.sites >= 0).sum(1) == 1

    def cells_of(self, tables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of `tables`, its table's position in that list, and its own index."""
        counts = self.cells[tables]
        places = np.repeat(np.arange(len(tables)), counts)
        return places, np.arange(counts.sum()) - (np.cumsum(counts) - counts)[places]

    def option(self, tables: np.ndarray, cells: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The option of each site in each cell, or -1 where the table does not have that site."""
        options = np.full(len(tables), -1)
        for k in range(self.sites.shape[1]):
            here = np.flatnonzero(self.sites[tables, k] == sites)
            options[here] = (
                cells[here] // self.strides[tables[here], k] % self.sizes[tables[here], k]
            )
        return options


def _padded(flat: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    rows = np.full((len(lengths), lengths.max(initial=1)), -1)
    rows[np.arange(rows.shape[1]) < lengths[:, None]] = flat
    return rows


class Tables(NamedTuple):
    """The layout of each marginalised site's conditional probabilities, in elimination order."""

    starts: np.ndarray
    spacings: np.ndarray  # between one option's probability and the next one's
    # These are the later sites on which each site's conditional depends, padded with -1 to one
    # length.
    parents: np.ndarray
    strides: np.ndarray
    sizes: np.ndarray  # its options
    # This many options are values, counted from `lows`. Any further option keeps the current value.
    values: np.ndarray
    lows: np.ndarray
    elements: np.ndarray  # its place in the integers' x
    one_hot: np.ndarray
