"""Every move leaves its target invariant, and the harness catches moves that do not."""

import types
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_latentslice.density.factors import sites as site_kinds
from pymc_latentslice.jit.binding import bind
from pymc_latentslice.jit.compiling import allocating_kernel, jitable
from pymc_latentslice.jit.routine import Routine
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.approximation.maps.mode_approximation import ModeApproximation
from pymc_latentslice.sampling.approximation.maps.triangular import Map, menu
from pymc_latentslice.sampling.approximation.mixture import approximation_of
from pymc_latentslice.sampling.approximation.modes.mode import Mode
from pymc_latentslice.sampling.chains import block
from pymc_latentslice.sampling.chains.chain import Kind
from pymc_latentslice.sampling.kernels import box, walker
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.kernels.target import FAILURES
from pymc_latentslice.sampling.kernels.transport import KNOTS, MapWorkspace
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.moves.continuous import basin_jump, transport_ellipse
from pymc_latentslice.sampling.moves.continuous.basin_jump import BasinJump
from pymc_latentslice.sampling.moves.continuous.components import ComponentJump
from pymc_latentslice.sampling.moves.continuous.conjugate import Conjugate
from pymc_latentslice.sampling.moves.continuous.elements import Elements
from pymc_latentslice.sampling.moves.continuous.independence import Independence
from pymc_latentslice.sampling.moves.continuous.prior_ellipse import Gaussian, prior_ellipse_move
from pymc_latentslice.sampling.moves.continuous.wide import Wide
from pymc_latentslice.sampling.moves.discrete import ancestral
from pymc_latentslice.sampling.moves.joint import carry
from pymc_latentslice.sampling.moves.move import Geometry
from pymc_latentslice.sampling.warmup.plan import Plan
from tests.sampling import models, problems
from tests.sampling.harness import Problem, is_invariant, p_value, run_chains
from tests.support import FALSE_ALARM

RATE = 0.7


def boxed(draw=box.box_draw, widths=None):
    """The arguments of `is_invariant` after the problem. `widths` collects those of each chain."""
    chain = problems.skewed().chain()
    s = np.ones(chain.x.size)

    def restart():
        if widths is not None:
            widths.append(s.copy())
        s[:] = chain.rng.gamma(2, 1 / RATE, s.size)

    return chain, bind(draw, chain.target, chain.state, s, RATE, 1), restart


def crooked(size):
    """Two overlapping components, with every kind of term and with knots drawn at random."""
    rng, modes = np.random.default_rng(6), []
    spread = np.resize([1.0, 1.5, 0.2], size)
    for weight, dof, centre in ((0.7, 3.0, [1.0, 1.0, 0.3]), (0.3, 12.0, [2.5, 3.0, 0.2])):
        axes = (np.eye(size) + rng.normal(size=(size, size)) / size / 3) * spread
        fit = student_on(np.resize(centre, size), axes)
        terms = np.concatenate([menu(i, spines=2) for i in range(size)])
        terms["value"] = rng.normal(0, 0.12, len(terms))
        bad = Map.linear(fit)._replace(terms=terms, spines=2)
        bad.coordinates["low"], bad.coordinates["high"] = -1.0, 1.5
        knots = rng.uniform(0.15, 0.7, (size, KNOTS)).cumsum(1)
        bad.coordinates["knots"] = knots - knots.mean(1, keepdims=True)
        modes.append(Mode(fit, weight, ModeApproximation(bad, dof, squared_scale=weight + 0.4)))
    return approximation_of(modes)


def misled(chain, kinds=MOVES):
    """A mixture with a poor fit and poor scales, whose moves have learned from wrong draws."""
    rng, size = np.random.default_rng(5), chain.x.size
    fit = student_on(np.full(size, 1.0), np.eye(size) + rng.normal(size=(size, size)) / size)
    geometry = Geometry(fit, np.full(size, 0.3), rng.uniform(0.1, 1, size), 30.0, crooked(size))
    plan, draws = Plan.untuned(chain, kinds), rng.uniform(0, 1.5, (400, size))
    moves = [move.after_start(chain, geometry, draws[:25]) for move in plan.moves]
    moves = [move.after_window(chain, geometry, draws) for move in moves]
    return replace(plan, moves=tuple(moves), geometry=geometry, transitions=2)


def swept(problem, sites, k):
    chain = problem.chain(sites)
    settings = k, np.full(chain.x.size, 0.1), 30.0, 0.0
    return chain, bind(walker.integer_sweep, chain.target, chain.state, chain.bench, *settings)


def test_the_published_box_keeps_the_point_and_its_widths():
    widths = []
    assert is_invariant(problems.skewed(), *boxed())
    _, ends = run_chains(problems.skewed(), *boxed(widths=widths))
    widths = np.array(widths[1:])
    assert stats.kstest(widths.ravel(), stats.gamma(2, scale=1 / RATE).cdf).pvalue > FALSE_ALARM
    assert stats.spearmanr(ends[:-1, 0], widths[:, 0]).pvalue > FALSE_ALARM


def moves_of(*kinds):
    """Every move in the package's list is tested here, with no need to name it."""
    return [pytest.param(move, id=move.__name__) for move in MOVES if move.kind in kinds]


# These need more of a chain than a density, and have tests of their own below.
TESTED_APART = [Conjugate, ComponentJump, BasinJump]


@pytest.mark.parametrize("problem", [problems.skewed, problems.screened])
@pytest.mark.parametrize(
    "move", [*(m for m in moves_of(Kind.CONTINUOUS) if m.values[0] not in TESTED_APART), "mixed"]
)
def test_continuous_moves(problem, move):
    chain = problem().chain()
    plan = misled(chain) if move == "mixed" else misled(chain).only(move, transitions=2)
    assert is_invariant(problem(), chain, plan.bind(chain))


@pytest.mark.parametrize("move", moves_of(Kind.DISCRETE, Kind.JOINT))
def test_discrete_and_joint_moves(move):
    problem = models.integers() if move.kind is Kind.DISCRETE else models.counts_and_rates()
    p = models.invariance_p_value(problem, move)
    assert p > FALSE_ALARM, f"{move.__name__} changes the distribution of exact draws"


@pytest.mark.parametrize("move", [Elements, Wide])
def test_coloured_moves(move):
    chain = problems.chain().chain()
    assert is_invariant(problems.chain(), chain, misled(chain).only(move, 2).bind(chain))


def test_all_moves_with_both_colours_and_a_screen():
    chain = problems.screened_chain().chain()
    assert is_invariant(problems.screened_chain(), chain, misled(chain).bind(chain))
    assert chain.tally[FAILURES] == 0


@pytest.mark.parametrize(
    "rows", [[(2, 1, block.LOGIT)], [(0, 2, block.SIMPLEX), (2, 1, block.LOGIT)]]
)
def test_conjugate_proposals_for_rows_that_are_not_conjugate(rows):
    problem = problems.shares()
    chain, total = problem.chain(), Routine(problem.total, np.zeros(0))
    found = {"x": np.array(rows)}, bind(in_turn, [], 1), total, chain.gradient, 0.0
    chain.complete_data = block.CompleteData(*found)
    move = Conjugate(("x",)).bind(chain, None, 0.0)
    starts, ends = run_chains(problem, chain, move)
    assert (starts != ends).any(1).mean() > 0.2
    assert p_value(problem, ends) > FALSE_ALARM


@pytest.mark.parametrize("problem", [problems.skewed, problems.screened_chain])
def test_jumps_between_components_that_are_not_there(problem):
    chain, rng = problem().chain(), np.random.default_rng(3)
    kernels = rng.uniform([-1, 0.05], [2, 1], (chain.x.size, 5, 2))
    move = ComponentJump(np.arange(chain.x.size)[::-1], kernels).bind(chain, None, 0.0)
    assert is_invariant(problem(), chain, move)


def poor_basins(problem):
    rng, chain = np.random.default_rng(4), problem.chain()
    draws = problem.draw(rng, 900)
    thirds = np.array_split(draws[np.argsort(draws[:, 0])], 3)
    return chain, BasinJump.between([third * rng.uniform(0.8, 1.2) for third in thirds])


@pytest.mark.parametrize("problem", [problems.skewed, problems.screened])
def test_jumps_between_modes_that_overlap(problem):
    chain, move = poor_basins(problem())
    starts, ends = run_chains(problem(), chain, move.bind(chain, None, 0.0))
    assert np.ptp(move.sds, axis=0).any() and (starts != ends).any(1).mean() > 0.2
    assert p_value(problem(), ends) > FALSE_ALARM


def test_the_harness_catches_a_jump_between_modes_without_its_jacobian():
    (chain, move), accept = poor_basins(problems.skewed()), basin_jump.accept
    forgetful = jitable(lambda target, state, cut, log_reference: accept(target, state, cut, 0.0))
    broken = allocating_kernel(with_replaced(basin_jump.basin_jump_move, accept=forgetful))
    broken.compiled._cache.disable()
    kernel = bind(broken, chain.target, chain.state, move.elements, move.means, move.sds)
    _, ends = run_chains(problems.skewed(), chain, kernel)
    assert p_value(problems.skewed(), ends) <= FALSE_ALARM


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

    prior = Gaussian(mean, np.append(pair, 2.0), np.array([2, 1]))
    return Problem(likelihood, draw, []), prior


def on_ellipses(problem, prior, rate):
    chain, width = problem.chain(), np.array([0.1])

    def restart():
        width[0] = chain.rng.gamma(2, 1 / rate) if rate else 0.1

    return (
        chain,
        bind(prior_ellipse_move, chain.target, chain.state, prior, width, rate, 0.0),
        restart,
    )


@pytest.mark.parametrize("rate", [0.0, 0.1, 2.0])
def test_the_ellipse_of_the_prior(gaussian, rate):
    problem, prior = gaussian
    assert is_invariant(problem, *on_ellipses(problem, prior, rate))


@pytest.mark.parametrize(("k", "enumerated"), [(2, False), (5, False), (0, True), (0, False)])
def test_integer_sweeps(k, enumerated):
    problem = problems.integers()
    sites = problem.coloured(kind=site_kinds.INTEGER, least=-3, most=5, enumerated=enumerated)
    assert is_invariant(problem, *swept(problem, sites, k))


@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize(
    ("kind", "total", "most"), [(site_kinds.COUNTS, 5, 5), (site_kinds.ONE_HOT, 1, 2)]
)
def test_rows_with_a_fixed_total(kind, total, most, k):
    problem = problems.rows(total)
    sites = problem.coloured(length=3, kind=kind, most=most, enumerated=kind == site_kinds.ONE_HOT)
    assert is_invariant(problem, *swept(problem, sites, k))


def with_replaced(function, **replacements):
    """A copy of a kernel in which some of the names that it calls mean something else."""
    namespace = function.__globals__ | replacements
    return types.FunctionType(function.__code__, namespace, "broken_" + function.__name__)


def broken_box(next_window):
    transition = jitable(with_replaced(box.box_transition, next_window=jitable(next_window)))
    draw = allocating_kernel(with_replaced(box.box_draw, box_transition=transition))
    draw.compiled._cache.disable()  # its source does not tell one copy from another
    return draw


def test_the_harness_catches_a_width_that_depends_on_the_value():
    def next_window(rng, y, s, rate):
        s = 0.2 + np.abs(y)
        lower = y - s * rng.random(y.size)
        return lower, lower + s, s

    assert not is_invariant(problems.skewed(), *boxed(broken_box(next_window)))


def test_the_harness_catches_a_lopsided_window():
    def next_window(rng, y, s, rate):
        return y - 0.45 * s, y + 0.55 * s, s

    assert not is_invariant(problems.skewed(), *boxed(broken_box(next_window)))


def test_the_harness_catches_an_ellipse_about_the_wrong_mean(gaussian):
    problem, prior = gaussian
    assert not is_invariant(
        problem, *on_ellipses(problem, prior._replace(mean=prior.mean + 0.15), 0.1)
    )


def test_the_harness_catches_an_independence_proposal_whose_map_has_the_wrong_volume():
    chain = problems.skewed().chain()
    plan = misled(chain).only(Independence, transitions=2)
    plan.geometry.approximation.components["log_constant"][0] += 0.7
    assert not is_invariant(problems.skewed(), chain, plan.bind(chain))


def test_the_harness_catches_a_transport_ellipse_that_ignores_the_other_component():
    chain, q = problems.skewed().chain(), crooked(3)
    broken = allocating_kernel(
        with_replaced(transport_ellipse.transport_ellipse_move, pick=jitable(lambda rng, shares: 0))
    )
    broken.compiled._cache.disable()
    rooms = MapWorkspace.for_(q), np.empty((2, 3))
    move = bind(broken, chain.target, chain.state, q, *rooms, np.ones(1), 0.0)
    assert not is_invariant(problems.skewed(), chain, move)


def test_the_harness_catches_a_colouring_that_misses_a_term():
    problem = problems.integers()
    sites = problem.coloured(kind=site_kinds.INTEGER, least=-3, most=5, enumerated=True)
    sites.sites.last_term[0] -= 1
    assert not is_invariant(problem, *swept(problem, sites, 0))


@pytest.mark.parametrize("problem", [models.integers, models.counts_and_rates])
def test_the_harness_catches_ranks_without_their_jacobian(problem, monkeypatch):
    module, move = (
        (ancestral, ancestral.Ancestral) if problem is models.integers else (carry, carry.Carry)
    )

    def sabotage():
        monkeypatch.setattr(module, "noncentred", models.without_jacobian)

    assert models.invariance_p_value(problem(), move, sabotage) <= FALSE_ALARM
