"""A density viewed as constraints: how badly each factor is violated, and by which sites."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from scipy import sparse

from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.backend import INTERPRETED
from pymc_latentslice.density.evaluation.layout import Layout
from pymc_latentslice.density.evaluation.workspace import Workspace
from pymc_latentslice.density.factors.colouring import colour_sites, make_sites
from pymc_latentslice.density.factors.factors import Piece, find_factors
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import black_box_names
from pymc_latentslice.density.graph.supports import supports_in
from pymc_latentslice.density.rewrites.guards import opaque_depths
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.penalties import PENALTY
from pymc_latentslice.steps.diagnosis.violation import (
    HOPELESS,
    UNMENDABLE,
    Violations,
    penalties_as_walls,
)

# This is the violation assigned to a factor that could not safely be evaluated. It is worse than
# that of any factor that could.
UNSEEN = 1e10 * UNMENDABLE
_LOG_OF_LARGEST_FLOAT = np.log(np.finfo(float).max)


class Reading(NamedTuple):
    """The constraints evaluated at one point. Only the first `seen` entries were evaluated."""

    violations: np.ndarray
    logps: np.ndarray
    seen: int
    totals: dict[str, float]  # the log density of each term that was evaluated
    # This is the log density of all the terms that need no loop and no user's Op.
    screen: float
    possible: bool  # whether the density is finite, and no entry is a penalty

    @property
    def distance(self) -> tuple[int, float]:
        """A sort key that puts first the reading that is closest to being feasible."""
        return -self.seen, float(self.violations[: self.seen].sum())


class _Entries(NamedTuple):
    depth: int
    violations: Variable
    logps: Variable
    reads: sparse.csr_array


class Constraints:
    """The factors of `terms`, evaluated in stages.

    A stage with a loop or a user's Op runs only if the earlier stages are satisfied.

    `readers` is the (site, entry) matrix, but any entry may read a site that is `alone`. No entry
    reads two sites of one of the `colours`.
    """

    def __init__(
        self, graph: ModelGraph, terms: list[Term], compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.graph, self.supports = graph, supports_in(graph, terms)
        self.sites = sites = make_sites(graph, self.supports, costly=False)
        self.margin = pt.dscalar("the margin of comparisons")
        logps = [term.logp for term in terms]
        walled = zip(terms, penalties_as_walls(graph, logps), strict=True)
        factors = find_factors(graph, [replace(term, logp=logp) for term, logp in walled], sites)

        # A proviso is a parameter check inside a term. It need not hold, but it is a good guide.
        checks = [p._replace(value=pt.switch(p.value, 0.0, -np.inf)) for p in factors.provisos]
        depths, violations = opaque_depths(graph, logps), Violations(graph, self.margin)
        entries = sorted(
            (
                self._entries(piece, depths[piece.rank], violations, binding=pieces is not checks)
                for pieces in (factors.pieces, checks)
                for piece in pieces
                if graph.moves(piece.value)
            ),
            key=lambda part: part.depth,
        )
        reads = [*(part.reads for part in entries), sparse.csr_array((0, len(sites)), dtype=bool)]
        self.readers = sparse.csr_array(sparse.vstack(reads).T, dtype=float)
        self.alone = factors.alone
        coloured, starts, _ = colour_sites(graph, sites, reads, alone=self.alone).colours
        places = np.searchsorted(sites.start, coloured.start)
        self.colours = [places[a:b] for a, b in itertools.pairwise(starts)]

        self.names: list[list[str]] = []  # of the terms in each stage
        outputs = []
        for depth in sorted(set(depths)) or [0]:
            own = [term for term, d in zip(terms, depths, strict=True) if d == depth]
            parts = [part for part in entries if part.depth == depth]
            logps = resolve_checks([term.logp for term in own], True)
            totals = [logp.astype("float64").sum()[None] for logp in logps]
            vectors = *totals, *(p.violations for p in parts), *(p.logps for p in parts)
            self.names.append([term.name for term in own])
            outputs.append(pt.concatenate([np.zeros(0), *vectors]))
        self._compile(outputs, compile_kwargs)

    def _entries(self, piece: Piece, depth: int, violations: Violations, binding: bool) -> _Entries:
        (logp,) = resolve_checks([piece.value], True)
        shape, logps = self.graph.facts.shape(piece.value), logp.astype("float64")
        gaps = violations.of(logp)
        if not binding:
            gaps, logps = pt.switch(gaps < HOPELESS, gaps, 0.0), pt.zeros_like(logps)
        if shape is None:
            vectors, size = (gaps.sum(), logps.sum()), 1
        else:
            vectors, size = (pt.broadcast_to(gaps, shape), logps), math.prod(shape)
        unread = sparse.csr_array((size, len(self.sites)), dtype=bool)
        reads = unread if piece.reads is None else piece.reads
        return _Entries(depth, vectors[0].ravel(), vectors[1].ravel(), reads)

    def _compile(self, outputs: list[Variable], compile_kwargs: Mapping[str, Any]) -> None:
        # The margin is passed in as if it were another step's variable.
        graph = self.graph.moving(self.graph.moved)
        graph.unknowns = graph.unknowns | {self.margin.name: self.margin}
        leaves = frozenset([self.margin]).union(*map(graph.facts.leaves, outputs))
        # A search is too short to repay compiling, unless it would run a loop in Python.
        has_loop = any(isinstance(node.op, Scan) for node in toposort(outputs))
        options = compile_kwargs if has_loop else INTERPRETED
        self.layout = Layout(graph, self.supports, leaves, options)
        self.programs = self.layout.compile_all(outputs)
        # A user's Op is left out of the cost. Its cost is unknown, and a black box can be searched
        # only by making many trials.
        self.cost = sum(
            program.cost if isinstance(program, Tape) else self.layout.cost(output)
            for program, output in zip(self.programs, outputs, strict=True)
            if not black_box_names(graph.moving_nodes([output]))
        )


class Reader:
    """Evaluates constraints, given the data and the other unknowns of one point."""

    def __init__(self, constraints: Constraints, point: Point) -> None:
        self._constraints, first = constraints, constraints.programs[0]
        self._space = Workspace(constraints.layout, first, first, [])
        self._margin = self._space.views[constraints.margin]
        for leaf, view in self._space.views.items():
            view[...] = 0 if leaf is constraints.margin else point[leaf.name]
        self._space.refresh([])
        self.start = self._space.x
        self.evaluations = 0  # of the whole density
        self.error = ""  # the first that a loop or a user's Op raised

    def read(self, x: np.ndarray, margin: float = 0.0, least_screen: float = -np.inf) -> Reading:
        """Evaluate the constraints at `x`.

        The later stages are also skipped if the first has a log density below `least_screen`.
        """
        constraints = self._constraints
        if margin != self._margin:
            self._margin[...] = margin
            self._space.refresh([constraints.margin])
        size = constraints.readers.shape[1]
        violations, logps = np.full(size, UNSEEN), np.zeros(size)
        totals: dict[str, float] = {}
        seen, screen = 0, 0.0
        for stage, names in enumerate(constraints.names):
            if screen < least_screen and stage:
                break
            if (values := self._run(stage, x)) is None:
                break
            totals |= zip(names, values[: len(names)].tolist(), strict=True)
            gaps, entries = values[len(names) :].reshape(2, -1)
            span, seen = slice(seen, seen + gaps.size), seen + gaps.size
            violations[span], logps[span] = gaps, entries
            penalised = entries <= -PENALTY
            if (finite := penalised & (entries > -np.inf)).any():
                # A smaller penalty counts as closer to feasible, and any finite penalty as closer
                # than -inf, which scores 1.
                sizes = np.log1p(-entries[finite] / PENALTY)
                violations[span][finite] += sizes / _LOG_OF_LARGEST_FLOAT
            total = sum(totals.values())
            screen = screen if stage else total
            if not np.isfinite(total) or (total <= -PENALTY and penalised.any()):
                break
        else:
            return Reading(violations, logps, seen, totals, screen, True)
        return Reading(violations, logps, seen, totals, screen, False)

    def _run(self, stage: int, x: np.ndarray) -> np.ndarray | None:
        programs = self._constraints.programs
        self.evaluations += stage == len(programs) - 1
        try:
            return programs[stage](x, self._space.given)
        except SystemError:  # it may hide Ctrl-C
            raise
        # The search visits values at which the user never meant the model to run.
        except Exception as error:
            self.error = self.error or f"{type(error).__name__}: {error}".splitlines()[0]
            return None
