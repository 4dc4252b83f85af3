"""Deriving the edges of the factor graph: which sites each factor depends on, or *reads*."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from scipy.sparse import csr_array

from pymc_latentslice.density.factors.rules import (
    MAX_READS,
    TOO_LARGE,
    Link,
    NoRule,
    links,
    numbered,
)
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.ops import is_black_box, name_of
from pymc_latentslice.density.rewrites.guards import is_opaque

# No site is given up for reasons of size while a tensor has at most this many (entry, site) pairs.
FEW_READS = 100_000


class Dependence:
    """Follows sites through the graph as sparse (entry, site) matrices.

    A site whose dependencies cannot be traced is marked `alone` and dropped from the matrices. It
    will never be updated simultaneously with another site, so its factors need not be known.
    `blame` names the op that coupled each site to others.
    """

    def __init__(self, graph: ModelGraph, site_of_element: np.ndarray) -> None:
        self._graph, self._facts = graph, graph.facts
        self._count = int(site_of_element.max()) + 1
        self.alone = np.zeros(self._count, bool)
        self.blame = np.full(self._count, "", object)
        self._widest, self._siblings = np.ones((2, self._count), int)
        self._reads: dict[Variable, csr_array] = {}
        ends = np.cumsum([self._facts.size(variable) for variable in graph.moved])
        for variable, sites in zip(graph.moved, np.split(site_of_element, ends[:-1]), strict=True):
            self._siblings[sites] = np.unique(sites).size
            self._reads[variable] = _pairs(np.arange(sites.size), sites, (sites.size, self._count))

    def trace(self, outputs: Sequence[Variable]) -> list[csr_array | None]:
        """The reads of each output, or None where it reads no site that is still followed."""
        outputs = rebuild(outputs, self._unpack)
        nodes = self._graph.moving_nodes(outputs)
        uses = Counter([*outputs, *(operand for node in nodes for operand in node.inputs)])
        for node in nodes:
            if any(operand in self._reads for operand in node.inputs):
                self._visit(node)
            for operand in node.inputs:
                uses[operand] -= 1
                if not uses[operand]:
                    self._reads.pop(operand, None)
        found = [self._followed(self._reads[o]) if o in self._reads else None for o in outputs]
        return [reads if reads is not None and reads.nnz else None for reads in found]

    def _unpack(self, node: Apply) -> list[Variable] | None:
        if isinstance(node.op, OpFromGraph) and not is_black_box(node.op):
            return rebuild(internals.expand(node), self._unpack)
        return self._facts.fold_shape(node)

    def _visit(self, node: Apply) -> None:
        name = name_of(node.op)
        try:
            if is_opaque(node, self._graph):
                raise NoRule
            outputs = links(node, self._facts)
        except NoRule as refusal:
            for operand in node.inputs:
                if operand in self._reads:
                    self._give_up(self._reads[operand].indices, ", ".join([name, *refusal.args]))
            return
        for out, out_links in zip(node.outputs, outputs, strict=True):
            parts = [self._route(k, out, name) for k in out_links if k.source in self._reads]
            parts = list({id(part): part for part in parts if part.nnz}.values())
            if parts:
                self._reads[out] = sum(parts[1:], parts[0])
                self._note_coupling(self._reads[out], name)

    def _route(self, link: Link, out: Variable, name: str) -> csr_array:
        reads, size = self._reads[link.source], self._facts.size(out)
        if link.pooled:
            shape = self._facts.dims(link.source)
            groups = numbered(shape, link.pooled)
            members = np.broadcast_to(groups, shape).ravel()
            reads = _pairs(members, np.arange(members.size), (groups.size, members.size)) @ reads

        if link.targets is None:
            groups = np.broadcast_to(link.groups, self._facts.dims(out)).ravel()
            targets = np.arange(size)
            if reads.shape[0] == size and np.array_equal(groups, targets):
                return reads
        else:
            groups, targets = link.groups.ravel(), link.targets.ravel()

        copies = np.bincount(groups, minlength=reads.shape[0])
        if copies @ np.diff(reads.indptr) > FEW_READS:
            load = copies.astype(float) @ reads
            self._give_up(np.flatnonzero(load >= max(size, 100)), name)
            load[self.alone] = 0
            lightest = np.argsort(load, kind="stable")
            excess = lightest[np.cumsum(load[lightest]) > MAX_READS]
            self._give_up(excess, f"{name}, {TOO_LARGE}")
            reads = self._followed(reads)
        return _pairs(targets, groups, (size, reads.shape[0])) @ reads

    def _followed(self, reads: csr_array) -> csr_array:
        if not self.alone.any():
            return reads
        kept = np.flatnonzero(~self.alone)
        return reads @ _pairs(kept, kept, (self._count, self._count))

    def _give_up(self, sites: np.ndarray, reason: str) -> None:
        sites = sites[~self.alone[sites]]
        self.alone[sites], self.blame[sites] = True, reason

    def _note_coupling(self, reads: csr_array, name: str) -> None:
        row = np.argmax(np.diff(reads.indptr))
        sites = reads.indices[reads.indptr[row] : reads.indptr[row + 1]]
        wider = sites[(2 * self._widest[sites] <= sites.size) & ~self.alone[sites]]
        # Once a site is coupled to all the rest of its variable, later ops can only add other
        # variables, so they are not blamed.
        wider = wider[self._widest[wider] < self._siblings[wider]]
        self._widest[wider], self.blame[wider] = sites.size, name


def _pairs(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(rows.size, bool), (rows, columns)), shape=shape)
