"""The plan of the self-tuned continuous sampler: its moves, and how often to make each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.mixture import Jumps, mixed_draw
from pymc_latentslice.sampling.kernels.transport import Approximation
from pymc_latentslice.sampling.moves.move import Geometry, Move
from pymc_latentslice.sampling.warmup.scheduler import UNTUNED_REACH, Plan


@dataclass(frozen=True, eq=False, kw_only=True)
class Mixture(Plan):
    moves: tuple[Move, ...]
    shares: np.ndarray
    geometry: Geometry
    screen_scale: np.ndarray  # one number: the typical jump of the screen's value
    jumps: Jumps  # work space, in which the kernel leaves its notes for warm-up

    @classmethod
    def untuned(cls, chain: Chain, kinds: Iterable[type[Move]]) -> Self:
        """With no fit, and equal shares."""
        size, no_rows = chain.x.size, np.zeros((0, chain.x.size))
        no_fit = Student(np.zeros(size), no_rows, no_rows, 0.0)
        moves = tuple(move for kind in kinds if (move := kind.untuned(chain)))
        return cls(
            moves=moves,
            shares=np.ones(len(moves)),
            geometry=Geometry(no_fit, np.ones(0), np.full(size, 0.3), UNTUNED_REACH),
            screen_scale=np.zeros(1),
            jumps=Jumps.empty(len(moves), size),
        )

    @property
    def fit(self) -> Student:
        return self.geometry.fit

    @property
    def usable(self) -> np.ndarray:
        return np.array([move.is_usable(self.geometry) for move in self.moves])

    def per_move(self, **amounts: float) -> np.ndarray:
        return np.array([amounts.get(move.name, 0) for move in self.moves], float)

    def only(self, name: str, transitions: int = 1) -> Self:
        return replace(self, shares=self.per_move(**{name: 1}), transitions=transitions)

    def with_fit(self, fit: Student | None, axis_scales: np.ndarray | None = None) -> Self:
        """The plan with a new fit, unless that failed."""
        if fit is None or not np.isfinite(fit.axes).all():
            return self
        axis_scales = np.ones(len(fit.axes)) if axis_scales is None else axis_scales
        return replace(self, geometry=self.geometry._replace(fit=fit, axis_scales=axis_scales))

    def with_approximation(self, approximation: Approximation | None) -> Self:
        return replace(self, geometry=self.geometry._replace(approximation=approximation))

    def bind(self, chain: Chain) -> Bound:
        edges = np.cumsum(shares := self.shares * self.usable)
        transitions = self.transitions if edges[-1] > 0 else 0
        edges = edges / edges[-1] if transitions else edges
        bound = {
            move.name: move.bind(chain, self.geometry, self.gain)
            for move, share in zip(self.moves, shares, strict=True)
            # The plan of a new step binds all that are not rare, which compiles them for workers.
            if share > 0 or not (move.rare or (self.gain and transitions))
        }
        # Any kernel can hold the place of a move that has no share.
        moves = [bound.get(move.name) or next(iter(bound.values())) for move in self.moves]
        notes = self.screen_scale, self.gain, self.jumps
        return bind(mixed_draw, chain.target, chain.state, moves, edges, transitions, *notes)
