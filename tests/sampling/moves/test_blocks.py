"""Each kind of tie leaves its target invariant, alone and with others of its colour."""

import functools
import itertools

import numpy as np
import pytest
from scipy import sparse

from pymc_latentslice.jit.binding import bind
from pymc_latentslice.sampling.kernels import blocks as ties
from pymc_latentslice.sampling.kernels.colours import Bench
from pymc_latentslice.sampling.moves.discrete.pool import Pool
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


def tied(kind, steps, colours, **learned):
    """The arguments of `is_invariant`, for one tie in each group."""
    pool = Pool.of(kind, sparse.csr_array(np.kron(np.eye(2), steps)), **learned)
    if kind == ties.RELOCATE:  # a range that leaves out some values
        pool.ties.steps[:] = [1, 6, 0, 0, 5, 0]
    return moved_by(pool, colours)


def moved_by(pool, colours):
    problem = two_groups()
    problem.colours = colours
    chain, places = problem.chain(), len(pool.ties.elements)
    records = np.zeros(places, ties.PART), np.zeros(places), np.full(places, np.inf)
    field = ties.Field(np.zeros(6), np.full(6, 6.0), np.full(len(colours), 1.5), *records)
    bench = Bench.of(chain.colours, 6)
    sweep = bind(ties.tied_sweep, chain.target, chain.state, bench, pool.ties, field, 10.0, 0.0)
    return problem, chain, sweep


@EITHER_WAY
@pytest.mark.parametrize(
    ("kind", "steps"),
    [
        (ties.LINE, [1, -2, 1]),
        (ties.TRADE, [1, 1, 1]),
        (ties.SHIFT, [1, 1, 1]),
        (ties.SWAP, [1, 1, 1]),
        (ties.RELOCATE, [1, 1, 1]),
    ],
    ids=["line", "trade", "shift", "swap", "relocate"],
)
def test_moves_of_a_group(kind, steps, colours):
    assert is_invariant(*tied(kind, steps, colours, scales=0.4), least_moved=0.1)


@pytest.mark.parametrize(
    "colours",
    [
        [[(j, [0]), (j + 3, [1])] for j in range(3)],
        [[(j, [j // 3])] for j in range(6)],
    ],
    ids=["together", "in turn"],
)
def test_leaps_to_a_badly_placed_bulk(colours):
    assert is_invariant(*tied(ties.LEAP, np.eye(3), colours, centres=2.3, scales=0.6))


def two_switches():
    """One has two counts, and knows only some values of its label. The other has a partner."""
    rng = np.random.default_rng(0)
    elements = np.repeat(np.arange(6), [1, 5, 5, 1, 7, 1])
    steps = np.repeat([5, 0, 7, 0, -1.0], [1, 10, 1, 7, 1])
    scales, centres = rng.uniform(0.8, 2, 20), rng.uniform(0, 6, 20)
    centres[[0, 11]] = 1, 0
    kinds, starts = np.full(2, ties.SWITCH), np.array([0, 11, 20])
    return Pool(ties.Ties(kinds, starts, elements, steps, scales, centres), np.arange(2))


@EITHER_WAY
def test_switches_to_badly_placed_bulks(colours):
    assert is_invariant(*moved_by(two_switches(), colours))


def test_the_harness_catches_a_switch_that_moves_an_element_twice():
    pool = two_switches()
    pool.ties.elements[6:11] = 1
    pool.ties.elements[-1] = 3
    assert not is_invariant(*moved_by(pool, TOGETHER), least_moved=0)


def test_the_harness_catches_ties_that_miss_their_term():
    assert not is_invariant(*tied(ties.TRADE, [1, 1, 1], [[(0, [0]), (1, [])]]))
