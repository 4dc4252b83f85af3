"""One of several change points goes anywhere, and the values are dealt out in their old order."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.groups import connected_columns
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, add_step
from pymc_latentslice.sampling.kernels.slices import uniform
from pymc_latentslice.sampling.kernels.target import Target
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove, Blocks, blocks_by_label
from pymc_latentslice.sampling.moves.discrete.couplings import strong_couplings
from pymc_latentslice.sampling.moves.discrete.probes import per_element
from pymc_latentslice.sampling.moves.move import Survey

# Change points are told from labels by being few, with at least this many values each.
MAX_CHANGE_POINTS, VALUES_EACH = 32, 6


@lean
def _dealt_again(x: np.ndarray, group: np.ndarray, value: float, old: float, new: float) -> float:
    """What takes the rank of `value`, once `new` has replaced `old` among the group's values."""
    if not min(old, new) <= value <= max(old, new):
        return value
    nearest = new
    for element in group:
        if min(value, nearest) < x[element] < max(value, nearest):
            nearest = x[element]
    return nearest


@lean
def _are_distinct(x: np.ndarray, group: np.ndarray, new: float) -> bool:
    for i in range(group.size):
        for j in range(i + 1):
            if x[group[i]] == (new if j == i else x[group[j]]):
                return False
    return True


@kernel
def aim_relocations(target: Target, x: np.ndarray, space: BlockSpace, ranges: np.ndarray) -> None:
    """The proposal is symmetric among distinct values within the block's range."""
    rng = target.rng
    for i in range(space.wanted[0]):
        block = space.blocks[i]
        first, last = space.starts[block], space.starts[block + 1]
        group, low, high = space.elements[first:last], ranges[0, block], ranges[1, block]
        old, new = x[group[int(rng.random() * group.size)]], np.floor(uniform(rng, low, high + 1))
        if low <= old <= high and _are_distinct(x, group, new):
            for place in range(first, last):
                value = x[space.elements[place]]
                step = _dealt_again(x, group, value, old, new) - value
                add_step(x, space, i, place, step)


class Relocation(BlockMove):
    name, sliced = "change-point relocation", False

    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        least, most = chain.density.bounds
        places = per_element(chain, "labels") & ~per_element(chain, "unordered")
        places &= most - least > VALUES_EACH
        if places.sum() < 2 or not (couplings := survey.once(strong_couplings, chain)):
            return Blocks.empty()
        factors = sparse.csr_array(couplings.factors * places)
        factors.eliminate_zeros()
        blocks = blocks_by_label(connected_columns(factors), places)
        low, high = ranges_of(chain, blocks)
        few = blocks.lengths <= MAX_CHANGE_POINTS
        return blocks[few & (high - low >= VALUES_EACH * blocks.lengths)]

    def searched(self, chain: Conditional, survey: Survey) -> Self | None:
        """No pilot could judge it: it is accepted only while a change point is in a poor place."""
        if len(self.blocks) or not len(blocks := self.candidates(chain, survey)):
            return None
        return replace(self, blocks=blocks)

    def aim(self, chain: Conditional, space: BlockSpace) -> Bound:
        ranges = ranges_of(chain, self.blocks)
        return bind(aim_relocations, chain.target, chain.x, space, ranges)

    def rates(self, rivals: np.ndarray) -> np.ndarray:
        return self.blocks.lengths.astype(float)


def ranges_of(chain: Conditional, blocks: Blocks) -> np.ndarray:
    """The ends of each block's values. One point may be bounded only by the next."""
    ends = np.array(chain.density.bounds)[:, blocks.elements]
    ends[np.abs(ends) >= 2**31 - 1] = np.nan  # these are only the limits of the integer type
    firsts = blocks.starts[:-1]
    return np.array([np.fmin.reduceat(ends[0], firsts), np.fmax.reduceat(ends[1], firsts)])
