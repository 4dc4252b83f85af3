"""A mixture of Student-t's, each with a triangular transport map, that approximates a posterior.

A map first rotates and scales x into y. It then subtracts a shift from each y[i] and divides by a
scale, both functions of the earlier coordinates. Last, a monotone piecewise linear function turns
that standardised residual, the *rest*, into a normal score u[i]. So the map is invertible, with a
known Jacobian, whatever its coefficients are. `straighten` takes x to u, and `bend` takes u to x.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import lean
from pymc_latentslice.sampling.kernels.ellipse import inner, student_log_density

# A coordinate's knots are the quantiles of its rest, at the normal scores -4, -3.6, ..., 4.
KNOTS, LAST_SCORE, SCORE_STEP = 21, 4.0, 0.4

# Shifts and log scales are sums of terms, each the product of two factors of earlier coordinates.
FACTORS = 11
ONE, LINE, RESIDUAL, HELD, BOWL, PARABOLA, *HINGES = range(FACTORS)
TERM = np.dtype(
    [("coordinate", "i8"), ("scales", "i8"), ("left", "i8"), ("right", "i8"), ("value", "f8")]
)
# Where y is outside the range from low to high, shifts continue linearly and scales are constant.
COORDINATE = np.dtype([("location", "f8"), ("low", "f8"), ("high", "f8"), ("knots", "f8", KNOTS)])
COMPONENT = np.dtype(
    [
        ("dof", "f8"),
        ("squared_scale", "f8"),
        ("log_constant", "f8"),
        ("start", "i8"),  # its terms, in the order of their coordinates
        ("stop", "i8"),
    ]
)


class Approximation(NamedTuple):
    weights: np.ndarray
    components: np.ndarray
    coordinates: np.ndarray  # (component, coordinate)
    frames: np.ndarray  # y = frames[k, 0] @ (x - location), and frames[k, 1] is the inverse
    terms: np.ndarray


class MapWorkspace(NamedTuple):
    """Work space."""

    u: np.ndarray
    factors: np.ndarray
    shares: np.ndarray  # of each component in the approximation's density, at the latest point

    @classmethod
    def for_(cls, q: Approximation) -> "MapWorkspace":
        count, size = q.coordinates.shape
        return cls(np.empty(size), np.empty(size * FACTORS), np.empty(count))


@lean
def hinge(y: Any) -> Any:
    """A smooth version of the absolute value, used as a basis function."""
    return np.sqrt(0.5 + y * y)


@lean
def factors_of(y: Any, held: Any, residual: Any) -> tuple[Any, ...]:
    """`held` is y kept within its range, and `residual` is y less its shift."""
    a, b, c, d, e = hinge(y + 2), hinge(y + 1), hinge(y), hinge(y - 1), hinge(y - 2)
    return 1 + 0 * held, y, residual, held, hinge(held), held * (2 * y - held), a, b, c, d, e


@lean
def _warp(q: Approximation, k: int, room: MapWorkspace, direction: float) -> float:
    """Turn y into u in `room.u`, or with a negative `direction` u into y. Returns log |dy/du|."""
    v, factors, n, log_volume = room.u, room.factors, q.components[k].start, 0.0
    factors[ONE] = 1.0
    for i in range(v.size):
        coordinate = q.coordinates[k, i]
        knots, shift, log_scale = coordinate.knots, 0.0, 0.0
        while n < q.components[k].stop and q.terms[n].coordinate == i:
            term = q.terms[n]
            product = term.value * factors[term.left] * factors[term.right]
            if term.scales:
                log_scale += product
            else:
                shift += product
            n += 1

        if direction > 0:
            y, rest, cell = v[i], (v[i] - shift) * np.exp(-log_scale), 0
            while cell < KNOTS - 2 and rest > knots[cell + 1]:
                cell += 1
            gap = knots[cell + 1] - knots[cell]
            v[i] = (cell + (rest - knots[cell]) / gap) * SCORE_STEP - LAST_SCORE
        else:
            position, cell = (v[i] + LAST_SCORE) / SCORE_STEP, 0
            while cell < KNOTS - 2 and position > cell + 1:
                cell += 1
            gap = knots[cell + 1] - knots[cell]
            y = v[i] = shift + (knots[cell] + (position - cell) * gap) * np.exp(log_scale)
        log_volume += log_scale + np.log(gap / SCORE_STEP)

        held = coordinate.low if y < coordinate.low else y
        values = factors_of(y, coordinate.high if held > coordinate.high else held, y - shift)
        for j in range(FACTORS):
            factors[i * FACTORS + j] = values[j]
    return log_volume


@lean
def straighten(q: Approximation, k: int, x: np.ndarray, room: MapWorkspace) -> float:
    """Set `room.u` to the image of `x` under map k. Returns the log of that component's density."""
    u, offset, component = room.u, room.factors, q.components[k]
    for j in range(x.size):
        offset[j] = x[j] - q.coordinates[k, j].location
    for j in range(x.size):
        u[j] = inner(q.frames[k, 0, j], offset)
    logq = component.log_constant - _warp(q, k, room, 1.0)
    logq += student_log_density(inner(u, u) / component.squared_scale, component.dof, x.size)
    return logq if logq < np.inf else -np.inf


@lean
def bend(q: Approximation, k: int, x: np.ndarray, room: MapWorkspace) -> None:
    """Set `x` to the point whose image under map k is `room.u`."""
    _warp(q, k, room, -1.0)
    for j in range(x.size):
        x[j] = q.coordinates[k, j].location + inner(q.frames[k, 1, j], room.u)


@lean
def log_approximation(q: Approximation, x: np.ndarray, room: MapWorkspace) -> float:
    """The log density at `x`, or -inf where the maps overflow. Sets `room.shares`."""
    shares, greatest, total = room.shares, -np.inf, 0.0
    for k in range(shares.size):
        shares[k] = straighten(q, k, x, room)
        greatest = shares[k] if shares[k] > greatest else greatest
    for k in range(shares.size):
        shares[k] = q.weights[k] * np.exp(shares[k] - greatest)
        total += shares[k]
    for k in range(shares.size):
        shares[k] /= total
    return greatest + np.log(total) if total > 0 else -np.inf


@lean
def pick(rng: np.random.Generator, probabilities: np.ndarray) -> int:
    k, left = 0, rng.random() - probabilities[0]
    while left > 0 and k < probabilities.size - 1:
        k += 1
        left -= probabilities[k]
    return k
