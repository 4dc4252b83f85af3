"""Every move leaves its target invariant, and the harness catches moves that do not."""

import types

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_latentslice.kernels import box, colours, ellipse, mixture, walker
from pymc_latentslice.kernels.compiling import bind, jitable
from pymc_latentslice.kernels.mixture import MOVES, Log, Scales
from pymc_latentslice.tuning.fit import student_on
from tests.kernels import problems
from tests.kernels.harness import Problem, is_invariant, run_chains
from tests.support import FALSE_ALARM

RATE = 0.7
SHARES = [*np.eye(len(MOVES)), np.full(len(MOVES), 1 / len(MOVES))]


def box_chain(draw=box.box_draw, widths=None):
    def start(target, x, rng):
        s = rng.gamma(2, 1 / RATE, x.size)
        if widths is not None:
            widths.append(s)
        return bind(draw, target, x, s, RATE, 1)

    return start


def mixed_chain(problem, shares, draw=mixture.mixed_draw):
    """A deliberately poor fit and poor scales: validity must not depend on them."""
    rng = np.random.default_rng(5)
    size = problem.draw(rng, 1).shape[1]
    fit = student_on(np.full(size, 1.0), np.eye(size) + rng.normal(size=(size, size)) / size)
    scales = Scales(np.ones(1), np.full(size, 0.3), rng.uniform(0.1, 1, size), np.zeros(1), 30.0)
    log = Log(np.zeros((len(MOVES), 2, size)), np.zeros(len(MOVES), np.int64))
    landmarks = rng.uniform(0, 1.5, (10, size))
    plan = problem.coloured(), fit, landmarks, scales, np.array(shares, float), 2, 0.0, log
    return lambda target, x, rng: bind(draw, target, x, *plan)


def integer_chain(sites, k=0):
    def start(target, x, rng):
        return bind(walker.integer_draw, target, x, sites, k, np.full(x.size, 0.1), 30.0, 0.0, 1)

    return start


def test_the_published_box_keeps_the_point_and_its_widths():
    widths = []
    assert is_invariant(problems.skewed(), box_chain())
    _, ends = run_chains(problems.skewed(), box_chain(widths=widths))
    assert stats.kstest(np.ravel(widths), stats.gamma(2, scale=1 / RATE).cdf).pvalue > FALSE_ALARM
    assert stats.spearmanr(ends[:, 0], np.array(widths)[:, 0]).pvalue > FALSE_ALARM


@pytest.mark.parametrize("problem", [problems.skewed, problems.screened])
@pytest.mark.parametrize("shares", SHARES, ids=[*MOVES, "mixed"])
def test_tuned_moves(problem, shares):
    assert is_invariant(problem(), mixed_chain(problem(), shares))


@pytest.mark.parametrize("move", ["elements", "wide"])
def test_coloured_moves(move):
    shares = SHARES[MOVES.index(move)]
    assert is_invariant(problems.chain(), mixed_chain(problems.chain(), shares))


@pytest.fixture(scope="module")
def gaussian():
    """A prior with a correlated pair and a single; a likelihood that truncates and tilts it."""
    mean, pair = np.array([1.0, -0.5, 0.3]), np.array([[1.5, 0], [-0.9, 0.6]])

    def likelihood(x):
        return np.array([-abs(x[1] + x[2]) if x[0] > 0.5 else -np.inf])

    def draw(rng, n):
        white = rng.normal(size=(30 * n + 300, 3))
        x = mean + np.column_stack([white[:, :2] @ pair.T, 2 * white[:, 2]])
        return x[(x[:, 0] > 0.5) & (rng.random(len(x)) < np.exp(-abs(x[:, 1] + x[:, 2])))][:n]

    prior = ellipse.Gaussian(mean, np.append(pair, 2.0), np.array([2, 1]))
    return Problem(likelihood, draw, []), prior


def ellipse_chain(prior, rate):
    def start(target, x, rng):
        width = rng.gamma(2, 1 / rate, 1) if rate else np.array([0.1])
        return bind(ellipse.prior_draw, target, x, prior, width, rate, 0.0, 1)

    return start


@pytest.mark.parametrize("rate", [0.0, 0.1, 2.0])
def test_the_ellipse_of_the_prior(gaussian, rate):
    problem, prior = gaussian
    assert is_invariant(problem, ellipse_chain(prior, rate))


@pytest.mark.parametrize(("k", "enumerated"), [(2, False), (5, False), (0, True), (0, False)])
def test_integer_sweeps(k, enumerated):
    problem = problems.integers()
    sites = problem.coloured(kind=colours.INTEGER, least=-3, most=5, enumerated=enumerated)
    assert is_invariant(problem, integer_chain(sites, k))


@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize(
    ("kind", "total", "most"), [(colours.COUNTS, 5, 5), (colours.ONE_HOT, 1, 2)]
)
def test_rows_with_a_fixed_total(kind, total, most, k):
    problem = problems.rows(total)
    sites = problem.coloured(length=3, kind=kind, most=most, enumerated=kind == colours.ONE_HOT)
    assert is_invariant(problem, integer_chain(sites, k))


def with_replaced(function, **replacements):
    """A copy of a kernel in which some of the names that it calls mean something else."""
    namespace = function.__globals__ | replacements
    return types.FunctionType(function.__code__, namespace, "broken_" + function.__name__)


def broken_box(next_window):
    transition = numba.njit(with_replaced(box.box_transition, next_window=jitable(next_window)))
    return numba.njit(with_replaced(box.box_draw.py_func, box_transition=transition))


def test_the_harness_catches_a_width_that_depends_on_the_value():
    def next_window(rng, y, s, rate):
        s = 0.2 + np.abs(y)
        lower = y - s * rng.random(y.size)
        return lower, lower + s, s

    assert not is_invariant(problems.skewed(), box_chain(broken_box(next_window)))


def test_the_harness_catches_a_lopsided_window():
    def next_window(rng, y, s, rate):
        return y - 0.45 * s, y + 0.55 * s, s

    assert not is_invariant(problems.skewed(), box_chain(broken_box(next_window)))


def test_the_harness_catches_an_ellipse_about_the_wrong_mean(gaussian):
    problem, prior = gaussian
    assert not is_invariant(problem, ellipse_chain(prior._replace(mean=prior.mean + 0.15), 0.1))


def test_the_harness_catches_a_colouring_that_misses_a_term():
    problem = problems.integers()
    sites = problem.coloured(kind=colours.INTEGER, least=-3, most=5, enumerated=True)
    sites.sites.last_term[0] -= 1
    assert not is_invariant(problem, integer_chain(sites))
