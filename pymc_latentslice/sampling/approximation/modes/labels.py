"""Candidate modes of a marginal density, one for each value of a summed label.

If many terms read one label, as they do a change point or a model index, then each of its values
has a narrow mode of its own in the continuous variables. A climb on the sum finds only the nearest.
With the label held fixed, a climb from anywhere finds that value's mode.
"""

from typing import Any

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.modes.climbing import Optima, climb
from pymc_latentslice.sampling.approximation.modes.finding import ITERATIONS
from pymc_latentslice.sampling.approximation.modes.history import NEGLIGIBLE
from pymc_latentslice.sampling.approximation.modes.mode import Laplace
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.work import SEARCH_WORK

# The labels of a variable with more elements than this are each read by few terms, as in a mixture.
MOST_LABELS = 8
# Values are left out at random if the climbs would cost too much, but so many are always tried.
LEAST_CLIMBS, MOST_CLIMBS = 16, 512
MOST_REALS = 600  # since a climb keeps a matrix of their number squared
# So many of the highest ends are refined, each in at most so many steps, unless they are this far
# below the best. A climb with a poor guide may stall well short of its maximum.
MOST_MODES, MOST_REFINEMENTS, HOPELESS = 12, 4, 50.0
# Two modes are distinct at this Bhattacharyya distance, which equal shapes have 3.5 sds apart.
APART = 1.5


class _HeldClimbs:
    """Climbs in the reals of a `JointChain`, each with the integers held at values of its own.

    Another value of a label may leave quite other elements to their prior. So they take only
    the scales of `guide`, and none of its correlations.
    """

    def __init__(self, chain: Any, guide: Student) -> None:
        scales = np.diag(1 / np.linalg.norm(guide.readout, axis=0))
        self._chain, self.guide = chain, student_on(guide.location, scales) or guide
        chain.redraw_summed()
        self._max_steps = 1 + np.abs(chain.reals.x) + 3 * np.linalg.norm(guide.axes, axis=0)
        self._step = max(1e-5, np.sqrt(chain.reals.precision * abs(chain.current_log_density())))

    def after(self, changes: np.ndarray, x: np.ndarray, jitter: float = 0.0) -> Optima:
        """From `x`, with each of these changes of an element to a value."""
        chain = self._chain
        starts = np.tile(x, (len(changes), 1))
        if jitter:
            starts += jitter * chain.rng.standard_normal(starts.shape) * ~chain.are_integers
        starts[np.arange(len(changes)), changes[:, 0].astype(int)] = changes[:, 1]
        return self._climb(starts, self.guide)

    def _climb(self, points: np.ndarray, guide: Student) -> Optima:
        chain = self._chain
        settings = self._max_steps, self._step, ITERATIONS, chain.reals.wrap_angles
        return climb(chain.log_densities, points, guide, *settings, held=chain.integers.x.size)

    def refined(self, point: np.ndarray) -> Laplace | None:
        """Climb on with the local curvature, until the slope has gone."""
        chain = self._chain
        integers, precision = point[chain.are_integers], chain.reals.precision

        def log_densities(reals: np.ndarray) -> np.ndarray:
            return chain.log_densities(np.hstack([np.tile(integers, (len(reals), 1)), reals]))

        for _ in range(MOST_REFINEMENTS):
            at = point[~chain.are_integers]
            axes, slopes = conjugate_axes(log_densities, at, self.guide.axes, precision)
            if (found := student_on(at, axes)) is None:
                return None
            fit = found
            if slopes @ slopes < 0.1:
                break
            (point,) = self._climb(point[None], fit).points
        return Laplace(fit, log_densities(at[None])[0] + np.linalg.slogdet(fit.axes)[1])


def starts_given_labels(chain: Any, sds: np.ndarray) -> np.ndarray:
    """For a chain that is too large for Laplace fits: the ends of the climbs, if they are few."""
    changes = _changes(chain)
    if 0 < len(changes) <= LEAST_CLIMBS and 0 < sds.size <= MOST_REALS:
        guide = student_on(chain.reals.x.copy(), np.diag(sds))
        if guide is not None:
            # Or else what the new value leaves to its prior would still fit the old value.
            return _HeldClimbs(chain, guide).after(changes, chain.x, jitter=1.0).points
    return np.zeros((0, chain.x.size))


def modes_given_labels(chain: Any, guide: Student) -> list[Laplace]:
    """The distinct modes with some mass, for the reals of a `JointChain`."""
    changes, reals = _changes(chain), chain.reals
    if not len(changes) or not reals.x.size:
        return []
    each = 12 * (reals.x.size + 1) * chain.integers.cost
    count = int(np.clip(2 * SEARCH_WORK / each, LEAST_CLIMBS, MOST_CLIMBS))
    changes, climbs = chain.rng.permutation(changes)[:count], _HeldClimbs(chain, guide)
    ends = climbs.after(changes, chain.x)
    # From a state that fits badly most climbs stall, so they start again from the best end.
    is_poor = ends.logps.max(initial=-np.inf) > chain.current_log_density() + 10 + reals.x.size
    if is_poor and (mode := climbs.refined(ends.points[0])):
        climbs = _HeldClimbs(chain, mode.fit)
        ends = climbs.after(changes, np.r_[ends.points[0, chain.are_integers], mode.fit.location])
    best = ends.points[ends.logps > ends.logps.max(initial=-np.inf) - HOPELESS][:MOST_MODES]
    modes = [*filter(None, map(climbs.refined, best))]
    if not modes:
        return []
    # The marginal density has other constants, and sums over all that was held here.
    heights = [mode.log_mass - np.linalg.slogdet(mode.fit.axes)[1] for mode in modes]
    excess = np.min(reals.log_densities(np.array([mode.fit.location for mode in modes])) - heights)
    distinct: list[Laplace] = []
    for fit, log_mass in sorted(modes, key=lambda mode: -mode.log_mass):
        is_heavy = not distinct or log_mass + excess > distinct[0].log_mass - NEGLIGIBLE
        if is_heavy and all(_distance(fit, other.fit) > APART for other in distinct):
            distinct.append(Laplace(fit, log_mass + excess))
    return distinct if np.isfinite(excess) else []


def _distance(one: Student, other: Student) -> float:
    """Bhattacharyya's, between the normal densities with these shapes."""
    axes, gap = other.axes @ one.readout.T, one.readout @ (other.location - one.location)
    between = (np.eye(gap.size) + axes.T @ axes) / 2
    volumes = np.linalg.slogdet(between)[1] - np.linalg.slogdet(axes)[1]
    return float(gap @ np.linalg.solve(between, gap) / 8 + volumes / 2)


def _changes(chain: Any) -> np.ndarray:
    """Rows of an element and a value, for all values of the summed labels of small variables."""
    sites = chain.integers.density.factors.sites
    is_few = np.zeros(chain.x.size, bool)
    for span in chain.integers.spans.values():
        is_few[span] = span.stop - span.start <= MOST_LABELS
    wanted = chain.elimination.summed & ~chain.density.windowed & (sites.length == 1)
    labels = sites[wanted & is_few[sites.start]]
    return np.array([(s.start, v) for s in labels for v in np.arange(s.least, s.most + 1)])
