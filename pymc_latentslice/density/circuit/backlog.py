"""Walking a circuit from its results toward its inputs, a batch at a time."""

import heapq
from collections.abc import Iterator

import numpy as np

from pymc_latentslice.density.circuit.circuit import Batch, Circuit, Nodes, Unsupported

# `upstream` gives up after this many visits, and reports that the tables are too large.
MAX_VISITS = 20_000_000


class Backlog:
    """A worklist of nodes to visit, each with an attached number. A node may appear repeatedly.

    A batch is visited only after every batch that can use its values, so nothing is added for it
    after its visit.
    """

    def __init__(self, circuit: Circuit) -> None:
        self._batches = list(circuit.batches)
        self._firsts = np.array([batch.first for batch in self._batches])
        self._waiting: dict[int, list[tuple[Nodes, np.ndarray]]] = {}
        self._queue: list[int] = []

    def push(self, nodes: Nodes, numbers: np.ndarray) -> None:
        owners = np.searchsorted(self._firsts, nodes, side="right") - 1
        order = np.argsort(owners, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            if part.size:
                if (owner := int(owners[part[0]])) not in self._waiting:
                    heapq.heappush(self._queue, -owner)
                self._waiting.setdefault(owner, []).append((nodes[part], numbers[part]))

    def __iter__(self) -> Iterator[tuple[Batch, Nodes, np.ndarray]]:
        while self._queue:
            owner = -heapq.heappop(self._queue)
            nodes, numbers = map(np.concatenate, zip(*self._waiting.pop(owner), strict=True))
            yield self._batches[owner], nodes, numbers


def downstream(circuit: Circuit, sources: Nodes) -> np.ndarray:
    """For each node, whether it is computed from one of `sources`."""
    reached = np.zeros(circuit.size, bool)
    reached[sources] = True
    for batch in circuit.batches:
        reached[batch.span] |= reached[batch.operands].any(1)
    return reached


def upstream(
    circuit: Circuit, results: Nodes, places: np.ndarray, through: np.ndarray
) -> Iterator[tuple[Batch, Nodes, np.ndarray]]:
    """Yield each node in the mask `through`, paired with the label of each result that uses it.

    `places` holds the labels of the `results`.

    Later batches come first. Within one, the pairs are in ascending order.
    """
    backlog, visits = Backlog(circuit), 0
    backlog.push(results[through[results]], places[through[results]])
    for batch, nodes, places in backlog:
        nodes, places = np.divmod(np.unique(nodes.astype(np.int64) << 32 | places), 1 << 32)
        yield batch, nodes, places
        for column in batch.operands[:, through[batch.operands].any(0)].T:
            operands = column[nodes - batch.first]
            onward = through[operands]
            if (visits := visits + int(onward.sum())) > MAX_VISITS:
                raise Unsupported("tables this large")
            backlog.push(operands[onward], places[onward])
