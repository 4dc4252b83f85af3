"""Two elements of a block change by the same amount, in opposite directions or in the same one.

These keep a sum or a difference, and need no view into the constraint that fixes it.
"""

from typing import ClassVar

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, add_step
from pymc_latentslice.sampling.kernels.target import Target
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove, Blocks
from pymc_latentslice.sampling.moves.discrete.couplings import still_groups
from pymc_latentslice.sampling.moves.discrete.probes import per_element
from pymc_latentslice.sampling.moves.discrete.swap import random_pair
from pymc_latentslice.sampling.moves.move import Survey


@kernel
def aim_pairs(target: Target, x: np.ndarray, space: BlockSpace, sign: float) -> None:
    for i in range(space.wanted[0]):
        one, other = random_pair(target.rng, space, space.blocks[i])
        add_step(x, space, i, one, 1.0)
        add_step(x, space, i, other, sign)


class Shift(BlockMove):
    name, sliced = "joint shift", True
    sign: ClassVar[float] = 1.0

    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        groups = survey.once(still_groups, chain)
        return groups[~_has_any(groups, per_element(chain, "unordered"))]

    def aim(self, chain: Conditional, space: BlockSpace) -> Bound:
        return bind(aim_pairs, chain.target, chain.x, space, self.sign)


class Transfer(Shift):
    name, sign = "pairwise transfer", -1.0

    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        groups, (least, most) = super().candidates(chain, survey), chain.density.bounds
        return groups[_has_any(groups, most - least > 1)]  # between zeros and ones it is a swap


def _has_any(blocks: Blocks, marked: np.ndarray) -> np.ndarray:
    return np.bincount(blocks.owners, marked[blocks.elements], len(blocks)) > 0
