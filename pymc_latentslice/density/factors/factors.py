"""The factor graph of a density: its additive entries, and the sites that each of them reads."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy.sparse import csr_array, vstack

from pymc_latentslice.density.factors.additive import split
from pymc_latentslice.density.factors.dependence import Dependence
from pymc_latentslice.density.factors.groups import row_hashes
from pymc_latentslice.density.factors.sites import site_of
from pymc_latentslice.density.graph.model import ModelGraph, Term


class Piece(NamedTuple):
    rank: int  # the position of its term in the model
    value: Variable
    reads: csr_array | None  # (entry, site), or None if it reads no site but those `alone`


@dataclass
class Factors:
    """While the `provisos` hold, the entries of the `pieces` add up to the density."""

    sites: np.recarray
    pieces: list[Piece]
    provisos: list[Piece]
    alone: np.ndarray  # the sites whose readers are not known
    blame: np.ndarray  # for each site, the op that most coupled it to others

    @cached_property
    def readers(self) -> csr_array:
        """The (site, entry) matrix, for the pieces that read any."""
        reads = [piece.reads for piece in self.pieces if piece.reads is not None]
        return vstack([*reads, csr_array((0, len(self.sites)))], "csc", bool).T

    @cached_property
    def shared(self) -> csr_array:
        """The (entry, element) matrix, for the distinct entries that read several elements.

        All the sites whose readers are not known count as sharing one entry.
        """
        known = [piece.reads for piece in self.pieces + self.provisos if piece.reads is not None]
        reads = vstack([*known, csr_array(self.alone[None])], "csr", bool)
        reads = reads[np.flatnonzero(reads @ self.sites.length > 1)][:, site_of(self.sites)]
        return reads[np.sort(np.unique(row_hashes(reads), return_index=True)[1])]

    @cached_property
    def ranks(self) -> np.ndarray:
        """For each of those entries, the position of its term in the model."""
        read = [(rank, reads.shape[0]) for rank, _, reads in self.pieces if reads is not None]
        return np.repeat(*np.transpose(read))


def find_factors(graph: ModelGraph, terms: list[Term], sites: np.recarray) -> Factors:
    splits = [split(graph, term.logp) for term in terms]
    pieces = [
        (rank, piece)
        for rank, found in enumerate(splits)
        for piece in found.pieces + found.constants
    ]
    provisos = [(rank, proviso) for rank, found in enumerate(splits) for proviso in found.provisos]
    dependence = Dependence(graph, site_of(sites))
    traced = dependence.trace([value for _, value in pieces + provisos])
    found = [Piece(*piece, reads) for piece, reads in zip(pieces + provisos, traced, strict=True)]
    count = len(pieces)
    return Factors(sites, found[:count], found[count:], dependence.alone, dependence.blame)
