"""A hop between modes, by the difference of two points that warm-up visited (ter Braak 2006)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.slices import accept, draw_slice
from pymc_latentslice.sampling.kernels.target import State, Target
from pymc_latentslice.sampling.moves.move import Geometry, Move

TYPICAL_LANDMARKS, REMOTE_LANDMARKS = 32, 8


@kernel
def hop_move(target: Target, state: State, landmarks: np.ndarray, scales: np.ndarray) -> None:
    """Try one candidate, x + a - b. The way back, with a and b swapped, is just as likely.

    A window finds a known mode in proportion to its width over its distance; a hop ignores the
    distance. Small parts of the difference are dropped, as they are noise within a mode.
    """
    rng, x, candidate = target.rng, state.x, target.candidate
    a = landmarks[int(rng.random() * len(landmarks))]
    b = landmarks[int(rng.random() * len(landmarks))]
    largest = 0.0
    for j in range(x.size):
        largest = max(largest, abs(a[j] - b[j]) / (scales[j] + 1e-300))
    if largest > 0:
        threshold = largest * rng.random() ** 2 / 2
        for j in range(x.size):
            candidate[j] = x[j] + (a[j] - b[j]) * (abs(a[j] - b[j]) >= threshold * scales[j])
        accept(target, state, draw_slice(target, state, 0.0), 0.0)


@dataclass(frozen=True, eq=False)
class Hop(Move):
    name = "hop"
    first_share, floor, doubt = 0.7, 0.02, 0.03

    landmarks: np.ndarray

    @classmethod
    def untuned(cls, chain: Chain) -> Self:
        return cls(np.zeros((0, chain.x.size)))

    def is_usable(self, geometry: Geometry) -> bool:
        return len(self.landmarks) > 0

    def after_search(self, chain: Chain, geometry: Geometry, visited: np.ndarray) -> Self:
        return replace(self, landmarks=visited)

    def after_window(self, chain: Chain, geometry: Geometry, draws: np.ndarray) -> Self:
        """Keep some typical draws, and the most remote points, so that no mode is forgotten."""
        typical = draws[np.linspace(0, len(draws) - 1, TYPICAL_LANDMARKS, dtype=int)]
        pool, scales = np.vstack([self.landmarks, draws]), geometry.element_scales
        distances, remote = (((pool - typical[-1]) / scales) ** 2).sum(1), []
        for _ in range(REMOTE_LANDMARKS):
            remote.append(pool[np.argmax(distances)])
            distances = np.minimum(distances, (((pool - remote[-1]) / scales) ** 2).sum(1))
        return replace(self, landmarks=np.vstack([typical, remote]))

    def usual_evaluations(self, chain: Chain, geometry: Geometry) -> float:
        return 1

    def bind(self, chain: Chain, geometry: Geometry, gain: float) -> Bound:
        return bind(hop_move, chain.target, chain.state, self.landmarks, geometry.element_scales)
