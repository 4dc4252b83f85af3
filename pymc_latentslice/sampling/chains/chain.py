"""A Markov chain, as warm-up and the steps see it, whatever its variables are."""

import contextlib
import enum
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, Protocol, Self

import numpy as np

from pymc_latentslice.jit.binding import Bound
from pymc_latentslice.sampling.kernels.target import INFINITIES, NANS, WIDE_NANS

Point = Mapping[str, np.ndarray]


class Kind(enum.Enum):
    """What a chain's variables are, which decides the moves that can serve it."""

    CONTINUOUS = enum.auto()
    DISCRETE = enum.auto()
    JOINT = enum.auto()  # a block of each
    GAUSSIAN_PRIOR = enum.auto()  # continuous, with a density that leaves out their prior


class Bindable(Protocol):
    """A plan for a draw. Only the contents of its arrays may change; otherwise it is replaced."""

    def bind(self, chain: Any) -> Bound: ...


class Chain:
    """The state is the flat array `x`, and `spans` says where each variable lies in it.

    `cost` is that of one evaluation of the density, in nominal nanoseconds. `is_within_gibbs` says
    whether other updates change the density between draws.
    """

    kind: Kind
    x: np.ndarray
    spans: dict[str, slice]
    rng: np.random.Generator
    tally: np.ndarray
    cost: float
    is_within_gibbs: bool
    _plan: Bindable | None = None

    def draw(self, plan: Bindable) -> None:
        if plan is not self._plan:
            self._kernel = plan.bind(self)
            self._plan = plan
        self._kernel()

    def extra_draws(self, plan: Bindable, count: int) -> np.ndarray:
        """Make `count` draws with all other variables held fixed, and return them."""
        draws = np.empty((count, self.x.size))
        for row in draws:
            self.draw(plan)
            row[:] = self.x
        return draws

    def expect_other_updates(self) -> None:
        """Have warm-up judge the moves by what they can reach, since a ladder does the rest."""
        self.is_within_gibbs = True

    def name_of(self, key: str) -> str:
        """The user's name for one of the variables in `spans`."""
        return key

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Count NaN and +inf separately during a search, since valid densities overflow far out."""
        before = self.tally[[NANS, INFINITIES]]
        yield
        self.tally[WIDE_NANS] += (self.tally[[NANS, INFINITIES]] - before).sum()
        self.tally[[NANS, INFINITIES]] = before


class ModelChain(Chain, ABC):
    """A chain on some variables of a PyMC model, which exchanges its state with PyMC's points."""

    density: Any
    are_integers: np.ndarray  # for each element of x
    are_labels: np.ndarray  # whether it is a bounded integer whose values need have no order

    @property
    @abstractmethod
    def is_costly(self) -> bool:
        """Whether evaluating the density dominates all other costs, as with a user's Op."""

    def tempered_twin(self) -> Self:
        """A new chain on the tempered density, with the same generator and layout of `x`."""
        return type(self)(self.density.tempered, self.rng)  # type: ignore[call-arg]

    @property
    def are_summed_out(self) -> np.ndarray:
        """For each element of `x`, whether `marginal_log_densities` leaves it out."""
        return np.zeros(self.x.size, bool)

    def marginal_log_densities(self, points: np.ndarray) -> np.ndarray:
        return self.log_densities(points)

    def starts_given_labels(self, sds: np.ndarray) -> np.ndarray:
        """A state that fits the data for each value of a summed label. `sds` are those of `x`."""
        return np.zeros((0, self.x.size))

    @abstractmethod
    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The joint log density at each row of `points`, with nothing summed out."""

    @abstractmethod
    def log_density_at(self, x: np.ndarray) -> float:
        """The same for one point, with less overhead."""

    @abstractmethod
    def current_log_density(self) -> float:
        """The same at `x`, evaluated only if it is not known."""

    @abstractmethod
    def is_within_bounds(self, x: np.ndarray) -> bool:
        """Whether the density may be evaluated at `x`, which may be any point at all."""

    @abstractmethod
    def jump_to(self, x: np.ndarray, logp: float = np.nan) -> None:
        """Put the chain at `x`, whose `log_density_at` may be known."""

    @abstractmethod
    def prior_draws(self, count: int) -> np.ndarray:
        """Rough draws of `x` from its prior, with NaN for each element that has none."""

    @abstractmethod
    def wrap_angles(self, points: np.ndarray) -> np.ndarray:
        """The points with each angle in the turn that this chain keeps it in."""

    @abstractmethod
    def unlabelled(self, x: np.ndarray) -> np.ndarray:
        """Functions of `x` that stay the same if exchangeable components trade their labels."""

    @abstractmethod
    def reload(self, point: Point, x: np.ndarray) -> None:
        """Copy in every variable of `point`, and then put the chain at `x`."""

    def name_of(self, key: str) -> str:
        return str(self.density.graph.random_variable(key).name)

    @abstractmethod
    def load(self, point: Point) -> bool:
        """Copy in whatever differs from the last point seen, and return whether anything did."""

    @abstractmethod
    def store(self, point: Point) -> dict[str, np.ndarray]:
        """A new point, with the chain's variables taken from `x`."""

    @abstractmethod
    def data_changed(self) -> bool:
        """Whether `pm.set_data` has been called since the chain was made."""

    @abstractmethod
    def snapshot(self) -> Any:
        """The chain's full state, as a named tuple that can be copied and pickled."""

    @abstractmethod
    def restore(self, snapshot: Any) -> bool:
        """Continue from `snapshot`, and return whether the current data allow that state."""

    @abstractmethod
    def uncolour(self) -> None:
        """Move one site at a time from now on, starting again from the next point loaded."""
