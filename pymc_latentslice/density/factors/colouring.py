"""Colouring the factor graph, so that no factor depends on two sites of the same colour."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_latentslice.density.factors.factors import Factors
from pymc_latentslice.density.factors.rules import TOO_LARGE
from pymc_latentslice.density.factors.sites import (
    COUNTS,
    INTEGER,
    ONE_HOT,
    REAL,
    SITE,
    Colours,
    as_sites,
    site_of,
)
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.jit.compiling import cached

MAX_COLOURS = 2048
# Evaluating term by term costs about twice as much as evaluating the total.
LEAST_SAVING = 2
# These limit the size of a support that a tuned sweep enumerates. The first applies to counts and
# to costly densities, and the second to integers that may be labels. The third applies to unordered
# categories, where nearby values are unrelated and so a local window is of no help.
FEW_VALUES, FEW_LABELS, FEW_CATEGORIES = 16, 128, 1024


@dataclass
class Structure:
    colours: Colours
    blame: np.ndarray  # for each site, the op that most coupled it to others
    entries: Variable | None = None  # the vector that `colours.terms` indexes, then the flag

    @property
    def is_coloured(self) -> bool:
        return len(self.colours.starts) <= len(self.colours.sites)


def make_sites(graph: ModelGraph, supports: Mapping[str, Support], costly: bool) -> np.recarray:
    """One site for each element of x, or for each row with a fixed total."""
    blocks, offset = [np.zeros(0, SITE)], 0
    for variable in graph.moved:
        size, support = graph.facts.size(variable), supports.get(variable.name)
        lengths = np.ones(size, int) if support is None or support.rows is None else support.rows
        sites = np.zeros(len(lengths), SITE).view(np.recarray)
        starts = np.cumsum(lengths) - lengths
        sites.start, sites.length, sites.kind = offset + starts, lengths, REAL
        if support is not None:
            sites.least, sites.most = support.least.ravel()[starts], support.most.ravel()[starts]
            sites.kind = np.where(lengths > 1, COUNTS, INTEGER)
            if support.one_hot and (lengths > 1).all():
                sites.kind, sites.most = ONE_HOT, lengths - 1
            limit = FEW_CATEGORIES if support.unordered else FEW_LABELS
            limit = FEW_VALUES if costly or not support.labels else limit
            few = sites["most"] - sites["least"] < limit
            sites.enumerated = few & (sites.kind != COUNTS)
        blocks.append(sites)
        offset += size
    return np.concatenate(blocks, dtype=SITE).view(np.recarray)


def one_at_a_time(sites: np.recarray, blame: np.ndarray | str = "") -> Structure:
    # Children move before their parents: at PyMC's start they sit exactly on their prior mean,
    # and a scale parameter that saw them there would collapse.
    order = np.argsort(-sites.start)
    colours = Colours(
        sites[order].view(np.recarray), np.arange(len(sites) + 1), np.zeros(0, np.int64)
    )
    return Structure(colours, np.broadcast_to(np.asarray(blame, object), len(sites))[order])


def find_structure(graph: ModelGraph, factors: Factors) -> Structure:
    read = [piece for piece in factors.pieces if piece.reads is not None]
    if not read:
        return one_at_a_time(factors.sites, factors.blame)
    _, outputs, reads = zip(*read, strict=True)
    checks = [proviso.reads for proviso in factors.provisos if proviso.reads is not None]
    structure = colour_sites(graph, factors.sites, reads, checks, factors.alone, factors.blame)
    if structure.is_coloured:
        flag = pt.all([pt.all(proviso.value) for proviso in factors.provisos])
        vector = pt.concatenate([out.astype("float64").ravel() for out in (*outputs, flag)])
        structure.entries = resolve_checks([vector], True)[0]
    return structure


def colour_sites(
    graph: ModelGraph,
    sites: np.recarray,
    reads: Sequence[sparse.csr_array],
    checks: Sequence[sparse.csr_array] = (),
    alone: np.ndarray | bool = False,
    blame: np.ndarray | str = "",
) -> Structure:
    """Colour the sites greedily, given (entry, site) matrices for the factors and provisos.

    `reads` is for the factors, and `checks` for the provisos. A site that is `alone` gets a colour
    to itself.
    """
    alone, blame = np.broadcast_to(alone, len(sites)), np.full(len(sites), blame, object)
    readers = sparse.vstack(reads, format="csc")
    # Sites that share a proviso need different colours too. Otherwise two proposals might pass a
    # check together that each would fail separately.
    conflicts = sparse.vstack([*reads, *checks], format="csc") if checks else readers
    kinds = np.where(alone, -1, 2 * sites.kind + sites.enumerated).astype(np.int64)
    colour = _greedy(*_columns(conflicts), conflicts.shape[0], kinds)
    if (left := colour < 0).any():
        blame[left & ~alone] += f", {TOO_LARGE}"
        colour[left] = colour.max() + 1 + np.arange(left.sum())[::-1]
    sizes = np.bincount(colour)
    if len(sites) < LEAST_SAVING * len(sizes):
        blame[sizes[colour] > 1] = _no_gain(graph, sites, colour)
        return one_at_a_time(sites, blame)

    sites, (starts, entries) = sites.copy(), _columns(readers)
    sites.first_term, sites.last_term = starts[:-1], starts[1:]
    # The largest colours go first, so that children, which are usually many, move before parents.
    by_size = np.argsort(-sizes, kind="stable")
    order = np.argsort(np.argsort(by_size)[colour], kind="stable")
    colours = Colours(sites[order].view(np.recarray), np.r_[0, np.cumsum(sizes[by_size])], entries)
    return Structure(colours, blame[order])


def colour_blocks(
    graph: ModelGraph, factors: Factors, blocks: np.ndarray, elements: np.ndarray
) -> Colours:
    """Colour blocks of elements as sites are coloured: no factor reads two of one colour.

    Each of `elements` is in one of the `blocks`. The `start` of each site of the result is a block.
    """
    sites = as_sites(blocks.max() + 1)
    places, shape = (site_of(factors.sites)[elements], blocks), (len(factors.sites), len(sites))
    members = sparse.csr_array((np.ones(len(blocks), bool), places), shape=shape)
    reads, checks = (
        [piece.reads @ members for piece in pieces if piece.reads is not None]
        for pieces in (factors.pieces, factors.provisos)
    )
    return colour_sites(graph, sites, reads, checks, factors.alone @ members).colours


def _no_gain(graph: ModelGraph, sites: np.recarray, colour: np.ndarray) -> str:
    """Explain why sites that could be updated simultaneously are updated one at a time."""
    ends = np.cumsum([graph.facts.size(variable) for variable in graph.moved])
    owners = np.searchsorted(ends, sites.start, side="right")
    needs = [np.unique(colour[owners == i]).size for i in range(len(ends))]
    name = graph.random_variable(graph.moved[int(np.argmax(needs))].name).name
    return f"colours would not pay: '{name}' needs {max(needs)}, in a step of {len(sites)} elements"


def _columns(matrix: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


@cached
def _greedy(starts: np.ndarray, entries: np.ndarray, count: int, kinds: np.ndarray) -> np.ndarray:
    """Fill one colour at a time, with sites of one kind. Uncoloured sites get -1."""
    colours, claimed = np.full(kinds.size, -1), np.full(count, -1)
    for colour in range(MAX_COLOURS):
        kind = -1
        for site in range(kinds.size):
            if colours[site] >= 0 or kinds[site] < 0 or kind not in (-1, kinds[site]):
                continue
            for t in range(starts[site], starts[site + 1]):
                if claimed[entries[t]] == colour:
                    break
            else:
                colours[site], kind = colour, kinds[site]
                for t in range(starts[site], starts[site + 1]):
                    claimed[entries[t]] = colour
        if kind < 0:
            break
    return colours
