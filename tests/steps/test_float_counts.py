"""Integers that PyMC types as floats."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from pymc.exceptions import SamplingError
from pymc.pytensorf import collect_default_updates
from scipy import stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete, register, unregister
from pymc_latentslice.density.graph.counts import is_discrete
from tests.support import UNCOMPILED, assert_mean, sample

pytestmark = pytest.mark.filterwarnings("ignore:.*transform", "ignore::DeprecationWarning")
VALUES = np.arange(-8, 40)
GEOMETRIC, POISSON = stats.geom(0.3), stats.poisson(3)


def geometric(**bounds):
    return pm.Truncated.dist(pm.Geometric.dist(0.3), **bounds)


def truncated(name="n", p=0.3, **options):
    return pm.Truncated(name, pm.Geometric.dist(p), **{"lower": 1, "upper": 5} | options)


def between(law, lower, upper):
    chances = law.pmf(VALUES) * (lower <= VALUES) * (upper >= VALUES)
    return chances / chances.sum()


def censored(law, lower, upper):
    places = np.clip(VALUES, lower, upper).astype(int) - VALUES[0]
    return np.bincount(places, law.pmf(VALUES), VALUES.size)


def assert_chances(draws, chances):
    """The draws are exactly whole, and each value that is not rare has its chance."""
    draws, chances = np.asarray(draws), chances / chances.sum()
    assert draws.dtype.kind == "f" and np.isin(draws, VALUES[chances > 0]).all()
    assert_mean(draws[..., None] == VALUES[chances > 0.01], chances[chances > 0.01])


COUNTS = {
    "truncated": (truncated, between(GEOMETRIC, 1, 5)),
    "truncated below": (lambda: truncated(lower=2, upper=None), between(GEOMETRIC, 2, 99)),
    "truncated at fractions": (
        lambda: pm.Truncated("n", pm.DiscreteUniform.dist(-5, 9), lower=-2.5, upper=3.5),
        between(stats.randint(-5, 10), -2, 3),
    ),
    "censored, from a fractional start": (
        lambda: pm.Censored("n", pm.Poisson.dist(3), lower=1.0, upper=4.0),
        censored(POISSON, 1, 4),
    ),
    "mixed": (
        lambda: pm.Mixture("n", [0.3, 0.7], [pm.DiracDelta.dist(0.0), geometric(lower=3)]),
        0.3 * (VALUES == 0) + 0.7 * between(GEOMETRIC, 3, 99),
    ),
    "mixed and transformed": (
        lambda: pm.Mixture("n", [0.5, 0.5], [geometric(lower=1, upper=5) for _ in range(2)]),
        between(GEOMETRIC, 1, 5),
    ),
    "rounded": (
        lambda: pm.CustomDist("n", dist=lambda size: pt.round(pm.Normal.dist(0, 2, size=size))),
        stats.norm.cdf(VALUES + 0.5, 0, 2) - stats.norm.cdf(VALUES - 0.5, 0, 2),
    ),
}


@pytest.mark.parametrize("kind", COUNTS)
def test_they_are_sampled_as_integers(kind):
    build, prior = COUNTS[kind]
    with pm.Model():
        pm.Normal("y", build(), 3, observed=2.5)
        with pytest.raises(ValueError, match=r"'n' is discrete\. Use WalkerDiscrete"):
            LatentSlice([pm.modelcontext(None)["n"]])
        draws = sample(WalkerDiscrete(), 1500, 50).posterior.n
    assert_chances(draws, prior * stats.norm.pdf(2.5, VALUES, 3))


def by_scan(size):
    def step():
        draw = geometric(upper=5)
        return draw, collect_default_updates([draw])

    return pytensor.scan(step, n_steps=3)[0]


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: pm.Censored.dist(geometric(upper=9), lower=2, upper=5), True),
        (lambda: pm.RandomWalk.dist(geometric(upper=5), pm.Poisson.dist(3), steps=2), True),
        (lambda: pm.CustomDist.dist(dist=lambda size: geometric(upper=5, size=size) - 1), True),
        (lambda: pm.CustomDist.dist(dist=by_scan), True),
        (lambda: pm.CustomDist.dist(dist=lambda size: geometric(upper=5, size=size) / 2), False),
        (lambda: pm.Truncated.dist(pm.Exponential.dist(1), lower=1, upper=5), False),
        (lambda: pm.Censored.dist(pm.Normal.dist(), lower=1, upper=5), False),
        (lambda: pm.Mixture.dist([0.5, 0.5], [geometric(upper=5), pm.Normal.dist()]), False),
        (lambda: pm.HurdleGamma.dist(0.5, 2, 1), False),
        (lambda: pm.GaussianRandomWalk.dist(init_dist=geometric(upper=5), steps=2), False),
        (lambda: pm.Normal.dist(geometric(upper=5)), False),
    ],
)
def test_what_is_built_from_them(build, expected):
    assert is_discrete(build()) == expected


def detection_model():
    """A count that is read as a number of trials, as an index and in a comparison."""
    p = pm.Beta("p", 2, 2)
    n = truncated(upper=20)
    pm.Binomial("seen", n, p, observed=3)
    pm.Potential("table", pt.as_tensor(np.sin(np.arange(21)))[n.astype(int)] + 3 * pt.eq(n, 9))
    likelihood = np.nan_to_num(stats.betabinom.pmf(3, VALUES, 2, 2))
    return between(GEOMETRIC, 1, 20) * likelihood * np.exp(np.sin(VALUES) + 3 * (VALUES == 9))


def assert_detection(idata, chances):
    assert_chances(idata.posterior.n, chances)
    assert_mean(idata.posterior.p, chances @ (5 / (4 + np.abs(VALUES))) / chances.sum())


def test_they_are_summed_out():
    with pm.Model():
        chances = detection_model()
        with pytest.warns(UserWarning, match="interval transform has been removed"):
            step = CollapsedSlice()
        assert_detection(sample(step, 1000, 200), chances)
    (row,) = (line for line in step.describe().splitlines() if line.startswith("n "))
    assert "1..20" in row and "summed" in row


def test_one_that_belongs_to_a_later_step():
    with pm.Model():
        chances = detection_model()
        idata = sample([LatentSlice(), WalkerDiscrete()], 2000, 200, initvals={"n": 4.5})
    assert_detection(idata, chances)


def test_registration_beside_nuts():
    register()
    try:
        with pm.Model():
            chances = detection_model()
            assert_detection(sample(None, 1500, 200, chains=1), chances)
        with pm.Model() as model:
            truncated()
        with pytest.raises(ValueError, match=r"'n' is an integer.*default_transform=None"):
            sample(None, model=model)
    finally:
        unregister()


def test_imputed_ones_are_summed_out():
    with pm.Model(), pytest.warns(pm.exceptions.ImputationWarning):
        truncated(p=pm.Beta("p", 2, 2), observed=np.array([1, np.nan, 2, 5, np.nan]))
        draws = sample(CollapsedSlice(), 1000, 200).posterior.n_unobserved
    p = np.linspace(0, 1, 2001)[1:-1]
    chances = np.array([between(stats.geom(value), 1, 5) for value in p])
    weights = p * (1 - p) * chances[:, np.isin(VALUES, [1, 2, 5])].prod(1)
    assert_chances(draws, weights @ chances)


def test_the_point_keeps_its_dtypes_and_the_values_of_other_steps():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        own, other = (pm.Censored(name, pm.Poisson.dist(3), 1.0, 4.0) for name in ("own", "other"))
        pm.Normal("y", own + other, observed=4)
        start = model.initial_point()
        point, _ = WalkerDiscrete([own]).step(start)
    assert [(k, v.dtype) for k, v in point.items()] == [(k, v.dtype) for k, v in start.items()]
    assert point["own"] in (1, 2, 3, 4) and point["other"] == start["other"] == 2.5


def test_fractions_from_another_step_are_refused():
    with pm.Model(), pytest.raises(SamplingError, match=r"'n' is an integer.*WalkerDiscrete"):
        n = truncated()
        pm.Normal("x", n)
        sample([LatentSlice(), pm.Slice([n], compile_kwargs=UNCOMPILED)], 10, 10)


def test_a_step_compiled_for_the_transform_cannot_misread_the_count():
    with pm.Model(), pytest.raises(KeyError, match="n_interval__"):
        x = pm.Normal("x", truncated())
        sample([pm.Slice([x], compile_kwargs=UNCOMPILED), WalkerDiscrete()], 10, 10)


def test_a_transform_of_the_users_is_not_dropped():
    with pm.Model(), pytest.raises(ValueError, match=r"'n' is an integer.*as a Potential"):
        truncated(shape=2, transform=transforms.ordered, initval=[2, 3])
        WalkerDiscrete()


def test_censoring_at_a_fraction_is_refused_even_after_new_data():
    with pm.Model():
        pm.Censored("n", pm.Poisson.dist(3), lower=None, upper=pm.Data("limit", 4.0))
        step = WalkerDiscrete()
        assert "0..4" in step.describe()
        pm.set_data({"limit": 4.5})
        with pytest.raises(ValueError, match=r"'n' is a count.*Round the bounds"):
            sample(step, 10, 10)
