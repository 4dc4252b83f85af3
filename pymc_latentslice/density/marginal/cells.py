"""Tabulating each factor over all configurations (*cells*) of its marginalised sites.

Placeholders are put for the sites first, which leaves a factor's *form*. All the transitions of a
hidden chain have one form, so they share one table, however long the chain is.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import split_by
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.sharing import with_sharing
from pymc_latentslice.density.circuit.store import GIVEN
from pymc_latentslice.density.circuit.substitution import substitute
from pymc_latentslice.density.factors.groups import distinct_rows
from pymc_latentslice.density.factors.sites import ONE_HOT
from pymc_latentslice.density.marginal.options import Options
from pymc_latentslice.density.marginal.scopes import Scopes


class Tabulated(NamedTuple):
    table_of: np.ndarray  # for each factor
    tables: Scopes  # the distinct ones, each with the sites of one of its factors
    forms: Nodes  # of those
    values: Nodes  # the log factor in each of their cells


class Cells:
    """`elements` are the nodes that read the integers."""

    def __init__(
        self, circuit: Circuit, elements: Nodes, sites: np.recarray, options: Options
    ) -> None:
        self._circuit, self._elements = circuit, elements
        self._sites, self._options = sites, options

    def tabulate(self, factors: Nodes, scopes: Scopes) -> Tabulated:
        """No two of the factors may have the same scope."""
        circuit, (low, sizes, windowed) = self._circuit, self._options
        widths = np.append(self._sites.length, 0)[scopes.sites].sum(1)
        blanks, forms = circuit.read(GIVEN, 0, (widths.max(),), np.nan, np.nan), factors.copy()
        for group in split_by(widths):
            inputs = self._elements[self._elements_of(scopes.sites[group])[0]]
            bindings = np.broadcast_to(blanks[: inputs.shape[1]], inputs.shape)
            forms[group] = substitute(circuit, factors[group], inputs, bindings)

        # A count that keeps its current value makes a table of its own.
        traits = np.c_[low, sizes, self._sites.kind, windowed * (1 + np.arange(len(low)))]
        kinds = np.append(distinct_rows(traits)[1], -1)
        first, table_of = distinct_rows(np.c_[forms, kinds[scopes.sites]])
        tables, forms = Scopes(scopes.sites[first], sizes), forms[first]
        values = np.empty(tables.cells.sum(), np.int32)
        for group in split_by(widths[first]):
            places, cells = tables.cells_of(group)
            bindings = self._bindings(tables, group, places, cells)
            inputs = np.broadcast_to(blanks[: bindings.shape[1]], bindings.shape)
            found = substitute(circuit, forms[group[places]], inputs, bindings)
            values[tables.starts[group[places]] + cells] = found
        values = with_sharing(circuit, values)
        return Tabulated(table_of, tables, forms, self._kept_to_their_sides(tables, values))

    def _elements_of(self, scopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For scopes with equally many elements: those elements, and the site of each."""
        sites = scopes[scopes >= 0]
        lengths = self._sites.length[sites]
        within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        sites = np.repeat(sites, lengths).reshape(len(scopes), -1)
        return self._sites.start[sites] + within.reshape(sites.shape), sites

    def _bindings(
        self, tables: Scopes, group: np.ndarray, places: np.ndarray, cells: np.ndarray
    ) -> Nodes:
        """What stands for each element of a table's sites, in each of its cells."""
        low, sizes, windowed = self._options
        elements, sites = (rows[places] for rows in self._elements_of(tables.sites[group]))
        option = np.column_stack([tables.option(group[places], cells, site) for site in sites.T])
        is_hot = elements - self._sites.start[sites] == option
        values = np.where(self._sites.kind[sites] == ONE_HOT, is_hot, low[sites] + option)
        is_held = windowed[sites] & (option == sizes[sites] - 1)
        return np.where(is_held, self._elements[elements], self._circuit.constant(values))

    def _kept_to_their_sides(self, tables: Scopes, values: Nodes) -> Nodes:
        """Keep each count on its current side of its enumeration window's edge.

        In its own table, an option is impossible if it is inside the window and the current value
        is outside, or the reverse.
        """
        circuit, f, options = self._circuit, self._circuit.apply, self._options
        own = np.flatnonzero(tables.is_unary & options.windowed[tables.sites[:, 0]])
        sites = tables.sites[own, 0]
        low, sizes = options.low[sites], options.sizes[sites]
        present = self._elements[self._sites.start[sites]]
        ends = circuit.constant(low), circuit.constant(low + sizes - 2)
        inside = f(ops.MUL, f(ops.GE, present, ends[0]), f(ops.GE, ends[1], present))
        sides = np.repeat(f(ops.SWITCH, inside, 0.0, -np.inf), sizes)
        sides[np.cumsum(sizes) - 1] = f(ops.SWITCH, inside, -np.inf, 0.0)
        places, cells = tables.cells_of(own)
        cells = tables.starts[own[places]] + cells
        values[cells] = f(ops.JOIN, values[cells], sides)
        return values
