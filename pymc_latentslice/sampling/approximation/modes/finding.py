"""Looking for modes: climbs from draws of the prior, and Laplace's mass at each top."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy import special

from pymc_latentslice.density.graph.angles import centres_apart, within_turn
from pymc_latentslice.sampling.approximation.curvature import LogDensities, conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.modes.climbing import Ends, climb
from pymc_latentslice.sampling.approximation.modes.mode import DIP, Mode, squared_radii
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.penalties import PENALTY, is_forbidden

MAX_MODES = 24
ITERATIONS, HASTY_ITERATIONS = 60, 14
NEGLIGIBLE = np.log(1e3)  # how much less log mass than the heaviest a mode may have
RUGGED = 3  # so many tops suggest that there are more, with basins too small for a climb to hit
CROSSINGS, CROSSING_CLIMBS, CROSSING_ROUNDS, CROWD = 1500, 8, 6, 6
# Logits: in an outer quarter of an interval, and all but at its end.
OUTER, END, MOST_WRAPPED = 1.1, 16.0, 3


class Expedition:
    """One look around. `guide` is the shape of the density where the chain is."""

    def __init__(
        self, chain: Chain, log_densities: LogDensities, guide: Student, climbs: int, patient: bool
    ) -> None:
        self.chain, self.guide, self.patient = chain, guide, patient
        # The ends of a turn are no walls to a climb, or they would cut a mode in two.
        self.log_densities = lambda points: log_densities(chain.within_turns(points))
        self.starts, self.height = self._far_points(climbs), chain.log_density()
        for _ in range(3):  # a start that a constraint forbids is brought nearer
            forbidden = is_forbidden(log_densities, self.starts, chain.x, self.height)
            if not forbidden.any():
                break
            self.starts[forbidden] = (self.starts[forbidden] + chain.x) / 2
        self.strides = np.maximum(_spread(self.starts), np.linalg.norm(guide.axes, axis=0))
        self.nudge = max(1e-5, np.sqrt(chain.precision * abs(self.height)))
        # The log mass about the chain, if it is at a typical point, and the doubt in that.
        self.mass_here = self.height + chain.x.size / 2 + np.linalg.slogdet(guide.axes)[1]
        self.doubt = NEGLIGIBLE + 2 * np.sqrt(chain.x.size)
        self.is_rugged = False

    def find(
        self, known: Sequence[Mode], thorough: bool, was_rugged: bool
    ) -> tuple[list[Mode], bool]:
        """The modes with real mass, heaviest first, and whether the chain is in none of them.

        The list may be empty if there is nothing but the chain's own mode.
        """
        size = self.chain.x.size
        ends = self._climb(self.chain.x, *(mode.fit.location for mode in known), self.starts)
        self.is_rugged = was_rugged or ends.level.sum() >= RUGGED
        if thorough and self.is_rugged and ends.level.any():
            ends = self._cross(ends)
        if len(starts := self._across_cuts(ends)):
            ends = ends.joined(self._climb(starts))
        # A lower top may make up for it in width, but hardly by more than this.
        high = ends.heights > ends.heights.max(initial=-np.inf) - NEGLIGIBLE - 10 - 2 * size
        tops = self._turn_around(ends.points[high])
        if not any(self._is_away(top, self.guide) for top in tops):
            return [], False

        fits, masses = self._weigh(tops, ends.heights[high])
        astray = max(masses, default=-np.inf) > self.mass_here + self.doubt
        if not astray and all(self._is_away(fit.location, fit) for fit in fits):
            fits, masses = [*fits, self.guide], [*masses, self.mass_here]  # it may have no top
        weights = special.softmax(masses)
        heavy = [k for k in np.argsort(-weights) if masses[k] > max(masses) - NEGLIGIBLE]
        return [Mode.of(fits[k], weights[k]) for k in heavy], astray

    def _far_points(self, count: int) -> np.ndarray:
        """Draws of the prior. An element that has none is scattered about the chain."""
        x, rng, draws = self.chain.x, self.chain.rng, self.chain.prior_draws(count)
        scores = rng.normal(0, 10 ** rng.uniform(0.5, 2, (count, 1)), draws.shape)
        return np.where(np.isfinite(draws), draws, x + scores @ self.guide.axes)

    def _climb(self, *starts: np.ndarray, guide: Student | None = None) -> Ends:
        rows, iterations = np.vstack(starts), ITERATIONS if self.patient else HASTY_ITERATIONS
        settings = self.strides, self.nudge, iterations, self.chain.within_turns
        ends = climb(self.log_densities, rows, guide or self.guide, *settings)
        # Every point of a penalty is level, but they are not the many tops of a rugged density.
        return Ends(*(part[ends.heights > self.height - PENALTY] for part in ends))

    def _turn_around(self, tops: np.ndarray) -> np.ndarray:
        """Put the ends of each angle's turn between the tops, and return those within it."""
        chain = self.chain
        angles = chain.within_turns(np.vstack([chain.x, tops]))[:, chain.angles]
        chain.turn_to(within_turn(centres_apart(angles), angles[0]))  # so that x stays as it is
        return chain.within_turns(tops)

    def _cross(self, ends: Ends) -> Ends:
        """Climb from crossings for as long as that gains, or no top stands out from a crowd."""
        values = np.sort(np.vstack([self.starts, self._far_points(32)]), axis=0)
        # The chain's own fit may span many tops.
        guide = self._laplace(ends.points[ends.level][0], self.guide)[0] or self.guide
        for turn in range(CROSSING_ROUNDS):
            best, tops = ends.heights[0], ends.points[ends.level]
            crossings = self._crossings(tops, values, guide)
            ends = self._climb(ends.points[0], tops, crossings, guide=guide)
            crowded = np.sum(ends.heights[ends.level] > ends.heights[0] - NEGLIGIBLE) >= CROWD
            if not ends.level.any() or (turn and ends.heights[0] < best + DIP and not crowded):
                break
        return ends

    def _crossings(self, tops: np.ndarray, values: np.ndarray, guide: Student) -> np.ndarray:
        """The highest of many points that are tops but for one element, drawn among `values`.

        The element is one in which the tops differ by many sds, as they do in a period.
        """
        rng, sds = self.chain.rng, 1 / np.linalg.norm(guide.readout, axis=0)
        odds = np.fmin(np.fmax(_spread(tops) / sds, 1e-9), 1e9) ** 2
        elements = rng.choice(odds.size, CROSSINGS, p=odds / odds.sum())
        edges = np.vstack([2 * values[0] - values[3], values, 2 * values[-1] - values[-4]])
        ranks = rng.integers(len(edges) - 1, size=CROSSINGS)
        drawn = (
            edges[ranks, elements] + rng.random(CROSSINGS) * np.diff(edges, axis=0)[ranks, elements]
        )
        points, changed = (
            tops[rng.integers(len(tops), size=CROSSINGS)],
            (range(CROSSINGS), elements),
        )
        moved = np.abs(drawn - points[changed]) > 3 * sds[elements]
        points[changed] = drawn
        return points[moved][np.argsort(-self.log_densities(points[moved]))[:CROSSING_CLIMBS]]

    def _across_cuts(self, ends: Ends) -> np.ndarray:
        """The highest top, with angles near one end of their uniform priors put near the other.

        An angle shows itself by having the same density at both ends.
        """
        if not len(ends.points):
            return ends.points
        top, angles = ends.points[0], []
        for i in self.chain.uniform_elements():
            if abs(top[i]) > OUTER:
                probes = np.array([top, top])
                probes[:, i] = -END, END
                left, right = self.log_densities(probes)
                if left > self.height - PENALTY and abs(left - right) < 0.01:
                    angles.append(i)
        angles = sorted(angles, key=lambda i: -abs(top[i]))[:MOST_WRAPPED]
        starts = np.tile(top, (2 ** len(angles), 1))
        starts[:, angles] = list(product(*((x, -x - np.sign(x)) for x in top[angles])))
        return starts[1:]

    def _weigh(self, tops: np.ndarray, heights: np.ndarray) -> tuple[list[Student], list[float]]:
        """The shapes and log masses of those tops that are true, distinct and not too light."""
        fits: list[Student] = []
        masses: list[float] = []
        failures = 0
        for top, height in zip(tops[:MAX_MODES], heights, strict=False):
            if not all(self._dips(top, height, fit.location) for fit in fits):
                continue
            # With its own curvature, a climb that had stalled on a ridge goes on.
            fit = self._laplace(top, self.guide)[0]
            (top,), (height,), (stopped,), _ = self._climb(top, guide=fit)
            mass = -np.inf
            if stopped and all(self._dips(top, height, other.location) for other in fits):
                fit, slopes = self._laplace(top, fit or self.guide)
                if fit and slopes @ slopes < 1 + top.size / 4:  # or else it is a funnel's neck
                    mass = height + np.linalg.slogdet(fit.axes)[1]
            if fit and mass > self.mass_here - self.doubt:
                fits.append(fit)
                masses.append(mass)
            elif (failures := failures + 1) > len(fits) + 2 * self.patient:
                break
        return fits, masses

    def _laplace(self, top: np.ndarray, guide: Student) -> tuple[Student | None, np.ndarray]:
        axes, slopes = conjugate_axes(self.log_densities, top, guide.axes, self.chain.precision)
        return student_on(top, axes), slopes

    def _dips(self, point: np.ndarray, height: float, other: np.ndarray) -> bool:
        between = point + np.array([[0.1], [0.3], [0.5], [0.7], [0.9]]) * (other - point)
        return bool(self.log_densities(between).min() < height - DIP)

    def _is_away(self, top: np.ndarray, shape: Student) -> bool:
        """Whether `top` is not that of the chain's own mode."""
        x = self.chain.x
        far = squared_radii(shape._replace(location=top), x) > 16 + 4 * x.size
        return bool(far and self._dips(x, self.height, top))


def _spread(points: np.ndarray) -> np.ndarray:
    return np.median(np.abs(points - np.median(points, 0)), 0)
