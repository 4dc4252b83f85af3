"""The warm-up of a step for integers alone."""

from dataclasses import dataclass, field
from typing import Any

from pymc_latentslice.sampling.moves.discrete.trial import SHORT_WARMUP
from pymc_latentslice.sampling.warmup.change_points import Relocations
from pymc_latentslice.sampling.warmup.repeats import MILESTONES, Repeats
from pymc_latentslice.sampling.warmup.sweeps import Sweeps

LAST_SEARCH = 320  # the latest draw at which to look for ties, whose scales must then settle


@dataclass(eq=False, kw_only=True)
class IntegerWarmup(Repeats):
    plan: Sweeps
    discrete: bool = True
    relocations: Relocations = field(default_factory=Relocations)

    def advance(self, chain: Any) -> int:
        held = self.relocations.holds(chain, self.plan.ties, self.count)
        if held and self.count not in MILESTONES:
            self.count += 1
            return 0
        return super().advance(chain)

    def finish(self, chain: Any) -> None:
        self.relocations.go_home(chain)
        if 1 < self.count < SHORT_WARMUP:
            self.plan = self.plan.with_ties(chain)
        super().finish(chain)

    def review(self, chain: Any) -> None:
        if self.count <= LAST_SEARCH:
            self.plan = self.plan.with_ties(chain)
        super().review(chain)
