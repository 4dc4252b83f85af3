"""The marginal density of the reals, and the conditionals of the marginalised integers."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.backlog import upstream
from pymc_latentslice.density.circuit.circuit import MOVING, Circuit, Nodes, Unsupported
from pymc_latentslice.density.circuit.gradient import with_gradient
from pymc_latentslice.density.circuit.sharing import shared_sum, with_sharing
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.density import WORTH_A_GRADIENT, Density
from pymc_latentslice.density.evaluation.staged import Program, Staged
from pymc_latentslice.density.factors.colouring import Structure, colour_sites, one_at_a_time
from pymc_latentslice.density.factors.sites import ONE_HOT
from pymc_latentslice.density.marginal.cells import Cells
from pymc_latentslice.density.marginal.choice import Choice, among
from pymc_latentslice.density.marginal.elimination import eliminate
from pymc_latentslice.density.marginal.options import Options
from pymc_latentslice.density.marginal.scopes import Scopes, Tables
from pymc_latentslice.density.marginal.summation import Summation

# With fewer reals than this, colours would save less time than finding them takes.
WORTH_COLOURING = 24


class MarginalDensity(Density):
    """The density of the continuous variables, with the chosen sites marginalised.

    `chances` computes the conditional probability in each cell of `tables`. Backward sampling draws
    the marginalised integers from those.
    """

    def __init__(
        self, summation: Summation, sites: np.recarray, options: Options, choice: Choice
    ) -> None:
        self._adopt(summation.graph, summation.terms, structured=True)
        self.layout, self.stages, self._prelude = (
            summation.layout,
            summation.stages,
            summation.prelude,
        )
        self._summation, circuit = summation, summation.circuit.copy()
        summed = np.zeros(len(sites), bool)
        summed[choice.order] = True
        reads = among(summation.reads, summed)
        is_table = np.diff(reads.indptr) > 0
        windowed = np.flatnonzero(summed & options.windowed)
        one_each = sparse.eye_array(len(sites), format="csr")[windowed]
        scopes = Scopes.of_rows(reads[is_table], options.sizes).sites
        _, first, scope = np.unique(scopes, return_index=True, return_inverse=True, axis=0)
        merged = circuit.add_up(ops.TOTAL, summation.entries[is_table], scope.ravel(), len(first))
        entries = Scopes(scopes[first], options.sizes)
        cells = Cells(circuit, summation.elements, entries, sites, options)
        values = with_sharing(circuit, cells.of(merged))
        sides = _sides(circuit, summation.elements[sites.start[windowed]], options, windowed)
        factors = Scopes.of_rows(
            sparse.vstack([reads[is_table][first], one_each], "csr"), options.sizes
        )
        found = eliminate(circuit, choice, options.sizes, factors, np.append(values, sides))

        parts = np.concatenate([found.masses, summation.entries[~is_table], summation.rest])
        total = shared_sum(circuit, ops.TOTAL, parts)
        tape = Tape(circuit, total)
        self.total = self.entries = self._after_prelude(tape)
        self._price(tape.cost + (summation.prelude_cost if self._prelude else 0))
        self.chances = self._after_prelude(Tape(circuit, found.chances))
        self.tables = _for_kernel(found.tables, choice.order, sites, options)
        self.structure = self._colour(circuit, parts[circuit.stage[parts] == MOVING])
        has_gradient = self.size >= WORTH_A_GRADIENT and self._prelude is None
        self.gradient = with_gradient(circuit, total, self.size) if has_gradient else None

    @property
    def completed(self) -> tuple[Program, Tape] | None:
        return None if self.gradient is None else self._summation.completed

    def _after_prelude(self, tape: Tape) -> Program:
        return tape if self._prelude is None else Staged(self._prelude, tape)

    def _colour(self, circuit: Circuit, parts: Nodes) -> Structure:
        sites = self._sites
        if self.size < WORTH_COLOURING or self._prelude is not None:
            return one_at_a_time(sites)
        try:
            reads = _elements_read(circuit, parts, self.size)
        except Unsupported:
            return one_at_a_time(sites)
        structure = colour_sites(self.graph, sites, [reads])
        if structure.is_coloured:
            self.entries = Tape(circuit, np.append(parts, circuit.one))
        return structure


def _sides(circuit: Circuit, present: Nodes, options: Options, windowed: np.ndarray) -> Nodes:
    """Log indicators that keep each count on its current side of its enumeration window's edge.

    There is one for each option of each windowed site. It is -inf if the option is inside the
    window and the current value is outside, or the reverse, and 0 otherwise.
    """
    f, low, sizes = circuit.apply, options.low[windowed], options.sizes[windowed]
    ends = circuit.constant(low), circuit.constant(low + sizes - 2)
    inside = f(ops.MUL, f(ops.GE, present, ends[0]), f(ops.GE, ends[1], present))
    sides = np.repeat(f(ops.SWITCH, inside, 0.0, -np.inf), sizes)
    sides[np.cumsum(sizes) - 1] = f(ops.SWITCH, inside, -np.inf, 0.0)
    return sides


def _for_kernel(
    tables: Scopes, order: Sequence[int] | np.ndarray, sites: np.recarray, options: Options
) -> Tables:
    turn = np.full(len(sites) + 1, -1)
    turn[order] = np.arange(len(order))
    return Tables(
        starts=tables.starts,
        parents=np.ascontiguousarray(turn[tables.sites[:, 1:]]).ravel(),
        strides=np.ascontiguousarray(tables.strides[:, 1:]).ravel(),
        sizes=options.sizes[order],
        values=options.sizes[order] - options.windowed[order],
        lows=options.low[order],
        elements=sites.start[order].astype(np.int64),
        one_hot=sites.kind[order] == ONE_HOT,
    )


def _elements_read(circuit: Circuit, parts: Nodes, size: int) -> sparse.csr_array:
    """The (part, element of x) matrix."""
    rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
    moving = circuit.stage[: circuit.size] == MOVING
    for batch, nodes, places in upstream(circuit, parts, np.arange(len(parts)), moving):
        if batch.op == ops.READ_X:
            rows.append(places)
            columns.append(batch.offset + nodes - batch.first)
    pairs = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (len(parts), size))
