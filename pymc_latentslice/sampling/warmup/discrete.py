"""The warm-up of integers."""

from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.blocks import JointUpdate
from pymc_latentslice.sampling.moves.discrete.relocation import Relocation
from pymc_latentslice.sampling.warmup.calendar import SHORT_WARMUP
from pymc_latentslice.sampling.warmup.change_points import ChangePointSearch
from pymc_latentslice.sampling.warmup.scheduler import Warmup
from pymc_latentslice.sampling.work import Budget


@dataclass(eq=False, kw_only=True)
class DiscreteWarmup(Warmup[Conditional]):
    change_points: ChangePointSearch = field(default_factory=ChangePointSearch)

    def before_draw(self, chain: Conditional) -> bool:
        super().before_draw(chain)
        if self.stays_local:
            return True
        return not self.change_points.holds(chain, self.plan.move(Relocation).blocks, self.count)

    def finish(self, chain: Conditional) -> None:
        self.change_points.return_to_best(chain)
        if 1 < self.count <= SHORT_WARMUP:  # other steps may have moved far since the last search
            self._search(chain)
        super().finish(chain)

    def start_afresh(self, chain: Conditional, hints: np.ndarray) -> None:
        self.change_points = ChangePointSearch()
        super().start_afresh(chain, hints)

    def _remember(self, chain: Conditional) -> bool:
        """A fixed number of plain sweeps leaves nothing to schedule, except in a joint chain."""
        is_fixed = self.fixed_transitions is not None and self.plan.usable.sum() == 1
        return (not is_fixed or self.neighbour is not None) and super()._remember(chain)

    def _counts(self, chain: Conditional, goal: float, budget: Budget) -> np.ndarray:
        frees = [isinstance(move, JointUpdate) and move.unfrozen.any() for move in self.plan.moves]
        if self.plan.usable.sum() == 1:
            # Users judge a run by its parameters, which seldom wait for the slowest of many labels.
            goal *= 0.35 if chain.is_within_gibbs else 0.7
        # An element that hardly ever changes is not measured, so a costly move that alone frees it
        # would be starved for good. Such a move is made twice in every draw, since once leaves
        # much of the autocorrelation when some of its proposals are rejected.
        return np.maximum(super()._counts(chain, goal, budget), 2 * np.array(frees))
