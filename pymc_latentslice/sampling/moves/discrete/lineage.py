"""Proposing labels afresh from their prior, together with the integers that descend from them.

This Metropolis-Hastings move learns nothing, so it follows any number of parents and generations.
Its ratio comes to the likelihood's, so it is accepted only where the data say little.
"""

import contextlib
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph import Variable

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.graph.prior_laws import PriorLaw
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.discrete.lattice import groups_of
from pymc_latentslice.sampling.moves.discrete.pool import bounds, colour_groups, site_of
from pymc_latentslice.sampling.moves.discrete.probes import by_colour, readers_of

MAX_VARIABLES, MAX_COLOURS = 16, 16  # in a lineage, and in one move
# A lineage moves in every draw if that takes at most these nominal nanoseconds, and else seldom.
MOST_WORK, LEAST_CHANCE = 1.5e6, 0.04
ACCEPTABLE = -5.0  # a log ratio at which a candidate is taken often enough to matter

_lineages: WeakKeyDictionary[Density, dict[str, "Lineage | None"]] = WeakKeyDictionary()


class Lineage:
    """Its members fall into *clans*, which are independent under the prior. Chains share it."""

    def __init__(self, chain: Conditional, priors: dict[Variable, PriorLaw]) -> None:
        density, factors = chain.density, chain.density.factors
        self.priors, self._bounds = priors, bounds(chain)
        self._members = np.r_[tuple(chain.spans[variable.name] for variable in priors)]
        sites = site_of(factors.sites)[self._members]
        is_traced = not factors.alone[sites].any()
        self._clans = _clans(density, list(priors), sites) if is_traced else 0 * sites
        self._count = self._clans.max() + 1
        self._colours, self._readers = list(np.arange(self._count)[:, None]), None
        if is_traced and density.structure.is_coloured:
            colours = colour_groups(density, self._clans, self._members)
            self._colours = list(by_colour(colours, np.ones(self._count, bool)))
            self._readers = readers_of(density, self._clans, self._members)

    def move(self, chain: Conditional) -> None:
        work = 2 * sum(prior.cost for prior in self.priors.values())
        if chain.rng.random() > max((MOST_WORK / work) ** 2, LEAST_CHANCE):
            return
        for candidate, log_ratios in self.candidates(chain, chain.rng):
            chain.bench.free[(log_ratios > ACCEPTABLE) & (candidate != chain.x)] = True
            heights = -chain.rng.standard_exponential(self._count)[self._clans]
            taken = self._members[log_ratios[self._members] > heights]
            chain.x[taken], chain.logp[0] = candidate[taken], np.nan

    def candidates(
        self, chain: Conditional, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each of some colours: `x` with its clans drawn afresh, and each element's ratio."""
        try:
            with np.errstate(all="ignore"):
                drawn, by_element = self._draw(chain, rng)
        except Exception:  # such as an index out of range, which the density takes as impossible
            return
        hastings = np.bincount(self._clans, by_element[self._members])
        for colour in rng.permutation(len(self._colours))[:MAX_COLOURS]:
            moving = np.zeros(self._count, bool)
            moving[self._colours[colour]] = True
            moving &= np.isfinite(hastings)
            candidate, moved = chain.x.copy(), self._members[moving[self._clans]]
            candidate[moved] = drawn[moved]
            with np.errstate(invalid="ignore"):
                ratios = self._levels(chain, candidate) - self._levels(chain, chain.x) + hastings
            ratios[~(moving & np.isfinite(ratios))] = -np.inf
            log_ratios = np.full(chain.x.size, -np.inf)
            log_ratios[self._members] = ratios[self._clans]
            yield candidate, log_ratios

    def _draw(self, chain: Conditional, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A point, and each element's share of the log Hastings ratio: NaN where it got no draw."""
        present = {leaf: view.astype(leaf.dtype) for leaf, view in chain.workspace.views.items()}
        values, drawn, hastings = dict(present), chain.x.copy(), np.zeros(chain.x.size)
        failed = False
        for rank, (variable, prior) in enumerate(self.priors.items()):
            if not prior.black_box_inputs.isdisjoint(self.priors) and failed:
                return drawn, hastings * np.nan  # a black box is kept from impossible values
            span, old, forth = chain.spans[variable.name], present[variable], prior.given(values)
            back = prior.given(present) if rank else forth
            new = forth.draw(old.shape, rng)
            logs = (back.log_chances(old.astype(float)) - forth.log_chances(new)).ravel()
            inside = (self._bounds[0][span] <= new.ravel()) & (new.ravel() <= self._bounds[1][span])
            drawn[span] = np.where(inside, new.ravel(), old.ravel())
            hastings[span], failed = np.where(inside, logs, np.nan), failed or not inside.all()
            values[variable] = drawn[span].reshape(old.shape).astype(variable.dtype)
        return drawn, hastings

    def _levels(self, chain: Conditional, x: np.ndarray) -> np.ndarray | float:
        """The conditional log density of each clan, or the total if they move one at a time."""
        if self._readers is None:
            with chain.exploring():
                return chain.log_densities(x[None])
        chain.tally[EVALUATIONS] += 1
        entries = chain.density.entries(x, chain.given)
        return self._readers @ entries[:-1] if entries[-1] else np.nan  # a proviso has failed


def lineage(chain: Conditional, root: str) -> Lineage | None:
    """None unless the root and some descendant can be drawn. Those that cannot are left out."""
    known, graph = _lineages.setdefault(chain.density, {}), chain.density.graph
    if root not in known:
        priors: dict[Variable, PriorLaw] = {}
        for variable in descendants(chain.density, root):
            with contextlib.suppress(NotImplementedError):
                prior = PriorLaw(graph, variable)
                hidden = prior.black_box_inputs.intersection(priors)
                if not _may_be_ruled_out(chain.density, hidden):
                    priors[variable] = prior
        is_usable = graph.unknowns[root] in priors and len(priors) > 1
        known[root] = Lineage(chain, priors) if is_usable else None
    return known[root]


def _may_be_ruled_out(density: Density, variables: frozenset[Variable]) -> bool:
    """By data or a Potential, which would have to be consulted before a black box reads them."""
    leaves = density.graph.facts.leaves
    return any(not term.is_prior and variables & leaves(term.logp) for term in density.terms)


def descendants(density: Density, root: str) -> list[Variable]:
    """The root and then the moved variables below it, each after its parents."""
    graph, found = density.graph, [density.graph.unknowns[root]]
    moved = {graph.random_variable(variable.name).name: variable for variable in graph.moved}
    for term in density.terms:
        is_child = term.name in moved and not graph.facts.leaves(term.logp).isdisjoint(found)
        if is_child and moved[term.name] not in found:
            found.append(moved[term.name])
    return found[:MAX_VARIABLES]


def _clans(density: Density, variables: list[Variable], sites: np.ndarray) -> np.ndarray:
    factors, (distinct, places) = density.factors, np.unique(sites, return_inverse=True)
    names = [density.graph.random_variable(variable.name).name for variable in variables]
    is_prior = np.isin(density.term_names, names)[factors.ranks]
    return groups_of(factors.readers[distinct].T.tocsr()[np.flatnonzero(is_prior)])[places]
