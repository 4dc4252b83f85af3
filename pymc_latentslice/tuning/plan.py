"""What warm-up works on: a chain, and the plan by which it makes a draw."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_latentslice.kernels.ellipse import Student
from pymc_latentslice.kernels.mixture import AXES, ELLIPSE, HOP, MOVES, Log, Scales
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.curvature import LogDensities


class Plan(NamedTuple):
    """The last arguments of `mixed_draw`."""

    fit: Student
    landmarks: np.ndarray
    scales: Scales
    shares: np.ndarray
    transitions: int
    gain: float
    log: Log

    @property
    def usable(self) -> np.ndarray:
        """Which moves have what they need."""
        usable = np.ones(len(MOVES), bool)
        usable[[ELLIPSE, AXES, HOP]] = self.fit.dof, len(self.fit.axes), len(self.landmarks)
        return usable

    def with_fit(self, fit: Student | None, axis_scales: np.ndarray | None = None) -> "Plan":
        """The plan with a new fit, unless that failed."""
        if fit is None or not np.isfinite(fit.axes).all():
            return self
        axis_scales = np.ones(len(fit.axes)) if axis_scales is None else axis_scales
        return self._replace(fit=fit, scales=self.scales._replace(axes=axis_scales))


def per_move(**amounts: float) -> np.ndarray:
    return np.array([amounts.get(move, 0) for move in MOVES], float)


class Chain(NamedTuple):
    """What warm-up may know of a chain and do with it."""

    x: np.ndarray
    log_densities: LogDensities
    draw: Callable[[Plan], None]
    variables: list[slice]
    colours: int
    cost: float
    precision: float
    shifts: bool

    @property
    def is_small(self) -> bool:
        """Whether d^2 numbers and evaluations are affordable, beside the cost of a sweep."""
        return self.x.size <= 128 or self.x.size <= min(512, 4 * self.colours)

    @property
    def budget(self) -> Budget:
        return Budget.of(self.cost, self.x.size, self.colours, self.shifts)

    def extra_draws(self, plan: Plan, count: int) -> np.ndarray:
        """Draws made while all other steps stand still."""
        draws = np.empty((count, self.x.size))
        for row in draws:
            self.draw(plan)
            row[:] = self.x
        return draws


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Linear algebra rounds differently on more threads, and their number varies with `cores`."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
