"""Walker's kernel has the transition matrix of equation 2."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_latentslice import walker_transition
from pymc_latentslice.density.factors.sites import INTEGER
from pymc_latentslice.jit.binding import bind
from pymc_latentslice.sampling.kernels.walker import integer_sweep
from tests.sampling.harness import Problem
from tests.support import FALSE_ALARM

PI = np.array([3.0, 0.2, 0.0, 1.0, 5.0, 0.5, 2.0])
with np.errstate(divide="ignore"):
    LOG_PI = np.log(PI) - 5000  # far below what exp can represent


def equation_2(x, k):
    def mass(end):
        return PI[max(0, end - k + 1) : end + 1].sum()

    ends = [range(max(y, x), min(y, x) + k) for y in range(len(PI))]
    return np.array([p / k * sum(1 / mass(end) for end in ends[y]) for y, p in enumerate(PI)])


@pytest.fixture(scope="module")
def problem():
    def terms(x):
        return np.array([LOG_PI[int(x[0])], LOG_PI[int(x[1])]])

    return Problem(terms, lambda rng, n: np.zeros((n, 2)), [])


def fits_equation_2(problem, colours, k, claimed_k):
    problem.colours = colours
    chain = problem.chain(problem.coloured(kind=INTEGER, most=len(PI) - 1))
    x, settings = chain.x, (k, np.ones(2), 1.0, 0.0)
    transition = bind(integer_sweep, chain.target, chain.state, chain.bench, *settings)
    p_values = []
    for start in np.flatnonzero(PI):
        counts = np.zeros((len(PI), len(PI)))
        for _ in range(10_000):
            x[:], chain.logp[0] = start, np.nan
            transition()
            counts[int(x[0]), int(x[1])] += 1
        row = equation_2(start, claimed_k)
        expected = 10_000 * np.outer(row, row)  # the two elements move independently
        if counts[expected == 0].any():
            return False
        common = expected >= 5
        observed = [*counts[common], counts[~common].sum()]
        expected = [*expected[common], expected[~common].sum()]
        cells = slice(None) if expected[-1] else slice(-1)
        p_values.append(stats.chisquare(observed[cells], expected[cells]).pvalue)
    return min(p_values) * len(p_values) > FALSE_ALARM


TOGETHER, IN_TURN = [[(0, [0]), (1, [1])]], [[(0, [0])], [(1, [1])]]


@pytest.mark.parametrize("colours", [TOGETHER, IN_TURN], ids=["together", "in turn"])
@pytest.mark.parametrize("k", [2, 3, 10])
def test_transition_matrix(problem, colours, k):
    assert fits_equation_2(problem, colours, k, claimed_k=k)


def test_the_comparison_tells_one_k_from_the_next(problem):
    assert not fits_equation_2(problem, TOGETHER, 8, claimed_k=9)


@pytest.mark.filterwarnings("ignore:The log density was NaN")
@settings(derandomize=True, deadline=None, database=None)
@given(
    logps=st.lists(st.floats(-1e6, 1e6) | st.sampled_from([-np.inf, np.nan]), max_size=12),
    lower=st.integers(-(10**12), 10**12),
    k=st.integers(2, 20),
    data=st.data(),
)
def test_a_transition_stays_possible_near_and_in_bounds(logps, lower, k, data):
    place = data.draw(st.integers(0, len(logps)))
    table = dict(enumerate([*logps[:place], 0.0, *logps[place:]], lower))
    calls = []

    def logp(value):
        calls.append(value)
        return table[value]

    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    new = walker_transition(logp, lower + place, k, lower=lower, upper=max(table), rng=rng)
    assert np.isfinite(table[new])
    assert abs(new - lower - place) < k
    assert len(calls) == len(set(calls)) <= k
