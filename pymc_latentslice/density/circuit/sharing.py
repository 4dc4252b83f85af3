"""Extracting the summands that many factors have in common, so that they are computed once.

A likelihood repeats its normalising constant, and the checks of its parameters, in every entry.
"""

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import Backlog
from pymc_latentslice.density.circuit.circuit import LONG, Circuit, Nodes
from pymc_latentslice.density.circuit.store import FIXED

# An operand is shared if each of its values serves this many nodes, on average.
SHARED_BY = 8
# Constants larger than this are not extracted. Such a constant may nearly cancel the rest of its
# entry, and summing the two separately would lose precision.
MODEST = 1e6


def shared_sum(circuit: Circuit, op: int, parts: Nodes) -> Nodes:
    """`circuit.add_up` of all the parts."""
    own, shared, _ = _split(circuit, parts)
    total = circuit.add_up(op, own)
    return circuit.add_up(ops.TOTAL, np.append(total, shared)) if shared.size else total


def with_sharing(circuit: Circuit, entries: Nodes) -> Nodes:
    """Nodes with the same values, each the sum of its own part and of one that others share."""
    own, shared, places = _split(circuit, entries)
    places, groups = np.unique(places, return_inverse=True)
    if places.size:
        common = circuit.add_up(ops.TOTAL, shared, groups, len(places))
        own[places] = circuit.apply(ops.JOIN, own[places], common)
    return own


def _split(circuit: Circuit, entries: Nodes) -> tuple[Nodes, Nodes, np.ndarray]:
    """Split the entries into the parts that are their own and the parts that they share.

    Returns each entry's own part, the shared parts, and the index of the entry that each shared
    part came from.

    An entry is the TOTAL of its parts, but that this may be -inf where the entry was NaN.
    """
    own, found = entries.copy(), [(entries[:0], np.zeros(0, int))]
    if len(entries) >= LONG:
        backlog = Backlog(circuit)
        backlog.push(entries, np.arange(len(entries)))
        for op, nodes, places in backlog:
            own[places] = nodes
            distinct, rows = np.unique(nodes, return_inverse=True)
            if parts := _parts(circuit, op, distinct):
                backlog.push(parts[0][rows], places)
                found += [(shared[rows], places) for shared in parts[1:]]
    shared, places = map(np.concatenate, zip(*found, strict=True))
    return own, shared, places


def _parts(circuit: Circuit, op: int, nodes: Nodes) -> list[Nodes]:
    """Split sums into one column of unshared parts, followed by columns of shared parts.

    The list is empty if the nodes cannot be split in that way.
    """
    if len(nodes) < LONG or op not in (ops.ADD, ops.SUB, ops.JOIN, ops.SUM, ops.TOTAL, ops.SWITCH):
        return []
    columns = list(circuit.operands_of(nodes).T)
    own = [k for k, column in enumerate(columns) if not _is_shared(circuit, column)]
    if op == ops.SWITCH:
        if own != [1] or (columns[2] != circuit.impossible).any():
            return []
        return [columns[1], circuit.apply(ops.SWITCH, columns[0], 0.0, -np.inf)]
    # A difference of two inputs is exact, however large they are, so it stays whole.
    if len(own) != 1 or not circuit.store.nodes["arity"][columns[own[0]]].all():
        return []
    if op == ops.SUB:
        return [columns[0], circuit.apply(ops.SUB, 0.0, columns[1])] if own == [0] else []
    return [columns.pop(own[0]), *columns]


def _is_shared(circuit: Circuit, column: Nodes) -> bool:
    distinct = np.unique(column)
    sizes = np.abs(circuit.low[distinct[circuit.stage[distinct] == FIXED]])
    return SHARED_BY * len(distinct) <= len(column) and not (sizes[sizes < np.inf] > MODEST).any()
