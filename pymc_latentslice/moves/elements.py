"""A latent slice for each element, a whole colour at once."""

import numpy as np

from pymc_latentslice.kernels.binding import Bound, bind
from pymc_latentslice.kernels.chain import Chain
from pymc_latentslice.kernels.colours import Bench, shrink_together
from pymc_latentslice.kernels.compiling import kernel, lean
from pymc_latentslice.kernels.slices import arm, follow
from pymc_latentslice.kernels.target import State, Target
from pymc_latentslice.tuning.move import Geometry, Move


@lean
def move_colour(
    target: Target,
    state: State,
    bench: Bench,
    c: int,
    scales: np.ndarray,
    stretch: float,
    gain: float,
) -> None:
    rng, x, trials = target.rng, state.x, bench.trials
    colour = bench.sites[bench.starts[c] : bench.starts[c + 1]]
    for i in range(len(colour)):
        trial, j = trials[i], colour[i].start
        trial.element, trial.origin, trial.value = j, x[j], x[j]
        trial.lower = x[j] - arm(rng, stretch * scales[j])
        trial.upper = x[j] + arm(rng, stretch * scales[j])
    shrink_together(target, state, bench, colour)
    for trial in trials[: len(colour) if gain else 0]:
        scales[trial.element] = follow(scales[trial.element], trial.value - trial.origin, gain)


@kernel
def elements_move(
    target: Target, state: State, bench: Bench, scales: np.ndarray, gain: float
) -> None:
    for c in range(len(bench.starts) - 1):
        move_colour(target, state, bench, c, scales, 1.0, gain)


class Elements(Move):
    name = "elements"
    first_share, floor, doubt = 0.4, 0.04, 0.1

    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        return 4 * chain.colour_count

    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        scales = geometry.element_scales
        return bind(elements_move, chain.target, chain.state, chain.bench, scales, gain)
