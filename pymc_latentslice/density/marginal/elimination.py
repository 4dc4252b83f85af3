"""Variable elimination, in a circuit.

Each marginalised site has a table over itself and its neighbours. A cell of that table multiplies
the factors, and the messages from earlier sites, in which this site is the first to be eliminated.
Summing over the site gives its own message to the remaining sites.

In reverse order, the tables give each site's conditional distribution given the sites eliminated
after it. On a chain, this is forward filtering and backward sampling.

A site that shares no factor with another is summed by ordinary nodes, which run as vectors across
all such sites. The others are left to the machine's recursion.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit import recursion
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.recursion import CHANCES, MASSES, WEIGHTS, Recursion
from pymc_latentslice.density.marginal.cells import Tabulated
from pymc_latentslice.density.marginal.choice import Choice
from pymc_latentslice.density.marginal.scopes import Scopes

# The cost of the recursion in nominal nanoseconds: for each operand, each step, and each cell of
# each of a step's parts.
OPERAND_WORK, STEP_WORK, CELL_WORK = 3.0, 25.0, 0.5


class Chances(NamedTuple):
    """Conditional probabilities, up to a factor. The arrays have an entry for each site."""

    nodes: Nodes
    starts: np.ndarray
    spacings: np.ndarray  # between the nodes of one option and the next


class LoneSites:
    """The sums over sites that have no neighbours. `factors` has the one factor of each."""

    def __init__(self, circuit: Circuit, found: Tabulated, factors: np.ndarray) -> None:
        distinct, own = np.unique(found.table_of[factors], return_inverse=True)
        table, option = found.tables.cells_of(distinct)
        values, count = found.values[found.tables.starts[distinct[table]] + option], len(distinct)
        is_possible = values != circuit.impossible
        # With one possible option there is nothing to sum.
        is_open = is_possible & (np.bincount(table, is_possible)[table] > 1)
        tops = circuit.reduce_groups(
            ops.TOP, values[is_possible], table[is_possible], count, circuit.impossible
        )
        shares: Nodes = np.full(len(values), circuit.zero)
        shares[is_possible] = circuit.one
        shares[is_open] = circuit.apply(ops.SHARE, values[is_open], tops[table[is_open]])
        sums = circuit.reduce_groups(ops.SUM, shares[is_open], table[is_open], count, circuit.one)
        masses = circuit.apply(ops.JOIN, circuit.apply(ops.LOG, sums), tops)
        self.masses = masses[own]

        # Like options of equally large tables lie side by side, as the machine computes them.
        sizes = found.tables.cells[distinct]
        order = np.lexsort((table, option, sizes[table]))
        starts = np.argsort(order)[option == 0]
        self.chances = Chances(shares[order], starts[own], np.bincount(sizes)[sizes][own])


class _Part(NamedTuple):
    axes: tuple[int, ...]  # the place of each of its sites in the step's table
    source: int
    scale: int


class LinkedSites:
    """The sums over the other sites, in the order of `choice`. Equal steps are made only once.

    `factors` are those of `scopes` that read these sites, and `last_sites` end their components.
    """

    def __init__(
        self,
        circuit: Circuit,
        found: Tabulated,
        scopes: Scopes,
        factors: np.ndarray,
        choice: Choice,
        sizes: np.ndarray,
    ) -> None:
        self._circuit, self._sizes = circuit, sizes.tolist()
        inboxes = self._deliver_factors(found, scopes, factors, choice)
        self._steps: list[tuple[int, ...]] = []
        self._parts: list[tuple[int, ...]] = []
        self._maps: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
        self._map_entries = [np.zeros(0, int)]
        self._cells, self._stored, self._map_size = 0, len(self._entries), 0

        turn = dict(zip(choice.order.tolist(), range(len(choice.order)), strict=True))
        known: dict[tuple[tuple[int, ...], tuple[_Part, ...]], int] = {}
        step_of = np.zeros(len(turn), int)
        for (site, place), near in zip(turn.items(), choice.neighbours, strict=True):
            table = (site, *near)
            parts = [
                _Part(tuple(map(table.index, scope)), *rest) for scope, *rest in inboxes.pop(site)
            ]
            key = tuple(map(self._sizes.__getitem__, table)), tuple(sorted(parts))
            if key not in known:
                known[key] = self._add_step(*key)
            step_of[place] = step = known[key]
            if near:
                message = near, self._steps[step][recursion.MESSAGE], self._group_count + step
                inboxes[min(near, key=turn.__getitem__)].append(message)

        is_last = np.array([not near for near in choice.neighbours])
        self.last_sites, self._step_of = choice.order[is_last], step_of
        self._roots, self._root_of, self._repeats = np.unique(
            step_of[is_last], return_inverse=True, return_counts=True
        )

    def masses(self) -> Nodes:
        return self._run(MASSES)[self._root_of]

    def chances(self) -> Chances:
        starts = np.array(self._steps)[self._step_of, recursion.TABLE]
        return Chances(self._run(CHANCES)[len(self._roots) :], starts, np.ones_like(starts))

    def masses_and_weights(self) -> tuple[Nodes, Nodes]:
        """The weights are the derivatives of the sum of the masses in `operands`."""
        results = self._run(WEIGHTS)
        return results[self._root_of], results[-len(self.operands) :]

    def _deliver_factors(
        self, found: Tabulated, scopes: Scopes, factors: np.ndarray, choice: Choice
    ) -> dict[int, list[tuple[tuple[int, ...], int, int]]]:
        """For each site, the scope, source and scale of each factor that it is the first of."""
        distinct, own = np.unique(found.table_of[factors], return_inverse=True)
        table, cell = found.tables.cells_of(distinct)
        values = found.values[found.tables.starts[distinct[table]] + cell]
        forms, group = np.unique(found.forms[distinct], return_inverse=True)
        # Each form is scaled apart, and like cells of all forms lie side by side.
        _, first, entries = np.unique(
            group[table] << 32 | values, return_index=True, return_inverse=True
        )
        order = np.argsort(cell[first], kind="stable")
        self.operands, self._groups = values[first[order]], group[table[first[order]]]
        self._entries, self._group_count = np.argsort(order)[entries], len(forms)

        turn = np.full(len(self._sizes) + 1, len(choice.order))
        turn[choice.order] = np.arange(len(choice.order))
        sites = scopes.sites[factors]
        columns = (
            choice.order[turn[sites].min(1)],
            sites,
            np.flatnonzero(cell == 0)[own],
            group[own],
        )
        inboxes: dict[int, list[tuple[tuple[int, ...], int, int]]] = {}
        for receiver, scope, source, scale in zip(*map(np.ndarray.tolist, columns), strict=True):
            inboxes.setdefault(receiver, []).append(
                (tuple(s for s in scope if s >= 0), source, scale)
            )
        return inboxes

    def _add_step(self, shape: tuple[int, ...], parts: tuple[_Part, ...]) -> int:
        first, cells = len(self._parts), math.prod(shape)
        self._parts += [(source, self._map(shape, axes), scale) for axes, source, scale in parts]
        joint = first + sum(part.axes == (0,) for part in parts[:-1])
        places = self._cells, self._stored, first, joint, len(self._parts)
        self._steps.append((shape[0], cells, *places))
        self._cells, self._stored = self._cells + cells, self._stored + cells // shape[0]
        return len(self._steps) - 1

    def _map(self, shape: tuple[int, ...], axes: tuple[int, ...]) -> int:
        """The start of the list that has, for each cell of a table, its entry in a part."""
        if (shape, axes) not in self._maps:
            options = np.unravel_index(np.arange(math.prod(shape)), shape, order="F")
            lengths = [shape[axis] for axis in axes]
            entries = np.ravel_multi_index([options[axis] for axis in axes], lengths, order="F")
            self._maps[shape, axes], self._map_size = self._map_size, self._map_size + entries.size
            self._map_entries.append(entries)
        return self._maps[shape, axes]

    def _run(self, mode: int) -> Nodes:
        steps, roots = np.array(self._steps), np.c_[self._roots, self._repeats]
        cells, operands = steps[:, recursion.CELLS], len(self.operands)
        counts = operands, self._group_count, len(self._entries), len(steps), len(self._parts)
        header = np.array([mode, *counts, len(roots), self._cells, self._stored, cells.max()])
        arrays = header, self._groups, self._entries, steps, self._parts, roots, *self._map_entries
        room = recursion.sizes_of_room(header)
        passes = 1 + steps[:, recursion.STOP] - steps[:, recursion.JOINT]
        work = STEP_WORK * len(steps) + CELL_WORK * (cells @ passes + len(self._entries))
        cost = OPERAND_WORK * operands + work * (2.5 if mode == WEIGHTS else 1)
        code = np.concatenate([np.ravel(array) for array in arrays])
        plan = Recursion(code, sum(room[: mode + 1]), sum(room), cost)
        return self._circuit.recursion(plan, self.operands)
