"""Each move of a block leaves its target invariant, alone and with others of its colour."""

import functools
import itertools

import numpy as np
import pytest

from pymc_latentslice.jit.binding import Stored, bind
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, block_sweep
from pymc_latentslice.sampling.kernels.colours import Bench
from pymc_latentslice.sampling.moves.discrete.markov_basis import aim_along_lines
from pymc_latentslice.sampling.moves.discrete.relocation import aim_relocations
from pymc_latentslice.sampling.moves.discrete.swap import aim_swaps
from pymc_latentslice.sampling.moves.discrete.transfer import aim_pairs
from tests.sampling.harness import is_invariant
from tests.sampling.problems import enumerated

TOGETHER, IN_TURN = [[(0, [0]), (1, [1])]], [[(0, [0])], [(1, [1])]]
EITHER_WAY = pytest.mark.parametrize("colours", [TOGETHER, IN_TURN], ids=["together", "in turn"])


@functools.cache
def two_groups():
    """Each is three values in 0..6, with an atom at zero and some that are impossible."""

    def terms(x):
        logp = np.where(x == 0, 1.0, -0.1 * (x - 4) ** 2)
        first = logp[:3].sum() + 0.25 * x[0] - 0.1 * x[1] * x[2]
        second = logp[3:].sum() - 0.3 * abs(x[3] - x[5] - 1) if x[3] + x[4] != 5 else -np.inf
        return np.array([first, second])

    return enumerated(terms, itertools.product(range(7), repeat=6), [])


# Each with whether it slices. The ranges of the relocations leave out some values.
AIMS = {
    "line": (lambda c, space: bind(aim_along_lines, c.x, space, np.tile([1.0, -2, 1], 2)), True),
    "transfer": (lambda c, space: bind(aim_pairs, c.target, c.x, space, -1.0), True),
    "shift": (lambda c, space: bind(aim_pairs, c.target, c.x, space, 1.0), True),
    "swap": (lambda c, space: bind(aim_swaps, c.target, c.x, space), False),
    "relocation": (
        lambda c, space: bind(aim_relocations, c.target, c.x, space, np.array([[1.0, 0], [6, 5]])),
        False,
    ),
}


def moved(name, colours):
    """The arguments of `is_invariant`, for one block in each group."""
    problem, (aim, sliced) = two_groups(), AIMS[name]
    problem.colours = colours
    chain, blocks = problem.chain(), (np.array([0, 3, 6]), np.arange(6), np.full(2, 0.4))
    bench = Bench.of(chain.colours, 6)
    work = Stored(bench), Stored(BlockSpace.of(*blocks, (np.zeros(6), np.full(6, 6.0)), bench))
    settings = aim(chain, work[1]), np.full(len(colours), 1.5), 0.5, sliced, 10.0, 0.0
    return problem, chain, bind(block_sweep, chain.target, chain.state, *work, *settings)


@EITHER_WAY
@pytest.mark.parametrize("name", AIMS)
def test_moves_of_a_block(name, colours):
    assert is_invariant(*moved(name, colours), least_moved=0.1)


def test_the_harness_catches_blocks_that_miss_their_factor():
    assert not is_invariant(*moved("transfer", [[(0, [0]), (1, [])]]))
