"""Walking a circuit from its results toward its inputs, with like nodes taken together."""

import heapq
from collections.abc import Iterator

import numpy as np

from pymc_latentslice.density.circuit.circuit import Circuit, Nodes


class Backlog:
    """A worklist of nodes to visit, each with an attached number. A node may appear repeatedly.

    Nodes of one op, arity and depth are visited together. The deepest come first, so nothing is
    added for a node after its visit.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._waiting: dict[int, list[tuple[Nodes, np.ndarray]]] = {}
        self._queue: list[int] = []

    def push(self, nodes: Nodes, numbers: np.ndarray) -> None:
        depths = self._circuit.store.nodes["depth"][nodes].astype(np.int64)
        keys = depths << 32 | self._circuit.kinds_of(nodes)
        for part in split_by(keys):
            if (key := int(keys[part[0]])) not in self._waiting:
                heapq.heappush(self._queue, -key)
            self._waiting.setdefault(key, []).append((nodes[part], numbers[part]))

    def __iter__(self) -> Iterator[tuple[int, Nodes, np.ndarray]]:
        """Each group's op, its nodes and their numbers."""
        while self._queue:
            parts = self._waiting.pop(-heapq.heappop(self._queue))
            nodes, numbers = map(np.concatenate, zip(*parts, strict=True))
            yield int(self._circuit.store.nodes["op"][nodes[0]]), nodes, numbers


def split_by(keys: np.ndarray) -> list[np.ndarray]:
    """The places that have each key, in their order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else []
