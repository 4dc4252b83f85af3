"""Two elements of a block exchange their values, as in a matching or a permutation."""

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, add_step
from pymc_latentslice.sampling.kernels.target import Target
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove, Blocks
from pymc_latentslice.sampling.moves.discrete.couplings import still_groups
from pymc_latentslice.sampling.moves.move import Survey


@lean
def random_pair(rng: np.random.Generator, space: BlockSpace, block: int) -> tuple[int, int]:
    """Two different places of a block."""
    first, length = space.starts[block], space.starts[block + 1] - space.starts[block]
    one = int(rng.random() * length)
    return first + one, first + (one + 1 + int(rng.random() * (length - 1))) % length


@kernel
def aim_swaps(target: Target, x: np.ndarray, space: BlockSpace) -> None:
    for i in range(space.wanted[0]):
        one, other = random_pair(target.rng, space, space.blocks[i])
        gap = x[space.elements[other]] - x[space.elements[one]]
        add_step(x, space, i, one, gap)
        add_step(x, space, i, other, -gap)


class Swap(BlockMove):
    name, sliced = "swap", False

    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        return survey.once(still_groups, chain)

    def aim(self, chain: Conditional, space: BlockSpace) -> Bound:
        return bind(aim_swaps, chain.target, chain.x, space)
