"""*Sites*, the variable nodes of the factor graph, and their partition into *colours*.

A site is one element of x, or a row of counts with a fixed total. A colour is a set of sites of
which no two share a factor. They are conditionally independent given the rest, and so can be
updated simultaneously, as in the chromatic Gibbs sampler (Gonzalez and others 2011).
"""

from typing import NamedTuple

import numpy as np

# A site's kind says what its value means. For REAL and INTEGER it is the element itself, and for
# ONE_HOT the position of the 1 in the row. For COUNTS it is one count of the row, and another count
# compensates to keep the total.
REAL, INTEGER, ONE_HOT, COUNTS = range(4)

# The record is small, since a sweep over a large colour streams these from memory.
SITE = np.dtype(
    [
        ("least", "f8"),  # the ends of its support
        ("most", "f8"),
        ("start", "i4"),  # the site is x[start:start + length]
        ("length", "i4"),
        ("first_term", "i4"),  # it is read by Colours.terms[first_term:last_term]
        ("last_term", "i4"),
        ("kind", "i1"),
        ("enumerated", "?"),  # whether a tuned sweep visits its whole support
    ],
    align=True,
)


class Colours(NamedTuple):
    """The sites of a density. Chains share them, and never change them."""

    sites: np.recarray
    starts: np.ndarray  # colour c is sites[starts[c]:starts[c + 1]], all of one kind
    terms: np.ndarray


def site_of(sites: np.recarray) -> np.ndarray:
    """For each element, its place among all the `sites`, which are in the order of `x`."""
    return np.repeat(np.arange(len(sites)), sites.length)


def as_sites(count: int) -> np.recarray:
    """`count` sites of one element each, numbered from 0."""
    sites = np.zeros(count, SITE).view(np.recarray)
    sites.start, sites.length = np.arange(count), 1
    return sites
