"""Copying parts of a circuit, with different values substituted for the inputs in each copy."""

from collections.abc import Callable

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import downstream, upstream
from pymc_latentslice.density.circuit.circuit import FIXED, Batch, Circuit, Nodes


def substitute(
    circuit: Circuit,
    results: Nodes,
    places: np.ndarray,
    inputs: Nodes,
    replace: Callable[[Nodes, np.ndarray], Nodes],
) -> Nodes:
    """Copy `results`, with other nodes substituted for `inputs`.

    `places` labels each result with the substitution that applies to it. `replace(inputs, places)`
    returns the node that stands for each input under that substitution.
    """
    varies = downstream(circuit, inputs)
    visits = list(upstream(circuit, results, places, varies))[::-1]
    if not visits:
        return results
    keys = np.concatenate([nodes << 32 | numbers for _, nodes, numbers in visits])
    copies, done = np.empty(len(keys), np.int32), 0

    def copied(nodes: Nodes, places: np.ndarray) -> Nodes:
        nodes, changed = nodes.copy(), varies[nodes]
        places = np.broadcast_to(places, nodes.shape)[changed]
        nodes[changed] = copies[
            np.searchsorted(keys, nodes[changed].astype(np.int64) << 32 | places)
        ]
        return nodes

    def selected(batch: Batch, rows: np.ndarray, places: np.ndarray) -> Nodes:
        """Where the index is now known, only the chosen operand is looked at."""
        index = copied(batch.operands[rows, 0], places)
        value = circuit.low[index]
        known = (
            (circuit.stage[index] == FIXED) & (value >= 0) & (value < batch.operands.shape[1] - 1)
        )
        nodes = np.empty(len(rows), np.int32)
        chosen = batch.operands[rows[known], 1 + value[known].astype(int)]
        nodes[known] = copied(chosen, places[known])
        operands = copied(batch.operands[rows[~known]], places[~known, None])
        nodes[~known] = circuit.make(ops.SELECT, operands)
        return nodes

    for batch, nodes, numbers in visits:
        rows = nodes - batch.first
        if not batch.operands.shape[1]:
            made = replace(nodes, numbers)
        elif batch.op == ops.SELECT:
            made = selected(batch, rows, numbers)
        else:
            made = circuit.make(batch.op, copied(batch.operands[rows], numbers[:, None]))
        copies[done : done + len(made)], done = made, done + len(made)
    return copied(results, places)
