"""A chain on one density, with the interface that moves and warm-up use."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.factors.sites import Colours
from pymc_latentslice.jit.binding import Bound, Stored, bind
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.chains.chain import Chain, Kind
from pymc_latentslice.sampling.kernels.colours import Bench
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.target import (
    EVALUATIONS,
    State,
    Target,
    log_densities,
)

# Above this cost per evaluation, the sampler's own overhead is negligible.
COSTLY = 5e5  # nominal nanoseconds
# The kinds of transformed probability vector. The log of the last probability, before normalising,
# is this number times the sum of the other logs.
SIMPLEX, LOGIT = -1, 0


class CompleteData(NamedTuple):
    """What the conjugate move needs: the complete-data density, given all the integers."""

    rows: dict[str, np.ndarray]  # for each variable that may be conjugate: start, length, kind
    draw_integers: Bound
    total: Routine
    gradient: Routine
    cost: float  # of one move, in nominal nanoseconds

    @property
    def size(self) -> int:
        return sum(int(rows[:, 1].sum()) for rows in self.rows.values())


class Block(Chain):
    """A chain on one density. Kernels take its `target`, `state` and `bench` (their workspace).

    The other attributes guide warm-up. `spans` says where each variable lies in `x`. `cost` is that
    of one evaluation in nominal nanoseconds, which are counted from operations rather than timed.
    `precision` is the density's relative rounding error. `is_within_gibbs` says whether other
    updates change the density between draws.

    A chain may have a `gradient`, which returns the partial derivatives followed by the log
    density, and a `complete_data` for the conjugate move. `angles` indexes the periodic elements of
    `x`. Each is kept in its principal interval, or *turn*, which is one period long and has a
    movable centre.
    """

    gradient: Routine | None = None
    gradient_cost = 0.0
    complete_data: Any = None  # a `CompleteData`, if it has one
    angles = np.zeros(0, int)

    def __init__(
        self,
        target: Target,
        x: np.ndarray,
        colours: Colours,
        spans: dict[str, slice],
        cost: float,
        precision: float = float(np.finfo(float).eps),
        is_within_gibbs: bool = False,
        kind: Kind = Kind.CONTINUOUS,
    ) -> None:
        self.target, self.state = Stored(target), Stored(State.at(x))
        self.x, self.logp, self.rng, self.tally = x, self.state.logp, target.rng, target.tally
        self.spans, self.cost, self.precision = spans, cost, precision
        self.kind, self.is_within_gibbs = kind, is_within_gibbs
        self.set_colours(colours)
        self.log_densities(np.empty((0, x.size)))  # compiles it before any worker is forked

    def set_colours(self, colours: Colours) -> None:
        self.colours, self.bench = colours, Stored(Bench.of(colours, self.x.size))
        self._plan = None

    @property
    def colour_count(self) -> int:
        return len(self.colours.starts) - 1

    @property
    def is_small(self) -> bool:
        """Whether d^2 numbers and evaluations are affordable, beside the cost of a sweep."""
        if self.complete_data is not None and self.complete_data.size > max(48, 0.8 * self.x.size):
            return False  # so many probability vectors are far from elliptical
        return self.x.size <= 128 or self.x.size <= min(512, 4 * self.colour_count)

    @property
    def has_black_box(self) -> bool:
        return self.is_costly

    @property
    def is_costly(self) -> bool:
        return self.cost >= COSTLY

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """The log density at each row of `points`, with NaN and +inf replaced by -inf."""
        values = np.empty(len(points))
        bind(log_densities, self.target, np.require(points, float, ["C", "W"]), values)()
        return values

    def far_log_densities(self, points: np.ndarray, errors: list[str]) -> np.ndarray:
        """Like `log_densities`, for distant points at which a user's Op may raise an exception.

        Such a point gets -inf, and the first exception is recorded in `errors`.
        """
        points, values = np.require(points, float, ["C", "W"]), np.full(len(points), np.nan)
        done = 0
        while done < len(points):
            try:
                bind(log_densities, self.target, points[done:], values[done:])()
                break
            except SystemError:  # it may hide Ctrl-C
                raise
            except Exception as error:
                errors[:] = errors or [repr(error)]
                done += int(np.isnan(values[done:]).argmax()) + 1
                values[done - 1] = -np.inf
        return values

    def checked_gradients(self, scales: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """A function from rows of points to their gradients, if those match differences at `x`.

        They may not, since some ops have no derivative. `scales` are rough posterior sds.
        """
        if (routine := self.gradient) is None:
            return None

        def gradients(points: np.ndarray) -> np.ndarray:
            self.tally[EVALUATIONS] += len(points)
            return np.array([evaluate(routine, point.copy())[:-1].copy() for point in points])

        steps = 1e-3 * scales * self.rng.standard_normal((2, self.x.size))
        rises = (self.log_densities(self.x + steps) - self.log_densities(self.x - steps)) / 2
        expected = steps * gradients(self.x[None])
        agree = np.abs(rises - expected.sum(1)) < 0.01 * np.linalg.norm(expected, axis=1)
        return gradients if agree.all() else None

    def prior_draws(self, count: int) -> np.ndarray:
        """Rough draws of `x` from its prior, with NaN for each element that has none."""
        return np.full((count, self.x.size), np.nan)

    def uniform_elements(self) -> np.ndarray:
        """The indices in `x` of the elements with a uniform prior, which are on the logit scale."""
        return np.zeros(0, int)

    def mixture_elements(self) -> np.ndarray:
        """The indices in `x` of the elements whose prior is a mixture, or reads an integer."""
        return np.zeros(0, int)

    def modes_given_labels(self, guide: Student) -> list[Any]:
        """A `Laplace` for each distinct mode that is found with a summed label held fixed."""
        return []

    def centres(self) -> np.ndarray:
        return np.zeros(0)

    def recentre_angles(self, centres: np.ndarray) -> None:
        """Recentre the angles' principal intervals, and wrap `x` into them."""

    def wrap_angles(self, points: np.ndarray) -> np.ndarray:
        return points

    def log_density(self) -> float:
        """Evaluate afresh at `x`."""
        logp = self.logp[0] = self.log_densities(self.x[None])[0]
        return logp

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Do not warn of NaN and +inf during a search, since valid densities overflow far out."""
        infinite_point = self.target.infinite_point.copy()
        with super().exploring():
            yield
        self.target.infinite_point[:] = infinite_point
