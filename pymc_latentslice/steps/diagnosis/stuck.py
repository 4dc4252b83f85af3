"""Telling a variable that constraints have frozen from one that is merely concentrated."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.forms import Forms
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import LEAP, RELOCATE, SWITCH, WIDER
from pymc_latentslice.sampling.kernels.colours import COUNTS
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.discrete.atoms import leaps
from pymc_latentslice.sampling.moves.discrete.couplings import stiff_couplings, walled_in
from pymc_latentslice.sampling.moves.discrete.lattice import null_directions
from pymc_latentslice.sampling.moves.discrete.pool import (
    Pool,
    bounds,
    pinned_elements,
    site_of,
    swept_elements,
)
from pymc_latentslice.sampling.moves.discrete.probes import levels_within_bounds
from pymc_latentslice.sampling.moves.discrete.roots import freed_labels, has_descendants_left_behind
from pymc_latentslice.sampling.moves.discrete.switches import labels_of, switches
from pymc_latentslice.sampling.warmup.sweeps import Sweeps

PAIRS_TRIED, FARTHEST = 100, 20
ATTEMPTS, LIKELY = 40, 0.25  # at drawing a lineage afresh, and the share that must free a label
FEW_PLACES = 40  # a longer switch has so many counts that it may never be accepted
PROBES, COSTLY_PROBES = 2000, 200
# Falls in the log density: one that no chain crosses, and one to a state that it should visit.
WALL, WITHIN_REACH = 12.0, 4.0

Change = tuple[np.ndarray, np.ndarray]  # elements, and what is added to each


@dataclass
class Watch:
    """Which elements have kept one value in all the draws seen, and which have met or left zero."""

    first: np.ndarray = field(default_factory=lambda: np.zeros(0))
    still: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    crossed: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))

    def see(self, x: np.ndarray) -> None:
        if self.first.size != x.size:
            self.first, self.still = x.copy(), np.ones(x.size, bool)
            self.crossed = ~self.still
        self.still &= x == self.first
        self.crossed |= (x == 0) != (self.first == 0)


def stuck_variables(chain: Conditional, watch: Watch, sweep: Sweeps) -> list[str]:
    """The variables with elements that have never had a second value worth the name.

    Some such elements are normal, as with a site known to be occupied. They count only if no other
    value was possible in the whole variable, or if several turn out to be able to move together.
    A count that stays on one side of the gap between zero and its bulk is stuck too, and so is a
    label that its counts hold in place.
    """
    (least, most), sites = bounds(chain), chain.density.factors.sites
    site = site_of(sites)
    empty_row = (sites.kind == COUNTS) & (np.bincount(site, chain.x) == 0)
    has_choice = swept_elements(chain) & (most > least) & ~empty_row[site]
    pinned, unserved = pinned_elements(chain) & watch.still, watch.still.copy()
    ties = sweep.ties or Pool.empty()
    unserved[ties.without(LEAP, RELOCATE, SWITCH).ties.elements] = False
    # One that is summed may be tied to one that is swept.
    suspects = (has_choice | ~swept_elements(chain)) & (most > least) & (pinned | unserved)
    with chain.exploring():
        tied = _Probes(chain, suspects, pinned).tied_elements()
    tied |= _without_a_leap(chain, ties) & ~watch.crossed
    tied |= _held_labels(chain, ties, sweep.roots, watch.still)
    return [
        name
        for name, span in chain.spans.items()
        if tied[span].any() or (has_choice[span].any() and pinned[span][has_choice[span]].all())
    ]


def _without_a_leap(chain: Conditional, ties: Pool) -> np.ndarray:
    """The counts with real mass on both sides of a wall, and no leap that reaches across it."""
    centres, wanted = np.full(chain.x.size, np.nan), leaps(chain, WALL, WITHIN_REACH).ties
    centres[wanted.elements] = wanted.centres
    known = ties.of_kinds(LEAP).ties
    reaches = np.abs(centres[known.elements] - known.centres) < WIDER * known.scales
    centres[known.elements[reaches]] = np.nan
    return ~np.isnan(centres)


def _held_labels(
    chain: Conditional, ties: Pool, roots: tuple[str, ...], still: np.ndarray
) -> np.ndarray:
    """Those with a likely value that they cannot take alone, and no move to be trusted with it."""
    rng, held = np.random.default_rng(0), np.zeros(chain.x.size, bool)
    if not still.any():
        return held
    held[labels_of(switches(chain, rng, WITHIN_REACH, WALL))] = True
    for root in roots:
        held[chain.spans[root]] &= ~chain.bench.free[chain.spans[root]]
    for chances in freed_labels(chain, rng, roots, ATTEMPTS).values():
        held |= chances > LIKELY
    for name, span in chain.spans.items():  # no trial can tell what these might do
        if still[span].all() and has_descendants_left_behind(chain, name):
            held |= walled_in(chain, np.isin(np.arange(still.size), np.r_[span]))
    held[labels_of(ties[ties.lengths <= FEW_PLACES])] = False
    return held & still


class _Probes:
    def __init__(self, chain: Conditional, suspects: np.ndarray, pinned: np.ndarray) -> None:
        self.chain, self.suspects, self.pinned = chain, suspects, pinned
        self.least, self.most = bounds(chain)
        self.sites = chain.density.factors.sites
        self.site = site_of(self.sites)
        self.rng = np.random.default_rng(0)  # not the chain's: a diagnostic must not change draws
        self.left = COSTLY_PROBES if chain.density.foreign_ops else PROBES
        self.walled, self.loose = pinned.copy(), np.zeros_like(pinned)  # as far as is known

    def tied_elements(self) -> np.ndarray:
        tied = np.zeros(self.chain.x.size, bool)
        if not (couplings := stiff_couplings(self.chain, self.rng)):
            return tied
        entries = sparse.csr_array(couplings.entries * self.suspects)
        entries.eliminate_zeros()
        entries = entries[np.flatnonzero(np.diff(entries.indptr) > 1)]
        if not entries.shape[0]:
            return tied
        self.here = self.chain.log_densities(self.chain.x[None])[0]
        changes = itertools.chain(
            self.along_equations(couplings.forms), self.in_pairs(entries, tied)
        )
        for elements, steps in itertools.islice(changes, 2 * PROBES):
            moved = np.unique(elements[self.suspects[elements]]).tolist()
            if self.left <= 0:
                break
            if len(moved) > 1 and not tied[moved].all() and all(map(self.is_walled_in, moved)):
                fall = self.fall((elements, steps))
                tied[moved] |= fall < (np.inf if self.pinned[moved].all() else WITHIN_REACH)
        return tied

    def along_equations(self, forms: Forms) -> Iterator[Change]:
        found = null_directions(forms.matrix[np.flatnonzero(forms.equated)], self.rng)
        rows = self.rng.permutation(np.flatnonzero(abs(found) @ self.suspects))
        for row, sign in itertools.product(rows[: self.left // 8], (1, -1)):
            places = slice(*found.indptr[row : row + 2])
            yield found.indices[places], sign * found.data[places]

    def in_pairs(self, entries: sparse.csr_array, tied: np.ndarray) -> Iterator[Change]:
        """Small changes first, to a sample of the pairs that share an entry and are in doubt."""
        rows = np.resize(self.rng.permutation(entries.shape[0]), PAIRS_TRIED)
        places = self.rng.integers(entries.indptr[rows], entries.indptr[rows + 1], (2, len(rows)))
        pairs = np.unique(np.sort(entries.indices[places].T), axis=0)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        room = self.most - self.least
        reach = int(min(room[pairs].max(initial=0), FARTHEST))
        offsets = np.outer(np.arange(1, reach + 1), [1, -1]).ravel()
        grid = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), -1).reshape(-1, 2)
        for steps in grid[np.argsort(np.abs(grid).sum(1), kind="stable")]:
            pairs = pairs[~self.loose[pairs].any(1) & ~tied[pairs].all(1)]
            if not len(pairs):
                return
            for pair in pairs[(room[pairs] >= np.abs(steps)).all(1)]:
                elements, changes = zip(*map(self.change, pair, steps), strict=True)
                yield np.concatenate(elements), np.concatenate(changes)

    def change(self, element: int, step: int) -> Change:
        """In a row with a fixed total, another element makes up for it."""
        start, length = (self.sites[name][self.site[element]] for name in ("start", "length"))
        if length == 1:
            return np.array([element]), np.array([step])
        partner = start + (element - start + self.rng.integers(1, length)) % length
        return np.array([element, partner]), np.array([step, -step])

    def is_walled_in(self, element: int) -> bool:
        if not (self.walled[element] or self.loose[element]):
            falls = (self.fall(self.change(element, step)) for step in (1, -1, 2, -2))
            self.walled[element] = all(fall > WALL for fall in falls)
            self.loose[element] = not self.walled[element]
        return bool(self.walled[element])

    def fall(self, change: Change) -> float:
        (elements, steps), x = change, self.chain.x.copy()
        np.add.at(x, elements, steps)
        if (x[elements] == self.chain.x[elements]).any():
            return np.inf
        before = self.chain.tally[EVALUATIONS]
        level = levels_within_bounds(self.chain, x[None])[0]
        self.left -= self.chain.tally[EVALUATIONS] - before
        return self.here - level
