"""Drawing labels afresh from their prior, together with the integers that descend from them.

That is a Metropolis-Hastings move whose ratio is the likelihood's. It learns nothing, so it follows
any number of parents and generations, but it is accepted only where the data say little.
"""

from collections.abc import Callable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.graph.forward import Forward
from pymc_latentslice.kernels.target import EVALUATIONS
from pymc_latentslice.ties.lattice import groups_of
from pymc_latentslice.ties.pool import bounds, colour_groups, site_of
from pymc_latentslice.ties.probes import by_colour, readers_of

MAX_VARIABLES, MAX_COLOURS = 16, 16  # in a lineage, and in one move
MOST_WORK, LEAST_CHANCE = 3e5, 0.04  # in an average draw, in nominal nanoseconds
ACCEPTABLE = -5.0  # a log ratio at which a candidate is taken often enough to matter

# At `x` and `given`: for each clan or for all, the log density less the lineage's priors. It is not
# finite if those are not.
Likelihood = Callable[[np.ndarray, np.ndarray], np.ndarray | float]

_lineages: WeakKeyDictionary[Density, dict[str, "Lineage | None"]] = WeakKeyDictionary()


class Lineage:
    """Its members fall into *clans*, which are independent under the prior. Chains share it."""

    def __init__(self, chain: Conditional, forward: dict[Variable, Forward]) -> None:
        density, factors = chain.density, chain.density.factors
        self._forward, self._bounds = forward, bounds(chain)
        self._members = np.r_[tuple(chain.spans[variable.name] for variable in forward)]
        names = [density.graph.random_variable(variable.name).name for variable in forward]
        is_prior = np.isin(density.term_names, names)
        sites = site_of(factors.sites)[self._members]
        is_traced = not factors.alone[sites].any()
        self._clans = _clans(density, is_prior, sites) if is_traced else 0 * sites
        self._count = self._clans.max() + 1
        if is_traced and density.structure.is_coloured:
            colours = colour_groups(density, self._clans, self._members)
            self._colours = list(by_colour(colours, np.ones(self._count, bool)))
            readers = readers_of(density, self._clans, self._members)
            self._likelihood = _by_entries(density, is_prior, readers)
        else:
            self._colours = list(np.arange(self._count)[:, None])
            self._likelihood = _by_terms(density, names)

    def move(self, chain: Conditional) -> None:
        """A long lineage moves only now and then."""
        work = 2 * sum(forward.cost for forward in self._forward.values())
        if chain.rng.random() > max(MOST_WORK / work, LEAST_CHANCE):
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
        if (drawn := self._draw(chain, rng)) is None:
            return
        outside = ~((self._bounds[0] <= drawn) & (drawn <= self._bounds[1]))
        spoiled = np.bincount(self._clans, outside[self._members]) > 0
        for colour in rng.permutation(len(self._colours))[:MAX_COLOURS]:
            moving = np.zeros(self._count, bool)
            moving[self._colours[colour]] = True
            moving &= ~spoiled
            candidate, moved = chain.x.copy(), self._members[moving[self._clans]]
            candidate[moved] = drawn[moved]
            with np.errstate(invalid="ignore"):
                new, old = (self._likelihood(x, chain.given) for x in (candidate, chain.x))
                ratios = np.where(moving & np.isfinite(new - old), new - old, -np.inf)
            chain.tally[EVALUATIONS] += 2
            log_ratios = np.full(chain.x.size, -np.inf)
            log_ratios[self._members] = ratios[self._clans]
            yield candidate, log_ratios

    def _draw(self, chain: Conditional, rng: np.random.Generator) -> np.ndarray | None:
        """None if NumPy refuses a parameter, on the way there or on the way back."""
        present = {leaf: view.astype(leaf.dtype) for leaf, view in chain.workspace.views.items()}
        values, drawn = dict(present), chain.x.copy()
        try:
            for variable, forward in self._forward.items():
                value = forward.draw(values, rng)
                drawn[chain.spans[variable.name]] = value.ravel()
                values[variable] = value.astype(variable.dtype)
            for forward in list(self._forward.values())[1:]:
                forward.draw(present, rng)
        except (ValueError, LookupError):
            return None
        return drawn


def lineage(chain: Conditional, root: str) -> Lineage | None:
    """None unless the root and some descendant can be drawn. Those that cannot are left out."""
    known, graph = _lineages.setdefault(chain.density, {}), chain.density.graph
    if root not in known:
        forward = {v: Forward(graph, v) for v in descendants(chain.density, root)}
        forward = {variable: found for variable, found in forward.items() if found.is_exact}
        is_usable = graph.unknowns[root] in forward and len(forward) > 1
        known[root] = Lineage(chain, forward) if is_usable else None
    return known[root]


def descendants(density: Density, root: str) -> list[Variable]:
    """The root and then the moved variables below it, each after its parents."""
    graph, found = density.graph, [density.graph.unknowns[root]]
    moved = {graph.random_variable(variable.name).name: variable for variable in graph.moved}
    for term in density.terms:
        is_child = term.name in moved and not graph.facts.leaves(term.logp).isdisjoint(found)
        if is_child and moved[term.name] not in found:
            found.append(moved[term.name])
    return found[:MAX_VARIABLES]


def _clans(density: Density, is_prior: np.ndarray, sites: np.ndarray) -> np.ndarray:
    factors, (distinct, places) = density.factors, np.unique(sites, return_inverse=True)
    priors = factors.readers[distinct].T.tocsr()[np.flatnonzero(is_prior[factors.ranks])]
    return groups_of(priors)[places]


def _by_entries(density: Density, is_prior: np.ndarray, readers: sparse.csr_array) -> Likelihood:
    program, weights = density.entries, ~is_prior[density.factors.ranks]

    def likelihood(x: np.ndarray, given: np.ndarray) -> np.ndarray | float:
        entries = program(x, given)
        return readers @ (entries[:-1] * weights) if entries[-1] else np.nan  # a proviso failed

    return likelihood


def _by_terms(density: Density, priors: list[str]) -> Likelihood:
    inspect = density.inspector(fast=True)
    return lambda x, given: sum(
        entries.sum() * (name not in priors) for name, entries in inspect(x, given).items()
    )
