"""What every kernel works on: the state of a chain, and the density that it samples.

Kernels are plain Python functions that numba can also compile. They run compiled on `Stored`
tuples, and interpreted on the tuples themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import jitable, kernel, lean
from pymc_latentslice.jit.routine import Routine, evaluate

# The counters in `Target.tally`. WIDE_NANS counts NaN and +inf in deliberately distant proposals,
# which raise no warning. INVALID_TERMS counts evaluations whose split into terms was not valid.
EVALUATIONS, FAILURES, NANS, WIDE_NANS, INFINITIES, INVALID_TERMS = range(6)
Window = tuple[float, float]
EVERYWHERE = (-np.inf, np.inf)


def new_tally() -> np.ndarray:
    return np.zeros(INVALID_TERMS + 1, np.int64)


class State(NamedTuple):
    """Where a chain is. Whatever changes `x` or the density must set `logp`, if only to NaN."""

    x: np.ndarray
    logp: np.ndarray  # one number: the log density at x, or NaN if that is not known

    @classmethod
    def at(cls, x: np.ndarray) -> "State":
        return cls(x, np.full(1, np.nan))


class Target(NamedTuple):
    """A density of the vector `x`, with a generator and the counts of what happened."""

    total: Routine  # the log density, as an array of one number
    terms: Routine  # its additive terms, then a flag that is 0 if they cannot be trusted
    screen: Routine  # the cheap terms, which must be finite before `total` may be called
    screened: bool
    leeway: np.ndarray  # one number: the length of the bracket on the screen's value
    rng: np.random.Generator
    tally: np.ndarray
    infinite_point: np.ndarray  # the last point at which the density was +inf, or NaN
    candidate: np.ndarray  # work space

    @classmethod
    def of(
        cls,
        total: Routine,
        terms: Routine,
        screen: Routine | None,
        size: int,
        rng: np.random.Generator,
        tally: np.ndarray | None = None,
    ) -> "Target":
        tally = new_tally() if tally is None else tally
        screening = screen or total, screen is not None, np.full(1, np.inf)
        return cls(total, terms, *screening, rng, tally, np.full(size, np.nan), np.zeros(size))

    @classmethod
    def interpreted(
        cls, logp: Callable[[np.ndarray], float], size: int, rng: np.random.Generator
    ) -> "Target":
        total = Routine(lambda arguments: ([float(logp(arguments[0].copy()))],), np.zeros(0))
        return cls.of(total, total, None, size, rng)


@lean
def copy_into(destination: np.ndarray, source: np.ndarray) -> None:
    # Slice assignment takes numba seconds to compile, and is slower on short arrays.
    for j in range(source.size):
        destination[j] = source[j]


@lean
def vetted(target: Target, x: np.ndarray, logp: float) -> float:
    """Count NaN and +inf, and replace them by -inf so that the point is rejected."""
    if logp < np.inf:
        return logp
    if logp == np.inf:
        target.tally[INFINITIES] += 1
        copy_into(target.infinite_point, x)
    else:
        target.tally[NANS] += 1
    return -np.inf


@lean
def excuse_since(tally: np.ndarray, nans: int, infinities: int) -> None:
    """Valid densities can overflow far out, so count NaN and +inf there apart, with no warning.

    `nans` and `infinities` are the counts before a move that goes so far.
    """
    tally[WIDE_NANS] += tally[NANS] - nans + tally[INFINITIES] - infinities
    tally[NANS], tally[INFINITIES] = nans, infinities


@jitable
def screen_value(target: Target, x: np.ndarray) -> float:
    return vetted(target, x, evaluate(target.screen, x)[0])


@jitable
def log_density_within(target: Target, x: np.ndarray, window: Window) -> float:
    """The log density at `x`, or -inf if the screen's value is outside `window`."""
    if target.screened:
        value = screen_value(target, x)
        if value == -np.inf or value < window[0] or value > window[1]:
            return -np.inf
    target.tally[EVALUATIONS] += 1
    return vetted(target, x, evaluate(target.total, x)[0])


@lean
def log_density(target: Target, x: np.ndarray) -> float:
    return log_density_within(target, x, EVERYWHERE)


@lean
def current_log_density(target: Target, state: State) -> float:
    """The log density at the chain's state, evaluated only if it is not known."""
    if np.isnan(state.logp[0]):
        state.logp[0] = log_density(target, state.x)
    return state.logp[0]


@kernel
def log_densities(target: Target, points: np.ndarray, values: np.ndarray) -> None:
    """Set `values` to the log density at each row of `points`."""
    for i in range(len(points)):
        values[i] = log_density(target, points[i])
