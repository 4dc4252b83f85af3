"""Searching for a possible value of integer variables whose start is impossible."""

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.structure.colouring import one_at_a_time

# Near values first, then far ones sparsely, then the gaps between them.
_FAR = np.unique(np.round(1.25 ** np.arange(16, 150)))
OFFSETS = [sign * n for n in (*range(1, 33), *_FAR, *range(33, 2000)) for sign in (1, -1)]
QUICK = 2 * (32 + len(_FAR))
ATTEMPTS_PER_STATE = 30  # so that a small support is soon given up


def search_limit(density: Density) -> int:
    return 10_000 if density.foreign_ops else 50_000


def rescue(chain: Conditional) -> bool:
    """Descend on a count of the impossible terms, and return whether `x` became possible.

    Later terms weigh more. So a count first rises to what was observed, even though that breaks
    its own bound, and then the bound rises in turn.
    """
    search = _Search(chain)
    states = np.exp(min(np.log1p(search.most - search.least).sum(), 50))
    attempts = int(min(search_limit(chain.density) / 2, ATTEMPTS_PER_STATE * states))
    return any(itertools.islice(search.attempts(), attempts))


class _Search:
    def __init__(self, chain: Conditional) -> None:
        self.chain, self.x, self.rng = chain, chain.x, chain.rng
        self.inspect = chain.density.inspector(fast=True)
        self.weights = {name: 1 + rank for rank, name in enumerate(chain.density.term_names)}
        self.structure = chain.density.structure
        if chain.density.stages:  # only `inspect` keeps impossible values from a user's Op
            self.structure = one_at_a_time(self.structure.colours.sites)
        sites, starts, _ = self.structure.colours
        self.colours = [sites[a:b].view(np.recarray) for a, b in itertools.pairwise(starts)]
        supports = [chain.density.supports[name] for name in chain.spans]
        self.least = np.concatenate([support.least.ravel() for support in supports])
        self.most = np.concatenate([support.most.ravel() for support in supports])

    def attempts(self) -> Iterator[bool]:
        for turn in range(1000):
            reach = (self.most - self.least).max()
            if turn % 3 == (0 if self.structure.entries is None else 1):
                yield from self.shift([n for n in OFFSETS[:QUICK] if abs(n) <= reach])
            origin = self.x.copy()
            for offset in OFFSETS if turn % 3 == 1 else OFFSETS[:QUICK]:
                if abs(offset) <= reach:
                    yield from self.sweep(origin + offset, sideways=False)
            for _ in range(10):  # a constraint on several elements leaves no slope to follow
                yield from self.sweep(self.x + self.rng.choice([-1, 1], self.x.size), sideways=True)

    def shift(self, offsets: list[int]) -> Iterator[bool]:
        """Move whole variables: a parameter check fails until all its elements pass."""
        origin, fewest = self.x.copy(), self.all_faults(self.x)
        for offset, span in itertools.product(offsets, self.chain.spans.values()):
            trial = self.x.copy()
            trial[span] = np.clip(origin[span] + offset, self.least[span], self.most[span])
            if better := (faults := self.all_faults(trial)) < fewest:
                self.x[:], fewest = trial, faults
            yield better and self.chain.log_density() > -np.inf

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
        if len(colour) == 1 or self.structure.ranks is None:
            return np.array([self.all_faults(x)])
        entries = self.chain.density.entries(x, self.chain.given)[:-1]
        weighted = ~np.isfinite(entries) * (1 + self.structure.ranks)
        running = np.r_[0, np.cumsum(weighted[self.structure.colours.terms])]
        return running[colour.last_term] - running[colour.first_term]

    def all_faults(self, x: np.ndarray) -> float:
        found = self.inspect(x, self.chain.given)
        # A term that could not safely be evaluated is worse than any that could.
        unseen = 1e9 * (len(self.weights) - len(found))
        seen = sum(self.weights[name] * (~np.isfinite(v)).sum() for name, v in found.items())
        return float(unseen + seen)
