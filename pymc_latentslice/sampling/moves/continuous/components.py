"""Jumps of single elements between the components of a prior that is a mixture.

Under a spike and slab, a coefficient in the spike is as cut off from the slab as if they were far
apart, and with many coefficients the modes are too many to list. So each element gets its own
independence proposal. That is a mixture of Cauchy densities, in three equal parts: a kernel density
estimate of its prior, one of its draws in warm-up, and all scales around the prior's densest point.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.density.factors.sites import REAL
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.colours import Bench, begin, finish, put, score
from pymc_latentslice.sampling.kernels.slices import screen_window, slice_height
from pymc_latentslice.sampling.kernels.target import (
    EVERYWHERE,
    INFINITIES,
    NANS,
    State,
    Target,
    excuse_since,
)
from pymc_latentslice.sampling.moves.move import Geometry, Move

KERNELS = 12  # in each of the three parts
PRIOR_DRAWS = 120
# The move is used only if a tenth of an element's prior is this much narrower than the whole. For a
# normal prior the ratio is about 40.
LEAST_CONTRAST = 150.0
LOCATION, SCALE = range(2)


@lean
def _log_proposal(kernels: np.ndarray, value: float) -> float:
    total = 0.0
    for k in range(len(kernels)):
        scale = kernels[k, SCALE]
        total += scale / (scale * scale + (value - kernels[k, LOCATION]) ** 2)
    return np.log(total)


@kernel
def component_move(
    target: Target, state: State, bench: Bench, rows: np.ndarray, kernels: np.ndarray
) -> None:
    """`rows` has each element's place in `kernels`, or -1 if it is not to move."""
    rng, tally, x, trials, waiting = target.rng, target.tally, state.x, bench.trials, bench.waiting
    nans, infinities = tally[NANS], tally[INFINITIES]
    for c in range(len(bench.starts) - 1):
        colour, count = bench.sites[bench.starts[c] : bench.starts[c + 1]], 0
        for site in colour:
            count += rows[site.start] >= 0
        if count == 0:
            continue
        begin(target, state, bench, colour)
        taken, count = bench.scores[0], 0
        window = screen_window(target, x) if len(colour) == 1 else EVERYWHERE
        for i in range(len(colour)):
            trial, j = trials[i], colour[i].start
            if rows[j] < 0:
                continue
            own = kernels[rows[j]]
            k = int(rng.random() * len(own))
            trial.element, trial.value = j, x[j]
            trial.candidate = own[k, LOCATION] + own[k, SCALE] * rng.standard_cauchy()
            hastings = _log_proposal(own, trial.candidate) - _log_proposal(own, trial.value)
            trial.level = slice_height(rng, bench.scores[i]) + hastings
            put(x, REAL, colour[i], trial, trial.candidate)
            waiting[count], count = i, count + 1
        score(target, x, bench, colour, count, window)
        for place in range(count):
            trial = trials[waiting[place]]
            if bench.scores[place] > trial.level:
                trial.value, taken = trial.candidate, bench.scores[place]
        finish(state, bench, colour, count, taken)
    excuse_since(tally, nans, infinities)


@dataclass(frozen=True, eq=False)
class ComponentJump(Move[Block]):
    name, rare = "jumps between prior components", True
    # Until an element has jumped, nothing shows that it should.
    first_count, blind_count, least_share = 3.0, 3.0, 0.3

    elements: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    # (element, kernel, location or scale). The first kernels are those of the chain's own draws.
    kernels: np.ndarray = field(default_factory=lambda: np.zeros((0, 3 * KERNELS, 2)))

    @classmethod
    def untuned(cls, chain: Block) -> Self | None:
        return cls() if chain.mixture_elements().size else None

    def is_usable(self, geometry: Geometry) -> bool:
        return bool(self.elements.size)

    def after_start(self, chain: Block, geometry: Geometry, visited: np.ndarray) -> Self:
        elements = chain.mixture_elements()
        draws = np.sort(chain.prior_draws(PRIOR_DRAWS)[:, elements], axis=0)
        tenth = PRIOR_DRAWS // 10
        widths = draws[tenth:] - draws[:-tenth]
        narrowest, whole = widths.min(0), draws[-2] - draws[1]
        wanted = (narrowest > 0) & (whole > LEAST_CONTRAST * narrowest) & (whole < 1e100)
        if not wanted.any():
            return self
        densest = np.take_along_axis(draws, widths.argmin(0)[None] + tenth // 2, 0)[0, wanted]
        scales = np.geomspace(narrowest[wanted], whole[wanted], KERNELS, axis=1)
        around = np.stack(np.broadcast_arrays(densest[:, None], scales), -1)
        of_prior = _density_estimate(np.clip(draws, draws[1], draws[-2])[:, wanted])
        kernels = np.concatenate([around, of_prior, around], axis=1)
        return replace(self, elements=elements[wanted], kernels=kernels)

    def after_window(self, chain: Block, geometry: Geometry, draws: np.ndarray) -> Self:
        own, kernels = _density_estimate(draws[:, self.elements]), self.kernels.copy()
        has_moved = (own[..., SCALE] > 0).all(1)
        kernels[has_moved, :KERNELS] = own[has_moved]
        return replace(self, kernels=kernels)

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 2 * min(chain.colour_count, self.elements.size)

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        """Each kernel's density takes about two nanoseconds, at the old value and at the new."""
        return evaluations * chain.cost + 4 * self.kernels[..., 0].size

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        rows = np.full(chain.x.size, -1)
        rows[self.elements] = np.arange(self.elements.size)
        kernels = np.ascontiguousarray(self.kernels)
        return bind(component_move, chain.target, chain.state, chain.bench, rows, kernels)


def _density_estimate(draws: np.ndarray) -> np.ndarray:
    """For each column, kernels at evenly spaced quantiles, as wide as the gaps between those."""
    quantiles = np.quantile(draws, np.linspace(0, 1, 2 * KERNELS + 1), axis=0).T
    gaps = np.diff(quantiles).reshape(-1, KERNELS, 2)
    return np.stack([quantiles[:, 1::2], 2 * gaps.min(2)], -1)
