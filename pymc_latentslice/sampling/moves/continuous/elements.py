"""Coordinate-wise latent slice sampling, updating conditionally independent elements at once."""

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.colours import Bench, shrink_together
from pymc_latentslice.sampling.kernels.slices import arm, follow
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move


@kernel
def elements_move(
    target: Target,
    state: State,
    bench: Bench,
    colours: np.ndarray,
    scales: np.ndarray,
    stretch: np.ndarray,
    gain: float,
) -> None:
    """Move each of `colours` in turn, in brackets `stretch[0]` times as wide as usual."""
    rng, x, trials = target.rng, state.x, bench.trials
    for c in colours:
        colour = bench.sites[bench.starts[c] : bench.starts[c + 1]]
        for i in range(len(colour)):
            trial, j = trials[i], colour[i].start
            value, scale = x[j], stretch[0] * scales[j]
            trial.element, trial.origin, trial.value = j, value, value
            trial.lower, trial.upper = value - arm(rng, scale), value + arm(rng, scale)
        shrink_together(target, state, bench, colour)
        for i in range(len(colour) if gain else 0):
            trial = trials[i]
            scales[trial.element] = follow(scales[trial.element], trial.value - trial.origin, gain)


class Elements(Move[Block]):
    name = "slices of elements"
    first_count, least_share, fallback_share = 0.4, 0.04, 0.1

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 4 * chain.colour_count

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        settings = np.arange(chain.colour_count), geometry.element_scales, np.ones(1), gain
        return bind(elements_move, chain.target, chain.state, chain.bench, *settings)
