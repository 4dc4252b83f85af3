"""Planning a non-centred parameterisation of some integer variables.

In it, an integer is represented by its *rank*, or quantile, under an approximation to its
conditional distribution, which is called its *envelope* (`sampling/kernels/envelope.py`). A
*follower* is an integer that keeps its rank while earlier variables change, so that its value
follows them. This module chooses the followers' order, and the factors that make up each envelope.
A *stage* is a set of followers that can be computed simultaneously.

Only `groups` matters for correctness. Otherwise a poor plan merely lowers the acceptance rate.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import sparse

from pymc_latentslice.density.circuit.circuit import Unsupported
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.density.factors.dependence import Dependence
from pymc_latentslice.density.factors.factors import Factors, find_factors
from pymc_latentslice.density.factors.groups import connected_columns
from pymc_latentslice.density.factors.sites import as_sites, site_of
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import Term
from pymc_latentslice.density.graph.ops import black_box_names
from pymc_latentslice.density.graph.typical import typical_value

# A Markov chain written as one vector needs a stage for each time step, and each stage evaluates
# the whole vector. To limit that cost, elements beyond this many stages keep their values.
MAX_STAGES = 64
# A likelihood factor that depends on more followers than this says little about any one of them, so
# it is left out of their envelopes.
FEW_FOLLOWERS = 4
# `lineage` returns at most this many variables.
MAX_LINEAGE = 16

FOLLOWER = np.dtype(
    [
        ("element", "i8"),
        # The follower's envelope approximates the product of
        # Stages.factors[first_factor:last_factor].
        ("first_factor", "i8"),
        ("last_factor", "i8"),
        ("first_partner", "i8"),  # likewise for Followers.partners
        ("last_partner", "i8"),
        ("enumerated", "?"),
        ("is_root", "?"),
    ],
    align=True,
)
# A *partner* is an element that compensates for a follower's change, so that a linear equality
# constraint still holds.
PARTNER = np.dtype([("element", "i8"), ("step", "f8")])


class Stages(NamedTuple):
    """The followers of one variable. Stage s is followers[starts[s]:starts[s + 1]]."""

    followers: np.ndarray
    starts: np.ndarray
    factors: np.ndarray
    offset: int  # of the variable in x
    pieces: float  # of an envelope
    # This is true if a black-box Op reads this variable in a later stage.
    guards_black_box: bool


class _Variable(NamedTuple):
    stages: Stages
    factors: Program
    guesses: Tape
    reads: sparse.csr_array  # (follower, element): all that its envelope may depend on


class _Known(NamedTuple):
    """What has been worked out for one density. Plans that share a variable share these parts."""

    plans: dict[tuple, "Followers"]
    factors: dict[Variable, Factors]  # by the log density of a term
    guesses: dict[str, tuple[Tape, sparse.csr_array]]  # by variable


_known: WeakKeyDictionary[Density, _Known] = WeakKeyDictionary()


def _known_of(density: Density) -> _Known:
    return _known.setdefault(density, _Known({}, {}, {}))


class Followers:
    """The non-centred plan for `variables`, each of which follows those listed before it.

    With `has_root`, the first variable's ranks are drawn afresh. `groups` labels the connected
    component of each element that may change, and is -1 for the rest. No envelope depends on an
    element of another component.
    """

    def __init__(self, density: Density, variables: Sequence[Variable], has_root: bool) -> None:
        self._density, self._spans, size = density, density.spans, density.size
        self._order = np.full(size, -1)
        elements = np.r_[tuple(density.spans[variable.name] for variable in variables)]
        self._order[elements] = np.arange(elements.size)
        is_root = np.isin(np.arange(size), np.r_[density.spans[variables[0].name]]) & has_root
        self._partners = self._find_partners(density)
        self._directions = sparse.eye_array(size, format="csr") + abs(self._partners)
        self.variables: list[_Variable] = []
        black_box_follows = False
        for variable in reversed(variables):
            terms = self._terms_of(variable, variables)
            if planned := self._plan(variable, terms, is_root, black_box_follows):
                self.variables.insert(0, planned)
                black_box_follows |= bool(self._black_boxes(terms))
        records = [np.zeros(0, FOLLOWER), *(v.stages.followers for v in self.variables)]
        self.followers = np.concatenate(records, dtype=FOLLOWER)
        self.partners = np.zeros(self._partners.nnz, PARTNER)
        self.partners["element"], self.partners["step"] = (
            self._partners.indices,
            self._partners.data,
        )
        self.groups = self._find_groups()
        # The density is the weak key under which this plan is cached, so the plan must not keep it
        # alive.
        del self._density

    def _find_partners(self, density: Density) -> sparse.csr_array:
        """The (follower, partner) matrix of changes that preserve the equality constraints.

        The last element of each equation compensates for the others, so it is not itself a
        follower.
        """
        forms, equated, _ = density.forms
        least, most = density.bounds
        touched = abs(forms) @ (self._order >= 0) > 0
        equations = forms[np.flatnonzero(equated & touched)]
        # A test of equality between labels, as in a Markov random field, is not a constraint.
        sites = density.factors.sites
        is_label = (most - least < 2) & (sites.length[site_of(sites)] == 1)
        equations = equations[np.flatnonzero(abs(equations) @ ~is_label)]
        alone = np.bincount(equations.indices, minlength=density.size) == 1
        lateness = np.where(self._order < 0, np.inf, self._order)
        steps = sparse.lil_array((density.size, density.size))
        for row in range(equations.shape[0]):
            span = slice(*equations.indptr[row : row + 2])
            elements, weights = equations.indices[span], equations.data[span]
            able = np.flatnonzero(alone[elements] & ~is_label[elements] & (np.abs(weights) == 1))
            if able.size and (weights % 1 == 0).all():
                last = able[lateness[elements[able]].argmax()]
                self._order[elements[last]] = -1
                others = self._order[elements] >= 0
                steps[elements[others], elements[last]] = -weights[others] / weights[last]
        return steps.tocsr()

    def _terms_of(self, variable: Variable, variables: Sequence[Variable]) -> list[Term]:
        """The terms that involve the variable or its partners, but no later follower."""
        graph = self._density.graph
        later = [
            other
            for other in variables[variables.index(variable) + 1 :]
            if (self._order[self._spans[other.name]] >= 0).any()
        ]
        own = self._moved_with(variable)
        leaves = [(term, graph.facts.leaves(term.logp)) for term in self._density.terms]
        return [term for term, read in leaves if read.intersection(own) and read.isdisjoint(later)]

    def _moved_with(self, variable: Variable) -> list[Variable]:
        moved = self._directions[self._spans[variable.name]].sum(0) > 0
        return [v for v in self._density.graph.moved if moved[self._spans[v.name]].any()]

    def _black_boxes(self, terms: list[Term]) -> set[str]:
        return black_box_names(self._density.graph.moving_nodes([term.logp for term in terms]))

    def _plan(
        self, variable: Variable, terms: list[Term], is_root: np.ndarray, guards_black_box: bool
    ) -> _Variable | None:
        span, size = self._spans[variable.name], self._order.size
        values, reads, is_prior = self._factors(variable, terms)
        # A factor goes into the envelope of the last follower that it depends on. If it depends on
        # none directly, it goes to the followers whose partners it depends on.
        mine = np.flatnonzero(self._order[span] >= 0) + span.start
        if not is_prior.any() or not mine.size:
            return None
        direct = reads[:, mine]
        last = (direct * np.arange(1, mine.size + 1)).max(1).toarray().ravel()
        useful = is_prior | (np.diff(direct.indptr) <= FEW_FOLLOWERS)
        own = np.flatnonzero((last > 0) & useful)
        factors = sparse.csr_array((np.ones(own.size), (last[own] - 1, own)), direct.shape[::-1])
        factors = factors + abs(self._partners[mine]) @ (reads.T * (last == 0))
        conflicts = (factors @ reads + self._directions[mine]) @ self._directions[mine].T
        stage = _stages(sparse.csr_array(conflicts))
        order = np.argsort(stage, kind="stable")[: np.count_nonzero(stage < MAX_STAGES)]
        factors, mine = sparse.csr_array(factors)[order], mine[order]

        followers = np.zeros(order.size, FOLLOWER).view(np.recarray)
        followers.element, followers.is_root = mine, is_root[mine]
        followers.first_factor, followers.last_factor = factors.indptr[:-1], factors.indptr[1:]
        followers.first_partner = self._partners.indptr[mine]
        followers.last_partner = self._partners.indptr[mine + 1]
        sites = self._density.factors.sites
        followers.enumerated = sites.enumerated[site_of(sites)[mine]]
        starts = np.r_[0, np.cumsum(np.bincount(stage[order]))]
        # The envelopes' errors add up over the followers, and fall with the square of the number of
        # pieces. So more followers need more pieces each.
        pieces = 3 + 2 * mine.size**0.25
        indices = factors.indices.astype(int)
        stages = Stages(
            np.asarray(followers), starts, indices, span.start, pieces, guards_black_box
        )
        if variable.name not in (known := _known_of(self._density).guesses):
            known[variable.name] = self._guesses(variable)
        guesses, guessed_from = known[variable.name]
        read = factors @ reads + self._directions[mine] + guessed_from[mine - span.start]
        vector = pt.concatenate([value.astype("float64").ravel() for value in values])
        program = self._density.layout.compile(resolve_checks([vector], True)[0], {})
        return _Variable(stages, program, guesses, sparse.csr_array(read, shape=(len(mine), size)))

    def _factors(
        self, variable: Variable, terms: list[Term]
    ) -> tuple[list[Variable], sparse.csr_array, np.ndarray]:
        """Arrays of factors, the elements that each reads, and whether each is in the prior.

        A term is left out if the graph does not show how it reads the variable.
        """
        graph, size = self._density.graph, self._order.size
        own = np.r_[tuple(self._spans[v.name] for v in self._moved_with(variable))]
        values, reads, is_prior = [], [sparse.csr_array((0, size))], [np.zeros(0, bool)]
        known = _known_of(self._density).factors
        for term in terms:
            if term.logp not in known:
                known[term.logp] = find_factors(graph, [term], as_sites(size))
            found = known[term.logp]
            prior = term.name == graph.random_variable(variable.name).name
            if found.alone[own].any() or (self._black_boxes([term]) and not prior):
                continue
            for piece in found.pieces:
                if piece.reads is not None and piece.reads[:, own].nnz:
                    values.append(piece.value)
                    reads.append(_with_unknown_reads(piece.reads, found.alone))
                    is_prior.append(np.full(piece.reads.shape[0], prior))
        return values, sparse.vstack(reads, "csr", float), np.concatenate(is_prior)

    def _guesses(self, variable: Variable) -> tuple[Tape, sparse.csr_array]:
        """A starting value for building each envelope, and the elements that it depends on."""
        graph, size = self._density.graph, self._order.size
        lower = self._density.layout.lowering()
        circuit = lower.circuit
        nothing = sparse.csr_array((graph.facts.size(variable), size))
        with contextlib.suppress(Unsupported):
            if (typical := typical_value(graph, variable)) is not None:
                tape, dependence = Tape(circuit, lower(typical)), Dependence(graph, np.arange(size))
                (reads,) = dependence.trace([typical])
                reads = nothing if reads is None else reads
                return tape, _with_unknown_reads(reads, dependence.alone)
        return Tape(circuit, circuit.constant(np.full(nothing.shape[0], np.nan))), nothing

    def _find_groups(self) -> np.ndarray:
        moved = self._directions[self.followers["element"]].sum(0) > 0
        groups = np.zeros(moved.size, int)
        if self.variables and not any(v.stages.guards_black_box for v in self.variables):
            links = sparse.vstack([v.reads for v in self.variables], "csr")[:, moved]
            groups[moved] = connected_columns(links)
        return np.where(moved, groups, -1)


def _with_unknown_reads(reads: sparse.csr_array, alone: np.ndarray) -> sparse.csr_array:
    """Add to every row the elements whose dependencies could not be traced."""
    everywhere = sparse.csr_array(np.ones((reads.shape[0], 1))) @ sparse.csr_array(alone[None])
    return sparse.csr_array(reads + everywhere, dtype=float)


def _stages(conflicts: sparse.csr_array) -> np.ndarray:
    """Each follower comes one stage after the latest of the earlier ones that it reads."""
    earlier, stage = sparse.tril(conflicts, -1, "csr"), np.zeros(conflicts.shape[0], int)
    for i in np.flatnonzero(np.diff(earlier.indptr)):
        stage[i] = 1 + stage[earlier.indices[earlier.indptr[i] : earlier.indptr[i + 1]]].max()
    return stage


def followers_of(density: Density, names: tuple[str, ...], has_root: bool = False) -> Followers:
    """The plan for these variables, cached so that all chains of one density share it."""
    known = _known_of(density).plans
    if (names, has_root) not in known:
        variables = [density.graph.unknowns[name] for name in names]
        known[names, has_root] = Followers(density, variables, has_root)
    return known[names, has_root]


def descendants(density: Density, root: str) -> list[Variable]:
    """The moved integers whose priors depend on the root, directly or not, parents first."""
    graph, found = density.graph, [density.graph.unknowns[root]]
    moved = {graph.random_variable(variable.name).name: variable for variable in graph.moved}
    for term in density.terms:
        is_new = term.name in moved and moved[term.name] not in found
        if is_new and not graph.facts.leaves(term.logp).isdisjoint(found):
            found.append(moved[term.name])
    return found[1:]


def lineage(density: Density, root: str) -> tuple[str, ...]:
    """The root, its descendants among the moved integers, and the counts coupled to those.

    A count is coupled to them if it shares a likelihood term with them, as noise does with a signal
    when only their total is observed.
    """
    graph, found = density.graph, [density.graph.unknowns[root], *descendants(density, root)]
    moved = {graph.random_variable(variable.name).name: variable for variable in graph.moved}
    leaves = {term.name: graph.facts.leaves(term.logp) for term in density.terms}
    # The missing entries of a partly observed vector have no term of their own.
    parents = frozenset().union(*(leaves.get(name, ()) for name in moved if moved[name] in found))
    beside = [read for name, read in leaves.items() if name not in moved and read & {*found}]
    for variable in graph.moved:
        support = density.supports[variable.name]
        is_count = not support.unordered and np.any(support.most - support.least > 1)
        if is_count and variable not in {*found, *parents} and any(variable in r for r in beside):
            found.append(variable)
    return tuple(variable.name for variable in found[:MAX_LINEAGE])
