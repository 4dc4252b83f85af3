"""Whole runs of CollapsedSlice, against exact joint posteriors."""

import itertools
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.sampling.moves import Conjugate, Hamiltonian
from pymc_latentslice.sampling.warmup import joint, windows
from tests.support import assert_mean, assert_moments, sample

GRID = np.linspace(-6, 6, 601)
Y = np.array([0.3, 1.9, 1.2, -0.4, 2.5, 0.8])
MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])


def assert_joint(mu, z, states, log_weights):
    """`log_weights` has a row for each of `states`, and a column for each mu of the grid.

    Products are compared too, since stale integers would have the right marginal.
    """
    weights, z = special.softmax(log_weights - GRID**2 / 2), np.reshape(z, (*np.shape(mu), -1))
    mean, mu = weights.sum(0) @ GRID, np.asarray(mu)
    assert_moments(mu, mean, np.sqrt(weights.sum(0) @ (GRID - mean) ** 2))
    assert_mean(z, weights.sum(1) @ states)
    assert_mean(z * mu[..., None], weights @ GRID @ states)
    assert_mean(z[..., 0] * z[..., -1], weights.sum(1) @ (states[:, 0] * states[:, -1]))


def all_states(values, count):
    return np.array(list(itertools.product(values, repeat=count)))


def log_likelihood(factors, y=Y):
    """Of y ~ N(mu * factors, 1)."""
    return stats.norm.logpdf(y, factors[:, None, :] * GRID[:, None]).sum(-1)


def by_potential():
    z = pm.Bernoulli("z", 0.5, shape=len(Y))
    pm.Potential("chain", pt.log(pt.as_tensor(MOVES)[z[:-1], z[1:]]))
    return z


def by_time_step():
    z = [pm.Bernoulli("z0", 0.5)]
    for t in range(1, len(Y)):
        z.append(pm.Categorical(f"z{t}", pt.as_tensor(MOVES)[z[-1]]))
    return pm.Deterministic("z", pt.stack(z))


def by_distribution():
    extras = pytest.importorskip("pymc_extras.distributions")
    start = pm.Bernoulli.dist(0.5)
    return extras.DiscreteMarkovChain("z", P=MOVES, init_dist=start, shape=len(Y))


@pytest.mark.parametrize("spelling", [by_potential, by_time_step, by_distribution])
def test_a_markov_chain(spelling):
    with pm.Model():
        pm.Normal("y", pm.Normal("mu") * spelling(), observed=Y)
        step = CollapsedSlice()
        draws = sample(step, 5000, 200).posterior  # mu has a rare tail, where no z is 1
    assert "summed along a chain" in step.describe()
    states = all_states((0, 1), len(Y))
    prior = np.log(MOVES[states[:, :-1], states[:, 1:]]).sum(1)
    assert_joint(draws.mu, draws.z.values, states, prior[:, None] + log_likelihood(states))


def test_nested_indicators_on_a_tree():
    parent = np.array([0, 0, 1, 1, 1])
    with pm.Model():
        root = pm.Bernoulli("root", 0.6)
        group = pm.Bernoulli("group", 0.2 + 0.6 * root, shape=2)
        member = pm.Bernoulli("member", 0.7 * group[parent])
        pm.Normal("y", pm.Normal("mu") * member, observed=Y[:5])
        step = CollapsedSlice()
        draws = sample(step, 1500, 200).posterior
    assert step.describe().count("summed along a chain or tree") == 3
    s = all_states((0, 1), 8)
    chances = np.c_[np.full(len(s), 0.6), 0.2 + 0.6 * s[:, [0, 0]], 0.7 * s[:, 1 + parent]]
    weights = stats.bernoulli.logpmf(s, chances).sum(1)[:, None] + log_likelihood(s[:, 3:], Y[:5])
    assert_joint(draws.mu, np.dstack([draws["root"], draws.group, draws.member]), s, weights)


def test_a_change_point():
    y = np.random.default_rng(0).normal(np.arange(60) >= 35)
    with pm.Model():
        switch = pm.DiscreteUniform("switch", 0, 59)
        pm.Normal("y", pm.Normal("mu") * (np.arange(60) >= switch), observed=y)
        step = CollapsedSlice()
        draws = sample(step, 1500, 200).posterior
    assert "summed one by one" in step.describe()
    states = np.arange(60)[:, None]
    assert_joint(draws.mu, draws.switch.values, states, log_likelihood(np.arange(60) >= states, y))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_values_and_one_hot_rows():
    with pm.Model():
        x = pm.Binomial("x", 2, 0.4, observed=np.ma.masked_equal([1, -1, 2, -1], -1))
        row = pm.Multinomial("row", 1, [0.5, 0.3, 0.2])
        pm.Normal("y", pm.Normal("mu") * pt.join(0, x, [row @ np.arange(3)]), observed=Y[:5])
        step = CollapsedSlice()
        draws = sample(step, 1500, 200).posterior
    assert step.describe().count("summed one by one") == 2
    s = all_states(range(3), 3)
    prior = stats.binom.logpmf(s[:, :2], 2, 0.4).sum(1) + np.log([0.5, 0.3, 0.2])[s[:, 2]]
    factors = np.insert(s, [0, 1], [1, 2], axis=1)
    z = np.dstack([draws.x_unobserved, draws.row.values.argmax(-1)])
    assert_joint(draws.mu, z, s, prior[:, None] + log_likelihood(factors, Y[:5]))


def test_labels_of_a_multivariate_mixture():
    y, covariance = Y.reshape(3, 2), np.array([[1.0, 0.6], [0.6, 1.0]])
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=3)
        pm.MvNormal("y", pm.Normal("mu") * z[:, None] * np.ones(2), covariance, observed=y)
        step = CollapsedSlice()
        draws = sample(step, 1500, 200).posterior
    assert "summed one by one" in step.describe()
    s = all_states((0, 1), 3)
    residuals = y - (s[:, None, :] * GRID[:, None])[..., None]
    weights = stats.multivariate_normal.logpdf(residuals, cov=covariance).sum(-1)
    assert_joint(
        draws.mu, draws.z.values, s, weights + stats.bernoulli.logpmf(s, 0.4).sum(1)[:, None]
    )


SEEN = np.array([3, 9, 0, 6, 25])


def counts_model():
    with pm.Model() as model:
        n = pm.Poisson("n", pm.Gamma("rate", 2, 0.2), shape=len(SEEN))
        pm.Binomial("seen", n, 0.3, observed=SEEN)
    return model


def assert_counts(draws):
    """The rate is gamma, and given it each count is what was seen plus a Poisson."""
    rate = stats.gamma(2 + SEEN.sum(), scale=1 / (0.2 + 0.3 * len(SEEN)))
    missed, drawn = draws.n.values - SEEN, draws.rate.values
    assert_moments(drawn, rate.mean(), rate.std())
    assert_moments((missed - 0.7 * drawn[..., None]) / np.sqrt(0.7 * drawn[..., None]), 0, 1)


def test_unbounded_counts_mix_as_if_summed_by_hand():
    with counts_model():
        step = CollapsedSlice()
        draws = sample(step, 1000, 500).posterior
    assert "over cores" in step.describe()
    assert_counts(draws)
    assert_mean(draws.rate, (2 + SEEN.sum()) / 1.7, least_ess=800)


def test_windows_reach_the_long_tail_of_an_abundance_that_is_hardly_identified():
    seen = np.random.default_rng(0).poisson(3, 60)
    with pm.Model():
        log_rate = pm.Normal("log_rate", 2, 1)
        n = pm.Poisson("n", pt.exp(log_rate), shape=len(seen), initval=seen + 1)
        pm.Binomial("seen", n, pm.Uniform("chance"), observed=seen)
        draws = sample(CollapsedSlice(), chains=4).posterior.log_rate.values
    # The counts seen are Poisson, with a mean that is uniform up to the rate.
    grid = np.linspace(0, 6, 3001)
    weights = stats.norm.pdf(grid, 2) * stats.gamma.cdf(60 * np.exp(grid), 1 + seen.sum())
    assert_mean(draws, np.average(grid, weights=weights / np.exp(grid)), least_ess=1600)


def test_windows_are_trimmed_rather_than_left_unsummed(monkeypatch):
    monkeypatch.setattr(windows, "GROWTH", 1e3)
    with counts_model():
        draws = sample(step := CollapsedSlice(), 1000, 500).posterior
    assert "over cores" in step.describe()
    assert_counts(draws)


@pytest.mark.parametrize(("offset", "width"), [(18, 2), (0, 15), (200, 5)])
def test_windows_that_are_far_too_narrow_or_in_the_wrong_place(monkeypatch, offset, width):
    wrong = Windows(SEEN + offset + 0.0, SEEN + offset + width - 1.0)
    monkeypatch.setattr(joint, "next_windows", lambda *arguments: wrong)
    with counts_model():
        assert_counts(sample(CollapsedSlice(transitions=8), 1500, 100).posterior)


def test_a_label_that_puts_its_count_far_away():
    """A zero-inflated abundance: no site can be filled or emptied by single steps."""
    seen, rate, chance = np.array([0, 0, 0, 0, 1]), 40, 0.02
    with pm.Model():
        z = pm.Bernoulli("z", pm.Beta("share", 2, 2), shape=5, initval=np.array([0, 1, 0, 1, 1]))
        pm.Binomial("y", pm.Poisson("n", rate * z), chance, observed=seen)
        draws = sample(CollapsedSlice(), 1000, 200).posterior
    share, missed = np.linspace(0, 1, 2001), np.exp(-rate * chance)
    empty = 1 - share + share * missed
    weights = share**2 * (1 - share) * empty**4
    occupied = np.average(share * missed / empty, weights=weights)
    assert_mean(draws.share, np.average(share, weights=weights))
    assert_mean(draws.z[..., :4], occupied)
    assert_mean(draws.n[..., :4], occupied * rate * (1 - chance))


def test_a_count_too_spread_out_for_a_window_is_swept_and_says_so():
    with pm.Model():
        pm.Poisson("n", 1e7)
        step = CollapsedSlice()
        assert_moments(sample(step, 1000, 100).posterior.n, 1e7, 1e7**0.5)
    assert "not summed: a table would have over" in step.describe()


def test_without_warm_up():
    with counts_model():
        assert_counts(sample(CollapsedSlice(), 4000, 0).posterior.isel(draw=slice(100, None)))


def test_a_chain_with_windows_continues_exactly_from_its_state():
    with counts_model() as model:
        step, point = CollapsedSlice(rng=1), model.initial_point()

    def advance(point, first, last):
        for draw in range(first, last):
            step.tune = draw < 50
            point, _ = step.step(point)
        return point

    for first, last in itertools.pairwise((0, 3, 19, 60, 70)):
        state, expected = pickle.dumps(step.sampling_state), advance(point, first, last)
        step.sampling_state = pickle.loads(state)
        np.testing.assert_equal(point := advance(point, first, last), expected)


def tied_model():
    """Every pair of `z` shares an entry, but each of `u` has its own."""
    with pm.Model() as model:
        mu, z = pm.Normal("mu"), pm.Bernoulli("z", 0.3, shape=14)
        u = pm.Bernoulli("u", 0.5, shape=2)
        pm.Normal("y", mu * pt.join(0, [z.sum()], u), observed=[4.0, 1.5, -0.2])
    return model


def assert_tied(draws):
    s = np.array(list(itertools.product(range(15), (0, 1), (0, 1))))
    weights = stats.binom.logpmf(s[:, :1], 14, 0.3) + log_likelihood(s, [4.0, 1.5, -0.2])
    assert_joint(draws.mu, np.dstack([draws.z.sum("z_dim_0"), draws.u]), s, weights)


def test_what_cannot_be_summed_alternates():
    with tied_model():
        step = CollapsedSlice()
        idata = sample(step, 1500, 400)
    assert "not summed: a table would have over 4,096 cells" in step.describe()
    assert "summed one by one" in step.describe()
    assert idata.sample_stats.collapsed_slice_transitions.min() > 1
    assert_tied(idata.posterior)


@pytest.mark.parametrize(
    "arrange",
    [
        lambda m: [CollapsedSlice([m.mu, m.u]), WalkerDiscrete([m.z])],
        lambda m: [CollapsedSlice([m.z, m.u]), LatentSlice()],
        lambda m: [WalkerDiscrete(), CollapsedSlice([m.mu])],
        lambda m: [CollapsedSlice([m.z, m.u])],
        lambda m: CollapsedSlice(blocked=False),
    ],
    ids=["beside walker", "integers only", "reals only", "beside nuts", "unblocked"],
)
def test_on_some_of_the_variables(arrange):
    with tied_model() as model:
        assert_tied(sample(arrange(model), 3000, 300).posterior)


def test_a_hub_is_held_while_its_labels_are_summed():
    y = np.resize(Y, 40)
    with pm.Model():
        hub = pm.DiscreteUniform("hub", 0, 999)
        z = pm.Bernoulli("z", (hub + 0.5) / 1000, shape=40)
        pm.Normal("y", pm.Normal("mu") * z, observed=y)
        step = CollapsedSlice()
        draws = sample(step, 1500, 400).posterior
    assert "not summed: the sum would cost" in step.describe()
    assert "summed one by one" in step.describe()
    share = (np.arange(1000)[:, None, None] + 0.5) / 1000
    either = share * stats.norm.pdf(y, GRID[:, None]) + (1 - share) * stats.norm.pdf(y)
    assert_joint(draws.mu, draws.hub.values, np.arange(1000)[:, None], np.log(either).sum(-1))


class Counted:
    def __init__(self, function, kind):
        self.calls, self.function = 0, function
        self.op = wrap_py([kind], [pt.dscalar])(lambda value: self.call(value))

    def call(self, value):
        self.calls += 1
        return np.array(self.function(value), float)


def test_a_users_op_on_the_reals_is_not_called_for_each_value():
    box = Counted(lambda mu: mu, pt.dscalar)
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, 9, shape=2)
        pm.Normal("y", box.op(pm.Normal("mu")) * z, observed=Y[:2])
        step = CollapsedSlice()
        idata = sample(step, 1500, 200, discard_tuned_samples=False)
    assert "summed one by one" in step.describe()
    groups = idata.warmup_sample_stats, idata.sample_stats
    assert box.calls <= 10 + sum(int(g.collapsed_slice_evaluations.sum()) for g in groups)
    s = all_states(range(10), 2)
    assert_joint(idata.posterior.mu, idata.posterior.z.values, s, log_likelihood(s, Y[:2]))


def test_integers_that_a_users_op_reads_are_not_summed():
    box = Counted(lambda n: np.sqrt(n), pt.lscalar)
    with pm.Model():
        n, u = pm.DiscreteUniform("n", 0, 99), pm.Bernoulli("u", 0.5)
        pm.Normal("y", pm.Normal("mu") * pt.stack([box.op(n) / 5, u]), observed=Y[1:3])
        step = CollapsedSlice()
        draws = sample(step, 1500, 200).posterior
    assert "not summed: read by" in step.describe()
    assert box.calls < 30 * 2 * 1700
    s = np.array(list(itertools.product(range(100), (0, 1))))
    weights = log_likelihood(np.c_[np.sqrt(s[:, 0]) / 5, s[:, 1]], Y[1:3])
    assert_joint(draws.mu, np.dstack([draws.n, draws.u]), s, weights)


def test_a_nested_check_that_can_fail_stops_the_sum():
    """One z of 0 invalidates the first component for every y, which ties all of z together."""
    y = np.array([0, 1, 0])
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, 3, shape=3, initval=np.full(3, 2))
        pm.Mixture("y", [0.3, 0.7], [pm.Binomial.dist(z - 1, 0.5), pm.Poisson.dist(z)], observed=y)
        step = CollapsedSlice()
        draws = sample(step, 2000, 100).posterior.z
    assert "a nested parameter check of 'y' may fail" in step.describe()
    s = all_states(range(4), 3)
    first = (s > 0).all(1, keepdims=True) * stats.binom.pmf(y, np.maximum(s - 1, 0), 0.5)
    assert_mean(draws, np.average(s, 0, (0.3 * first + 0.7 * stats.poisson.pmf(y, s)).prod(1)))


def test_many_reals_follow_the_gradient():
    """Given mu and z, each effect is normal, so only mu needs a grid."""
    y = np.resize(Y, 150)
    with pm.Model():
        mu, z = pm.Normal("mu"), pm.Bernoulli("z", 0.5, shape=150)
        effect = pm.Normal("effect", mu, 0.5, shape=150)
        pm.Normal("y", z * effect, observed=y)
        step = CollapsedSlice()
        draws = sample(step, 1000, 400).posterior
    assert "with gradient" in step.describe()
    plan = step._run.tuner.continuous.plan
    assert plan.shares @ plan.per_move({Hamiltonian: 1}) > 0
    present = stats.norm.pdf(y, GRID[:, None], np.sqrt(1.25))
    weights = special.softmax(np.log(present + stats.norm.pdf(y)).sum(1) - GRID**2 / 2)
    chances = present / (present + stats.norm.pdf(y))
    assert_moments(draws.mu, weights @ GRID, np.sqrt(weights @ GRID**2 - (weights @ GRID) ** 2))
    assert_mean(draws.z, weights @ chances)
    assert_mean(draws.effect, weights @ (GRID[:, None] + 0.2 * chances * (y - GRID[:, None])))


@pytest.mark.parametrize("tied", [False, True], ids=["labels summed", "labels swept"])
def test_dirichlet_rows_and_betas_get_conjugate_proposals(tied):
    """Given the labels, both have closed forms. `bent` has a beta's transform but not its law."""
    words, alpha = np.array([0, 0, 1, 5, 0, 1, 11, 5]), np.linspace(0.4, 2, 24).reshape(2, 12)
    with pm.Model():
        share, topics = pm.Beta("share", 2, 3), pm.Dirichlet("topics", alpha)
        pm.Potential("bend", -20 * pm.Uniform("bent") ** 2)
        z = pm.Bernoulli("z", share, shape=len(words))
        pm.Categorical("words", topics[z], observed=words)
        pm.Potential("tie", -0.1 * tied * pt.sort(z).sum() ** 2)
        step = CollapsedSlice()
        draws = sample(step, 1500, 300).posterior
    assert ("summed one by one" in step.describe()) != tied
    plan = step._run.tuner.continuous.plan
    assert plan.move(Conjugate).variables == ("share_logodds__", "topics_simplex__")
    assert plan.shares @ plan.per_move({Conjugate: 1}) > 0

    s = all_states((0, 1), len(words))
    ones, counts = s.sum(1), alpha + np.stack([1 - s, s], 1) @ np.eye(12)[words]
    rows = special.gammaln(counts).sum((1, 2)) - special.gammaln(counts.sum(2)).sum(1)
    weights = special.softmax(rows + special.betaln(2 + ones, 11 - ones) - 0.1 * tied * ones**2)
    means = counts / counts.sum(2, keepdims=True)
    assert_mean(draws.z, weights @ s)
    assert_mean(draws.share, weights @ (2 + ones) / 13)
    assert_mean(draws.topics, np.tensordot(weights, means, 1))
    assert_mean(
        draws.topics.values[..., 1, 0] * draws.z.values[..., 0],
        weights @ (means[:, 1, 0] * s[:, 0]),
    )
    assert_mean(draws.bent, stats.truncnorm.mean(0, 40**0.5, scale=40**-0.5))


def test_an_impossible_start_is_mended_by_the_sum():
    """No change to one state helps, as each must equal its neighbours and the last must be 1."""
    with pm.Model():
        z = pm.Bernoulli("z", 0.4, shape=200)
        pm.Potential("same", pt.switch(pt.eq(z[1:], z[:-1]), 0, -np.inf))
        pm.Bernoulli("y", z[-1] * pm.Beta("p", 1, 1), observed=1)
        draws = sample(CollapsedSlice(), 500, 100).posterior
    assert (draws.z == 1).all()
    assert_moments(draws.p, 2 / 3, np.sqrt(1 / 18))


def test_no_possible_start_is_an_error_that_names_the_variable():
    with pm.Model():
        pm.Binomial("y", pm.DiscreteUniform("n", 0, 5), pm.Beta("p", 1, 1), observed=9)
        with pytest.raises(SamplingError, match=r"'n'.*'y' is -inf"):
            sample(CollapsedSlice(), chains=1)


def test_an_infinite_density_is_refused():
    with pm.Model():
        x, z = pm.Normal("x"), pm.Bernoulli("z", 0.5)
        pm.Potential("pole", pt.switch(x * z > 1, np.inf, 0))
        with pytest.raises(SamplingError, match=r"\+inf"):
            sample(CollapsedSlice(), 200, 100, chains=1)


def test_follows_new_data():
    with pm.Model():
        z = pm.Bernoulli("z", 0.5, shape=3)
        pm.Normal("y", pm.Normal("mu") * z, observed=pm.Data("data", Y[:3]))
        step, s = CollapsedSlice(), all_states((0, 1), 3)
        for y in (Y[:3], Y[3:]):
            pm.set_data({"data": y})
            draws = sample(step, 1000, 200).posterior
            assert_joint(draws.mu, draws.z.values, s, log_likelihood(s, y))


def test_integers_that_never_change_buy_no_rounds():
    with pm.Model():
        x = pm.DiscreteUniform("x", 1, 200, shape=3, initval=[11, 13, 1])
        pm.Normal("y", x[0] * x[1] ** 2 + x[2] ** 3 * 100, 0.05, observed=1959)
        idata = sample(CollapsedSlice(), 5, 400, chains=1)
    assert idata.sample_stats.collapsed_slice_transitions.max() <= 4
