"""The *circuit*: a computation graph in which every node is one scalar operation.

A tensor is represented by an array of node numbers, so reshaping and indexing by data cost nothing
at run time. As nodes are made, constant expressions are evaluated (constant folding) and an
identical existing node is reused (common subexpression elimination). Identical rows of data
therefore share their arithmetic.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.folding import make_constants, make_nodes
from pymc_latentslice.density.circuit.store import (
    FIXED,
    GIVEN,
    IDEAL,
    MOVING,
    NODES,
    OPERANDS,
    SIGNED_ZEROS,
    Store,
)

# A circuit of this size takes about 8 GB while it is built.
MAX_NODES, MAX_OPERANDS = 2**27, 2**29
# The most nodes that are computed in one go, so that their values stay in the processor's cache.
BLOCK = 512
# So many nodes that do the same thing are worth treating as a vector.
LONG = 24

Nodes = np.ndarray


class Unsupported(Exception):
    """A circuit cannot express this, or would be too large. The argument says what."""


class Read(NamedTuple):
    """Consecutive nodes that read consecutive elements of `x` or `given`."""

    first: int
    count: int  # type: ignore[assignment]
    offset: int


class Circuit:
    """A growing graph of scalar operations, with bounds on the value of each node.

    A circuit with `signed_zeros` skips the simplifications that may turn -0 into 0 or back: x + 0
    to x, and x * 0 to 0. The second is the one that removes a term's dependence on parameters that
    an indicator switches off.

    The bounds of an `ideal` circuit assume exact arithmetic, so it is not meant for evaluation.
    """

    def __init__(self, signed_zeros: bool = False, ideal: bool = False) -> None:
        self.store = Store.empty()
        self.store.counts[[SIGNED_ZEROS, IDEAL]] = signed_zeros, ideal
        self.reads: list[Read] = []
        self.recursions: dict[int, Any] = {}  # for each node with the op RECURSION
        self.zero, self.one, self.impossible = self.constant([0, 1, -np.inf])

    @property
    def size(self) -> int:
        return int(self.store.counts[NODES])

    @property
    def low(self) -> np.ndarray:
        return self.store.nodes["low"]

    @property
    def high(self) -> np.ndarray:
        return self.store.nodes["high"]

    @property
    def stage(self) -> np.ndarray:
        return self.store.nodes["stage"]

    def operands_of(self, nodes: Nodes) -> Nodes:
        """A row for each of some nodes of one arity."""
        records = self.store.nodes
        places = np.arange(records["arity"][nodes[0]], dtype=np.int32)
        return self.store.operands[records["start"][nodes, None] + places]

    def kinds_of(self, nodes: Nodes) -> np.ndarray:
        """A number below 2**32 for each combination of op, arity and stage."""
        records = self.store.nodes[nodes]
        return np.minimum(records["arity"], 2**23).astype(np.int64) << 8 | (
            records["op"].astype(np.int64) << 2 | records["stage"]
        )

    def constant(self, values: Any) -> Nodes:
        values = np.array(values, float, order="C")
        return self.fill(values.size, 0, make_constants, values.ravel()).reshape(values.shape)

    def read(self, stage: int, offset: int, shape: tuple[int, ...], low: Any, high: Any) -> Nodes:
        """Consecutive elements of `x` or `given`, which will lie within these bounds."""
        low, high = (np.broadcast_to(end, shape).ravel() for end in (low, high))
        op = ops.READ_X if stage == MOVING else ops.READ_GIVEN
        self.reads.append(Read(self.size, low.size, offset))
        nodes = self._append(op, np.zeros((low.size, 0), np.int32), stage)
        self.low[nodes], self.high[nodes] = low, high
        return nodes.reshape(shape)

    def recursion(self, plan: Any, operands: Nodes) -> Nodes:
        """The results of a `Recursion`, which the machine runs as one instruction."""
        stage = max(self.stage[operands].max(), GIVEN)
        (node,) = self._append(ops.RECURSION, operands[None], stage)
        self.recursions[int(node)] = plan
        return self._append(ops.RESULT, np.full((plan.results, 1), node), stage)

    def apply(self, op: int, *operands: Any) -> Nodes:
        """An elementary op, with broadcasting. A float among the operands is a constant."""
        nodes = [self.constant(part) if type(part) is float else part for part in operands]
        shape = np.broadcast(*nodes).shape
        rows = np.empty((*shape, len(nodes)), np.int32)
        for k, part in enumerate(nodes):
            rows[..., k] = part
        return self.make(op, rows)

    def make(self, op: int, operands: Nodes) -> Nodes:
        """The node that applies `op` to the last axis of `operands`."""
        rows = np.require(operands.reshape(-1, operands.shape[-1]), np.int32, ["C", "W"])
        made = self.fill(len(rows), rows.shape[1], make_nodes, int(op), rows)
        return made.reshape(operands.shape[:-1])

    def fill(self, count: int, arity: int, kernel: Callable[..., int], *arguments: Any) -> Nodes:
        """Run a kernel that makes `count` nodes of up to this arity, and stops if it needs room."""
        made, done = np.empty(count, np.int32), 0
        self._reserve(count, 0)
        while (done := kernel(self.store, *arguments, made, done)) < count:
            self._reserve(1, arity)
        return made

    def reduce(self, op: int, operands: Nodes) -> Nodes:
        """`make` for a reduction whose parts may be regrouped, of any length but 0."""
        length = operands.shape[-1]
        if length > BLOCK:
            whole = length - length % BLOCK
            parts = [self.make(op, operands[..., :whole].reshape(*operands.shape[:-1], -1, BLOCK))]
            if whole < length:
                parts.append(self.reduce(op, operands[..., whole:])[..., None])
            return self.reduce(op, np.concatenate(parts, -1))
        if length == 1:
            return operands[..., 0]
        return self.make(ops.pairwise(op) if length == 2 else op, operands)

    def add_up(self, op: int, parts: Nodes, groups: Any = 0, count: int = 1) -> Nodes:
        """The SUM or TOTAL of the parts in each of `count` groups.

        A part that occurs several times in a group is multiplied by its count.
        """
        keys = np.broadcast_to(groups, parts.shape).astype(np.int64) << 32 | parts
        keys, repeats = np.unique(keys, return_counts=True)
        groups, parts = keys >> 32, (keys & 0xFFFFFFFF).astype(np.int32)
        if (again := repeats > 1).any():
            parts[again] = self.apply(ops.MUL, self.constant(repeats[again]), parts[again])
        finite = (self.stage[parts] == FIXED) & np.isfinite(self.low[parts])
        constants = np.bincount(groups[finite], self.low[parts[finite]], count)
        sums = self.reduce_groups(op, parts[~finite], groups[~finite], count, self.zero)
        return self.apply(ops.ADD, sums, self.constant(constants))

    def reduce_groups(
        self, op: int, parts: Nodes, groups: np.ndarray, count: int, if_empty: Nodes
    ) -> Nodes:
        """`reduce` for each of `count` groups, of any lengths. `groups` is in ascending order."""
        lengths, results = np.bincount(groups, minlength=count), np.full(count, if_empty)
        starts = np.cumsum(lengths) - lengths
        for length in np.unique(lengths[lengths > 0]):
            chosen = np.flatnonzero(lengths == length)
            results[chosen] = self.reduce(op, parts[starts[chosen, None] + np.arange(length)])
        return results

    def copy(self) -> "Circuit":
        """A circuit with the same nodes, which can be extended without affecting this one."""
        twin = copy.copy(self)  # whose store is trimmed, and so gets new arrays
        twin.reads, twin.recursions = list(self.reads), dict(self.recursions)
        twin.store = twin.store.with_room(1, 1)
        return twin

    def _append(self, op: int, rows: Nodes, stage: int) -> Nodes:
        """Consecutive nodes that are never shared, and of whose values nothing is known."""
        self._reserve(len(rows), rows.size)
        store, (count, arity) = self.store, rows.shape
        first, start = store.counts[[NODES, OPERANDS]]
        store.operands[start : start + rows.size] = rows.ravel()
        new = store.nodes[first : first + count]
        new["op"], new["stage"], new["arity"] = op, stage, arity
        new["start"], new["low"], new["high"] = start + arity * np.arange(count), np.nan, np.nan
        new["depth"] = 1 + store.nodes["depth"][rows].max(initial=-1)
        store.counts[[NODES, OPERANDS]] += count, rows.size
        return np.arange(first, first + count, dtype=np.int32)

    def _reserve(self, nodes: int, operands: int) -> None:
        if self.size + nodes > MAX_NODES or self.store.counts[OPERANDS] + operands > MAX_OPERANDS:
            raise Unsupported("a graph this large")
        self.store = self.store.with_room(nodes, operands)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"store": self.store.trimmed()}
