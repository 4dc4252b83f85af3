"""Starts that are impossible, or lie on a penalty, are mended for every step."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions.transforms import ordered
from pymc.exceptions import SamplingError
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, EllipticalLatentSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.steps.diagnosis import feasibility, start
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

PENALTIES = [-1e10, -1e30, -1e100, -1e300, -np.finfo(float).max]


def require(condition, otherwise=-np.inf):
    pm.Potential("constraint", pt.switch(condition, 0, otherwise))


def black_box(function, *variables):
    """Add a likelihood that only Python can run. Returns the list of its calls' arguments."""
    calls = []

    @wrap_py([variable.type for variable in variables], [pt.dscalar])
    def likelihood(*values):
        calls.append([np.copy(value) for value in values])
        return np.array(function(*values), float)

    pm.Potential("likelihood", likelihood(*variables))
    return calls


def first_draws(step, **options):
    return sample(step, draws=2, tune=0, **options).posterior


def published(*variables):
    return LatentSlice(list(variables) or None, rate=1, compile_kwargs=UNCOMPILED)


@pytest.fixture
def impatient(monkeypatch):
    """Makes a search that must fail shorter."""
    monkeypatch.setattr(feasibility, "MOST_PATIENCE", 300)


class TestConstraints:
    def test_probit_with_hundreds_of_latent_normals(self):
        y, grid = np.repeat([1, 0], [210, 90]), np.linspace(-2, 2, 2001)
        weights = special.softmax(-(grid**2) / 2 + stats.binom.logpmf(210, 300, special.ndtr(grid)))
        with pm.Model():
            w = pm.Normal("w", pm.Normal("theta"), shape=300)
            pm.Bernoulli("y", (w > 0) * 1.0, observed=y)
            draws = sample(CollapsedSlice(), 500, 100).posterior
        mean = weights @ grid
        assert_moments(draws.theta, mean, np.sqrt(weights @ (grid - mean) ** 2))

    @pytest.mark.parametrize("kind", [LatentSlice, EllipticalLatentSlice])
    @pytest.mark.parametrize("rate", [None, 1.0])
    def test_a_start_on_the_walls_is_moved_off_them(self, kind, rate):
        """Half the elements are possible at zero, but there no joint move could be."""
        signs = np.resize([1, -1], 6)
        with pm.Model():
            require(pt.eq(pm.Normal("w", shape=6) > 0, signs > 0))
            step = kind(rate=rate, transitions=10)
            draws = sample(step, 1000, 100).posterior.w * signs
        assert_moments(draws, *np.sqrt([2 / np.pi, 1 - 2 / np.pi]))
        assert_mean(draws > stats.norm.isf(0.025), 0.05)

    @pytest.mark.parametrize("otherwise", [-np.inf, -1e30])
    def test_a_ranking_of_hundreds(self, otherwise):
        order = np.random.default_rng(0).permutation(200)
        with pm.Model():
            require(pt.all(pt.diff(pm.Normal("w", shape=200)[order]) > 0), otherwise)
            draws = first_draws(published()).w.values
        assert (np.diff(draws[..., order]) > 0).all()
        assert np.abs(draws).max() < 6

    def test_narrow_intervals_far_from_a_flat_prior(self):
        lower = np.random.default_rng(0).normal(500, 30, 100)
        with pm.Model():
            w = pm.Normal("w", pm.Flat("mean"), 30, shape=100)
            pm.Bernoulli("y", ((w > lower) & (w < lower + 0.01)) * 1.0, observed=np.ones(100))
            draws = sample(LatentSlice(), 400, 100).posterior
        assert_moments(draws["mean"], lower.mean() + 0.005, 3)

    def test_data_that_no_value_can_explain_are_refused_without_a_search(self):
        with pm.Model():
            pm.Poisson("y", pm.Exponential("rate", 1), observed=[1, -2])
            with pytest.raises(SamplingError, match=r"'y' is -inf at the initial point\. Give"):
                first_draws(published())

    def test_a_seed_alone_fixes_the_start_and_chains_differ(self):
        with pm.Model():
            require(pm.Normal("w", shape=5) > 1)
            step = published()
            one, again, fresh = (first_draws(s).w.values for s in (step, step, published()))
        assert np.array_equal(one, again) and np.array_equal(one, fresh)
        assert (one[0] != one[1]).all()


class TestSeveralKinds:
    @pytest.mark.parametrize(
        ("order", "otherwise"),
        [("collapsed", -1e30), ("integers first", -1e10), ("reals first", -np.inf)],
    )
    def test_a_real_and_an_integer_must_both_change(self, order, otherwise):
        with pm.Model():
            n, x = pm.Poisson("n", 2), pm.Normal("x")
            require((n >= 7) & (x > 2.5), otherwise)
            steps = (
                [CollapsedSlice()] if order == "collapsed" else [WalkerDiscrete(), LatentSlice()]
            )
            draws = sample(steps[:: -1 if order == "reals first" else 1], 500, 50).posterior
        assert_mean(draws.n, stats.poisson(2).expect(lb=7, conditional=True))
        assert_mean(draws.x, stats.truncnorm.mean(2.5, np.inf))

    @pytest.mark.parametrize("together", [True, False])
    def test_a_black_box_sees_nothing_that_other_terms_rule_out(self, together):
        with pm.Model():
            n, x = pm.Poisson("n", 2), pm.Normal("x")
            require(x > 0.5)
            calls = black_box(lambda n, x: 0 if n >= 4 and x > 1 else np.nan, n, x)
            options = {"compile_kwargs": UNCOMPILED}
            steps = (
                CollapsedSlice(**options) if together else [WalkerDiscrete(**options), published()]
            )
            draws = first_draws(steps)
        assert draws.n.min() >= 4 and draws.x.min() > 1
        assert all(n >= 0 and x > 0.5 for n, x in calls)

    def test_beside_a_step_of_pymcs(self):
        with pm.Model():
            x, other = pm.Normal("x"), pm.Normal("other")
            require(x > other + 3)
            draws = first_draws([published(x), pm.Metropolis([other])])
        assert (draws.x > draws.other + 3).all()


class TestOrdered:
    @pytest.mark.parametrize("together", [True, False])
    def test_the_advice_for_a_mixture_works_to_the_letter(self, together):
        y = np.random.default_rng(0).normal(np.repeat([-6, 6], 20))
        with pm.Model():
            mu = pm.Normal("mu", 0, 5, shape=2, transform=pm.distributions.transforms.ordered)
            pm.Normal("y", mu[pm.Bernoulli("z", 0.5, shape=40)], observed=y)
            steps = CollapsedSlice() if together else [WalkerDiscrete(), LatentSlice()]
            draws = sample(steps, 400, 100).posterior.mu
        assert_moments(draws, y.reshape(2, -1).sum(1) / 20.04, 20.04**-0.5)

    def test_any_prior(self):
        with pm.Model():
            pm.Exponential("positive", 1, shape=3, transform=ordered)
            pm.Normal("tiny", [1e-6, 0], 1e-6, transform=ordered)
            pm.Potential("pull", -(pm.Flat("flat", shape=2, transform=ordered) ** 2) / 2)
            draws = sample(LatentSlice(), 1000, 300).posterior
        assert_mean(draws.positive, np.cumsum([1 / 3, 1 / 2, 1]))
        assert_mean(draws.flat, np.array([-1, 1]) / np.sqrt(np.pi))
        gap = stats.truncnorm.mean(2**-0.5, np.inf, -1, 2**0.5)
        assert_mean(1e6 * np.diff(draws.tiny)[..., 0], gap)


class TestBlackBoxes:
    @pytest.mark.parametrize(
        ("prior", "outside"), [("uniform", np.nan), ("uniform", -1e300), ("flat", -np.inf)]
    )
    def test_a_small_region(self, prior, outside):
        """It has 1% of the uniform prior's mass."""
        centre = np.array([3.0, -2.0])
        with pm.Model():
            x = pm.Flat("x", shape=2) if prior == "flat" else pm.Uniform("x", -5, 5, shape=2)
            black_box(lambda x: 0 if np.abs(x - centre).max() < 0.5 else outside, x)
            assert np.abs(first_draws(published()).x - centre).max() < 0.5

    def test_an_order_and_a_sign_that_many_elements_must_have_at_once(self):
        with pm.Model():
            x = pm.Normal("x", shape=10)
            black_box(lambda x: 0 if (np.diff(x) > 0).all() else -np.inf, x)
            assert (np.diff(first_draws(published()).x) > 0).all()
        with pm.Model():
            black_box(lambda x: 0 if (x > 0).all() else -np.inf, pm.Normal("x", shape=12))
            assert (first_draws(published()).x > 0).all()

    def test_a_lone_possible_integer(self):
        with pm.Model():
            black_box(lambda n: 0 if n == 47 else -np.inf, pm.Poisson("n", 3))
            assert (first_draws(WalkerDiscrete(k=2, compile_kwargs=UNCOMPILED)).n == 47).all()

    def test_a_hopeless_one_is_named_with_what_it_raised(self, impatient):
        def likelihood(scale):
            if scale > 3:
                raise RuntimeError("the solver diverged")
            return -np.inf

        with pm.Model():
            calls = black_box(likelihood, pm.HalfNormal("scale"))
            words = r"'scale'.*'likelihood' is -inf.*search of .*the solver diverged.*initval"
            with pytest.raises(SamplingError, match=words):
                first_draws(published())
        assert np.min(calls) > 0 and np.max(calls) < np.inf and len(calls) < 400


@pytest.fixture(scope="module")
def in_a_ball():
    """A normal likelihood, cut off at six sds, within which lies 0.2% of the prior's mass."""
    centre = np.array([3.0, -2.0, 1.0])
    with pm.Model() as model:
        squared = (((pm.Uniform("x", -5, 5, shape=3) - centre) / 0.125) ** 2).sum()
        penalty = pm.Data("penalty", 0.0) * (1 + pm.Data("slope", 0.0) * squared)
        pm.Potential("likelihood", pt.switch(squared < 36, -squared / 2, penalty))
        step = LatentSlice(tempered=False)  # restarts would depend on how many climbs were possible

    @functools.cache
    def run(penalty, slope=0.0):
        with model:
            pm.set_data({"penalty": penalty, "slope": slope})
            idata = sample(step, 400, 150, discard_tuned_samples=False)
        assert_moments(idata.posterior.x, centre, 0.125)
        assert_mean(idata.posterior.x - centre > 0.125 * stats.norm.isf(0.05), 0.05)
        return int(idata.warmup_sample_stats.latent_slice_evaluations[:, 1:].sum())

    return run


class TestPenalties:
    @pytest.mark.parametrize(
        ("penalty", "slope"), [*((p, 0.0) for p in PENALTIES), (-1e10, 1.0), (-1e30, 1.0)]
    )
    def test_it_is_as_good_as_no_density(self, in_a_ball, penalty, slope, logged):
        """Warm-up works three times as hard if it takes a penalty for a rugged landscape."""
        assert in_a_ball(penalty, slope) < 1.5 * in_a_ball(-np.inf)
        assert logged() == []

    def test_a_black_box_whose_penalty_slopes_toward_a_tiny_region(self):
        def likelihood(x):
            distance = np.linalg.norm(x - 3)
            return 0 if distance < 0.01 else -1e30 * (1 + distance)

        with pm.Model():
            black_box(likelihood, pm.Normal("x", 0, 3, shape=5))
            assert np.abs(first_draws(published()).x - 3).max() < 0.01

    def test_in_single_precision(self):
        with pytensor.config.change_flags(floatX="float32"), pm.Model():
            require(pt.all(pm.Normal("x", shape=20) > 1), np.finfo("float32").min)
            draws = sample(LatentSlice(), 400, 100).posterior.x
        assert draws.dtype == "float32"
        assert_mean(draws, stats.truncnorm.mean(1, np.inf))

    def test_integers_with_a_total(self):
        with pm.Model():
            parts = pm.Poisson("parts", [1, 2, 3])
            pm.Potential("total", -1e30 * pt.neq(parts.sum(), 60))
            draws = sample(WalkerDiscrete(), 600, 200).posterior.parts
        shares = np.array([1, 2, 3]) / 6
        assert_moments(draws, 60 * shares, np.sqrt(60 * shares * (1 - shares)))

    @pytest.mark.parametrize("hidden", [False, True])
    def test_a_true_density_may_be_enormous_at_a_poor_start(self, hidden, monkeypatch, logged):
        with pm.Model():
            x = pm.Flat("x")
            if hidden:
                black_box(lambda x: -((x - 1e6) ** 2) / 2, x)
            else:
                monkeypatch.delattr(start, "Search")  # which would only cost time
                pm.Normal("y", x, observed=1e6)
            draws = sample(LatentSlice(), 500, 200).posterior.x
        assert_moments(draws, 1e6, 1)
        assert logged() == []

    @pytest.mark.parametrize("hidden", [False, True])
    def test_an_offset_that_leaves_enough_digits(self, hidden, impatient, logged):
        """In a black box it cannot be told from a penalty, and the warning says so."""
        with pm.Model():
            x = pm.Normal("x")
            if hidden:
                black_box(lambda x: -1e12 - (x - 2) ** 2 / 2, x)
            else:
                pm.Potential("likelihood", -1e12 - (x - 2) ** 2 / 2)
            draws = sample(LatentSlice(), 500, 200).posterior.x
        assert_moments(draws, 1, 0.5**0.5)
        assert len(logged()) == 2 * hidden
        assert all("'likelihood' is -1e+12" in m and "a constant" in m for m in logged())

    @pytest.mark.parametrize("offset", [-1e30, 1e30])
    def test_an_offset_that_swallows_the_model_is_refused(self, offset):
        with pm.Model():
            pm.Potential("likelihood", offset - pm.Normal("x") ** 2)
            with pytest.raises(SamplingError, match=r"'x'.*'likelihood' is .1e\+30.*a constant"):
                first_draws(published())
