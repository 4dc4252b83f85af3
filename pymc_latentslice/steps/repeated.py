"""A step with one kind of transition, whose warm-up learns widths and the number of repeats."""

from pymc_latentslice.compiled.conditional import Conditional
from pymc_latentslice.kernels.target import EVALUATIONS
from pymc_latentslice.steps.base import Step
from pymc_latentslice.tuning.budget import Budget
from pymc_latentslice.tuning.repeats import Repeats


class RepeatedStep(Step):
    _published: bool

    def _new_repeats(self) -> Repeats:
        return Repeats(self._transitions or 1, self._published or self._transitions is not None)

    def _gain(self) -> float:
        return self._learned["repeats"].gain if self.tune and not self._published else 0.0

    def _budget(self, chain: Conditional) -> Budget:
        colours = len(chain.colours.starts) - 1
        return Budget.of(chain.density.cost, chain.x.size, colours, chain.shifts)

    def _warm_up(self, chain: Conditional) -> None:
        def draw() -> int:
            before = chain.tally[EVALUATIONS]
            self._draw(chain)
            return chain.tally[EVALUATIONS] - before

        repeats = self._learned["repeats"]
        self._draw(chain)
        if repeats.at_milestone:
            spans, budget = chain.spans().values(), self._budget(chain)
            repeats.burst(chain.x, draw, spans, budget, chain.shifts, self.discrete)
            self._kernel = None
        repeats.count += 1
