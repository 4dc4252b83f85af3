"""Variable elimination, as nodes of a circuit.

Each marginalised site has a table over itself and its neighbours. A cell of that table adds up the
log factors, and the messages from earlier sites, in which this site is the first to be eliminated.
Summing over the site gives its own message to the remaining sites.

In reverse order, the tables give each site's conditional distribution given the sites eliminated
after it. On a chain, this is forward filtering and backward sampling.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.marginal.choice import Choice
from pymc_latentslice.density.marginal.scopes import Scopes


class Eliminated(NamedTuple):
    # These are the log of the sum over each connected component.
    masses: Nodes
    tables: Scopes  # one for each summed site, in the order of summing
    # For each cell, this is the conditional probability of the site's value given its neighbours.
    chances: Nodes


def eliminate(
    circuit: Circuit, choice: Choice, sizes: np.ndarray, entries: Scopes, values: Nodes
) -> Eliminated:
    """Eliminate the chosen sites. `values` has the log factor in each cell of `entries`."""
    order, count = choice.order, len(choice.order)
    pairs = zip(order.tolist(), choice.neighbours, strict=True)
    tables = Scopes.of_tuples([(site, *near) for site, near in pairs], sizes)
    messages = Scopes.of_tuples(choice.neighbours, sizes)
    turn = np.full(len(sizes) + 1, count)
    turn[order] = np.arange(count)
    receiver = turn[messages.sites].min(1)
    depth = _depths(receiver)

    # Every summand of a cell is an index into `store`, which holds the factors' values and then the
    # messages.
    senders = np.flatnonzero(receiver < count)
    own = _parts(tables, entries, np.arange(len(entries.sites)), turn[entries.sites].min(1))
    passed = _parts(tables, messages, senders, receiver[senders])
    cell, part = np.append(own[0], passed[0]), np.append(own[1], len(values) + passed[1])
    store = np.append(values, np.zeros(messages.cells.sum(), np.int32))

    table, place = tables.cells_of(np.arange(count))
    message = len(values) + messages.starts[table] + place // sizes[order][table]
    totals = np.empty(len(table), np.int32)
    for cells, parts in zip(_by(depth[table]), _by(depth[table[cell]], depth.max()), strict=True):
        groups = np.searchsorted(cells, cell[parts])
        totals[cells] = circuit.add_up(ops.TOTAL, store[part[parts]], groups, len(cells))
        sent, groups = np.unique(message[cells], return_inverse=True)
        possible = totals[cells] != circuit.impossible
        store[sent] = circuit.reduce_groups(
            ops.LOG_MASS, totals[cells][possible], groups[possible], len(sent), circuit.impossible
        )

    possible, chances = totals != circuit.impossible, np.full(len(totals), circuit.zero)
    certain = np.bincount(message[possible], minlength=len(store))[message] == 1
    chances[possible & certain] = circuit.one
    open_ = possible & ~certain
    chances[open_] = circuit.apply(
        ops.EXP, circuit.apply(ops.SUB, totals[open_], store[message[open_]])
    )
    return Eliminated(store[len(values) + messages.starts[receiver == count]], tables, chances)


def _parts(
    tables: Scopes, factors: Scopes, which: np.ndarray, receivers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell of a table that receives a factor, with the factor's cell that it needs."""
    places, cells = tables.cells_of(receivers)
    needed = tables.project(receivers[places], cells, factors, which[places])
    return tables.starts[receivers[places]] + cells, needed


def _depths(receiver: np.ndarray) -> np.ndarray:
    """The longest run of messages that ends at each table. Tables of one depth are made at once."""
    depth = [0] * (len(receiver) + 1)
    for table, onward in enumerate(receiver.tolist()):
        depth[onward] = max(depth[onward], depth[table] + 1)
    return np.array(depth[:-1])


def _by(labels: np.ndarray, last: int = 0) -> list[np.ndarray]:
    """The places that have label 0, those that have label 1, and so on."""
    ends = np.cumsum(np.bincount(labels, minlength=last + 1))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])
