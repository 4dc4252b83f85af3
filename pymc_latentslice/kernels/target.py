"""What every kernel samples from: a log density, a random generator and a tally.

Kernels are plain Python functions that numba can also compile. They run compiled on the result of
`compiled_target` and interpreted on that of `python_target`.
"""

import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Protocol

import numba
import numpy as np
from numba import types
from numba.experimental import structref

from pymc_latentslice.kernels.compiling import cached, jitable, lean
from pymc_latentslice.kernels.routine import ROUTINE, Routine, evaluate

# Shrinkage narrows a window by about 40% per candidate, so this spans over 50 powers of ten.
MAX_SHRINKS = 256

# Entries of `Target.tally`.
EVALUATIONS, FAILURES, NANS, WIDE_NANS, INFINITIES, SPOILED = range(6)
# Entries of `Target.levels`.
CURRENT, PRIOR_FLOOR, PRIOR_CEILING = range(3)


class Target(Protocol):
    """A density of the vector `x`."""

    total: Routine  # the log density, as an array of one number
    terms: Routine  # its additive terms, then a flag that is 0 if they cannot be trusted
    screen: Routine  # the cheap terms, which must be finite before `total` may be called
    screened: bool
    rng: np.random.Generator
    tally: np.ndarray
    levels: np.ndarray  # the log density at x (NaN if stale), and limits on the screen's value
    witness: np.ndarray  # the last point at which the density was +inf


@jitable
def vetted(target: Target, x: np.ndarray, logp: float) -> float:
    """Put NaN and +inf outside every slice, and count them."""
    if logp < np.inf:
        return logp
    if logp == np.inf:
        target.tally[INFINITIES] += 1
        copy_into(target.witness, x)
    else:
        target.tally[NANS] += 1
    return -np.inf


@jitable
def log_prior(target: Target, x: np.ndarray) -> float:
    return vetted(target, x, evaluate(target.screen, x)[0])


@jitable
def log_density(target: Target, x: np.ndarray) -> float:
    if target.screened:
        prior, levels = log_prior(target, x), target.levels
        if prior == -np.inf or not levels[PRIOR_FLOOR] <= prior <= levels[PRIOR_CEILING]:
            return -np.inf
    target.tally[EVALUATIONS] += 1
    return vetted(target, x, evaluate(target.total, x)[0])


@jitable
def current_log_density(target: Target, x: np.ndarray) -> float:
    """The log density at the chain's state, evaluated only if the remembered one is stale."""
    if np.isnan(target.levels[CURRENT]):
        target.levels[CURRENT] = log_density(target, x)
    return target.levels[CURRENT]


@lean
def slice_height(rng: np.random.Generator, logp: float) -> float:
    """The logarithm of w ~ U(0, pi(x)), kept above -inf so that no slice holds the impossible."""
    return max(logp - rng.standard_exponential(), -1e308)


@lean
def uniform(rng: np.random.Generator, lower: float, upper: float) -> float:
    return lower + (upper - lower) * rng.random()


@lean
def copy_into(destination: np.ndarray, source: np.ndarray) -> None:
    # Slice assignment takes numba seconds to compile, and is slower on short arrays.
    for j in range(source.size):
        destination[j] = source[j]


@cached
def log_densities(target: Target, points: np.ndarray) -> np.ndarray:
    """The log density at each row of `points`."""
    values = np.empty(len(points))
    for i in range(len(points)):
        values[i] = log_density(target, points[i])
    return values


def new_records(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `tally`, `levels` and `witness` of a new target."""
    return np.zeros(SPOILED + 1, np.int64), np.array([np.nan, -np.inf, np.inf]), np.zeros(size)


def python_target(
    logp: Callable[[np.ndarray], float], size: int, rng: np.random.Generator
) -> Target:
    tally, levels, witness = new_records(size)
    return SimpleNamespace(
        total=Routine(lambda arguments: ([float(logp(arguments[0].copy()))],), np.zeros(0)),
        screened=False,
        rng=rng,
        tally=tally,
        levels=levels,
        witness=witness,
    )


# Handing numba a function or a generator costs tens of microseconds, so the compiled target is a
# struct that takes them once per chain. Its type is the same for every model, so each kernel is
# compiled once and cached on disk.

_REALS, _INTEGERS = types.float64[::1], types.int64[::1]
_FIELDS = {
    **dict.fromkeys(["total", "terms", "screen"], ROUTINE),
    "screened": types.boolean,
    "rng": types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
    "tally": _INTEGERS,
    "levels": _REALS,
    "witness": _REALS,
}


@structref.register
class _TargetType(types.StructRef):
    pass


class _CompiledTarget(structref.StructRefProxy):
    pass


structref.define_proxy(_CompiledTarget, _TargetType, list(_FIELDS))


@cached
def _pack(*fields: Any) -> Any:
    return _CompiledTarget(*fields)


def compiled_target(*fields: Any) -> Target:
    """Pack the fields of a `Target`, in order."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaExperimentalFeatureWarning)
        return _pack.compile((types.Tuple(list(_FIELDS.values())),))(fields)
