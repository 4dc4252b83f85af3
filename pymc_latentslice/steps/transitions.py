"""Single transitions on a plain Python log density, for samplers written by hand."""

import math
import warnings
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_latentslice.density.factors.sites import INTEGER
from pymc_latentslice.sampling.kernels import box, walker
from pymc_latentslice.sampling.kernels.target import (
    FAILURES,
    INFINITIES,
    NANS,
    State,
    Target,
    current_log_density,
)
from pymc_latentslice.steps.arguments import positive_number, whole_number


def walker_transition(
    logp: Callable[[int], float],
    x: int,
    k: int,
    *,
    lower: int | None = None,
    upper: int | None = None,
    rng: np.random.Generator | None = None,
) -> int:
    """Make one transition of Walker's kernel (equation 2 of the paper).

    Parameters
    ----------
    logp : callable
        The unnormalised log probability of an integer. It is called at most `k` times.
    x : int
        The current value.
    k : int
        The window's length, at least 2. The new value is less than `k` away.
    lower, upper : int, optional
        The ends of the support, inclusive. `logp` is never called beyond them.
    rng : numpy.random.Generator, optional
        Pass the same generator to every call.

    Returns
    -------
    int
        The new value.
    """
    x, k = whole_number("x", x, -(2**53)), whole_number("k", k, 2)
    least = -math.inf if lower is None else whole_number("lower", lower, -(2**53))
    most = math.inf if upper is None else whole_number("upper", upper, -(2**53))
    if not least <= x <= most:
        raise ValueError(f"x={x} is outside the support, {least}..{most}.")
    if min(k, most - least) > walker.MAX_WINDOW:
        raise ValueError(f"k={k} would enumerate over {walker.MAX_WINDOW:,} values.")
    state = State.at(np.array([float(x)]))
    target = _start(lambda value: logp(int(value[0])), state, "x", rng)
    # In interpreted code, namespaces are much faster than NumPy records.
    colour: Any = [SimpleNamespace(kind=INTEGER, start=0, least=least, most=most)]
    bench: Any = SimpleNamespace(trials=[SimpleNamespace()], waiting=[0], scores=[0], free=[False])
    walker.select(target.rng, state.x, colour[0], bench.trials[0], 0)
    walker.walker_window(target.rng, bench.trials[0], k)
    walker.enumerate_together(target, state, bench, colour)
    _report(target)
    return int(state.x[0])


def latent_slice_transition(
    logp: Callable[[Any], float],
    y: ArrayLike,
    s: ArrayLike | None,
    rate: float,
    *,
    rng: np.random.Generator | None = None,
) -> tuple[Any, Any]:
    """Make one transition of the latent slice sampler (section 5 of the paper).

    Parameters
    ----------
    logp : callable
        The unnormalised log density of a value with the shape of `y`.
    y : float or array
        The current value.
    s : float, array or None
        The widths that the previous call returned. None draws them from their prior.
    rate : float
        The paper's lambda: the widths have mean ``2 / rate``.
    rng : numpy.random.Generator, optional
        Pass the same generator to every call.

    Returns
    -------
    y, s : float or array
        The new value and widths. The arguments are left unchanged.
    """
    rate, shape = positive_number("rate", rate), np.shape(y)
    state = State.at(np.array(y, dtype=float).ravel())
    if not np.isfinite(state.x).all():
        raise ValueError(f"y must be finite, but got {y!r}.")
    if s is not None and np.shape(s) not in ((), shape):
        raise ValueError(f"s must be a number or have y's shape, {shape}, but has {np.shape(s)}.")
    target = _start(lambda value: logp(value.reshape(shape)[()]), state, "y", rng)
    if s is None:
        s = target.rng.gamma(2, 1 / rate, shape)
    widths = np.broadcast_to(s, shape).astype(float).ravel()
    if not ((widths > 0) & (widths < np.inf)).all():
        raise ValueError(f"s must be positive and finite, but got {s!r}.")
    box.box_transition(target, state, widths, rate)
    _report(target)
    return state.x.reshape(shape)[()], widths.reshape(shape)[()]


def _start(logp: Callable[[np.ndarray], float], state: State, name: str, rng: Any) -> Target:
    target = Target.interpreted(logp, state.x.size, np.random.default_rng(rng))
    if current_log_density(target, state) == -np.inf:
        raise ValueError(f"The log density is not finite at the current value, {name}={state.x}.")
    return target


def _report(target: Target) -> None:
    if target.tally[INFINITIES]:
        raise ValueError(f"The log density is +inf at {target.infinite_point}.")
    if target.tally[NANS]:
        warnings.warn("The log density was NaN at a value, treated as impossible.", stacklevel=3)
    if target.tally[FAILURES]:
        warnings.warn("The window shrank to nothing, so the value stayed put.", stacklevel=3)
