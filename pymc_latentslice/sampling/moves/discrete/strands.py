"""Which counts may have to follow which labels, and what those counts take along."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.colours import INTEGER
from pymc_latentslice.sampling.moves.discrete.couplings import forms_of, shared_entries
from pymc_latentslice.sampling.moves.discrete.lattice import groups_of, null_directions
from pymc_latentslice.sampling.moves.discrete.pool import (
    bounds,
    per_element,
    site_of,
    swept_elements,
    variable_of,
)

MAX_VALUES = 8  # of a label
MAX_LABELS = 4  # that share entries with one count


class Strands(NamedTuple):
    """Each is a count that follows a label, along a direction in which the count's step is 1."""

    labels: np.ndarray  # in order
    counts: np.ndarray
    directions: sparse.csr_array  # (strand, element)

    def some(self, kept: np.ndarray) -> "Strands":
        return Strands(self.labels[kept], self.counts[kept], self.directions[np.flatnonzero(kept)])

    @property
    def owners(self) -> np.ndarray:
        """For each, the rank of its label."""
        return np.unique(self.labels, return_inverse=True)[1]

    @property
    def followers(self) -> sparse.csr_array:
        """For each label and each element, how many of the label's strands move it."""
        own = np.ones(len(self.labels)), (self.owners, np.arange(len(self.labels)))
        return sparse.csr_array(own) @ abs(self.directions).sign()


def plain_strands(chain: Conditional) -> Strands:
    """Each count on its own, after each label of another variable with which it shares an entry."""
    (least, most), sites, variable = bounds(chain), chain.density.factors.sites, variable_of(chain)
    room = np.where(sites.kind[site_of(sites)] == INTEGER, most - least, 0)
    is_label = (room > 0) & (room < MAX_VALUES)
    is_count = (room > 1) & ~per_element(chain, "unordered")
    labels = counts = np.zeros(0, int)
    if is_label.any() and is_count.any() and len(chain.spans) > 1:
        labels, counts = _sharing(chain, is_label, is_count)
        kept = (room[counts] > room[labels]) & (variable[labels] != variable[counts])
        kept &= np.bincount(counts)[counts] <= MAX_LABELS
        swept = swept_elements(chain)
        kept &= np.isin(labels, labels[kept & (swept[labels] | swept[counts])])
        labels, counts = labels[kept], counts[kept]
    return Strands(labels, counts, sparse.eye_array(room.size, format="csr")[counts])


def _sharing(chain: Conditional, is_label: np.ndarray, is_count: np.ndarray) -> np.ndarray:
    """The labels and the counts of the pairs that share an entry with few labels."""
    factors, entries = chain.density.factors, shared_entries(chain)
    alone = factors.alone[site_of(factors.sites)]
    known = entries[np.flatnonzero(entries @ ~alone)]
    entries = sparse.vstack([known, *_guessed_priors(chain, alone)], "csr", float)
    entries = entries[np.flatnonzero(entries @ is_label <= MAX_LABELS + 1)]
    pairs = np.array(sparse.csr_array((entries * is_label).T @ (entries * is_count)).nonzero(), int)
    return pairs[:, pairs[0] != pairs[1]]


def _guessed_priors(chain: Conditional, alone: np.ndarray) -> list[sparse.csr_array]:
    """Entries for elements whose readers are not known, as if each parent had its own run."""
    graph, identity, found = chain.density.graph, sparse.eye_array(alone.size, format="csr"), []
    places = {v: np.arange(alone.size)[chain.spans[v.name]] for v in graph.moved}
    priors = {term.name: term.logp for term in chain.density.terms}
    for variable, own in places.items():
        prior = priors.get(graph.random_variable(variable.name).name)
        read = frozenset() if prior is None else graph.facts.leaves(prior) - {variable}
        for parents in (places[other] for other in graph.moved if other in read):
            if parents.size and own.size % parents.size == 0:
                each = np.repeat(parents, own.size // parents.size)
                unknown = alone[own] | alone[each]
                found.append(identity[own[unknown]] + identity[each[unknown]])
    return found


def with_partners(chain: Conditional, strands: Strands, rng: np.random.Generator) -> Strands:
    """Counts take along others that keep their sums, as noise makes up for a signal that is lost.

    The labels that this does nothing for are left out.
    """
    if not strands.labels.size:
        return strands
    is_count = np.isin(np.arange(chain.x.size), strands.counts)
    found = null_directions(_sums_of(chain, strands), rng)
    # The best are short, and disturb no other count that a label holds.
    found = found[np.lexsort([abs(found).sum(1), abs(found).sign() @ is_count])]
    options = sparse.vstack([found, sparse.eye_array(chain.x.size)], "csr")
    rows, elements = (abs(options) == 1).nonzero()
    best = rows[np.unique(elements, return_index=True)[1]][strands.counts]
    directions = sparse.diags_array(options[best, strands.counts]) @ options[best]
    strands = strands._replace(directions=directions)
    first, second = directions[:, strands.counts].nonzero()
    taken_along = second[(first < second) & (strands.labels[first] == strands.labels[second])]
    strands = strands.some(~np.isin(np.arange(len(best)), taken_along))
    helped = np.bincount(strands.owners, np.diff(strands.directions.indptr) > 1) > 0
    twice = (strands.followers > 1).sum(1) > 0  # a switch can move an element only once
    return strands.some((helped & ~twice)[strands.owners])


def _sums_of(chain: Conditional, strands: Strands) -> sparse.csr_array:
    """The forms that bear on the counts and read no label: only equations, if there are any."""
    forms, equated, _ = forms_of(chain)
    group, reads = groups_of(forms), abs(forms)
    bearing = reads @ np.isin(group, group[strands.counts]) > 0
    bearing &= reads @ np.isin(np.arange(chain.x.size), strands.labels) == 0
    return forms[np.flatnonzero(bearing & equated if equated[bearing].any() else bearing)]
