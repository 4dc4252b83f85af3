"""Finding modes by multi-start optimisation from draws of the prior.

The mass around each local maximum is estimated by a Laplace approximation.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from pymc_latentslice.density.graph.angles import centres_apart, within_turn
from pymc_latentslice.sampling.approximation.curvature import LogDensities, conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.modes.climbing import Optima, climb
from pymc_latentslice.sampling.approximation.modes.history import NEGLIGIBLE
from pymc_latentslice.sampling.approximation.modes.mode import (
    MIN_BARRIER,
    Laplace,
    Mode,
    squared_radii,
)
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.penalties import PENALTY, is_forbidden

MAX_MODES = 24
ITERATIONS, FEW_ITERATIONS = 60, 14
# A density with this many local maxima is called *rugged*. It probably has more, with basins of
# attraction too small for a random start to hit.
RUGGED = 3
MUTATIONS, MUTATION_RUNS, MUTATION_ROUNDS, MANY_RIVALS = 1500, 8, 6, 6
# A logit beyond OUTER is in an outer quarter of its interval, and END is almost at the end. At most
# MOST_WRAPPED angles are wrapped around, since every combination of them is tried.
OUTER, END, MOST_WRAPPED = 1.1, 16.0, 3


class ModeSearch:
    """One search for modes, with `climbs` random starts.

    `guide` approximates the density near the chain. A `patient` search allows more iterations, and
    more maxima that prove false.
    """

    def __init__(
        self, chain: Block, log_densities: LogDensities, guide: Student, climbs: int, patient: bool
    ) -> None:
        self.chain, self.guide, self.patient = chain, guide, patient
        # The optimiser may cross the ends of an angle's interval, which could otherwise split a
        # mode.
        self.log_densities = lambda points: log_densities(chain.wrap_angles(points))
        self.starts, self.logp = self._far_points(climbs), chain.log_density()
        for _ in range(3):  # move starts that break a constraint toward the chain
            forbidden = is_forbidden(log_densities, self.starts, chain.x, self.logp)
            if not forbidden.any():
                break
            self.starts[forbidden] = (self.starts[forbidden] + chain.x) / 2
        self.max_steps = np.maximum(_spread(self.starts), np.linalg.norm(guide.axes, axis=0))
        self.difference_step = max(1e-5, np.sqrt(chain.precision * abs(self.logp)))
        # Estimate the log mass of the chain's own mode, assuming that the chain is at a typical
        # point, and allow a margin for the error of that estimate.
        self.mass_here = self.logp + chain.x.size / 2 + np.linalg.slogdet(guide.axes)[1]
        self.mass_margin = NEGLIGIBLE + 2 * np.sqrt(chain.x.size)
        self.is_rugged = False
        sds = 1 / np.linalg.norm(guide.readout, axis=0)
        self.gradients = None if chain.angles.size else chain.checked_gradients(sds)

    def find(
        self,
        known: Sequence[Mode],
        of_labels: Sequence[Laplace],
        states: np.ndarray,
        thorough: bool,
        was_rugged: bool,
    ) -> tuple[list[Mode], bool]:
        """The modes with appreciable mass, largest first, and whether the chain is in none of them.

        It also climbs from `states`. The list may be empty if there is nothing but the chain's own
        mode.
        """
        size, locations = self.chain.x.size, [mode.fit.location for mode in known]
        self.ends = ends = self._climb(
            self.chain.x, *locations, self.starts, uncounted=1 + len(known)
        )
        self.is_rugged = was_rugged or ends.stationary.sum() >= RUGGED
        if len(states):
            ends = ends.joined(self._climb(states))
        if thorough and self.is_rugged and ends.stationary.any():
            ends = self._search_by_mutation(ends)
        if len(starts := self._wrapped_starts(ends)):
            ends = ends.joined(self._climb(starts))
        # A lower maximum may have as much mass by being wider, but hardly if it is this much lower.
        high = ends.logps > ends.logps.max(initial=-np.inf) - NEGLIGIBLE - 10 - 2 * size
        maxima = self._recentre_angles(ends.points[high])
        places = [*maxima, *(mode.fit.location for mode in of_labels)]
        if len(of_labels) < 2 and not any(self._is_away(place, self.guide) for place in places):
            return [], False

        fits, masses = self._estimate_masses(maxima, ends.logps[high], of_labels)
        misplaced = max(masses, default=-np.inf) > self.mass_here + self.mass_margin
        if not misplaced and all(self._is_away(fit.location, fit) for fit in fits):
            # Keep the chain's own region too, which may have no local maximum.
            fits, masses = [*fits, self.guide], [*masses, self.mass_here]
        weights = special.softmax(masses)
        heavy = [k for k in np.argsort(-weights) if masses[k] > max(masses) - NEGLIGIBLE]
        return [Mode.of(fits[k], weights[k], k < len(of_labels)) for k in heavy], misplaced

    def _far_points(self, count: int) -> np.ndarray:
        """Draws of the prior. An element that has none is scattered about the chain."""
        x, rng, draws = self.chain.x, self.chain.rng, self.chain.prior_draws(count)
        scores = rng.normal(0, 10 ** rng.uniform(0.5, 2, (count, 1)), draws.shape)
        return np.where(np.isfinite(draws), draws, x + scores @ self.guide.axes)

    def _climb(
        self, *starts: np.ndarray, guide: Student | None = None, uncounted: int = 0
    ) -> Optima:
        rows, iterations = np.vstack(starts), ITERATIONS if self.patient else FEW_ITERATIONS
        settings = self.max_steps, self.difference_step, iterations, self.chain.wrap_angles
        guide = guide or self.guide
        ends = climb(self.log_densities, rows, guide, *settings, 0, uncounted, self.gradients)
        # Every point of a flat penalty is stationary, but must not be counted as a local maximum.
        return Optima(*(part[ends.logps > self.logp - PENALTY] for part in ends))

    def _recentre_angles(self, maxima: np.ndarray) -> np.ndarray:
        """Put the ends of each angle's interval between the maxima, and wrap them into it."""
        chain = self.chain
        angles = chain.wrap_angles(np.vstack([chain.x, maxima]))[:, chain.angles]
        chain.recentre_angles(
            within_turn(centres_apart(angles), angles[0])
        )  # so that x stays as it is
        return chain.wrap_angles(maxima)

    def _search_by_mutation(self, ends: Optima) -> Optima:
        """Restart from mutated maxima while the best improves, or while many are nearly as high."""
        values = np.sort(np.vstack([self.starts, self._far_points(32)]), axis=0)
        # The chain's own fit may span many local maxima, so use the curvature at the best one.
        guide = self._laplace(ends.points[ends.stationary][0], self.guide)[0] or self.guide
        for turn in range(MUTATION_ROUNDS):
            best, maxima = ends.logps[0], ends.points[ends.stationary]
            mutations = self._mutations(maxima, values, guide)
            ends = self._climb(ends.points[0], maxima, mutations, guide=guide)
            crowded = (
                np.sum(ends.logps[ends.stationary] > ends.logps[0] - NEGLIGIBLE) >= MANY_RIVALS
            )
            if not ends.stationary.any() or (
                turn and ends.logps[0] < best + MIN_BARRIER and not crowded
            ):
                break
        return ends

    def _mutations(self, maxima: np.ndarray, values: np.ndarray, guide: Student) -> np.ndarray:
        """The best of many copies of maxima, each with one element redrawn among `values`.

        Elements are favoured if the maxima differ in them by many standard deviations, as they do
        in the period of a periodic signal.
        """
        rng, sds = self.chain.rng, 1 / np.linalg.norm(guide.readout, axis=0)
        odds = np.fmin(np.fmax(_spread(maxima) / sds, 1e-9), 1e9) ** 2
        elements = rng.choice(odds.size, MUTATIONS, p=odds / odds.sum())
        edges = np.vstack([2 * values[0] - values[3], values, 2 * values[-1] - values[-4]])
        ranks = rng.integers(len(edges) - 1, size=MUTATIONS)
        drawn = (
            edges[ranks, elements] + rng.random(MUTATIONS) * np.diff(edges, axis=0)[ranks, elements]
        )
        points, changed = (
            maxima[rng.integers(len(maxima), size=MUTATIONS)],
            (range(MUTATIONS), elements),
        )
        moved = np.abs(drawn - points[changed]) > 3 * sds[elements]
        points[changed] = drawn
        return points[moved][np.argsort(-self.log_densities(points[moved]))[:MUTATION_RUNS]]

    def _wrapped_starts(self, ends: Optima) -> np.ndarray:
        """Copies of the best maximum, with angles moved to the other end of their uniform priors.

        Only an angle near one end is moved. An element is taken to be an angle if the density is
        the same at both ends.
        """
        if not len(ends.points):
            return ends.points
        maximum, angles = ends.points[0], []
        for i in self.chain.uniform_elements():
            if abs(maximum[i]) > OUTER:
                probes = np.array([maximum, maximum])
                probes[:, i] = -END, END
                left, right = self.log_densities(probes)
                if left > self.logp - PENALTY and abs(left - right) < 0.01:
                    angles.append(i)
        angles = sorted(angles, key=lambda i: -abs(maximum[i]))[:MOST_WRAPPED]
        starts = np.tile(maximum, (2 ** len(angles), 1))
        starts[:, angles] = list(product(*((x, -x - np.sign(x)) for x in maximum[angles])))
        return starts[1:]

    def _estimate_masses(
        self, maxima: np.ndarray, logps: np.ndarray, of_labels: Sequence[Laplace]
    ) -> tuple[list[Student], list[float]]:
        """Laplace fits and log masses of the genuine, distinct maxima that have some mass.

        Those `of_labels` come first, and stand for any maximum that lies within them.
        """
        fits, masses = [mode.fit for mode in of_labels], [mode.log_mass for mode in of_labels]

        def is_new(maximum: np.ndarray, logp: float) -> bool:
            return all(_is_far(mode.fit, maximum) for mode in of_labels) and all(
                self._has_barrier(maximum, logp, fit.location) for fit in fits
            )

        failures = 0
        for maximum, logp in zip(maxima[:MAX_MODES], logps, strict=False):
            if not is_new(maximum, logp):
                continue
            # Restarting with the local curvature lets a run that stalled on a ridge continue.
            fit = self._laplace(maximum, self.guide)[0]
            (maximum,), (logp,), (stopped,), *_ = self._climb(maximum, guide=fit)
            mass = -np.inf
            if stopped and is_new(maximum, logp):
                fit, slopes = self._laplace(maximum, fit or self.guide)
                # A steep slope would mean the neck of a funnel, rather than a maximum.
                if fit and slopes @ slopes < 1 + maximum.size / 4:
                    mass = logp + np.linalg.slogdet(fit.axes)[1]
            if fit and mass > self.mass_here - self.mass_margin:
                fits.append(fit)
                masses.append(mass)
            elif (failures := failures + 1) > len(fits) + 2 * self.patient:
                break
        return fits, masses

    def _laplace(self, maximum: np.ndarray, guide: Student) -> tuple[Student | None, np.ndarray]:
        settings = self.chain.precision, self.gradients
        axes, slopes = conjugate_axes(self.log_densities, maximum, guide.axes, *settings)
        return student_on(maximum, axes), slopes

    def _has_barrier(self, point: np.ndarray, logp: float, other: np.ndarray) -> bool:
        """Whether the log density drops well below `logp` on the line from `point` to `other`."""
        between = point + np.array([[0.1], [0.3], [0.5], [0.7], [0.9]]) * (other - point)
        return bool(self.log_densities(between).min() < logp - MIN_BARRIER)

    def _is_away(self, maximum: np.ndarray, shape: Student) -> bool:
        """Whether `maximum` belongs to a different mode from the one that the chain is in."""
        x = self.chain.x
        far = _is_far(shape._replace(location=maximum), x)
        return far and self._has_barrier(x, self.logp, maximum)


def _is_far(fit: Student, point: np.ndarray) -> bool:
    return bool(squared_radii(fit, point) > 16 + 4 * point.size)


def _spread(points: np.ndarray) -> np.ndarray:
    return np.median(np.abs(points - np.median(points, 0)), 0)
