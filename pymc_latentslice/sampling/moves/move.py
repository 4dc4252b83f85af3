"""What warm-up needs to know of a move, and what it learns for all of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from pymc_latentslice.jit.binding import Bound
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.transport import Approximation


class Geometry(NamedTuple):
    """The posterior's shape, so far as it is known. A scale is the size of a typical jump."""

    fit: Student  # with `dof` 0 there is no fit, though there may be some axes
    axis_scales: np.ndarray
    element_scales: np.ndarray
    reach: float  # the largest factor by which a window may need to be stretched
    approximation: Approximation | None = None  # only where it pays


@dataclass(frozen=True, eq=False)
class Move(ABC):
    """A subclass's fields are what it has learned: plain data, which can be copied and pickled.

    Its kernel may adapt the contents of its arrays, at the speed `gain`, which is 0 after warm-up.
    """

    name: ClassVar[str]
    # Moves per draw: in the first window of warm-up, and after one too short to measure anything.
    first_share: ClassVar[float]
    blind_share: ClassVar[float] = 1.0
    # The share of evaluations that it keeps however little it seems to earn, since warm-up cannot
    # have seen the tails and far modes; and how much more where the fitted moves do badly.
    floor: ClassVar[float] = 0.0
    doubt: ClassVar[float] = 0.0
    # Whether it follows a fit of the whole posterior, so that one move may give a fresh draw.
    fitted: ClassVar[bool] = False
    # Whether it follows the density itself, so that slowness is no sign of a poor fit.
    sturdy: ClassVar[bool] = False
    # Whether most chains never use it, so that it is compiled only when it becomes usable.
    rare: ClassVar[bool] = False

    @classmethod
    def untuned(cls, chain: Chain) -> Self | None:
        """The move before it has learned anything, or None if it can never serve this chain."""
        return cls()

    def is_usable(self, geometry: Geometry) -> bool:
        return True

    def after_search(self, chain: Chain, geometry: Geometry, visited: np.ndarray) -> Self:
        """Learn from the points that the first draw's look around visited."""
        return self

    def after_window(self, chain: Chain, geometry: Geometry, draws: np.ndarray) -> Self:
        """Learn from a window of warm-up draws."""
        return self

    @abstractmethod
    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        """Of one move, for as long as they have not been counted."""

    def overhead(self, chain: Chain, geometry: Geometry) -> float:
        """The work of one move besides evaluations, in nominal nanoseconds."""
        return 0.0

    @abstractmethod
    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        """The kernel for one move. Unless `rare`, it may be bound though it is not usable."""


class MappedMove(Move):
    """A move that follows the approximation."""

    fitted = rare = True

    def is_usable(self, geometry: Geometry) -> bool:
        return geometry.approximation is not None

    def overhead(self, chain: Chain, geometry: Geometry) -> float:
        if (q := geometry.approximation) is None:
            return 0.0
        size, count = chain.x.size, len(q.weights)
        passes = count + (count + 1) * self.usual_evaluations(chain, geometry)
        return passes * (size * (40 + size / 4) + 2 * len(q.terms) / count)
