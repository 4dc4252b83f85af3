"""The plan of a draw: its moves, and how often to make each."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.chain import Chain, Kind
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.mixture import Jumps, mixed_draw, with_leeway
from pymc_latentslice.sampling.kernels.transport import Approximation
from pymc_latentslice.sampling.moves.move import Geometry, Move

# With no warm-up nothing is known of the scales, so brackets are stretched by up to this factor.
UNTUNED_REACH = 1e6
# With warm-up they still are now and then, in case it has missed a tail or a mode.
REACH = 1000.0

M = TypeVar("M", bound=Move)


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan:
    """Plain data. Only the contents of its arrays change, when its kernels adapt them.

    A draw makes each move `shares * transitions` times, on average. If a move sets the pace its
    share is 1, and otherwise the shares add up to 1.
    """

    moves: tuple[Move, ...]
    shares: np.ndarray
    transitions: int = 1
    geometry: Geometry
    gain: float = 0.0  # the rate at which scales adapt
    prior_scale: np.ndarray  # one number: the typical change of the log prior before a black box
    jumps: Jumps  # work space, in which the kernel leaves its notes for warm-up

    @classmethod
    def of(cls, chain: Chain, moves: Iterable[Move], transitions: int = 1) -> Self:
        """With no fit, and equal shares."""
        size, no_rows, moves = chain.x.size, np.zeros((0, chain.x.size)), tuple(moves)
        no_fit = Student(np.zeros(size), no_rows, no_rows, 0.0)
        return cls(
            moves=moves,
            shares=np.ones(len(moves)),
            transitions=transitions,
            geometry=Geometry(no_fit, np.ones(0), np.full(size, 0.3), UNTUNED_REACH),
            prior_scale=np.zeros(1),
            jumps=Jumps.empty(len(moves), size),
        )

    @classmethod
    def untuned(cls, chain: Chain, kinds: Iterable[type[Move]]) -> Self:
        """With each kind of move that can serve the chain."""
        moves = (kind.untuned(chain) for kind in kinds if kind.kind is chain.kind)
        return cls.of(chain, filter(None, moves))

    @property
    def fit(self) -> Student:
        return self.geometry.fit

    @property
    def usable(self) -> np.ndarray:
        return np.array([move.is_usable(self.geometry) for move in self.moves])

    @property
    def pace(self) -> np.ndarray:
        return np.array([move.sets_pace for move in self.moves])

    @property
    def counts(self) -> np.ndarray:
        """The mean number of times that a draw makes each move."""
        shares = self.shares * self.usable
        return self.transitions * (shares if self.pace.any() else shares / (shares.sum() or 1))

    def move(self, kind: type[M]) -> M:
        return next(move for move in self.moves if type(move) is kind)

    def per_move(self, amounts: dict[type[Move], float]) -> np.ndarray:
        return np.array([amounts.get(type(move), 0) for move in self.moves], float)

    def only(self, kind: type[Move], transitions: int = 1) -> Self:
        return replace(self, shares=self.per_move({kind: 1}), transitions=transitions)

    def with_move(self, new: Move) -> Self:
        """The plan with `new` in place of the move of its kind."""
        return replace(self, moves=tuple(new if type(m) is type(new) else m for m in self.moves))

    def with_geometry(self, **parts: Any) -> Self:
        return replace(self, geometry=self.geometry._replace(**parts))

    def with_fit(self, fit: Student | None, axis_scales: np.ndarray | None = None) -> Self:
        """The plan with a new fit, unless that failed."""
        if fit is None or not np.isfinite(fit.axes).all():
            return self
        axis_scales = np.ones(len(fit.axes)) if axis_scales is None else axis_scales
        return self.with_geometry(fit=fit, axis_scales=axis_scales)

    def with_approximation(self, approximation: Approximation | None) -> Self:
        return self.with_geometry(approximation=approximation)

    def bind(self, chain: Chain) -> Bound:
        """The kernel that makes one draw."""
        counts = self.counts
        bound = {
            place: self._bind_move(move, chain)
            for place, move in enumerate(self.moves)
            # The plan of a new step binds all that are not rare, which compiles them for workers.
            if counts[place] > 0 or not (move.rare or (self.gain and counts.any()))
        }
        # Any kernel can hold the place of a move that is never made.
        moves = [bound.get(place) or next(iter(bound.values())) for place in range(len(counts))]
        edges = np.cumsum(counts).round(9)
        order = edges, _stride(math.ceil(edges[-1]))
        notes = bool(self.gain), self.jumps
        return bind(mixed_draw, chain.rng, chain.tally, chain.x, moves, *order, *notes)

    def _bind_move(self, move: Move, chain: Any) -> Bound:
        bound = move.bind(chain, self.geometry, self.gain)
        if chain.kind is not Kind.CONTINUOUS or not chain.target.screened:
            return bound
        return bind(with_leeway, chain.target, chain.state, bound, self.prior_scale, self.gain)


def _stride(slots: int) -> int:
    """A stride that visits every slot. One near the golden section spreads the visits evenly."""
    golden = round(slots * (5**0.5 - 1) / 2)
    return next(stride for stride in range(golden, slots + 2) if math.gcd(stride, slots) == 1)
