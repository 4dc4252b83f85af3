"""Exact draws of the marginalised integers given everything else, by backward sampling."""

import numpy as np

from pymc_latentslice.density.marginal.scopes import Tables
from pymc_latentslice.jit.compiling import allocating_kernel
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, FAILURES, NANS, State, Target


@allocating_kernel
def redraw(
    target: Target,
    state: State,
    reals: np.ndarray,
    routine: Routine,
    tables: Tables,
    drawn: np.ndarray,
) -> None:
    """Draw the sites in reverse order of elimination, each given those already drawn."""
    chances, count, rng = evaluate(routine, reals), len(drawn), target.rng
    width = len(tables.parents) // count
    target.tally[EVALUATIONS] += 1
    for t in range(count - 1, -1, -1):
        first, spacing = tables.starts[t], tables.spacings[t]
        for k in range(t * width, (t + 1) * width):
            if tables.parents[k] >= 0:
                first += drawn[tables.parents[k]] * tables.strides[k]
        total, possible = 0.0, 0
        for option in range(tables.sizes[t]):
            chance = chances[first + option * spacing]
            if chance > 0:
                total, possible, drawn[t] = total + chance, possible + 1, option
            elif np.signbit(chance):  # which marks a NaN
                target.tally[NANS] += 1
        if not 0 < total < np.inf:
            target.tally[FAILURES] += 1
            return
        if possible > 1:
            left = total * rng.random()
            for option in range(drawn[t]):
                left -= chances[first + option * spacing]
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
