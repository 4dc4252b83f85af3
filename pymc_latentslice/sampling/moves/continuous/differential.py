"""Differential evolution Metropolis (ter Braak 2006), which jumps between modes.

The proposal adds the difference of two points from an archive that warm-up collects.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move

TYPICAL_POINTS, REMOTE_POINTS = 32, 8


@kernel
def differential_move(
    target: Target, state: State, archive: np.ndarray, scales: np.ndarray
) -> None:
    """Propose x + a - b. This is symmetric, since a and b are as likely to be drawn swapped.

    A slice's bracket finds another mode with a chance of about its width over its distance, whereas
    this proposal does not depend on the distance. Small components of the difference are dropped,
    as they are noise within a mode.
    """
    rng, x, candidate = target.rng, state.x, target.candidate
    a = archive[int(rng.random() * len(archive))]
    b = archive[int(rng.random() * len(archive))]
    largest = 0.0
    for j in range(x.size):
        largest = max(largest, abs(a[j] - b[j]) / (scales[j] + 1e-300))
    if largest > 0:
        threshold = largest * rng.random() ** 2 / 2
        for j in range(x.size):
            candidate[j] = x[j] + (a[j] - b[j]) * (abs(a[j] - b[j]) >= threshold * scales[j])
        accept(target, state, draw_slice(target, state, 0.0), 0.0)


@dataclass(frozen=True, eq=False)
class DifferentialEvolution(Move[Block]):
    name = "differential evolution"
    first_count, least_share, fallback_share = 0.7, 0.02, 0.03

    archive: np.ndarray

    @classmethod
    def untuned(cls, chain: Block) -> Self:
        return cls(np.zeros((0, chain.x.size)))

    def is_usable(self, geometry: Geometry) -> bool:
        return len(self.archive) > 0

    def after_start(self, chain: Block, geometry: Geometry, visited: np.ndarray) -> Self:
        return replace(self, archive=visited)

    def after_window(self, chain: Block, geometry: Geometry, draws: np.ndarray) -> Self:
        """Keep some typical draws, and the most remote points, so that no mode is forgotten."""
        typical = draws[np.linspace(0, len(draws) - 1, TYPICAL_POINTS, dtype=int)]
        pool, scales = np.vstack([self.archive, draws]), geometry.element_scales
        distances, remote = (((pool - typical[-1]) / scales) ** 2).sum(1), []
        for _ in range(REMOTE_POINTS):
            remote.append(pool[np.argmax(distances)])
            distances = np.minimum(distances, (((pool - remote[-1]) / scales) ** 2).sum(1))
        return replace(self, archive=np.vstack([typical, remote]))

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 1

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        return bind(
            differential_move, chain.target, chain.state, self.archive, geometry.element_scales
        )
