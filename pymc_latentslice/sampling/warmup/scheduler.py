"""A plan makes a draw, and a tuner improves it during warm-up."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_latentslice.jit.binding import Bound
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.work import Budget

# With no warm-up nothing is known of the scales, so windows are stretched by up to this factor.
UNTUNED_REACH = 1e6


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(ABC):
    """Plain data. Only the contents of its arrays change, when its kernel adapts them."""

    transitions: int = 1
    gain: float = 0.0  # the speed at which scales follow the jumps

    @abstractmethod
    def bind(self, chain: Chain) -> Bound:
        """The kernel that makes one draw."""

    def before_draw(self, chain: Chain) -> None:  # noqa: B027
        """Any move that is not compiled, and so is made only once in a draw."""

    def at_gain(self, gain: float) -> Self:
        return replace(self, gain=gain)

    def budget(self, chain: Chain) -> Budget:
        return Budget.of(chain.cost, chain.x.size, chain.colour_count, chain.shifts)


@dataclass(eq=False)
class Tuner:
    """All that a chain has learned, as plain data. This one learns nothing."""

    plan: Plan
    count: int = 0  # draws of warm-up

    def advance(self, chain: Chain) -> int:
        """Make one draw of warm-up, learn from it, and return the transitions made."""
        chain.draw(self.plan)
        self.count += 1
        return self.plan.transitions

    def finish(self, chain: Chain) -> None:
        """Fix the plan. This starts the first kept draw, so it may move the chain."""


_thread_pools = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """Linear algebra rounds differently on more threads, and their number varies with `cores`."""
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield
