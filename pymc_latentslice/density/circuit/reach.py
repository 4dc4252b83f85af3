"""Which elements of `x` the nodes of a circuit depend on."""

import numpy as np
from scipy import sparse

from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.store import MOVING, Store, span_of
from pymc_latentslice.jit.compiling import cached

# The search gives up after this many visits to nodes, and so many for each node of the circuit.
MOST_VISITS, VISITS_PER_NODE = 10_000_000, 4


def elements_read(circuit: Circuit, results: Nodes, size: int) -> sparse.csr_array | None:
    """The (result, element of x) matrix, or None if the results share too much to find it."""
    element = np.full(circuit.size, -1, np.int32)
    for first, count, offset in circuit.reads:
        element[first : first + count] = offset + np.arange(count)
    found = np.zeros(MOST_VISITS + VISITS_PER_NODE * circuit.size, np.int32)
    ends, (marks, stack) = np.zeros(len(results) + 1, np.int64), np.zeros((2, circuit.size), int)
    if not _search(circuit.store, results.astype(np.int32), element, marks, stack, found, ends):
        return None
    entries = np.ones(ends[-1], bool), found[: ends[-1]].copy(), ends
    return sparse.csr_array(entries, (len(results), size))


@cached
def _search(
    store: Store,
    results: Nodes,
    element: np.ndarray,
    marks: np.ndarray,
    stack: np.ndarray,
    found: np.ndarray,
    ends: np.ndarray,
) -> bool:
    count = visits = 0
    for i in range(len(results)):
        stack[0], waiting = results[i], int(store.nodes[results[i]].stage == MOVING)
        while waiting:
            node, waiting = stack[waiting - 1], waiting - 1
            visits += 1 + store.nodes[node].arity // 4
            if visits > len(found):
                return False
            if element[node] >= 0:
                found[count], count = element[node], count + 1
            for operand in store.operands[span_of(store, node)]:
                if marks[operand] <= i and store.nodes[operand].stage == MOVING:
                    marks[operand], stack[waiting], waiting = i + 1, operand, waiting + 1
        ends[i + 1] = count
    return True
