"""Drawing summed integers exactly, given everything else."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import allocating_kernel
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, FAILURES, NANS, State, Target


class Tables(NamedTuple):
    """For each summed site, in the order of summing, where its chances lie and what they mean."""

    starts: np.ndarray
    # For each site the same number of later ones on which its chances depend, padded with -1.
    parents: np.ndarray
    strides: np.ndarray
    sizes: np.ndarray  # its options
    values: np.ndarray  # how many of those are values, from `lows` on; a further one is to stay
    lows: np.ndarray
    elements: np.ndarray  # its place in the integers' x
    one_hot: np.ndarray


@allocating_kernel
def redraw(
    target: Target,
    state: State,
    reals: np.ndarray,
    routine: Routine,
    tables: Tables,
    drawn: np.ndarray,
) -> None:
    """Draw the site that was summed last first, and then each given those already drawn."""
    chances, count, rng = evaluate(routine, reals), len(drawn), target.rng
    width = len(tables.parents) // count
    target.tally[EVALUATIONS] += 1
    for t in range(count - 1, -1, -1):
        first = tables.starts[t]
        for k in range(t * width, (t + 1) * width):
            if tables.parents[k] >= 0:
                first += drawn[tables.parents[k]] * tables.strides[k]
        total, possible = 0.0, 0
        for option in range(tables.sizes[t]):
            chance = chances[first + option]
            if chance > 0:
                total, possible, drawn[t] = total + chance, possible + 1, option
            elif chance != 0:
                target.tally[NANS] += 1
        if not 0 < total < np.inf:
            target.tally[FAILURES] += 1
            return
        if possible > 1:
            left = total * rng.random()
            for option in range(drawn[t]):
                chance = chances[first + option]
                left -= chance if chance > 0 else 0.0
                if left < 0:
                    drawn[t] = option
                    break

    x = state.x
    for t in range(count):
        if tables.one_hot[t]:
            for place in range(tables.sizes[t]):
                x[tables.elements[t] + place] = place == drawn[t]
        elif drawn[t] < tables.values[t]:
            x[tables.elements[t]] = tables.lows[t] + drawn[t]
    state.logp[0] = np.nan
