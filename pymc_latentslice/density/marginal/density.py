"""The marginal density of the reals, and the conditionals of the marginalised integers."""

import itertools

import numpy as np
from scipy import sparse

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes
from pymc_latentslice.density.circuit.gradient import gradient_of
from pymc_latentslice.density.circuit.reach import elements_read
from pymc_latentslice.density.circuit.sharing import shared_sum
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.density import WORTH_A_GRADIENT, Density
from pymc_latentslice.density.evaluation.staged import Program, Staged
from pymc_latentslice.density.factors.colouring import Structure, colour_sites, one_at_a_time
from pymc_latentslice.density.factors.groups import connected_columns, distinct_rows
from pymc_latentslice.density.factors.sites import ONE_HOT
from pymc_latentslice.density.marginal.cells import Cells
from pymc_latentslice.density.marginal.choice import Choice, among
from pymc_latentslice.density.marginal.elimination import Chances, LinkedSites, LoneSites
from pymc_latentslice.density.marginal.options import Options
from pymc_latentslice.density.marginal.scopes import Scopes, Tables
from pymc_latentslice.density.marginal.summation import Summation

# With fewer reals than this, colours would save less time than finding them takes.
WORTH_COLOURING = 24


class MarginalDensity(Density):
    """The density of the continuous variables, with the chosen sites marginalised.

    `chances` computes the conditional probability in each cell of `tables`, up to a factor.
    Backward sampling draws the marginalised integers from those.
    """

    def __init__(
        self, summation: Summation, sites: np.recarray, options: Options, choice: Choice
    ) -> None:
        self._adopt(summation.graph, summation.terms, structured=True)
        self.layout, self.stages = summation.layout, summation.stages
        self._summation, self._prelude = summation, summation.prelude
        sums = _Sums(summation, sites, options, choice)
        circuit, lone, linked = sums.circuit, sums.lone, sums.linked

        plain = np.concatenate([sums.rest, lone.masses])
        parts = plain if linked is None else np.append(plain, linked.masses())
        tape = Tape(circuit, shared_sum(circuit, ops.TOTAL, parts))
        self.total = self.entries = self._after_prelude(tape)
        self._price(tape.cost + (summation.prelude_cost if self._prelude else 0))
        chances = sums.chances()
        self.chances = self._after_prelude(Tape(circuit, chances.nodes))
        self.tables = _for_kernel(chances, choice, sites, options)
        self.structure = self._colour(sums, parts)
        has_gradient = self.size >= WORTH_A_GRADIENT and self._prelude is None
        self.gradient = self._with_gradient(circuit, plain, linked) if has_gradient else None

    @property
    def completed(self) -> tuple[Program, Tape] | None:
        return None if self.gradient is None else self._summation.completed

    def _after_prelude(self, tape: Tape) -> Program:
        return tape if self._prelude is None else Staged(self._prelude, tape)

    def _with_gradient(self, circuit: Circuit, plain: Nodes, linked: LinkedSites | None) -> Tape:
        total = results = shared_sum(circuit, ops.TOTAL, plain)
        weights = circuit.one
        if linked is not None:
            masses, marginals = linked.masses_and_weights()
            results, weights = np.append(total, linked.operands), np.append(weights, marginals)
            total = circuit.add_up(ops.TOTAL, np.append(total, masses))
        return Tape(circuit, np.append(gradient_of(circuit, results, weights, self.size), total))

    def _colour(self, sums: "_Sums", parts: Nodes) -> Structure:
        circuit, sites = sums.circuit, self._sites
        if self.size < WORTH_COLOURING or self._prelude is not None:
            return one_at_a_time(sites)
        moves = circuit.stage[parts] == MOVING
        if (reads := elements_read(circuit, sums.unsummed_parts()[moves], self.size)) is None:
            return one_at_a_time(sites)
        structure = colour_sites(self.graph, sites, [reads])
        if structure.is_coloured:
            self.entries = Tape(circuit, np.append(parts[moves], circuit.one))
        return structure


class _Sums:
    """The sums over the chosen sites, in a copy of the circuit. `rest` reads none of them."""

    def __init__(
        self, summation: Summation, sites: np.recarray, options: Options, choice: Choice
    ) -> None:
        self.circuit = circuit = summation.circuit.copy()
        self._order, summed = choice.order, np.zeros(len(sites), bool)
        summed[choice.order] = True
        reads = among(summation.reads, summed)
        is_table = np.diff(reads.indptr) > 0
        self.rest = np.append(summation.entries[~is_table], summation.rest)

        # Entries with one scope make one factor, and each site has a factor of its own.
        one_each = sparse.eye_array(len(sites), format="csr")[choice.order]
        reads = sparse.vstack([reads[is_table], one_each], "csr")
        entries = np.append(summation.entries[is_table], np.full(len(choice.order), circuit.zero))
        rows = Scopes.of_rows(reads, options.sizes).sites
        first, factor = distinct_rows(rows)
        self._factors = circuit.add_up(ops.TOTAL, entries, factor, len(first))
        scopes, own = Scopes(rows[first], options.sizes), factor[-len(choice.order) :]
        found = Cells(circuit, summation.elements, sites, options).tabulate(self._factors, scopes)

        self._component = connected_columns(reads[first])
        self._first_sites, is_linked = scopes.sites[:, 0], np.bincount(self._component) > 1
        self._is_linked = is_linked[self._component[choice.order]]
        self.lone, self.linked = LoneSites(circuit, found, own[~self._is_linked]), None
        if self._is_linked.any():
            factors = np.flatnonzero(is_linked[self._component[self._first_sites]])
            neighbours = list(itertools.compress(choice.neighbours, self._is_linked))
            part = choice._replace(order=choice.order[self._is_linked], neighbours=neighbours)
            self.linked = LinkedSites(circuit, found, scopes, factors, part, options.sizes)

    def chances(self) -> Chances:
        """With the sites in their order of elimination."""
        if self.linked is None:
            return self.lone.chances
        lone, linked = self.lone.chances, self.linked.chances()
        order = np.argsort(np.argsort(self._is_linked, kind="stable"))
        starts = np.append(lone.starts, len(lone.nodes) + linked.starts)
        spacings = np.append(lone.spacings, linked.spacings)
        return Chances(np.append(lone.nodes, linked.nodes), starts[order], spacings[order])

    def unsummed_parts(self) -> Nodes:
        """`rest`, and then for each mass a node that reads all the reals that it does."""
        groups, count = self._component[self._first_sites], self._component.max() + 1
        totals = self.circuit.add_up(ops.SUM, self._factors, groups, count)
        linked = self._order[:0] if self.linked is None else self.linked.last_sites
        sites = np.append(self._order[~self._is_linked], linked)
        return np.append(self.rest, totals[self._component[sites]])


def _for_kernel(chances: Chances, choice: Choice, sites: np.recarray, options: Options) -> Tables:
    order, turn = choice.order, np.full(len(sites) + 1, -1)
    turn[order] = np.arange(len(order))
    given = Scopes.of_tuples(choice.neighbours, options.sizes)
    return Tables(
        starts=chances.starts,
        spacings=chances.spacings,
        parents=turn[given.sites].ravel(),
        strides=(given.strides * options.sizes[order, None]).ravel(),
        sizes=options.sizes[order],
        values=options.sizes[order] - options.windowed[order],
        lows=options.low[order],
        elements=sites.start[order].astype(np.int64),
        one_hot=sites.kind[order] == ONE_HOT,
    )
