"""Grouping the nodes of a circuit into *blocks*, each of which the machine computes as a vector.

Blocks are formed from the results backward, and a block's operands are put in the order in which it
reads them. So they mostly lie side by side in memory, however the model was spelled. Compilers call
this superword-level parallelism (Larsen and Amarasinghe 2000).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import split_by
from pymc_latentslice.density.circuit.circuit import BLOCK, LONG, Circuit, Nodes
from pymc_latentslice.density.circuit.store import MOVING, Store, span_of
from pymc_latentslice.jit.compiling import cached

# A block of fewer nodes than this runs one node at a time.
FEW = 6


class Block(NamedTuple):
    op: int
    stage: int
    nodes: Nodes
    operands: Nodes
    offset: int = 0  # in `x` or `given` for a block that reads, and in the results for a COPY


def blocks_of(circuit: Circuit, results: Nodes) -> list[Block]:
    """The blocks that copy the results to their place, and then all that those need."""
    # A node's *height* is the longest path from it to a result, or 0 if it is not needed.
    heights = np.zeros(circuit.size, np.int32)
    heights[results] = 1
    _spread_heights(circuit.store, heights)
    level = [
        Block(ops.COPY, MOVING, results[:0], results[start : start + BLOCK, None], start)
        for start in range(0, len(results), BLOCK)
    ]
    blocks, places = list(level), np.empty(circuit.size, np.int32)
    for height in range(1, heights.max() + 1):
        nodes, columns = _operands_in_order(level)
        wanted = (heights[nodes] == height) & (circuit.store.nodes["arity"][nodes] > 0)
        nodes, columns = nodes[wanted], columns[wanted]
        places[nodes[::-1]] = np.arange(len(nodes))[::-1]
        is_first = places[nodes] == np.arange(len(nodes))
        level = list(_level(circuit, nodes[is_first], columns[is_first]))
        blocks += level
    for first, count, offset in circuit.reads:
        if heights[first : first + count].any():
            record, nodes = circuit.store.nodes[first], np.arange(first, first + count)
            none = np.zeros((count, 0), np.int32)
            blocks.append(Block(int(record["op"]), int(record["stage"]), nodes, none, offset))
    return blocks


@cached
def _spread_heights(store: Store, heights: np.ndarray) -> None:
    for node in range(len(heights) - 1, -1, -1):
        if heights[node]:
            for operand in store.operands[span_of(store, node)]:
                heights[operand] = max(heights[operand], heights[node] + 1)


def reads_by_column(op: int, count: int, arity: int) -> bool:
    """Whether a block takes one operand of all its nodes at a time, or else one node at a time."""
    return op < ops.SUM or (count >= max(arity, LONG) and op < ops.DOT)


def _operands_in_order(blocks: list[Block]) -> tuple[Nodes, np.ndarray]:
    """Their operands, and for each the number of the column or row that it is in."""
    tables = [
        block.operands.T if reads_by_column(block.op, *block.operands.shape) else block.operands
        for block in blocks
    ]
    counts, lengths = np.array([table.shape for table in tables], int).reshape(-1, 2).T
    columns = np.repeat(np.arange(counts.sum()), np.repeat(lengths, counts))
    return np.concatenate([np.zeros(0, np.int32), *(table.ravel() for table in tables)]), columns


def _level(circuit: Circuit, nodes: Nodes, columns: np.ndarray) -> Iterator[Block]:
    """Like nodes of one column stay together. If they are few, they join those of others."""
    records, kinds = circuit.store.nodes[nodes], circuit.kinds_of(nodes)
    # Products are quick if they have one vector in common, whatever reads them.
    is_product, last = records["op"] == ops.DOT, records["start"] + records["arity"] - 1
    columns = np.where(is_product, -1 - circuit.store.operands[last], columns)
    keys = columns << 32 | kinds
    _, pieces, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    keys = np.where(sizes[pieces] < np.where(is_product, FEW, LONG), 1 << 62 | kinds, keys)
    for places in split_by(keys):
        op, stage, arity = (int(records[field][places[0]]) for field in ("op", "stage", "arity"))
        # Long sums go a few at a time, so that their operands are still in the cache.
        is_long = arity > BLOCK / 2 and op not in (ops.DOT, ops.SELECT)
        length = 1 if is_long else BLOCK
        for start in range(0, len(places), length):
            own = nodes[places[start : start + length]]
            yield Block(op, stage, own, circuit.operands_of(own))
