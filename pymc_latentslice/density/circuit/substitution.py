"""Copying parts of a circuit, with different nodes substituted for some inputs in each copy."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.folding import make_node
from pymc_latentslice.density.circuit.store import FIXED, Store, has_room, span_of
from pymc_latentslice.jit.compiling import cached, inlined, lean

# The mark of a node that no substitution changes. Any other node is marked with the latest
# substitution under which it was copied.
_UNCHANGED = -1


class _Room(NamedTuple):
    marks: np.ndarray
    copies: np.ndarray
    stack: np.ndarray  # a node, and how many of its operands are ready
    operands: np.ndarray


def substitute(circuit: Circuit, results: Nodes, inputs: Nodes, bindings: Nodes) -> Nodes:
    """Copy each of `results`, with its row of `bindings` in place of its row of `inputs`.

    A result must read no node of `inputs` that is not in its own row.
    """
    records = circuit.store.nodes[: circuit.size]
    marks, arity = np.full(circuit.size, _UNCHANGED, np.int32), int(records["arity"].max())
    marks[inputs] = 0
    _mark_downstream(circuit.store, marks)
    stack = np.empty((records["depth"].max() + 2, 2), np.int32)
    room = _Room(marks, np.empty(circuit.size, np.int32), stack, np.empty(arity, np.int32))
    arrays = (np.require(nodes, np.int32, ["C", "W"]) for nodes in (results, inputs, bindings))
    return circuit.fill(len(results), arity, _copy_each, room, *arrays)


@cached
def _mark_downstream(store: Store, marks: np.ndarray) -> None:
    for node in range(len(marks)):
        for operand in store.operands[span_of(store, node)]:
            marks[node] = max(marks[node], marks[operand])


@cached
def _copy_each(
    store: Store,
    room: _Room,
    results: Nodes,
    inputs: Nodes,
    bindings: Nodes,
    made: Nodes,
    first: int,
) -> int:
    for i in range(first, len(results)):
        for k in range(inputs.shape[1]):
            room.marks[inputs[i, k]], room.copies[inputs[i, k]] = i + 1, bindings[i, k]
        if not _copy(store, room, results[i], i + 1):
            return i
        made[i] = _copy_of(room, results[i])
    return len(results)


@inlined
def _copy_of(room: _Room, node: int) -> int:
    return node if room.marks[node] == _UNCHANGED else room.copies[node]


@inlined
def _is_ready(room: _Room, node: int, mark: int) -> bool:
    return room.marks[node] == _UNCHANGED or room.marks[node] == mark


@lean
def _copy(store: Store, room: _Room, result: int, mark: int) -> bool:
    """A depth-first search. Returns False if the store has run out of room."""
    stack, top = room.stack, 0
    stack[0, 0], stack[0, 1] = result, 0
    while not _is_ready(room, result, mark):
        node, ready = stack[top, 0], stack[top, 1]
        op, operands = store.nodes[node].op, store.operands[span_of(store, node)]
        chosen = _chosen(store, room, operands, mark) if op == ops.SELECT else -1
        while chosen < 0 and ready < len(operands) and _is_ready(room, operands[ready], mark):
            ready += 1
        needed = chosen if chosen >= 0 else operands[min(ready, len(operands) - 1)]
        if not _is_ready(room, needed, mark):
            stack[top, 1], top = ready, top + 1
            stack[top, 0], stack[top, 1] = needed, 0
            continue
        if chosen >= 0:
            room.copies[node] = _copy_of(room, chosen)
        elif has_room(store, len(operands)):
            for k in range(len(operands)):
                room.operands[k] = _copy_of(room, operands[k])
            room.copies[node] = make_node(store, op, room.operands[: len(operands)])
        else:
            return False
        room.marks[node], top = mark, top - 1
    return True


@inlined
def _chosen(store: Store, room: _Room, operands: Nodes, mark: int) -> int:
    """The operand that a SELECT picks, if its index is now known. Only that one needs a copy."""
    if not _is_ready(room, operands[0], mark):
        return -1
    index = store.nodes[_copy_of(room, operands[0])]
    is_known = index.stage == FIXED and 0 <= index.low < len(operands) - 1
    return operands[1 + int(index.low)] if is_known else -1
