"""Tabulating each factor over all configurations (*cells*) of its marginalised sites."""

import numpy as np

from pymc_latentslice.density.circuit.circuit import GIVEN, Circuit, Nodes
from pymc_latentslice.density.circuit.substitution import substitute
from pymc_latentslice.density.factors.sites import ONE_HOT
from pymc_latentslice.density.marginal.options import Options
from pymc_latentslice.density.marginal.scopes import Scopes

# If tables have more cells than this on average, it pays to look for identical tables first.
WORTH_SHARING = 5


class Cells:
    """`elements` are the nodes that read the integers, and `scopes` has a table for each entry."""

    def __init__(
        self,
        circuit: Circuit,
        elements: Nodes,
        scopes: Scopes,
        sites: np.recarray,
        options: Options,
    ) -> None:
        self._circuit, self._scopes, self._sites, self._options = circuit, scopes, sites, options
        self._site_of = np.repeat(np.arange(len(sites)), sites.length)
        self._element_of = np.zeros(circuit.size, int)
        self._element_of[elements] = np.arange(len(elements))
        self._summed = elements[np.isin(self._site_of, scopes.sites)]

    def of(self, entries: Nodes) -> Nodes:
        tables, cells = self._scopes.cells_of(np.arange(len(entries)))
        if len(cells) <= WORTH_SHARING * len(entries):
            return self._one_by_one(entries, tables, cells)
        sites = self._scopes.sites[tables]
        values = np.column_stack([self._value(tables, cells, site) for site in sites.T])
        values[sites < 0] = 0
        plain = ~(np.isnan(values) | (self._sites.kind[sites] == ONE_HOT)).any(1)
        nodes = np.empty(len(cells), np.int32)
        nodes[plain] = self._shared(entries, tables[plain], values[plain])
        nodes[~plain] = self._one_by_one(entries, tables[~plain], cells[~plain])
        return nodes

    def _value(self, tables: np.ndarray, cells: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The value of each site in each cell, or NaN where the site keeps its current value."""
        option, (low, sizes, windowed) = self._scopes.option(tables, cells, sites), self._options
        held = (option < 0) | (windowed[sites] & (option == sizes[sites] - 1))
        return np.where(held, np.nan, low[sites] + option)

    def _one_by_one(self, entries: Nodes, tables: np.ndarray, cells: np.ndarray) -> Nodes:
        def replace(inputs: Nodes, places: np.ndarray) -> Nodes:
            element = self._element_of[inputs]
            site = self._site_of[element]
            value = self._value(tables[places], cells[places], site)
            is_hot = element - self._sites.start[site] == value
            fixed = np.where(self._sites.kind[site] == ONE_HOT, is_hot, value)
            return np.where(np.isnan(value), inputs, self._circuit.constant(fixed))

        return substitute(
            self._circuit, entries[tables], np.arange(len(cells)), self._summed, replace
        )

    def _shared(self, entries: Nodes, tables: np.ndarray, values: np.ndarray) -> Nodes:
        """Substitute placeholders for the sites first, so that identical factors share nodes."""
        circuit, scopes = self._circuit, self._scopes.sites
        blanks = circuit.read(GIVEN, 0, scopes.shape[1:], np.nan, np.nan)

        def blank(inputs: Nodes, places: np.ndarray) -> Nodes:
            matches = scopes[places] == self._site_of[self._element_of[inputs], None]
            return np.where(matches.any(1), blanks[matches.argmax(1)], inputs)

        forms = substitute(circuit, entries, np.arange(len(entries)), self._summed, blank)
        distinct, cases = np.unique(values, return_inverse=True, axis=0)

        def filled(inputs: Nodes, cases: np.ndarray) -> Nodes:
            return circuit.constant(distinct[cases, inputs - blanks[0]])

        return substitute(circuit, forms[tables], cases.ravel(), blanks, filled)
