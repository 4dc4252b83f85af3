"""The interface of every move, on continuous variables, on integers, or on both."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from pymc_latentslice.jit.binding import Bound
from pymc_latentslice.sampling.chains.chain import Chain, Kind
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.transport import Approximation

C = TypeVar("C", bound=Chain)
T = TypeVar("T")


class Geometry(NamedTuple):
    """The posterior's shape, so far as it is known. A scale is the size of a typical jump.

    Only `reach` is learned for integers.
    """

    fit: Student  # with `dof` 0 there is no fit, though there may be some axes
    axis_scales: np.ndarray
    element_scales: np.ndarray
    reach: float  # the largest factor by which a bracket may need to be stretched
    approximation: Approximation | None = None  # only where it pays


@dataclass(eq=False)
class Survey:
    """What the searches of one review have in common. They may move the chain."""

    draw: int  # of warm-up
    geometry: Geometry
    sweep: Callable[[], None]  # one transition of the move that `sets_pace`
    other_moves: Callable[[], None]
    _known: dict[Any, Any] = field(default_factory=dict)

    def once(self, study: Callable[[Any, "Survey"], T], chain: Chain) -> T:
        """The result of `study`, which is made only for the first search that wants it."""
        if study not in self._known:
            self._known[study] = study(chain, self)
        return self._known[study]


@dataclass(frozen=True, eq=False)
class Move(ABC, Generic[C]):
    """A Markov kernel that leaves the chain's target invariant, and the means to tune it.

    A subclass's fields are what it has learned: plain data, which can be copied and pickled. Its
    kernel may adapt the contents of its arrays, at the rate `gain`, which is 0 after warm-up.
    The scheduler measures its progress and its evaluations, and decides how often it is made.
    """

    name: ClassVar[str]
    kind: ClassVar[Kind] = Kind.CONTINUOUS  # of the chains that it serves
    # Its number in a draw: early in warm-up, and after a warm-up too short to measure anything.
    first_count: ClassVar[float] = 1.0
    blind_count: ClassVar[float] = 1.0
    # The share of the work that it keeps however little it seems to earn. Warm-up cannot have seen
    # every tail and mode, and squared jumps undervalue a move that is rare but essential.
    least_share: ClassVar[float] = 0.0
    # How much more it keeps where the `fitted` moves do badly.
    fallback_share: ClassVar[float] = 0.0
    # Whether a step's `transitions` count this move alone. It is then made at least once in a draw.
    sets_pace: ClassVar[bool] = False
    # The most that it is made for each of those transitions, however cheap it seems.
    most_per_transition: ClassVar[float] = np.inf
    # Whether it follows a fit of the whole posterior, so that one move may give a fresh draw.
    fitted: ClassVar[bool] = False
    # Whether it follows the density itself, so that slowness is no sign of a poor fit.
    follows_density: ClassVar[bool] = False
    # Whether most chains never use it, so that it is compiled only when it becomes usable.
    rare: ClassVar[bool] = False

    @classmethod
    def untuned(cls, chain: C) -> Self | None:
        """The move before it has learned anything, or None if it can never serve this chain."""
        return cls()

    def is_usable(self, geometry: Geometry) -> bool:
        """Whether it has learned enough to be made."""
        return True

    def searched(self, chain: C, survey: Survey) -> Self | None:
        """The move after it has looked for where it applies, or None if it did not look."""
        return None

    def after_start(self, chain: C, geometry: Geometry, visited: np.ndarray) -> Self:
        """Learn from the points that were visited while the chain first sized up the posterior."""
        return self

    def after_window(self, chain: C, geometry: Geometry, draws: np.ndarray) -> Self:
        """Learn from the draws of an adaptation window."""
        return self

    @abstractmethod
    def usual_evaluations(self, chain: C, geometry: Geometry) -> float:
        """A guess at those of one move, for as long as they have not been counted."""

    def work(self, chain: C, geometry: Geometry, evaluations: float) -> float:
        """The nominal nanoseconds of one move that makes so many evaluations."""
        return evaluations * chain.cost

    def most_per_draw(self, chain: C) -> float:
        """A limit for a move that is cheap in most states, and very costly in some."""
        return np.inf

    @abstractmethod
    def bind(self, chain: C, geometry: Geometry, gain: float) -> Bound:
        """The kernel for one move. Unless `rare`, it may be bound though it is not usable."""
