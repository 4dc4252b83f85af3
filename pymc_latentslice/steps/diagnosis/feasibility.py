"""The search for a feasible point (one of positive density), over integers and reals alike.

It is a local search that minimises a weighted sum of constraint violations. The weight of a
violated factor keeps rising until it pays to satisfy that factor at another's expense. This is the
breakout method (Morris 1993). For example, a count first rises to the value that was observed, even
though that breaks its own upper bound, and then the bound rises in turn. Where the violations give
no direction, as with a black box, the proposals amount to blind draws from the prior and from
around the start.
"""

from collections.abc import Collection, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.steps.diagnosis.constraints import Constraints, Reader, Reading
from pymc_latentslice.steps.diagnosis.proposals import Proposals
from pymc_latentslice.steps.diagnosis.violation import HOPELESS

# The search's *patience* is the number of trials without progress after which it gives up. It is
# below MOST_PATIENCE if the trials would take more than WORK nominal nanoseconds, or if the
# variables have few possible configurations.
MOST_PATIENCE, LEAST_PATIENCE, WORK, TRIALS_PER_STATE = 10_000, 1000, 1e9, 30
# The search itself spends this many nominal nanoseconds on each entry in a trial.
ENTRY_WORK = 20.0
# A whole search takes at most this multiple of its patience, however steady its progress.
MOST_PATIENCES = 20
# The longest allowed move grows by this factor with each trial that brings no progress.
WIDENING = 1.02
# Newton's method is tried at this round, and whenever the number of rounds has doubled.
FIRST_NEWTON, NEWTON_STEPS = 8, 30
SETTLING_ROUNDS = 12
Trials = Iterator[None]  # it yields after each evaluation, so that the caller can stop it


class Search:
    """A feasibility search from `point`, whose values must be finite and in their supports."""

    def __init__(self, constraints: Constraints, point: Point, rng: np.random.Generator) -> None:
        self._constraints, self._rng = constraints, rng
        self.reader = Reader(constraints, point)
        self._propose = Proposals(constraints, self.reader.start, rng)
        self.x = self.reader.start.copy()
        self.reading = self.reader.read(self.x)
        self._weights = np.ones(self.reading.violations.size)
        self.trials = self._idle = 0

    def run(self, own: Collection[str]) -> None:
        """Search until a feasible point is found, or else end at the closest one seen.

        Variables that are not in `own` return to their starting values wherever they can.
        """
        if self.reading.possible or (self.reading.violations[self._violated()] > HOPELESS).any():
            return
        patience, best = self._patience(), (self.x, self.reading)
        with np.errstate(all="ignore"):
            for _ in self._rounds():
                (unseen, distance), record = self.reading.distance, best[1].distance
                # Progress of under 1% may be creeping toward a point that is never reached.
                self._idle = 0 if (unseen, distance / 0.99) < record else self._idle + 1
                if self.reading.possible or (unseen, distance) < record:
                    best = self.x, self.reading
                exhausted = self._idle > patience or self.trials > MOST_PATIENCES * patience
                if self.reading.possible or exhausted:
                    break
            self.x, self.reading = best
            if self.reading.possible:
                for _ in zip(range(patience), self._settle(own), strict=False):
                    pass

    def _patience(self) -> int:
        constraints = self._constraints
        affordable = WORK / (constraints.cost + ENTRY_WORK * (self._weights.size + self.x.size))
        trials = min(max(affordable, LEAST_PATIENCE), MOST_PATIENCE)
        trials = min(trials, TRIALS_PER_STATE * self._propose.states)
        return int(trials) + 10 * len(constraints.colours)

    def _rounds(self) -> Trials:
        propose, newtons, turn = self._propose, 0, 0
        while self._to_blame().any():
            turn += 1
            yield from self._sweep(self._in_reach(propose.prior_draw()), sideways=True)
            before = self.x
            yield from self._sweep(self._in_reach(propose.steps(self.x, self._distances())))
            propose.learn(self.x - before)
            yield from self._sweep(propose.next_integers(self.x))
            for trial in propose.whole_points(self.x):
                self._take_if_better(self._in_reach(trial))
                yield
            if turn == FIRST_NEWTON * 2**newtons:
                yield from self._newton(newtons)
                newtons += 1
            self._weights += self._violated()

    def _read(self, x: np.ndarray, margin: float = 0.0) -> Reading:
        """Evaluate the constraints at `x`, and count the trial.

        Values that are very unlikely under the prior reach a user's Op only as a last resort, after
        many trials without progress.
        """
        self.trials += 1
        return self.reader.read(x, margin, least_screen=self.reading.screen - 20 - self._idle)

    def _violated(self) -> np.ndarray:
        violations, _, seen, *_ = self.reading
        return (violations > 0) & (np.arange(violations.size) < seen)

    def _to_blame(self) -> np.ndarray:
        """The sites that a violated entry may read. If a user's Op raised, all of them."""
        constraints, violated = self._constraints, self._violated()
        if not violated.any():
            return np.full(len(constraints.sites), self.reading.seen < violated.size)
        return (constraints.readers @ violated > 0) | constraints.alone

    def _distances(self) -> np.ndarray:
        """For each element, the mean distance by which the comparisons that read it fail."""
        distances = np.maximum(self.reading.violations - 1, 0) * self._violated()
        readers = self._constraints.readers
        means = readers @ distances / np.maximum(readers @ (distances > 0), 1)
        return np.repeat(means, self._constraints.sites["length"])

    def _in_reach(self, wanted: np.ndarray) -> np.ndarray:
        """Limit the step to `wanted`, since an overshoot is hard to undo once others follow."""
        reach = (1 + np.ceil(self._distances())) * np.floor(2 * np.power(WIDENING, self._idle))
        return np.clip(wanted, self.x - reach, self.x + reach)

    def _take_if_better(self, trial: np.ndarray) -> None:
        reading = self._read(trial)
        if reading.possible or self._weights @ (reading.violations - self.reading.violations) < 0:
            self.x, self.reading = trial, reading

    def _sweep(self, wanted: np.ndarray, sideways: bool = False) -> Trials:
        """Propose `wanted` at each site of a violated factor, one colour at a time."""
        if (wanted == self.x).all():
            return
        blamed, judged = self._to_blame(), self.reading
        for colour in self._constraints.colours:
            if judged is not self.reading:
                blamed, judged = self._to_blame(), self.reading
            if not (sites := colour[blamed[colour]]).size:
                continue
            trial = self._propose.at_sites(self.x, wanted, sites)
            if (trial == self.x).all():
                continue
            reading = self._read(trial)
            changes = self._weights * (reading.violations - self.reading.violations)
            rises = self._by_site(changes, sites)
            self._take(trial, reading, sites, (rises < 0) | (sideways & (rises == 0)))
            yield

    def _by_site(self, values: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """For each of some sites of one colour, the sum over the entries that read it."""
        if len(sites) == 1:
            return values.sum(keepdims=True)
        return (self._constraints.readers @ values)[sites]

    def _take(
        self, trial: np.ndarray, reading: Reading, sites: np.ndarray, taken: np.ndarray
    ) -> None:
        if taken.any() and not taken.all():
            trial = np.where(self._propose.elements_of(sites[taken]), trial, self.x)
            reading = self._read(trial)
        lost = reading.seen < self.reading.seen or reading.possible < self.reading.possible
        if taken.any() and not lost:
            self.x, self.reading = trial, reading

    def _newton(self, attempt: int) -> Trials:
        """Take Gauss-Newton steps in the reals, for inequalities that link many (a ranking).

        The steps aim to satisfy each inequality by half a margin. An inequality that holds by that
        much is still within the margin, where its violation has a non-zero derivative, so later
        steps keep it satisfied.
        """
        propose = self._propose
        if not propose.is_real.any():
            return
        margin = np.median(propose.spread[propose.is_real]) * (0.1, 1e-3, 1e-6)[attempt % 3]
        x = self.x if attempt % 2 else np.where(propose.is_real, propose.start, self.x)
        reading = self._read(x, margin)
        seen = reading.seen

        def excess(reading: Reading) -> np.ndarray:
            return np.maximum(reading.violations[:seen] - margin / 2, 0)

        for _ in range(NEWTON_STEPS):
            slopes = self._slopes(x, reading, margin)[:seen]
            step = propose.spread * lsmr(slopes, -excess(reading), maxiter=10 * x.size)[0]
            if not step.any():
                break
            for length in 0.25 ** np.arange(8):
                trial = propose.within_bounds(x + length * step)
                found = self._read(trial, margin)
                yield
                if (excess(found) ** 2).sum() < (excess(reading) ** 2).sum():
                    break
            else:
                break
            x, reading = trial, found
            if reading.possible or reading.seen > seen:
                break
        self._take_if_better(x)
        yield

    def _slopes(self, x: np.ndarray, reading: Reading, margin: float) -> sparse.csr_array:
        """The Jacobian of the violations in the reals, scaled by each element's spread.

        It takes one finite difference for each colour.
        """
        constraints, propose = self._constraints, self._propose
        nudges = np.maximum(np.minimum(1e-4 * propose.spread, margin / 100), 1e-6 * np.abs(x))
        rows, columns, slopes = [], [], []
        for colour in constraints.colours:
            elements = constraints.sites.start[colour]
            if not propose.is_real[elements[0]]:
                continue
            found = self._read(x + nudges * propose.elements_of(colour), margin)
            changes = found.violations - reading.violations
            changes[(reading.violations == 0) | (np.arange(changes.size) >= found.seen)] = 0
            changed = changes[None] if len(colour) == 1 else constraints.readers[colour] * changes
            pairs = sparse.coo_array(changed)
            rows.append(pairs.col)
            columns.append(elements[pairs.row])
            slopes.append(pairs.data * (propose.spread / nudges)[columns[-1]])
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(slopes), places), (self._weights.size, x.size))

    def _settle(self, own: Collection[str]) -> Trials:
        """Turn a feasible point into a reasonable start.

        First, values that drifted or overshot are brought back toward the start. Then the reals are
        moved off the boundaries of the constraints, because a step that moves them all at once
        could never leave a point that lies on many boundaries.
        """
        propose, self._idle = self._propose, 0
        jittered = propose.is_real & propose.elements_named(own)
        for turn in range(SETTLING_ROUNDS):
            while (propose.is_far(self.x) & propose.is_real).any():
                trial = np.where(propose.is_real, (self.x + propose.start) / 2, self.x)
                if not (reading := self._read(trial)).possible:
                    break
                self.x, self.reading = trial, reading
                yield
            # This is done twice, since one element's return may allow another's.
            if turn < 2:
                yield from self._metropolis(np.where(jittered, self.x, propose.start))
            yield from self._metropolis(propose.nearer(self.x))
            yield from self._metropolis(np.where(jittered, propose.prior_draw(), self.x))
            yield from self._metropolis(np.where(jittered, propose.jitter(self.x), self.x))

    def _metropolis(self, wanted: np.ndarray) -> Trials:
        """A Metropolis-like sweep that stays feasible, and lets the density fall only a little."""
        differs = np.logical_or.reduceat(wanted != self.x, self._constraints.sites.start)
        for colour in self._constraints.colours:
            if not (sites := colour[differs[colour]]).size:
                continue
            trial = np.where(self._propose.elements_of(sites), wanted, self.x)
            reading = self._read(trial)
            worse = reading.violations > self.reading.violations
            gains = np.where(np.isfinite(self.reading.logps), reading.logps - self.reading.logps, 0)
            gains = self._by_site(np.where(worse, -np.inf, gains), sites)
            self._take(trial, reading, sites, gains > -self._rng.standard_exponential(len(sites)))
            yield
