"""Proposals for the feasibility search in `feasibility.py`."""

from collections.abc import Collection, Iterator

import numpy as np

from pymc_latentslice.density.graph.supports import LARGEST_INTEGER
from pymc_latentslice.steps.diagnosis.constraints import Constraints

# Draws from the prior are made in batches of this size.
PRIOR_DRAWS = 32
# An element is far from the start if it is more than this many spreads away.
FAR = 4.0
# Not far beyond this, a logit rounds to the very edge of its support, which may be impossible.
SATURATED = 30.0
_SATURATING = ("log", "logodds", "interval", "simplex")
# One round of the search tries at most this many random points around the start.
MOST_SCATTERS = 8


class Proposals:
    """Makes proposals that lie within the supports.

    `spread` is the scale of each element's prior, or 1 if that is flat.
    """

    def __init__(
        self, constraints: Constraints, start: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._graph, self._sites, self._rng = constraints.graph, constraints.sites, rng
        self.start, self._scatters = start, min(len(constraints.colours), MOST_SCATTERS)
        self.spans = {v.name: constraints.layout.slots[v].span for v in self._graph.moved}
        self.is_real = ~self.elements_named(constraints.supports)
        self._site_of = np.repeat(np.arange(len(self._sites)), self._sites.length)
        self._least, self._most = np.full((2, start.size), [[-LARGEST_INTEGER], [LARGEST_INTEGER]])
        for name, span in self.spans.items():
            transform = self._graph.model.rvs_to_transforms[self._graph.random_variable(name)]
            if support := constraints.supports.get(name):
                self._least[span], self._most[span] = support.least.ravel(), support.most.ravel()
            elif getattr(transform, "name", "") in _SATURATING:
                self._least[span], self._most[span] = -SATURATED, SATURATED
        self._least, self._most = np.minimum(self._least, start), np.maximum(self._most, start)
        widths = np.where(self.is_real, np.inf, self._most - self._least)
        self.states = np.exp(min(np.log1p(widths).sum(), 50))

        self._draws = list(draws := self._draw_from_prior())
        spread = 1.5 * np.median(np.abs(draws - np.median(draws, 0)), 0)
        self.spread = np.where(spread > 0, spread, 1.0)
        self._useful_steps, self._offset = self.spread.copy(), 0

    def elements_named(self, names: Collection[str]) -> np.ndarray:
        chosen = np.zeros(self.start.size, bool)
        for name, span in self.spans.items():
            chosen[span] = name in names
        return chosen

    def elements_of(self, sites: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self._sites), bool)
        chosen[sites] = True
        return chosen[self._site_of]

    def within_bounds(self, x: np.ndarray) -> np.ndarray:
        x = np.where(self.is_real, x, np.rint(x))
        return np.fmin(np.fmax(x, self._least), self._most)

    def at_sites(self, x: np.ndarray, wanted: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """`x`, with the wanted value in one element of each of these sites of one colour."""
        starts, lengths = self._sites["start"][sites], self._sites["length"][sites]
        trial = x.copy()
        if lengths.max() == 1:
            trial[starts] = wanted[starts]
            return trial
        # A row of counts usually keeps its total, because a second element compensates for the
        # change.
        element, partner = starts + self._rng.integers(lengths, size=(2, len(sites)))
        room = x[partner] - self._most[partner], x[partner] - self._least[partner]
        change, paired = wanted[element] - x[element], partner != element
        change = np.where(paired, np.clip(change, *room), change)
        trial[element] += change
        trial[partner] -= change * paired
        return trial

    def prior_draw(self) -> np.ndarray:
        """A draw from the prior. An element with a flat prior is drawn around the start."""
        self._draws = self._draws or list(self._draw_from_prior())
        draw = self._draws.pop()
        if np.isnan(draw).any():
            draw = np.where(np.isnan(draw), self._scatter(), draw)
        return self.within_bounds(draw)

    def steps(self, x: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Step each element by about its spread, or about its latest step that helped.

        Some elements instead step by the distance by which their comparisons fail, where that is
        known.
        """
        choice = self._rng.random(x.size)
        steps = np.where(choice < 0.2, self.spread, self._useful_steps) * self._factors(x.size)
        exact = (choice > 0.6) & (distances > 0)
        return self._stepped(x, np.where(exact, np.sign(steps) * distances, steps))

    def learn(self, steps: np.ndarray) -> None:
        self._useful_steps = np.where(steps != 0, np.abs(steps), self._useful_steps)

    def next_integers(self, x: np.ndarray) -> np.ndarray:
        """Try the start plus 1, -1, 2, -2 and so on, so as to miss no isolated feasible value."""
        self._offset = -self._offset + (self._offset <= 0)
        wanted = self.start + self._offset
        return np.where(self.is_real | (wanted != self.within_bounds(wanted)), x, wanted)

    def whole_points(self, x: np.ndarray) -> Iterator[np.ndarray]:
        """Propose whole points, for constraints that need many elements to be right at once."""
        draw, shifts = self.prior_draw(), np.zeros(x.size)
        for span in self.spans.values():
            if draw[span].size and (choice := self._rng.random()) < 0.5:  # it may have to be sorted
                draw[span] = np.sort(draw[span])[:: 1 if choice < 0.35 else -1]
            if self._rng.random() < 0.5 or len(self.spans) == 1:
                shifts[span] = self.spread[span] * self._factors(1)
        yield self.within_bounds(draw)
        yield self._stepped(x, shifts)
        for _ in range(self._scatters if self.is_real.any() else 1):
            yield self.within_bounds(self._scatter())

    def is_far(self, x: np.ndarray) -> np.ndarray:
        return np.abs(x - self.start) > FAR * self.spread

    def nearer(self, x: np.ndarray) -> np.ndarray:
        """Move each far element a random part of the way back to the start.

        Rows of counts are left as they are, to keep their totals.
        """
        shares = self._rng.random(x.size) ** 2
        movable = self.is_far(x) & (self._sites["length"][self._site_of] == 1)
        return np.where(movable, self.within_bounds(self.start + shares * (x - self.start)), x)

    def jitter(self, x: np.ndarray) -> np.ndarray:
        """Take a step that is smaller than the spread, by up to a few powers of ten."""
        return self._stepped(x, self.spread * self._rng.uniform(-1, 1, x.size) ** 5)

    def _factors(self, count: int) -> np.ndarray:
        """Random signed multipliers, mostly near 1. One in thirty is off by over 1000-fold."""
        logarithms = self._rng.laplace(0, 2, count)
        return np.exp(logarithms) * np.sign(self._rng.random(count) - 0.5)

    def _stepped(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        whole = np.sign(steps) * np.ceil(np.abs(steps))
        return self.within_bounds(x + np.where(self.is_real, steps, whole))

    def _scatter(self) -> np.ndarray:
        """A random point around the start.

        A vague prior says little about the scale, so half of these points take it to be about 1.
        """
        scale = self._factors(1) * (self.spread if self._rng.random() < 0.5 else 1)
        return self.start + scale * self._rng.standard_normal(self.start.size)

    def _draw_from_prior(self) -> np.ndarray:
        """Rows, with NaN for each element that has no prior to draw from."""
        rows = np.full((PRIOR_DRAWS, self.start.size), np.nan)
        for name, draws in self._graph.prior.draw(self._rng, PRIOR_DRAWS).items():
            if draws.shape == rows[:, self.spans[name]].shape:
                rows[:, self.spans[name]] = draws
        return np.clip(rows, self._least, self._most)
