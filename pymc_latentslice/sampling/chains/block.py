"""A chain on any density: all that moves and warm-up may know of it, and do with it."""

import contextlib
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from pymc_latentslice.jit.binding import Bound, Stored, bind
from pymc_latentslice.jit.routine import Routine
from pymc_latentslice.sampling.kernels.colours import Bench, Colours
from pymc_latentslice.sampling.kernels.target import (
    INFINITIES,
    NANS,
    WIDE_NANS,
    State,
    Target,
    log_densities,
)

COSTLY = 5e5  # nominal nanoseconds


class Bindable(Protocol):
    """A plan for a draw. It is replaced rather than changed, but for the contents of its arrays."""

    def bind(self, chain: Any) -> Bound: ...


class Chain:
    """`target`, `state` and `bench` are what kernels take. The rest guides warm-up.

    `spans` says where each variable lies in `x`, `cost` is that of an evaluation in nominal
    nanoseconds, `precision` is the density's relative rounding error, and `shifts` says whether
    something else changes the density between draws. A chain may have a `gradient`, which gives
    the slopes and then the log density, and a `completion` for the conjugate move. `angles` are the
    places in `x` of elements that repeat, each of which is kept within half a turn of a centre.
    """

    gradient: Routine | None = None
    gradient_cost = 0.0
    completion: Any = None
    angles = np.zeros(0, int)

    def __init__(
        self,
        target: Target,
        x: np.ndarray,
        colours: Colours,
        spans: dict[str, slice],
        cost: float,
        precision: float = float(np.finfo(float).eps),
        shifts: bool = False,
    ) -> None:
        self.target, self.state = Stored(target), Stored(State.at(x))
        self.x, self.logp, self.rng, self.tally = x, self.state.logp, target.rng, target.tally
        self.spans, self.cost, self.precision, self.shifts = spans, cost, precision, shifts
        self.set_colours(colours)
        self.log_densities(np.empty((0, x.size)))  # compiles it before any worker is forked

    def set_colours(self, colours: Colours) -> None:
        self.colours, self.bench = colours, Stored(Bench.of(colours, self.x.size))
        self._plan: Bindable | None = None

    @property
    def colour_count(self) -> int:
        return len(self.colours.starts) - 1

    @property
    def is_small(self) -> bool:
        """Whether d^2 numbers and evaluations are affordable, beside the cost of a sweep."""
        if self.completion is not None and self.completion.size > max(48, 0.8 * self.x.size):
            return False  # so many shares are far from elliptical
        return self.x.size <= 128 or self.x.size <= min(512, 4 * self.colour_count)

    @property
    def is_costly(self) -> bool:
        """Whether evaluations are all that counts, as with a user's Op."""
        return self.cost >= COSTLY

    def kernel(self, plan: Bindable) -> Bound:
        """What makes one draw by `plan`. A subclass may put that inside a larger kernel."""
        return plan.bind(self)

    def draw(self, plan: Bindable) -> None:
        if plan is not self._plan:
            self._kernel, self._plan = self.kernel(plan), plan
        self._kernel()

    def extra_draws(self, plan: Bindable, count: int) -> np.ndarray:
        """Draws made while all other steps stand still."""
        draws = np.empty((count, self.x.size))
        for row in draws:
            self.draw(plan)
            row[:] = self.x
        return draws

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """At each row of `points`. NaN and +inf come out as -inf."""
        values = np.empty(len(points))
        bind(log_densities, self.target, np.require(points, float, ["C", "W"]), values)()
        return values

    def far_log_densities(self, points: np.ndarray, errors: list[str]) -> np.ndarray:
        """The same where a user's Op may fail: that gives -inf, and the first error is noted."""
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

    def prior_draws(self, count: int) -> np.ndarray:
        """Rough draws of `x` from its prior, with NaN for each element that has none."""
        return np.full((count, self.x.size), np.nan)

    def uniform_elements(self) -> np.ndarray:
        """The places in `x` of those with a uniform prior, which are logits."""
        return np.zeros(0, int)

    def centres(self) -> np.ndarray:
        return np.zeros(0)

    def turn_to(self, centres: np.ndarray) -> None:
        """Give the angles new centres, and bring `x` within their turns."""

    def within_turns(self, points: np.ndarray) -> np.ndarray:
        return points

    def log_density(self) -> float:
        """Evaluate afresh at `x`."""
        logp = self.logp[0] = self.log_densities(self.x[None])[0]
        return logp

    @contextlib.contextmanager
    def exploring(self) -> Iterator[None]:
        """Count NaN and +inf as a wide move does: probes go where sound densities overflow."""
        before, witness = self.tally[[NANS, INFINITIES]], self.target.witness.copy()
        yield
        self.tally[WIDE_NANS] += (self.tally[[NANS, INFINITIES]] - before).sum()
        self.tally[[NANS, INFINITIES]], self.target.witness[:] = before, witness
