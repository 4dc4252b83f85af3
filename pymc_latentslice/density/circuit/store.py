"""The flat arrays that hold a circuit, in which equal nodes are stored once (hash consing)."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy import uint64

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.exponentials import bits_of
from pymc_latentslice.jit.compiling import cached, inlined, lean

# A node's *stage* says what its value depends on: constants only, `given` only, or also `x`.
FIXED, GIVEN, MOVING = range(3)

NODE = np.dtype(
    [
        # These bound its value, and are NaN if it may be NaN. For a constant, both are its value.
        ("low", "f8"),
        ("high", "f8"),
        ("start", "i4"),  # of its operands in `Store.operands`
        ("arity", "i4"),
        ("depth", "i4"),  # the longest path to it from an input
        ("op", "i1"),
        ("stage", "i1"),
        ("is_positive", "?"),  # whether only underflow could make it 0
    ],
    align=True,
)
# Entries of `Store.counts`. The last two are 0 or 1, and `Circuit` explains them.
NODES, OPERANDS, HASHED, SIGNED_ZEROS, IDEAL = range(5)
GROWTH = 4
_GOLDEN = uint64(0x9E3779B97F4A7C15)


class Store(NamedTuple):
    """A node's operands come before it. Kernels never enlarge the arrays.

    Most nodes are the first to read the latest of their operands, and are found again through that
    operand. Only the others need the hash table, which is slow once it outgrows the cache. Both
    hold a node's number plus 1, or 0 for none.
    """

    nodes: np.ndarray
    first_readers: np.ndarray
    operands: np.ndarray
    slots: np.ndarray  # the hash table, which is never more than half full
    counts: np.ndarray

    @classmethod
    def empty(cls) -> Self:
        numbers = (np.zeros(size, np.int32) for size in (1024, 2048, 1024))
        return cls(np.zeros(1024, NODE), *numbers, np.zeros(5, np.int64))  # type: ignore[call-arg]

    def with_room(self, nodes: int, operands: int) -> "Store":
        """For so many more, and one in the hash table. Only the pages in use take any memory."""
        store, (used, used_operands, hashed, *_) = self, self.counts.tolist()
        if used + nodes > len(self.nodes):
            size = GROWTH * (used + nodes)
            first_readers = _enlarged(self.first_readers[:used], size)
            store = store._replace(
                nodes=_enlarged(self.nodes[:used], size), first_readers=first_readers
            )
        if used_operands + operands > len(self.operands):
            size = GROWTH * (used_operands + operands)
            store = store._replace(operands=_enlarged(self.operands[:used_operands], size))
        if 2 * hashed >= len(self.slots):
            store = store._replace(slots=np.zeros(GROWTH * len(self.slots), np.int32))
            _fill_slots(store, np.sort(self.slots[self.slots > 0]) - 1)
        return store

    def trimmed(self) -> "Store":
        """With no spare room, so that it cannot grow without copying what it shares."""
        used, operands = self.counts[NODES], self.counts[OPERANDS]
        arrays = self.nodes[:used], self.first_readers[:used], self.operands[:operands]
        return Store(*arrays, self.slots.copy(), self.counts.copy())


def _enlarged(array: np.ndarray, size: int) -> np.ndarray:
    larger = np.zeros(size, array.dtype)
    larger.view(np.uint8)[: array.nbytes] = array.view(np.uint8)
    return larger


@inlined
def span_of(store: Store, node: int) -> slice:
    """Where its operands are."""
    return slice(store.nodes[node].start, store.nodes[node].start + store.nodes[node].arity)


@inlined
def has_room(store: Store, arity: int) -> bool:
    """For one more node."""
    counts = store.counts
    is_short = counts[OPERANDS] + arity > len(store.operands) or 2 * counts[HASHED] >= len(
        store.slots
    )
    return counts[NODES] < len(store.nodes) and not is_short


@inlined
def _mixed(key: np.uint64, word: np.uint64) -> np.uint64:
    key = (key ^ word) * _GOLDEN
    return key ^ (key >> uint64(32))


@inlined
def _is_same(store: Store, node: int, op: int, operands: np.ndarray, value: float) -> bool:
    other = store.nodes[node]
    if other.op != op or other.arity != len(operands):
        return False
    is_same = op != ops.CONSTANT or bits_of(other.low) == bits_of(value)
    for k in range(len(operands)):
        is_same &= store.operands[other.start + k] == operands[k]
    return is_same


@lean
def _slot_of(store: Store, op: int, operands: np.ndarray, value: float) -> Any:
    """The slot that holds this node, or else the empty one where it belongs."""
    key = _mixed(_mixed(_GOLDEN, uint64(op)), bits_of(value))
    for operand in operands:
        key = _mixed(key, uint64(operand))
    mask = len(store.slots) - 1
    slot = np.int64(_mixed(key, uint64(0)) & uint64(mask))
    while store.slots[slot] and not _is_same(store, store.slots[slot] - 1, op, operands, value):
        slot = (slot + 1) & mask
    return slot


@lean
def claim(store: Store, op: int, operands: np.ndarray, value: float) -> int:
    """The number of this node. If that is the number of nodes, the caller must now `append` it.

    `value` is that of a constant, and otherwise 0.
    """
    if len(operands):
        latest = operands[0]
        for operand in operands:
            latest = max(latest, operand)
        if not store.first_readers[latest]:
            store.first_readers[latest] = store.counts[NODES] + 1
            return store.counts[NODES]
        if _is_same(store, store.first_readers[latest] - 1, op, operands, value):
            return store.first_readers[latest] - 1
    slot = _slot_of(store, op, operands, value)
    if not store.slots[slot]:
        store.slots[slot] = store.counts[NODES] + 1
        store.counts[HASHED] += 1
    return store.slots[slot] - 1


@lean
def append(store: Store, op: int, operands: np.ndarray, low: float, high: float) -> None:
    number, start = store.counts[NODES], store.counts[OPERANDS]
    stage, depth = FIXED, -1
    for k in range(len(operands)):
        store.operands[start + k] = operands[k]
        operand = store.nodes[operands[k]]
        stage, depth = max(stage, operand.stage), max(depth, operand.depth)
    node = store.nodes[number]
    node.op, node.start, node.arity = op, start, len(operands)
    node.stage, node.depth = stage, depth + 1
    node.low, node.high, node.is_positive = low, high, low > 0
    store.counts[NODES], store.counts[OPERANDS] = number + 1, start + len(operands)


@lean
def constant(store: Store, value: float) -> int:
    none = store.operands[:0]
    node = claim(store, ops.CONSTANT, none, value)
    if node == store.counts[NODES]:
        append(store, ops.CONSTANT, none, value, value)
    return node


@cached
def _fill_slots(store: Store, nodes: np.ndarray) -> None:
    for number in nodes:
        node, operands = store.nodes[number], store.operands[span_of(store, number)]
        value = node.low if node.op == ops.CONSTANT else 0.0
        store.slots[_slot_of(store, node.op, operands, value)] = number + 1
