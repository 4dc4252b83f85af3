"""The approximation of one mode, and how it is refitted to a window of warm-up draws."""

import contextlib
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import LogDensities
from pymc_latentslice.sampling.approximation.fit import squared_scale
from pymc_latentslice.sampling.approximation.maps.conditionals import fit_map
from pymc_latentslice.sampling.approximation.maps.frames import aligned_frame, rotated_frame
from pymc_latentslice.sampling.approximation.maps.polish import EvaluatedPoints, polish
from pymc_latentslice.sampling.approximation.maps.scouts import RidgePoints, trace_ridges
from pymc_latentslice.sampling.approximation.maps.triangular import Map
from pymc_latentslice.sampling.kernels.ellipse import Student, student_log_density

MAX_NONLINEAR_SIZE = 32
ROUNDS, TRACES_KEPT = 3, 4


def plain_work(size: int) -> float:
    """The work of fitting a map without rotating the parameters, in nominal nanoseconds."""
    return 4e6 * size if size <= MAX_NONLINEAR_SIZE else np.inf


def thorough_work(size: int) -> float:
    """The work of a fit that also traces ridges, rotates the basis and refines by least squares."""
    return 4e6 * size * (2 + size)


def distinct(draws: np.ndarray) -> int:
    """The number of draws that differ from the one before."""
    return int(np.diff(draws, axis=0).any(1).sum())


@dataclass(eq=False)
class ModeApproximation:
    """A transport map, and the spherical Student-t that it transforms to approximate a mode."""

    map: Map
    dof: float
    squared_scale: float = 1.0
    settled: bool = False  # whether the map is good enough, or a better one is not affordable
    sharply_bent: bool = False  # whether a linear map fits very poorly
    ridge_points: list[RidgePoints] = field(default_factory=list)

    @classmethod
    def linear(cls, fit: Student) -> "ModeApproximation":
        return cls(Map.linear(fit), dof=3.0 + fit.location.size)

    def improve(
        self,
        fit: Student,
        draws: np.ndarray,
        logps: np.ndarray,
        log_densities: LogDensities,
        rng: np.random.Generator,
        allowance: float,
    ) -> None:
        """Keep the best of the current map, the linear map of `fit`, and any affordable new ones.

        `logps` are the log densities of the draws.
        """
        count, size = distinct(draws), draws.shape[1]
        if count < 10 + 2 * size:
            self.map = self.map if self.map.spines else Map.linear(fit)
            return
        affordable = allowance > plain_work(size) and count > 20 + 3 * size
        thorough = affordable and allowance > thorough_work(size)
        for _ in range(ROUNDS):
            before, tracing = self.map, thorough and self.map.spines > 0 and not self.settled
            if tracing:
                found = trace_ridges(self.map, log_densities, rng, corners=self.sharply_bent)
                self.ridge_points = [*self.ridge_points, found][-TRACES_KEPT:]
            misfit = self._choose_map(fit, draws, logps, affordable, thorough)
            # Tracing explores a ridge far sooner than draws do, so repeat while it improves the
            # map.
            informative = not tracing or (misfit > 1 and self.map is not before)
            if self.settled or not (thorough and self.map.spines and informative):
                break
        self._choose_tails(draws, logps)
        self.settled |= not allowance > plain_work(size)

    def _choose_map(
        self, fit: Student, draws: np.ndarray, logps: np.ndarray, affordable: bool, thorough: bool
    ) -> float:
        """Set `map` to the best candidate, and return the misfit before any new map was fitted."""
        none = draws[:0], logps[:0], np.zeros(0, bool)
        ridge_points = RidgePoints(
            *(np.concatenate(parts) for parts in zip(none, *self.ridge_points, strict=True))
        )
        points, size = np.vstack([draws, ridge_points.points]), draws.shape[1]
        evaluated = EvaluatedPoints.of(
            points, np.append(logps, ridge_points.logps), np.median(logps)
        )

        maps = [self.map, Map.linear(fit)]
        misfits = [evaluated.misfit(map) for map in maps]
        best, misfit = maps[np.argmin(misfits)], min(misfits)
        worst = evaluated.errors(best.straighten(evaluated.points)).max()
        self.settled = misfit < 0.07 + 0.01 * size and worst < 2 + size / 8
        self.sharply_bent = misfits[1] > 2
        if affordable and not self.settled:
            with contextlib.suppress(np.linalg.LinAlgError):  # points may lie in a subspace
                maps.append(self._new_map(draws, ridge_points, evaluated, thorough and size > 1))
                if thorough and evaluated.misfit(maps[-1]) < 5 * misfit + 1:
                    maps[-1] = polish(maps[-1], evaluated)
                if thorough and self.map.spines and misfit < 2 * evaluated.misfit(maps[-1]):
                    maps.append(polish(self.map, evaluated))
            best = min(maps, key=lambda map: evaluated.misfit(map, held_out=thorough))
        self.map = best
        return misfit

    def _new_map(
        self, draws: np.ndarray, ridge_points: RidgePoints, evaluated: EvaluatedPoints, rotate: bool
    ) -> Map:
        fitted_in = partial(fit_map, draws, ridge_points.points[ridge_points.on_ridge])
        aligned = fitted_in(aligned_frame)
        if not rotate:
            return aligned
        rotated = fitted_in(rotated_frame)
        if rotated.spines > 1 and self.sharply_bent:
            crossed = fitted_in(partial(rotated_frame, crossed=True))
            rotated = min(rotated, crossed, key=evaluated.misfit)
        # Prefer the unrotated map, which needs fewer terms and so gains more from refinement.
        return rotated if evaluated.misfit(rotated) < 0.8 * evaluated.misfit(aligned) else aligned

    def _choose_tails(self, draws: np.ndarray, logps: np.ndarray) -> None:
        """Choose the t that best fits the transformed draws. None has tails as light as normal."""
        stages, size, least = self.map.straighten(draws), draws.shape[1], np.inf
        radii = (stages.u**2).sum(0)
        for dof in (6.0 + 2 * size, 4.0 + size / 2, 3.0):
            scale = max(squared_scale(radii, size, dof), dof / (dof + 2))
            logq = stages.log_densities + radii / 2 + student_log_density(radii / scale, dof, size)
            misfit = np.clip(logps - logq - np.median(logps - logq), -8, 8).var()
            if misfit < least:
                least, self.dof, self.squared_scale = misfit, dof, 1.05 * scale
