"""Searching for a possible value of integer variables whose start is impossible."""

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_latentslice.graph.conditional import Conditional
from pymc_latentslice.graph.density import Density

# Near values first, then far ones sparsely, then the gaps between them.
_FAR = np.unique(np.round(1.25 ** np.arange(16, 150)))
OFFSETS = [sign * n for n in (*range(1, 33), *_FAR, *range(33, 2000)) for sign in (1, -1)]
QUICK = 2 * (32 + len(_FAR))


def search_limit(density: Density) -> int:
    return 10_000 if density.foreign_ops else 50_000


def rescue(chain: Conditional) -> bool:
    """Descend on a count of the impossible terms, and return whether `x` became possible.

    Later terms weigh more. So a count first rises to what was observed, even though that breaks
    its own bound, and then the bound rises in turn.
    """
    search = _Search(chain)
    return any(itertools.islice(search.attempts(), search_limit(chain.density) // 2))


class _Search:
    def __init__(self, chain: Conditional) -> None:
        self.chain, self.x, self.rng = chain, chain.x, chain.rng
        self.inspect = chain.density.inspector(fast=True)
        self.weights = {name: 1 + rank for rank, name in enumerate(chain.density.term_names)}
        sites, starts, _ = chain.colours
        self.colours = [sites[a:b] for a, b in itertools.pairwise(starts)]
        supports = [chain.density.supports[name] for name in chain.spans()]
        self.least = np.concatenate([support.least.ravel() for support in supports])
        self.most = np.concatenate([support.most.ravel() for support in supports])

    def attempts(self) -> Iterator[bool]:
        for turn in range(1000):
            origin = self.x.copy()
            reach = (self.most - self.least).max()
            for offset in OFFSETS if turn % 3 == 1 else OFFSETS[:QUICK]:
                if abs(offset) <= reach:
                    yield from self.sweep(origin + offset, sideways=False)
            for _ in range(10):  # a constraint on several elements leaves no slope to follow
                yield from self.sweep(self.x + self.rng.choice([-1, 1], self.x.size), sideways=True)

    def sweep(self, wanted: np.ndarray, sideways: bool) -> Iterator[bool]:
        for colour in self.colours:
            element = colour.start + self.rng.integers(colour.length)
            partner = colour.start + self.rng.integers(colour.length)
            trial = self.x.copy()
            trial[element] = wanted[element]
            paired = partner != element  # a row of counts mostly keeps its total
            trial[partner[paired]] -= (trial - self.x)[element[paired]]
            outside = (trial < self.least) | (trial > self.most)
            allowed = ~(outside[element] | outside[partner])
            if not allowed.any():
                continue
            for index in (element, partner):
                trial[index[~allowed]] = self.x[index[~allowed]]
            before, after = self.faults(self.x, colour), self.faults(trial, colour)
            taken = (after < before) | (sideways & (after == before) & (before > 0))
            for index in (element, partner):
                self.x[index[taken]] = trial[index[taken]]
            yield bool(taken.any() and self.chain.log_density() > -np.inf)

    def faults(self, x: np.ndarray, colour: np.recarray) -> np.ndarray:
        density, fixed = self.chain.density, self.chain.arrays[1:]
        if len(colour) > 1:
            weighted = ~np.isfinite(density.entries(x, *fixed)[:-1]) * (1 + density.structure.ranks)
            running = np.r_[0, np.cumsum(weighted[self.chain.colours.terms])]
            return running[colour.last_term] - running[colour.first_term]
        found = self.inspect(x, *fixed)
        # A term that could not safely be evaluated is worse than any that could.
        unseen = 1e9 * (len(self.weights) - len(found))
        seen = sum(self.weights[name] * (~np.isfinite(v)).sum() for name, v in found.items())
        return np.array([unseen + seen])
