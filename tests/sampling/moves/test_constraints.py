"""Each kind of constraint on integers, through pm.sample and against its exact answer."""

import itertools
from unittest import mock

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.sampling.moves.discrete import couplings, markov_basis
from tests.support import assert_mean, assert_moments, sample

ESS = 400
EITHER_STEP = pytest.mark.parametrize("step", [WalkerDiscrete, CollapsedSlice])


def require(condition, name="constraint"):
    pm.Potential(name, pt.switch(pt.all(condition), 0.0, -np.inf))


def moments(states, logp):
    weights = special.softmax(logp)
    mean = np.tensordot(weights, states, 1)
    return mean, np.sqrt(np.tensordot(weights, (states - mean) ** 2, 1))


def multinomial(total, weights):
    p = np.asarray(weights) / np.sum(weights, -1, keepdims=True)
    return total * p, np.sqrt(total * p * (1 - p))


def hypergeometric(table):
    rows, columns, n = table.sum(1)[:, None], table.sum(0), table.sum()
    mean = rows * columns / n
    return mean, np.sqrt(mean * (n - rows) * (n - columns) / (n * (n - 1)))


def joint_updates(step):
    """The names of the moves in use, besides the sweep."""
    plan = step._run.tuner.plan
    return [move.name for move, count in zip(plan.moves, plan.counts, strict=True) if count][1:]


def observed_total():
    require(pt.eq(pm.Poisson("x", [2.0, 5.0, 13.0]).sum(), 30))
    return multinomial(30, [2, 5, 13])


def huge_total():
    rates = 1e6 * np.array([1.0, 2.0, 3.0, 4.0])
    pm.DiracDelta("total", pm.Poisson("x", rates, initval=[10**7, 0, 0, 0]).sum(), observed=10**7)
    return multinomial(10**7, rates)


def narrow_likelihood():
    pm.Normal("total", pm.DiscreteUniform("x", 1, 6, shape=3).sum(), 0.1, observed=12)
    states = np.array(list(itertools.product(range(1, 7), repeat=3)))
    return moments(states, stats.norm.logpdf(12, states.sum(1), 0.1))


def separate_totals():
    rates, totals = np.random.default_rng(0).uniform(2, 6, (40, 3)), np.arange(20, 60)
    x = pm.Poisson("x", rates, initval=np.outer(totals, [1, 0, 0]))
    require(pt.eq(x.sum(1), totals))
    return multinomial(totals[:, None], rates)


def latent_total():
    pm.Binomial("seen", pm.Multinomial("x", pm.Poisson("n", 10), [0.7, 0.3])[0], 0.5, observed=5)
    return np.array([8.5, 3.0]), np.sqrt([3.5, 3.0])


def determined_total():
    total = pm.DiracDelta("total", pm.Poisson("x", [300.0, 100.0]).sum())
    pm.Potential("tilt", np.log(0.5) * total)
    return np.array([150.0, 50.0]), np.sqrt([150.0, 50.0])


def weighted_total():
    coins = np.array([3, 7, 11, 25])
    require(pt.eq(pm.Poisson("x", 4, shape=4, initval=[4, 4, 4, 4]) @ coins, 184))
    states = np.indices((30, 27, 17, 8)).reshape(4, -1).T
    states = states[states @ coins == 184]
    return moments(states, stats.poisson.logpmf(states, 4).sum(1))


def coins_counted(total, sigma):
    """No small change to one count, or trade between two, changes their worth by one or two."""
    coins = np.array([7, 11, 18, 25])
    pm.Normal("worth", pm.Poisson("x", 4, shape=4) @ coins, sigma, observed=total)
    states = np.indices((20, 18, 14, 11)).reshape(4, -1).T
    logp = stats.poisson.logpmf(states, 4).sum(1) + stats.norm.logpdf(total, states @ coins, sigma)
    return coins, special.softmax(logp) @ (states @ coins == total)


def narrow_margins_and_a_loose_sum():
    """At the start the sum has stood as still as the margins."""
    start = np.array([[6, 2, 0], [0, 5, 3], [1, 0, 6]])
    x = pm.Poisson("x", 3, shape=(3, 3), initval=start)
    pm.Normal("rows", x.sum(1), 0.05, observed=start.sum(1))
    pm.Normal("columns", x.sum(0), 0.05, observed=start.sum(0))
    pm.Normal("agreements", x[0, 0] + x[1, 1] + x[2, 2], 3, observed=9)
    states = np.indices((9,) * 4).reshape(2, 2, -1).T
    states = np.concatenate([states, 8 - states.sum(2, keepdims=True)], 2)
    states = np.concatenate([states, start.sum(0) - states.sum(1, keepdims=True)], 1)
    logp = stats.poisson.logpmf(states, 3).sum((1, 2))
    return moments(states, logp + stats.norm.logpdf(9, np.trace(states, 0, 1, 2), 3))


def fixed_number_of_ones():
    p = np.linspace(0.25, 0.75, 12)
    require(pt.eq(pm.Bernoulli("x", p, initval=np.arange(12) < 4).sum(), 4))
    states = np.array([s for s in itertools.product([0, 1], repeat=12) if sum(s) == 4])
    return moments(states, states @ special.logit(p))


def matching():
    a, b = np.array([0.0, 0.6, 1.1, 2.0, 2.4]), np.array([1.0, 2.3, 0.2, 0.5, 1.9])
    x = pm.DiscreteUniform("x", 0, 4, shape=5, initval=np.arange(5))
    require(pt.eq(pt.sort(x), np.arange(5)))
    pm.Normal("b", pt.as_tensor(a)[x], 0.7, observed=b)
    orders = np.array(list(itertools.permutations(range(5))))
    return moments(orders, -((a[orders] - b) ** 2).sum(1) / 0.98)


def groups_of_fixed_sizes():
    p, start = np.random.default_rng(1).dirichlet([6, 6, 6], 7), np.arange(7) % 3
    x = pm.Categorical("x", p, initval=start)
    require(pt.eq(pt.eq(x[:, None], np.arange(3)).sum(0), [3, 2, 2]))
    states = np.array(sorted(set(itertools.permutations(start))))
    return moments(states, np.log(p[np.arange(7), states]).sum(1))


def both_margins():
    start = np.array([[8, 2, 0, 0], [0, 7, 5, 0], [0, 0, 8, 3], [0, 0, 0, 9]])
    x = pm.Poisson("x", 3, shape=start.shape, initval=start)
    require(pt.eq(x.sum(0), start.sum(0)) & pt.eq(x.sum(1), start.sum(1)))
    return hypergeometric(start)


def multinomial_rows():
    start = np.array([[100, 0, 0], [20, 90, 30], [0, 0, 60]])
    x = pm.Multinomial("x", start.sum(1), np.ones((3, 3)) / 3, initval=start)
    pm.DiracDelta("columns", x.sum(0), observed=start.sum(0))
    return hypergeometric(start)


def one_column_of_multinomial_rows():
    start = np.array([[10, 0, 0], [2, 9, 3], [0, 0, 6]])
    x = pm.Multinomial("x", start.sum(1), np.ones((3, 3)) / 3, initval=start)
    require(pt.eq(x[:, 0].sum(), 12))
    mean, sd = hypergeometric(np.c_[start[:, 0], start[:, 1:].sum(1)])
    other = np.sqrt(sd[:, 1] ** 2 + mean[:, 1]) / 2
    return np.outer(start.sum(1), [0.4, 0.3, 0.3]), np.c_[sd[:, 0], other, other]


def one_hot_rows():
    p = np.random.default_rng(2).dirichlet([8] * 4, 4)
    require(pt.eq(pm.Multinomial("x", 1, p, initval=np.eye(4, dtype=int)).sum(0), 1))
    states = np.array(list(itertools.permutations(np.eye(4))))
    return moments(states, (states * np.log(p)).sum((1, 2)))


def total_in_a_black_box():
    @wrap_py(itypes=[pt.lvector], otypes=[pt.dscalar])
    def rule(x):
        return np.array(0.0 if x.sum() == 30 else -np.inf)

    pm.Potential("rule", rule(pm.Poisson("x", [2.0, 5.0, 13.0], initval=[10, 10, 10])))
    return multinomial(30, [2, 5, 13])


KINDS = [
    observed_total,
    huge_total,
    narrow_likelihood,
    separate_totals,
    latent_total,
    determined_total,
    weighted_total,
    narrow_margins_and_a_loose_sum,
    fixed_number_of_ones,
    matching,
    groups_of_fixed_sizes,
    both_margins,
    multinomial_rows,
    one_column_of_multinomial_rows,
    one_hot_rows,
    total_in_a_black_box,
]


@EITHER_STEP
@pytest.mark.parametrize("build", KINDS)
def test_constrained_integers_have_their_exact_moments(build, step, caplog):
    with pm.Model():
        mean, sd = build()
        draws = sample(step()).posterior["x"].values
    assert_mean(draws, mean, ESS)
    if draws.max() > 1:  # otherwise the mean says all
        assert_moments(draws, mean, sd, ESS / 2)
    assert "stuck" not in caplog.text


@EITHER_STEP
def test_a_narrowly_observed_weighted_sum_takes_each_value_that_it_should(step):
    with pm.Model():
        coins, chance = coins_counted(246, 0.5)  # the start is worth 244
        draws = sample(step()).posterior["x"].values
    assert_mean(draws @ coins == 246, chance, ESS)


def test_a_chain_leaves_a_corner_where_an_inequality_binds_beside_narrow_sums():
    forms = np.array([[2, 0, 2, -1, 0, 1, -2], [0, 0, -2, 0, 1, 2, -2], [-1, 0, 0, 0, 1, 0, 2]])
    with pm.Model():
        x = pm.Binomial("x", 5, 0.5, shape=7, initval=[2, 3, 3, 1, 1, 0, 4])
        pm.Normal("sums", forms[:2] @ x, 0.05, observed=[1, -13])
        require(forms[2] @ x <= 7)
        draws = sample(WalkerDiscrete(), chains=4).posterior["x"].values
    states = np.indices((6,) * 7).reshape(7, -1).T
    states = states[(states @ forms[:2].T == [1, -13]).all(1) & (states @ forms[2] <= 7)]
    mean, free = moments(states, stats.binom.logpmf(states, 5, 0.5).sum(1))[0], states.std(0) > 0
    assert_mean(draws[..., free], mean[free])


@pytest.mark.parametrize("seed", range(6))
def test_random_linear_constraints(seed):
    rng = np.random.default_rng(seed)
    matrix, start = rng.integers(-2, 3, (2 + seed % 2, 7)), rng.integers(2, 4, 7)
    p, coupling = rng.uniform(0.35, 0.65, 7), rng.normal(0, 0.1, 6)
    with pm.Model():
        x = pm.Binomial("x", 5, p, initval=start)
        require(pt.eq(matrix @ x, matrix @ start))
        pm.Potential("coupling", coupling * x[1:] * x[:-1])
        draws = sample((WalkerDiscrete, CollapsedSlice)[seed // 3]()).posterior["x"].values
    states = np.indices((6,) * 7).reshape(7, -1).T
    states = states[(states @ matrix.T == matrix @ start).all(1)]
    logp = stats.binom.logpmf(states, 5, p).sum(1) + states[:, 1:] * states[:, :-1] @ coupling
    assert_mean(draws, moments(states, logp)[0], ESS)


BESIDE_REALS = pytest.mark.parametrize(
    "steps",
    [lambda: [WalkerDiscrete(), LatentSlice()], CollapsedSlice],
    ids=["two steps", "collapsed"],
)


@BESIDE_REALS
def test_parts_of_observed_totals_beside_their_rate(steps):
    totals = np.array([900, 1040, 990, 1100])
    with pm.Model():
        rate = pm.Gamma("rate", 50, 0.5)
        start = np.outer(totals, [1, 0, 0])
        x = pm.Poisson("x", rate * np.array([2, 3, 5]), shape=(4, 3), initval=start)
        pm.DiracDelta("totals", x.sum(1), observed=totals)
        posterior = sample(steps()).posterior
    assert_moments(posterior["x"], *multinomial(totals[:, None], [2, 3, 5]), ESS)
    assert_mean(posterior["rate"], (50 + totals.sum()) / 40.5, ESS)


@pytest.mark.parametrize(("size", "summed"), [(1, True), (60, False)])
def test_constrained_counts_are_summed_only_while_their_tables_are_small(size, summed):
    totals, exposures = size * np.array([5, 9, 4, 12, 7, 8]), size * np.arange(1.0, 7)
    with pm.Model():
        rate = pm.Gamma("rate", 2, 1)
        signal = pm.Poisson("signal", rate * exposures, initval=totals)
        noise = pm.Poisson("noise", 3.0 * size, shape=6, initval=0 * totals)
        pm.DiracDelta("totals", signal + noise, observed=totals)
        posterior = sample(step := CollapsedSlice()).posterior
    assert ("move only together" in step.describe()) != summed
    grid = np.linspace(1e-3, 6, 6000)[:, None]
    logp = stats.poisson.logpmf(totals, grid * exposures + 3 * size).sum(1)
    logp += stats.gamma.logpdf(grid[:, 0], 2)
    assert_moments(posterior["rate"], *moments(grid[:, 0], logp), ESS)
    shares = grid * exposures / (grid * exposures + 3 * size)
    assert_mean(posterior["signal"], moments(totals * shares, logp)[0], ESS)


@BESIDE_REALS
@pytest.mark.filterwarnings("ignore:Data in")
def test_imputed_counts_cross_between_zero_and_a_bulk_that_moves(steps):
    seen = np.array([0, 0, 2010, 1970, 0, 2050, 1990, 0, 2000, 1960])
    y = np.ma.array(np.r_[seen, 0, 0, 0], mask=np.arange(13) >= 10)
    with pm.Model():
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.Gamma("mu", 20, 0.01), observed=y)
        draws = sample(steps()).posterior["y_unobserved"].values
    assert_mean(draws == 0, 5 / 12, ESS)
    assert_mean(draws, 7 / 12 * (20 + seen.sum()) / 6.01, ESS)


@BESIDE_REALS
@pytest.mark.filterwarnings("ignore:Data in")
def test_a_bulk_that_appears_during_a_short_warmup_is_crossed_to(steps):
    y = np.ma.array([0, 61, 55, 0, 66, 0, 0], mask=np.arange(7) >= 5)
    with pm.Model():
        pm.ZeroInflatedPoisson("y", 0.6, pm.Exponential("mu", 0.05, initval=1), observed=y)
        draws = sample(steps(), tune=5).posterior["y_unobserved"].values
    assert_mean(draws == 0, 0.4, ESS)


@EITHER_STEP
def test_counts_with_no_way_across_their_gap_are_called_stuck(step, caplog):
    with pm.Model():
        pm.ZeroInflatedPoisson("far", 0.6, 600, shape=3)
        pm.ZeroInflatedPoisson("near", 0.6, 4, shape=3)
        pm.ZeroInflatedPoisson("seldom_zero", 1 - 1e-6, 600, shape=3)
        sample(step(), draws=60, tune=0, chains=1)
    assert "'far' is stuck" in caplog.text and "tune=0" in caplog.text


@EITHER_STEP
def test_frozen_integers_that_look_like_change_points_are_called_stuck(step, caplog):
    with pm.Model():
        x = pm.DiscreteUniform("x", 1, 5000, shape=2, initval=[27, 2])
        pm.Normal("y", x[0] * x[1] ** 2, 0.01, observed=108)  # so may they be 12 and 3
        sample(step(transitions=1), draws=60, tune=100, chains=1)
    assert "'x' is stuck" in caplog.text


@EITHER_STEP
def test_counts_cross_between_zero_and_a_bulk_at_any_distance(step):
    mu = np.array([8, 30, 500, 2e4, 1e7])
    with pm.Model():
        pm.ZeroInflatedPoisson("inflated", 0.6, mu, initval=np.zeros(5, int))
        pm.HurdleNegativeBinomial("hurdle", 0.6, mu, alpha=20)
        posterior = sample(step()).posterior
    for name in ("inflated", "hurdle"):
        assert_mean(posterior[name] == 0, 0.4, ESS)
        assert_mean(posterior[name], 0.6 * mu, ESS)


def _changes(places=(25, 50, 80), rates=(3, 9, 2, 6)):
    """Counts with changes, each segment's marginal likelihood, and each change's exact law."""
    y = np.random.default_rng(0).poisson(np.repeat(rates, np.diff([0, *places, 300])))
    total, ends = np.r_[0, np.cumsum(y)], np.arange(301)
    count, length = total - total[:, None], ends - ends[:, None]
    with np.errstate(all="ignore"):
        segment = special.gammaln(1 + count) - (1 + count) * np.log(0.2 + length)
    segment[length <= 0] = -np.inf
    before, after = [segment[0]], [segment[:, -1]]
    for _ in places[1:]:
        before.append(special.logsumexp(before[-1][:, None] + segment, axis=0))
        after.insert(0, special.logsumexp(segment + after[0], axis=1))
    return y, segment, special.softmax(np.add(before, after), axis=1)


def assert_change_points(draws, law):
    """The draws' own sd will not do, since a nearly certain change may never be seen to move."""
    mean = law @ np.arange(301)
    assert_mean(draws, mean, ESS, sd=np.sqrt(law @ np.arange(301) ** 2 - mean**2))


def _ordered_points(start=(50, 80, 225)):
    c = pm.DiscreteUniform("c", 1, 299, shape=len(start), initval=np.array(start))
    require(c[1:] > c[:-1])
    return c


@BESIDE_REALS
def test_change_points_leave_a_mode_of_no_mass(steps):
    y, _, law = _changes()
    with pm.Model():
        c, rate = _ordered_points(), pm.Exponential("rate", 0.2, initval=[6, 2, 6, 6], shape=4)
        pm.Poisson("y", rate[pt.ge(np.arange(300)[:, None], c).sum(1)], observed=y)
        draws = sample(steps(), chains=6, draws=400).posterior["c"].values
    assert draws.max() <= 100
    assert_change_points(draws, law)


@BESIDE_REALS
def test_many_change_points_reach_short_segments_far_from_their_start(steps):
    y, _, law = _changes([15, 30, 45, 60, 75, 270, 285], [2, 11, 3, 13, 2, 12, 3, 12])
    with pm.Model():
        c, rate = _ordered_points(35 * np.arange(1, 8)), pm.Exponential("rate", 0.2, shape=8)
        pm.Poisson("y", rate[pt.ge(np.arange(300)[:, None], c).sum(1)], observed=y)
        draws = sample(steps(), chains=6, draws=600).posterior["c"].values
    assert_change_points(draws, law)


def test_change_points_relocate_when_the_segments_are_integrated_out():
    _, segment, law = _changes()
    with pm.Model():
        edges = pt.concatenate([[0], _ordered_points(), [300]])
        pm.Potential("y", pt.as_tensor(segment)[edges[:-1], edges[1:]])
        draws = sample(WalkerDiscrete()).posterior["c"].values
    assert_change_points(draws, law)


def evaluations(step):
    return float(sample(step, draws=200).sample_stats["walker_discrete_evaluations"].mean())


def test_separate_groups_move_at_once_and_large_counts_cost_their_logarithm():
    def cost(groups, rate):
        with pm.Model():
            x = pm.Poisson("x", rate, shape=(groups, 3))
            require(pt.eq(x.sum(1), 3 * rate))
            return evaluations(WalkerDiscrete(transitions=1))

    few = cost(4, 10)
    assert cost(200, 10) < 4 * few
    assert cost(4, 10**7) < 3 * few


def test_models_without_constraints_get_no_joint_updates():
    rng = np.random.default_rng(0)
    with pm.Model():
        spins = pm.Bernoulli("spins", 0.5, shape=40)
        pm.Potential("ising", 0.7 * pt.eq(spins[1:], spins[:-1]))
        pm.Normal("seen", spins, 0.4, observed=rng.integers(2, size=40))
        counts = pm.Poisson("counts", 20, shape=5)
        pm.Normal("total", counts.sum(), 15, observed=90)
        pm.Binomial("caught", pm.Poisson("n", 3, shape=10), 0.4, observed=rng.integers(3, size=10))
        pm.Multinomial("rows", 30, np.ones((2, 4)) / 4)
        sample(step := WalkerDiscrete(), chains=1, draws=1)
    assert joint_updates(step) == []


def test_a_hidden_chain_keeps_no_joint_update_by_luck(monkeypatch):
    monkeypatch.setattr(couplings, "WEAK", 0.0)  # so that it is searched
    rng = np.random.default_rng(0)
    truth = np.cumsum(rng.random(300) < 0.1) % 2
    with pm.Model() as model:
        states = pm.Bernoulli("states", 0.5, shape=300)
        pm.Potential("stickiness", 1.5 * pt.eq(states[1:], states[:-1]))
        pm.Normal("seen", states, 0.5, observed=rng.normal(truth, 0.5))
        step, point = WalkerDiscrete(rng=1), model.initial_point()
    for _ in range(8):
        step.reset_tuning()
        for _ in range(90):
            point, _ = step.step(point)
        assert joint_updates(step) == []


@EITHER_STEP
def test_a_step_with_joint_updates_resumes_from_its_state(step):
    with pm.Model() as model:
        both_margins()
        pm.Poisson("switched", 30 * pm.Bernoulli("z", 0.5, shape=3))
        first, second, point = step(rng=1), step(rng=2), model.initial_point()
    for _ in range(30):
        point, _ = first.step(point)
    second.sampling_state = first.sampling_state
    assert second._run == first._run
    ends = [point, point]
    for _ in range(60):
        ends = [s.step(end)[0] for s, end in zip((first, second), ends, strict=True)]
    np.testing.assert_equal(*ends)
    assert (ends[0]["x"] != point["x"]).any()


def _field(coupling):
    """A chain of 200 spins, whose 199 agreements are independent."""
    z = pm.Bernoulli("z", 0.5, shape=200)
    pm.Potential("smooth", coupling * pt.eq(z[1:], z[:-1]).sum())
    return z


@pytest.mark.parametrize(("coupling", "searched"), [(1.0, False), (3.0, True)])
def test_a_random_field_is_searched_only_if_it_is_stiff(coupling, searched):
    with (
        pm.Model(),
        mock.patch.object(
            markov_basis, "easy_directions", wraps=markov_basis.easy_directions
        ) as lines,
    ):
        _field(coupling)
        sample(WalkerDiscrete(), draws=5, tune=30, chains=1)
    assert lines.called == searched


def test_a_constraint_inside_a_mild_field_is_still_found():
    with pm.Model():
        z = _field(1.0)
        require(pt.eq(z[[0, 1, 199]].sum(), 1))
        draws = sample(WalkerDiscrete()).posterior["z"].values
    assert_mean(draws[..., [0, 1, 199]], np.array([1, 1, np.e]) / (2 + np.e), ESS)


@pytest.mark.parametrize("strength", [30.0, 1e9])
def test_one_stiff_bond_in_a_mild_field_is_found(strength):
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=400)
        bonds = np.where(np.arange(399) == 110, strength, 0.4)
        pm.Potential("smooth", -bonds * pt.neq(z[1:], z[:-1]))
        draws = sample(WalkerDiscrete()).posterior["z"].values
    assert_mean(draws[..., 110], 0.5, ESS)


@EITHER_STEP
@pytest.mark.parametrize("by_table", [False, True], ids=["by a form", "by a table"])
def test_one_stiff_bond_in_a_grid_is_found_though_one_of_its_ends_is_summed(step, by_table):
    places = np.arange(400).reshape(20, 20)
    a = np.r_[places[1:].ravel(), places[:, 1:].ravel()]
    b = np.r_[places[:-1].ravel(), places[:, :-1].ravel()]
    bonds = np.where(np.arange(760) == 110, 30.0, 0.4)
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=400)
        agree = pt.eye(2)[z[a], z[b]] if by_table else pt.eq(z[a], z[b])
        pm.Potential("smooth", bonds * agree)
        draws = sample(step(), 300, 100, chains=8).posterior["z"].values[..., 110]
    assert (draws.std(1) > 0).all()
    assert_mean(draws, 0.5, ESS)
