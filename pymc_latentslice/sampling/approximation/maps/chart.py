"""What is known of one mode's shape, and how a window of draws improves it."""

import contextlib
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.approximation.fit import squared_scale
from pymc_latentslice.sampling.approximation.maps.conditionals import fit_map
from pymc_latentslice.sampling.approximation.maps.frames import aligned_frame, turned_frame
from pymc_latentslice.sampling.approximation.maps.polish import Soundings, polish
from pymc_latentslice.sampling.approximation.maps.scouts import Scouts, scout
from pymc_latentslice.sampling.approximation.maps.triangular import Map
from pymc_latentslice.sampling.kernels.ellipse import Student, student_log_density

MAX_BENT_SIZE = 32
ROUNDS, SCOUTINGS_KEPT = 3, 4


def plain_work(size: int) -> float:
    """Of a map on the model's own parameters, in nominal nanoseconds."""
    return 4e6 * size if size <= MAX_BENT_SIZE else np.inf


def thorough_work(size: int) -> float:
    """With scouts, a turned frame and polish."""
    return 4e6 * size * (2 + size)


def distinct(draws: np.ndarray) -> int:
    return int(np.diff(draws, axis=0).any(1).sum())


@dataclass(eq=False)
class Chart:
    """A map, and the spherical t that it bends."""

    map: Map
    dof: float
    squared_scale: float = 1.0
    settled: bool = False  # whether the map is good enough, or a better one is not affordable
    sharply_bent: bool = False
    scouts: list[Scouts] = field(default_factory=list)

    @classmethod
    def linear(cls, fit: Student) -> "Chart":
        return cls(Map.linear(fit), dof=3.0 + fit.location.size)

    def improve(
        self,
        fit: Student,
        draws: np.ndarray,
        heights: np.ndarray,
        log_densities: LogDensities,
        rng: np.random.Generator,
        allowance: float,
    ) -> None:
        """Take the best of the present map, the linear one of `fit`, and any that can be afforded.

        `heights` are the log densities of the draws.
        """
        count, size = distinct(draws), draws.shape[1]
        if count < 10 + 2 * size:
            self.map = self.map if self.map.spines else Map.linear(fit)
            return
        able = allowance > plain_work(size) and count > 20 + 3 * size
        thorough = able and allowance > thorough_work(size)
        for _ in range(ROUNDS):
            before, scouting = self.map, thorough and self.map.spines > 0 and not self.settled
            if scouting:
                found = scout(self.map, log_densities, rng, corners=self.sharply_bent)
                self.scouts = [*self.scouts, found][-SCOUTINGS_KEPT:]
            misfit = self._choose_map(fit, draws, heights, able, thorough)
            # Scouts extend a ridge far sooner than draws do, so go on while they bring news.
            news = not scouting or (misfit > 1 and self.map is not before)
            if self.settled or not (thorough and self.map.spines and news):
                break
        self._choose_tails(draws, heights)
        self.settled |= not allowance > plain_work(size)

    def _choose_map(
        self, fit: Student, draws: np.ndarray, heights: np.ndarray, able: bool, thorough: bool
    ) -> float:
        """Returns the misfit before any new map was made."""
        none = draws[:0], heights[:0], np.zeros(0, bool)
        scouts = Scouts(*(np.concatenate(parts) for parts in zip(none, *self.scouts, strict=True)))
        points, size = np.vstack([draws, scouts.points]), draws.shape[1]
        soundings = Soundings.of(points, np.append(heights, scouts.heights), np.median(heights))

        maps = [self.map, Map.linear(fit)]
        misfits = [soundings.misfit(map) for map in maps]
        best, misfit = maps[np.argmin(misfits)], min(misfits)
        worst = soundings.errors(best.straighten(soundings.points)).max()
        self.settled = misfit < 0.07 + 0.01 * size and worst < 2 + size / 8
        self.sharply_bent = misfits[1] > 2
        if able and not self.settled:
            with contextlib.suppress(np.linalg.LinAlgError):  # points may lie in a subspace
                maps.append(self._new_map(draws, scouts, soundings, thorough and size > 1))
                if thorough and soundings.misfit(maps[-1]) < 5 * misfit + 1:
                    maps[-1] = polish(maps[-1], soundings)
                if thorough and self.map.spines and misfit < 2 * soundings.misfit(maps[-1]):
                    maps.append(polish(self.map, soundings))
            best = min(maps, key=lambda map: soundings.misfit(map, held_out=thorough))
        self.map = best
        return misfit

    def _new_map(self, draws: np.ndarray, scouts: Scouts, soundings: Soundings, turn: bool) -> Map:
        fitted_in = partial(fit_map, draws, scouts.points[scouts.on_ridge])
        aligned = fitted_in(aligned_frame)
        if not turn:
            return aligned
        turned = fitted_in(turned_frame)
        if turned.spines > 1 and self.sharply_bent:
            crossed = fitted_in(partial(turned_frame, crossed=True))
            turned = min(turned, crossed, key=soundings.misfit)
        # The parameters' own axes polish better, as they need fewer terms.
        return turned if soundings.misfit(turned) < 0.8 * soundings.misfit(aligned) else aligned

    def _choose_tails(self, draws: np.ndarray, heights: np.ndarray) -> None:
        """The t that best suits the draws' scores. None has tails as light as a normal's."""
        stages, size, least = self.map.straighten(draws), draws.shape[1], np.inf
        radii = (stages.u**2).sum(0)
        for dof in (6.0 + 2 * size, 4.0 + size / 2, 3.0):
            scale = max(squared_scale(radii, size, dof), dof / (dof + 2))
            logq = stages.log_densities + radii / 2 + student_log_density(radii / scale, dof, size)
            misfit = np.clip(heights - logq - np.median(heights - logq), -8, 8).var()
            if misfit < least:
                least, self.dof, self.squared_scale = misfit, dof, 1.05 * scale
