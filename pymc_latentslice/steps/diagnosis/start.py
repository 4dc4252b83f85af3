"""Loading a chain's start, and repairing or explaining one that is impossible or penalised.

A *penalty* is a huge negative log density, such as -1e9, that a user writes in place of -inf.
"""

import contextlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.graph.traversal import toposort

from pymc_latentslice.density.evaluation.density import safe_terms
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import black_box_names
from pymc_latentslice.density.graph.supports import supports_in
from pymc_latentslice.density.rewrites.guards import opaque_depths
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.target import INFINITIES, NANS
from pymc_latentslice.sampling.penalties import PENALTY
from pymc_latentslice.steps.diagnosis.constraints import Constraints, Reader
from pymc_latentslice.steps.diagnosis.feasibility import Search
from pymc_latentslice.steps.diagnosis.violation import has_enormous_constant

# From this size on, a log density is rounded to the nearest 0.016 or worse, which would show.
IMPRECISE = 1e14
ADVICE = "Give a possible starting value with initval= or pm.sample(initvals=...)."
# A `Load` puts a point into a chain, and returns the log density there, with -inf for NaN.
Load = Callable[[Point], float]


class Start(NamedTuple):
    """A chain's start. If it is not `ready`, other steps must first change their variables."""

    point: Point
    ready: bool
    evaluations: int  # of the density, in the search
    suspect: bool = False  # whether it may lie on a penalty that no search could leave


class _Scope:
    """Some variables and the terms that involve them. Nothing is compiled until it is needed."""

    def __init__(
        self, graph: ModelGraph, terms: list[Term], compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.graph, self.terms, self._compile_kwargs = graph, terms, compile_kwargs
        self.names = [variable.name for variable in graph.moved]
        self.supports = supports_in(graph, terms)

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.graph, self.terms, self._compile_kwargs)

    def tidied(self, point: Point, rng: np.random.Generator) -> Point:
        """The point with its integers clipped to their supports, and its reals made finite."""
        point = dict(point)
        for name in self.names:
            value = np.asarray(point[name])
            if support := self.supports.get(name):
                point[name] = np.clip(value, support.least, support.most).astype(value.dtype)
            elif not np.isfinite(value).all():
                # Such values are mostly the logarithms of gaps, in an ordered vector with ties.
                # A gap of 1 will do, unless the prior's are smaller.
                draws = self.graph.prior.draw(rng, 9).get(name, np.zeros((1, value.size)))
                usual = np.median(np.nan_to_num(draws, posinf=0, neginf=0), 0).reshape(value.shape)
                filled = np.where(np.isfinite(value), value, np.minimum(usual, 0))
                point[name] = filled.astype(value.dtype)
        return point

    def search(
        self, point: Point, own: list[str], rng: np.random.Generator
    ) -> tuple[Search, Point]:
        """The search, and `point` with the values that it found for the variables in `own`."""
        search = Search(self.constraints, self.tidied(point, rng), rng)
        search.run(own)
        found = dict(point)
        for name in own:
            slot = self.constraints.layout.slots[self.graph.unknowns[name]]
            found[name] = slot.view([search.x]).astype(np.asarray(point[name]).dtype)
        return search, found

    def failing_screens(self, point: Point) -> list[Term]:
        """The terms that are not finite, among those that need no loop and no user's Op."""
        values, unknowns = Facts(), self.graph.unknowns
        values.data = {v: shared.get_value(borrow=True) for v, shared in self.graph.data.items()}
        values.data |= {v: np.asarray(point[n], v.dtype) for n, v in unknowns.items() if n in point}
        logps = resolve_checks([term.logp for term in self.terms], True)
        return [
            term
            for term, logp, depth in zip(self.terms, logps, self._depths, strict=True)
            if depth == 0 and not np.isfinite(values.value(logp)).all()
        ]

    @cached_property
    def _depths(self) -> list[int]:
        return opaque_depths(self.graph, [term.logp for term in self.terms])

    def culprits(self, point: Point) -> str:
        """The terms that are not finite, or else those that are enormous."""
        reader = Reader(self.constraints, point)
        totals = reader.read(reader.start).totals
        bad = {name: total for name, total in totals.items() if not np.isfinite(total)}
        bad = bad or {name: total for name, total in totals.items() if abs(total) >= PENALTY}
        return " and ".join(
            f"the log density of '{name}' is {'NaN' if np.isnan(total) else f'{total:+.3g}'}"
            for name, total in bad.items()
        )


class Starter:
    """Finds starts for one step's chains. It keeps only compiled code, so they are independent.

    It searches over the step's own variables first, and then over all the model's variables. A step
    may change only its own, so it takes its part of the point that it finds, and waits for the
    other steps to change theirs.
    """

    def __init__(
        self, graph: ModelGraph, terms: list[Term], compile_kwargs: Mapping[str, Any]
    ) -> None:
        self.graph, self._compile_kwargs = graph, compile_kwargs
        self._own = _Scope(graph, terms, compile_kwargs)
        self._whole: _Scope | None = None
        read = frozenset().union(*(graph.facts.leaves(term.logp) for term in terms))
        unknowns = (graph.unknowns[value.name] for value in graph.model.value_vars)
        self._others = [v.name for v in unknowns if v in read and v not in graph.moved]
        self._has_black_box = bool(black_box_names(toposort([term.logp for term in terms])))

    def start(
        self, point: Point, load: Load, rng: np.random.Generator, waits: int, tuning: bool
    ) -> Start:
        """`waits` counts the draws for which the step has already waited."""
        own, searches = self._own, []
        self._refuse_bad_initvals(point)
        point = first = own.tidied(point, rng)
        obstacle = self._fault_of_others(point)
        logp = -np.inf if obstacle else self._load_safely(point, load)
        if abs(logp) < PENALTY or (np.isfinite(logp) and not self._may_be_penalised()):
            return Start(point, True, 0)

        # While waiting for a slow step, it searches only when the number of waits is zero or a
        # power of two.
        may_search = logp < PENALTY and waits.bit_count() <= 1
        if may_search and not obstacle:
            search, found = own.search(point, own.names, rng)
            searches.append(search)
            if search.trials and (search.reading.possible or logp <= -IMPRECISE):
                point, logp = found, self._load_safely(found, load)
        helped = False  # whether other steps can mend the rest
        if logp <= -PENALTY and not waits and (whole := self._whole_model(first)):
            search, found = whole.search(first, own.names, rng)
            searches.append(search)
            # If the search needed no trials, the huge log density was only a constant offset,
            # unless tidying the other steps' values removed an obstacle.
            if helped := search.reading.possible and (search.trials > 0 or bool(obstacle)):
                point = found

        evaluations = sum(search.reader.evaluations for search in searches)
        if abs(logp) < IMPRECISE and not helped:
            return Start(point, True, evaluations, suspect=logp <= -PENALTY)
        # Another step's integers may be repaired by a more reliable method than this search, such
        # as marginalising them.
        hopeful = not waits and not own.supports.keys().isdisjoint(self._others)
        # A log density that is huge but finite may only mean that another step's variables are
        # still far from the posterior.
        if helped or hopeful or (waits and tuning and np.isfinite(logp)):
            return Start(point if helped else first, False, evaluations)
        raise SamplingError(self._explain(first, obstacle, searches, np.isfinite(logp)))

    def if_still_penalised(self, point: Point) -> str:
        """A warning for a chain whose start was suspect, given its first kept draw."""
        scope = self._whole_model(point) or self._own
        reader = Reader(scope.constraints, point)
        if reader.read(reader.start).possible:
            return ""
        return (
            f"After warm-up {scope.culprits(point)}, and a search found no values of "
            f"{self._listed(self._own.names)} that make it ordinary. If it is a constant, all is "
            "well, and leaving it out saves the search. If it is a penalty for impossible values, "
            f"these draws are impossible too. {ADVICE}"
        )

    def _may_be_penalised(self) -> bool:
        """Whether a huge log density may be a penalty.

        If not, it is the true density at a poor start, which sampling will soon leave.
        """
        return self._has_black_box or has_enormous_constant(self.graph, self._own.terms)

    def _load_safely(self, point: Point, load: Load) -> float:
        """Load the point, unless it fails a screen.

        A chain of integers would otherwise pass the reals to a user's Op without checking them.
        """
        is_mixed = 0 < len(self._own.supports.keys() & self._own.names) < len(self._own.names)
        if self._has_black_box and is_mixed and self._own.failing_screens(point):
            return -np.inf
        return load(point)

    def _refuse_bad_initvals(self, point: Point) -> None:
        """Raise if the user gave a starting value that is not finite.

        PyMC's own default may be infinite, as for an ordered vector, and that is not an error.
        """
        if bad := [name for name in self._own.names if not np.isfinite(point[name]).all()]:
            default = self.graph.model.initial_point(random_seed=0)
            if bad := [name for name in bad if np.isfinite(default[name]).all()]:
                raise SamplingError(
                    f"Cannot start sampling {self._listed(bad)}: the starting value is NaN, "
                    f"infinite, or not strictly inside the support. {ADVICE}"
                )

    def _fault_of_others(self, point: Point) -> str:
        """Why other steps' values make the density unsafe to evaluate, or an empty string."""
        for name in self._others:
            value, support = point[name], self._own.supports.get(name)
            if support and ((value < support.least) | (value > support.most)).any():
                return f"{self._listed([name])} starts outside its support, {support}."
            if not np.isfinite(value).all():
                return f"{self._listed([name])} starts outside its support, or on its edge."
        if self._has_black_box and (whole := self._whole_model(point)):
            for term in whole.failing_screens(point):
                read = {leaf.name for leaf in whole.graph.facts.leaves(term.logp)}
                if read.isdisjoint(self._own.names) and not read.isdisjoint(self._others):
                    return f"'{term.name}' is impossible at the start of another step's variables."
        return ""

    def _whole_model(self, point: Point) -> _Scope | None:
        """The whole model's scope. None if no other variable matters, or it cannot be read."""
        if self._others and (self._whole is None or self._whole.graph.outdated(point)):
            model, self._whole = self.graph.model, None
            with contextlib.suppress(ValueError):  # such as another step's simulator
                graph = ModelGraph(model, model.value_vars, point)
                self._whole = _Scope(graph, safe_terms(graph, graph.terms()), self._compile_kwargs)
        return self._whole

    def _explain(self, point: Point, obstacle: str, searches: list[Search], finite: bool) -> str:
        opening = f"Cannot start sampling {self._listed(self._own.names)}:"
        if obstacle:
            return f"{opening} {obstacle} {ADVICE}"
        culprits = self._own.culprits(point) or "the log density is not finite"
        sentences = [f"{opening} {culprits} at the initial point."]
        if trials := sum(search.trials for search in searches):
            sentences.append(f"A search of {trials:,} other points found no possible one.")
        if error := next((s.reader.error for s in searches if s.reader.error), ""):
            sentences.append(f"At some of them the model raised {error}.")
        if finite:
            sentences.append(
                "Rounding in so large a number swallows the rest of the model. If it is a "
                "constant, leave it out. If it is a penalty, it stands for -inf."
            )
        return " ".join([*sentences, ADVICE])

    def _listed(self, names: list[str]) -> str:
        return ", ".join(f"'{self.graph.random_variable(name).name}'" for name in names)


def log_density_at_start(chain: Conditional) -> float:
    """The log density at the chain's start, which may be +inf.

    The counts of NaN and +inf are reset, so that a start that is later repaired is not reported.
    """
    logp, is_infinite = chain.log_density(), chain.tally[INFINITIES]
    chain.tally[[NANS, INFINITIES]] = 0
    return np.inf if is_infinite else logp
