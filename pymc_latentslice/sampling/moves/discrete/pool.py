"""A chain's ties as plain data, and their binding to its density."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.factors.colouring import colour_sites, one_at_a_time
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import (
    LEAP,
    LINE,
    PART,
    RELOCATE,
    SWITCH,
    TRADE,
    Field,
    Ties,
    tied_sweep,
)
from pymc_latentslice.sampling.kernels.colours import ONE_HOT, SITE, Bench, Colours


@dataclass(frozen=True, eq=False)
class Pool:
    """Ties of one family stand or fall together, since each alone may seldom get to move."""

    ties: Ties
    families: np.ndarray

    @classmethod
    def of(
        cls,
        kind: int,
        rows: sparse.csr_array,
        families: ArrayLike | None = None,
        scales: ArrayLike = 1.0,
        centres: ArrayLike = 0.0,
    ) -> Self:
        """A tie for each row of a (tie, element) matrix. By default each is its own family."""
        count, rows = rows.shape[0], rows.sorted_indices()
        places = rows.indptr.astype(int), rows.indices.astype(int), rows.data.astype(float)
        learned = np.full(rows.nnz, scales, float), np.full(rows.nnz, centres, float)
        families = np.arange(count) if families is None else families
        return cls(
            Ties(np.full(count, kind), *places, *learned),
            np.unique(families, return_inverse=True)[1],
        )

    @classmethod
    def empty(cls) -> Self:
        return cls.of(LINE, sparse.csr_array((0, 1)))

    def __len__(self) -> int:
        return len(self.families)

    def __add__(self, other: "Pool") -> "Pool":
        ties = Ties(*map(np.concatenate, zip(self.ties, other.ties, strict=True)))
        starts = np.r_[0, np.cumsum(np.r_[self.lengths, other.lengths])]
        families = np.r_[self.families, other.families + self.families.max(initial=-1) + 1]
        return Pool(ties._replace(starts=starts), families)

    def __getitem__(self, kept: np.ndarray) -> "Pool":
        """The ties that a mask keeps."""
        kinds, _, *by_place = self.ties
        starts, places = np.r_[0, np.cumsum(self.lengths[kept])], kept[self.owners]
        ties = Ties(kinds[kept], starts, *(array[places] for array in by_place))
        return Pool(ties, self.families[kept])

    def of_kinds(self, *kinds: int) -> "Pool":
        return self[np.isin(self.ties.kinds, kinds)]

    def without(self, *kinds: int) -> "Pool":
        return self[~np.isin(self.ties.kinds, kinds)]

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.ties.starts)

    @property
    def owners(self) -> np.ndarray:
        """The tie of each place."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def distinct(self) -> "Pool":
        """The first of each set of equal ties. A direction equals its opposite."""
        kinds, starts, elements, steps, _, _ = self.ties
        of_two = (kinds == TRADE) & (self.lengths == 2)  # such a trade is a line
        kinds, steps = np.where(of_two, LINE, kinds), steps.copy()
        steps[starts[:-1][of_two]] = -1
        marks = np.random.default_rng(0).random(elements.max(initial=0) + 1)
        prints = np.abs(np.bincount(self.owners, steps * marks[elements], len(self))).round(10)
        firsts = np.unique(np.c_[kinds, prints], axis=0, return_index=True)[1]
        return self[np.isin(np.arange(len(self)), firsts)]

    def rates(self, rivals: np.ndarray) -> np.ndarray:
        """The transitions in a sweep that move each element about once.

        Lines with one label in `rivals` share that among them, and short ones get most.
        """
        kinds, _, elements, steps, _, _ = self.ties
        owners, lines = self.owners, kinds == LINE
        weights = 1 / np.bincount(owners, np.abs(steps)) ** 2
        shared = np.unique(np.c_[rivals[owners], elements], axis=0, return_inverse=True)[1].ravel()
        crowds = np.bincount(shared, (weights * lines)[owners])[shared]
        shares = np.bincount(owners, weights[owners] / np.maximum(crowds, weights[owners]))
        singly = (kinds == LEAP) | (kinds == RELOCATE)
        rates = np.where(lines, shares / self.lengths, self.lengths / np.where(singly, 1, 2))
        return np.where(kinds == SWITCH, 1.0, rates)

    def open(self, chain: Conditional, rates: np.ndarray) -> tuple[Bench, Field]:
        colours, places = self.colours(chain), len(self.ties.elements)
        most_wanted = np.maximum.reduceat(rates[colours.sites.start], colours.starts[:-1])
        records = np.zeros(places, PART), np.zeros(places), np.full(places, np.inf)
        return Bench.of(colours, chain.x.size), Field(*bounds(chain), most_wanted, *records)

    def bind(self, chain: Any, reach: float, gain: float) -> Bound:
        bench, field = self.open(chain, 2 * self.rates(np.zeros(len(self), int)))
        bench = bench._replace(free=chain.bench.free)
        return bind(tied_sweep, chain.target, chain.state, bench, self.ties, field, reach, gain)

    def colours(self, chain: Conditional) -> Colours:
        uncoloured = chain.colour_count == len(chain.colours.sites)
        return colour_groups(
            chain.density, self.owners, self.ties.elements, self.ties.kinds, uncoloured
        )


def colour_groups(
    density: Density,
    groups: np.ndarray,
    elements: np.ndarray,
    kinds: ArrayLike = 0,
    uncoloured: bool = False,
) -> Colours:
    """Groups of elements move at once on the same proof as sites do: that no entry reads two."""
    sites = np.zeros(groups.max() + 1, SITE).view(np.recarray)
    sites.start, sites.kind = np.arange(len(sites)), kinds
    if uncoloured:
        return one_at_a_time(sites).colours
    factors, members = density.factors, membership(density, groups, elements)
    reads, checks = (
        [piece.reads @ members for piece in pieces if piece.reads is not None]
        for pieces in (factors.pieces, factors.provisos)
    )
    return colour_sites(density.graph, sites, reads, checks, factors.alone @ members).colours


def membership(density: Density, groups: np.ndarray, elements: np.ndarray) -> sparse.csr_array:
    """The (site, group) matrix, if each of `elements` is in one of the `groups`."""
    sites = density.factors.sites
    places, shape = (site_of(sites)[elements], groups), (len(sites), groups.max() + 1)
    return sparse.csr_array((np.ones(len(groups), bool), places), shape=shape)


def bounds(chain: Conditional) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the support of each element of `x`."""
    supports = [chain.density.supports[name] for name in chain.spans]
    least = np.concatenate([support.least.ravel() for support in supports])
    return least, np.concatenate([support.most.ravel() for support in supports])


def per_element(chain: Conditional, attribute: str) -> np.ndarray:
    """An attribute of the supports, for each element of `x`."""
    flags = [getattr(chain.density.supports[name], attribute) for name in chain.spans]
    return np.array(flags)[variable_of(chain)]


def variable_of(chain: Conditional) -> np.ndarray:
    """For each element, the place of its variable among the chain's."""
    lengths = [span.stop - span.start for span in chain.spans.values()]
    return np.repeat(np.arange(len(lengths)), lengths)


def site_of(sites: np.recarray) -> np.ndarray:
    """For each element, its place among all the `sites`, which are in the order of `x`."""
    return np.repeat(np.arange(len(sites)), sites.length)


def swept_elements(chain: Conditional) -> np.ndarray:
    """Whether the chain's sweeps visit each element. Others are drawn exactly, by summing."""
    sites = chain.density.factors.sites
    return np.isin(sites.start, chain.colours.sites.start)[site_of(sites)]


def pinned_elements(chain: Conditional) -> np.ndarray:
    """The swept elements for which no second value has proved possible."""
    sites, free = chain.density.factors.sites, chain.bench.free
    site = site_of(sites)
    label_moved = (sites.kind == ONE_HOT) & (np.bincount(site, free) > 0)
    return swept_elements(chain) & ~free & ~label_moved[site]
