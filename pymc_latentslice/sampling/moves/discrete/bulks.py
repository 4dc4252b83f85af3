"""Where the conditional mass of some counts lies, as each moves along a direction of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.pool import bounds
from pymc_latentslice.sampling.moves.discrete.probes import gauge
from pymc_latentslice.sampling.moves.discrete.strands import Strands

MAX_CLIMB, DOUBLINGS = 200, 40
EDGE = 4.0  # the fall in the log density at which a bulk ends

Profile = Callable[[np.ndarray], np.ndarray]


class Bulks(NamedTuple):
    means: np.ndarray
    sds: np.ndarray
    log_widths: np.ndarray  # of the mass over the peak's


def emptied(chain: Conditional, x: np.ndarray, strands: Strands) -> np.ndarray:
    """`x` with each count as near to 0 as it can be."""
    return x + (np.clip(0, *_range(chain, x, strands)) - x[strands.counts]) @ strands.directions


def climb_to_bulks(chain: Conditional, x: np.ndarray, strands: Strands) -> Bulks:
    """The strands must be of one colour. This moves `x` to their peaks."""
    counts, steps = strands.counts, strands.directions.T
    levels, (low, high) = gauge(chain, *strands.directions.nonzero()), _range(chain, x, strands)

    def profile(values: np.ndarray) -> np.ndarray:
        inside = np.clip(values, low, high)
        return np.where(inside == values, levels(x + steps @ (inside - x[counts])), -np.inf)

    # A black box is spared the long climb through impossible values.
    blind_strides = 0 if chain.density.foreign_ops else DOUBLINGS
    summits = _summits(profile, [x[counts], np.clip(0, low, high), chain.x[counts]], blind_strides)
    peaks, reach = profile(summits), np.ones(len(counts))
    for _ in range(DOUBLINGS):
        high_yet = np.maximum(profile(summits - reach), profile(summits + reach)) > peaks - EDGE
        if not high_yet.any():
            break
        reach[high_yet] *= 2
    spacing = np.ceil(reach / 6)
    offsets = np.arange(-8, 9)[:, None] * spacing
    heights = np.nan_to_num([profile(summits + row) - peaks for row in offsets])
    weights = special.softmax(heights, axis=0)
    shifts = (weights * offsets).sum(0)
    sds = np.sqrt((weights * (offsets - shifts) ** 2).sum(0))
    x += steps @ (summits - x[counts])
    return Bulks(summits + shifts, sds, special.logsumexp(heights, axis=0) + np.log(spacing))


def _range(chain: Conditional, x: np.ndarray, strands: Strands) -> np.ndarray:
    """The least and greatest value of each count at which its partners are within bounds too."""
    directions = strands.directions
    room = (np.array(bounds(chain)) - x)[:, directions.indices] / directions.data
    down = np.maximum.reduceat(room.min(0), directions.indptr[:-1])
    up = np.minimum.reduceat(room.max(0), directions.indptr[:-1])
    return x[strands.counts] + [np.ceil(down), np.floor(up)]


def _summits(profile: Profile, starts: list[np.ndarray], blind_strides: int) -> np.ndarray:
    """From the best start, with strides that double while they gain or all is impossible."""
    heights = np.array([profile(start) for start in starts])
    values, best = np.choose(heights.argmax(0), starts), heights.max(0)
    strides = np.ones(len(values))
    for _ in range(MAX_CLIMB):
        before = best
        for sign in (1, -1):
            found = profile(tried := values + sign * strides)
            values, best = np.where(found > best, tried, values), np.maximum(found, best)
        lost = best == -np.inf
        strides = np.where(lost | (best > before), 2 * strides, strides // 2)
        strides[strides > 2.0 ** np.where(lost, blind_strides, DOUBLINGS)] = 0
        if not strides.any():
            break
    return values
