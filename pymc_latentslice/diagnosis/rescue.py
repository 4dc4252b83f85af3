"""Searching for a possible value of integer variables whose start is impossible."""

import itertools
from collections.abc import Iterator

import numpy as np

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.diagnosis.shortfall import UNEXPLAINED, shortfall
from pymc_latentslice.structure.colouring import one_at_a_time
from pymc_latentslice.ties.pool import bounds, site_of

# Near values first, then far ones sparsely, then the gaps between them.
_FAR = np.unique(np.round(1.25 ** np.arange(16, 150)))
OFFSETS = [sign * n for n in (*range(1, 33), *_FAR, *range(33, 2000)) for sign in (1, -1)]
QUICK = 2 * (32 + len(_FAR))
ATTEMPTS_PER_STATE = 30  # so that a small support is soon given up
PATIENCE = 20  # attempts for each element without progress, before a step uphill


def search_limit(density: Density) -> int:
    return 10_000 if density.foreign_ops else 100_000


def rescue(chain: Conditional) -> bool:
    """Search, and return whether `x` became possible."""
    density, (least, most) = chain.density, bounds(chain)
    states = np.exp(min(np.log1p(most - least).sum(), 50))
    # A shortfall has no screens to keep impossible values from a loop or a user's Op.
    measurable = not (density.stages or density.foreign_ops)
    attempts = int(min(search_limit(density) / (2 + 2 * measurable), ATTEMPTS_PER_STATE * states))
    search = itertools.islice(_Search(chain).attempts(), attempts)
    if any(itertools.islice(search, 2 * QUICK)):
        return True
    return (measurable and _close_the_gaps(chain, 2 * attempts)) or any(search)


def _close_the_gaps(chain: Conditional, attempts: int) -> bool:
    """Descend on the shortfall, which has a slope even where many equations fail at once."""
    density, x, rng, start = chain.density, chain.x, chain.rng, chain.x.copy()
    total = shortfall([term.logp for term in density.terms])
    measure = density.layout.compile(total, density.layout.compile_kwargs)
    (least, most), sites = bounds(chain), density.factors.sites
    firsts, lengths = sites.start[site_of(sites)], sites.length[site_of(sites)]
    gap, idle = measure(x, chain.given).item(), 0
    for element in rng.integers(x.size, size=attempts):
        if gap == 0:
            break
        reach = 1 + min(gap % UNEXPLAINED, most[element] - least[element])
        step, trial = np.floor(reach ** rng.random()) * (-1) ** (rng.random() < 0.5), x.copy()
        trial[element] = np.clip(x[element] + step, least[element], most[element])
        partner = firsts[element] + int(rng.random() * lengths[element])
        if partner != element:  # a row of counts mostly keeps its total
            trial[partner] -= trial[element] - x[element]
        if least[partner] <= trial[partner] <= most[partner]:
            new, idle = measure(trial, chain.given).item(), idle + 1
            if new <= gap or (idle > PATIENCE * x.size and new < gap + UNEXPLAINED / 2):
                x[:], gap, idle = trial, new, idle * (new == gap)
    if chain.log_density() == -np.inf:
        x[:], chain.logp[0] = start, np.nan
        return False
    for first, length in sites[["start", "length"]].tolist():  # bring back what merely drifted
        trial = x.copy()
        trial[first : first + length] = start[first : first + length]
        if (trial != x).any() and chain.log_densities(trial[None])[0] > chain.logp[0]:
            x[:] = trial
            chain.log_density()
    return True


class _Search:
    """A descent on the count of impossible terms.

    Later terms weigh more. So a count first rises to what was observed, even though that breaks
    its own bound, and then the bound rises in turn.
    """

    def __init__(self, chain: Conditional) -> None:
        self.chain, self.x, self.rng = chain, chain.x, chain.rng
        self.inspect = chain.density.inspector(fast=True)
        self.weights = {name: 1 + rank for rank, name in enumerate(chain.density.term_names)}
        self.structure = chain.density.structure
        if chain.density.stages:  # only `inspect` keeps impossible values from a user's Op
            self.structure = one_at_a_time(self.structure.colours.sites)
        sites, starts, _ = self.structure.colours
        self.colours = [sites[a:b].view(np.recarray) for a, b in itertools.pairwise(starts)]
        self.least, self.most = bounds(chain)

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
        if len(colour) == 1 or not self.structure.is_coloured:
            return np.array([self.all_faults(x)])
        entries = self.chain.density.entries(x, self.chain.given)[:-1]
        weighted = ~np.isfinite(entries) * (1 + self.chain.density.factors.ranks)
        running = np.r_[0, np.cumsum(weighted[self.structure.colours.terms])]
        return running[colour.last_term] - running[colour.first_term]

    def all_faults(self, x: np.ndarray) -> float:
        found = self.inspect(x, self.chain.given)
        # A term that could not safely be evaluated is worse than any that could.
        unseen = 1e9 * (len(self.weights) - len(found))
        seen = sum(self.weights[name] * (~np.isfinite(v)).sum() for name, v in found.items())
        return float(unseen + seen)
