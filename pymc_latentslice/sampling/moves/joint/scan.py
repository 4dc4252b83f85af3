"""One scan of a partially collapsed Gibbs sampler (van Dyk and Park 2008).

The continuous variables move on their density with some integers summed out. Those integers are
then drawn exactly, before anything reads them. Last, the other integers are updated.
"""

from dataclasses import dataclass

from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.chain import Bindable, Kind
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.kernels.composition import in_turn, sometimes
from pymc_latentslice.sampling.moves.move import Geometry, Move


@dataclass(frozen=True, eq=False)
class GibbsScan(Move[JointChain]):
    """Each block has a plan and a warm-up of its own."""

    name, kind, sets_pace = "Gibbs scan", Kind.JOINT, True
    least_share = 0.2

    continuous: Bindable | None = None
    discrete: Bindable | None = None
    discrete_chance: float = 1.0
    windows: Windows | None = None
    counted_work: float = 0.0  # of both plans

    def usual_evaluations(self, chain: JointChain, geometry: Geometry) -> float:
        return self.counted_work / chain.cost

    def work(self, chain: JointChain, geometry: Geometry, evaluations: float) -> float:
        return self.counted_work  # since the blocks' evaluations differ in cost

    def bind(self, chain: JointChain, geometry: Geometry, gain: float) -> Bound:
        chain.use_windows(self.windows)
        kernels = [self.continuous.bind(chain.reals) if self.continuous else None, chain.redraw]
        if self.discrete is not None and chain.integers is not None:
            update = [chain.to_integers, self.discrete.bind(chain.integers), chain.to_reals]
            kernels.append(
                bind(
                    sometimes, chain.integers.target, [*filter(None, update)], self.discrete_chance
                )
            )
        return bind(in_turn, [*filter(None, kernels)], 1)
