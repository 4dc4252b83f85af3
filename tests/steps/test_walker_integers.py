"""Every kind of integer, with no settings."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

P = np.array([0.2, 0.5, 0.3])
VALUES = np.arange(200)


def assert_distribution(draws, values, weights):
    """The first two moments agree, and nothing of weight 0 was drawn."""
    p = weights / np.sum(weights)
    mean = p @ values
    assert_moments(draws, mean, np.sqrt(p @ (values - mean) ** 2))
    assert np.isin(draws, values[p > 0]).all()


def evaluations_per_transition(result):
    counts = {name.rpartition("_")[2]: v for name, v in result.sample_stats.data_vars.items()}
    return float(counts["evaluations"].sum() / counts["transitions"].sum())


def distant():
    pm.Normal("y", pm.DiscreteUniform("z", 0, 10**9, initval=0), 50, observed=7e8)


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: pm.Poisson("z", 1e6, initval=3), stats.poisson(1e6)),
        (lambda: pm.Geometric("z", 0.002), stats.geom(0.002)),
        (lambda: pm.DiscreteUniform("z", -9000, -2000), stats.randint(-9000, -1999)),
        (distant, stats.norm(7e8, 50)),
    ],
    ids=["Poisson", "Geometric", "negative range", "distant"],
)
def test_wide_posteriors_cost_few_evaluations(build, exact):
    with pm.Model():
        build()
        result = sample(WalkerDiscrete(), draws=2000)
    assert_moments(result.posterior["z"], exact.mean(), exact.std(), least_ess=400)
    assert evaluations_per_transition(result) < np.log2(12 * exact.std())


def test_a_wide_posterior_is_explored_without_warm_up():
    with pm.Model():
        pm.Poisson("z", 1e6)
        draws = sample(WalkerDiscrete(), draws=8000, tune=0).posterior["z"]
    assert_moments(draws, 1e6, 1e3)


def custom_logp(value, rate):
    return -rate * abs(value + 3)


poisson = stats.poisson.pmf(VALUES, 4)
FAMILIES = {
    "negative": (lambda n: pm.DiscreteUniform(n, -7, -3), np.arange(-7, -2), np.ones(5)),
    "gaps": (lambda n: pm.Categorical(n, [0, 0.3, 0, 0, 0.7, 0]), VALUES[:5], [0, 3, 0, 0, 7]),
    "beta-binomial": (
        lambda n: pm.BetaBinomial(n, n=40, alpha=0.7, beta=2),
        VALUES,
        stats.betabinom.pmf(VALUES, 40, 0.7, 2),
    ),
    "hypergeometric": (
        lambda n: pm.HyperGeometric(n, N=20, k=15, n=12),
        VALUES,
        stats.hypergeom.pmf(VALUES, 20, 15, 12),
    ),
    "truncated": (
        lambda n: pm.Truncated(n, pm.Poisson.dist(4), 2, 7),
        VALUES[2:8],
        poisson[2:8],
    ),
    "truncated below": (
        lambda n: pm.Truncated(n, pm.Poisson.dist(4), lower=3),
        VALUES[3:],
        poisson[3:],
    ),
    "zero-inflated": (
        lambda n: pm.ZeroInflatedPoisson(n, 0.6, 4),
        VALUES,
        0.6 * poisson + 0.4 * (VALUES == 0),
    ),
    "hurdle": (
        lambda n: pm.HurdlePoisson(n, 0.6, 4),
        VALUES,
        np.r_[0.4, 0.6 * poisson[1:] / poisson[1:].sum()],
    ),
    "custom logp": (
        lambda n: pm.CustomDist(n, 0.5, logp=custom_logp, dtype="int64"),
        VALUES - 100,
        np.exp(custom_logp(VALUES - 100, 0.5)),
    ),
    "custom dist": (
        lambda n: pm.CustomDist(n, 4.0, dist=lambda rate, size: pm.Poisson.dist(rate, size=size)),
        VALUES,
        poisson,
    ),
}


@pytest.fixture(scope="module", params=[None, 5], ids=["tuned", "k=5"])
def families(request):
    with pm.Model():
        for name, (build, _, _) in FAMILIES.items():
            build(name)
        return sample(WalkerDiscrete(k=request.param), draws=20_000 if request.param else 3000)


@pytest.mark.parametrize("name", FAMILIES)
def test_families(families, name):
    _, values, weights = FAMILIES[name]
    assert_distribution(families.posterior[name].values, values, np.asarray(weights))


@pytest.mark.parametrize("size", [300, 1500])
def test_far_apart_categories_are_all_visited(size):
    p = np.zeros(size)
    p[[3, size // 2, size - 5]] = P
    with pm.Model():
        pm.Categorical("z", p)
        step = WalkerDiscrete(transitions=1 if size < 1000 else 100)
        draws = sample(step, draws=2000, tune=200).posterior["z"].values
    assert_mean(draws[..., None] == np.flatnonzero(p), P)


@pytest.mark.parametrize("k", [None, 4])
def test_bounds_that_depend_on_other_unknowns(k):
    """Thinning splits a Poisson count into independent ones. The start is below what was seen."""
    seen = np.array([0, 3, 9, 30, 1, 2])
    with pm.Model():
        born = pm.Poisson("born", 8, shape=6)
        pm.Binomial("seen", pm.Binomial("alive", born, 0.5), 0.5, observed=seen)
        top = pm.DiscreteUniform("top", -2, 3)
        pm.DiscreteUniform("below", -3, top)
        posterior = sample(WalkerDiscrete(k=k), draws=8000).posterior
    born, alive = posterior["born"].values, posterior["alive"].values
    assert_moments(alive - seen, 2, np.sqrt(2))
    assert_moments(born - alive, 4, 2)
    assert_mean((alive - seen) * (born - alive), 8)
    assert_distribution(posterior["top"].values, np.arange(-2, 4), np.ones(6))
    assert_mean(posterior["below"] == posterior["top"], np.mean(1 / np.arange(2, 8)))


@pytest.mark.parametrize("k", [None, 3])
def test_a_users_op_never_sees_an_impossible_value(k):
    """Here `pick` is bounded by another unknown, and `label` has a category of probability 0."""
    calls = set()

    @wrap_py([pt.lscalar] * 3, [pt.dscalar])
    def simulate(top, pick, label):
        calls.add((int(top), int(pick), int(label)))
        return np.array(0.5 * pick + label)

    with pm.Model():
        top = pm.DiscreteUniform("top", 1, 3)
        pick = pm.DiscreteUniform("pick", 0, top, initval=9)
        label = pm.Categorical("label", [0.5, 0.0, 0.5], initval=1)
        outlier = pm.Bernoulli("outlier", 0.3, shape=12)
        pm.Normal("y", simulate(top, pick, label), 4 + 4 * outlier, observed=np.full(12, 1.7))
        step = WalkerDiscrete(k=k, transitions=1)
        posterior = sample(step, draws=2500, tune=50).posterior
    states = np.array([(t, p, c) for t in (1, 2, 3) for p in range(t + 1) for c in (0, 2)])
    assert calls == {*map(tuple, states)}
    assert len(step._density.structure.colours.starts) - 1 == 4
    density = stats.norm.pdf(1.7, states @ [0, 0.5, 1], [[4], [8]]) * [[0.7], [0.3]]
    weights = density.sum(0) ** 12 / (states[:, 0] + 1)
    weights /= weights.sum()
    for name, values in zip(("top", "pick", "label"), states.T, strict=True):
        assert_mean(posterior[name], weights @ values)
    assert_mean(posterior["outlier"], weights @ (density[1] / density.sum(0)))


@pytest.mark.parametrize("compile_kwargs", [None, UNCOMPILED], ids=["compiled", "interpreted"])
def test_an_index_never_leaves_its_table(compile_kwargs):
    """Only the prior's -inf keeps z inside the table, and that does not stop the indexing."""
    table = np.array([0.0, 1.0, 2.5])
    with pm.Model():
        z = pm.DiscreteUniform("z", 0, pm.DiscreteUniform("top", 1, 2), shape=4)
        pm.Normal("y", pt.constant(table)[z], 2, observed=np.ones(4))
        step = WalkerDiscrete(compile_kwargs=compile_kwargs, transitions=1)
        result = sample(step, draws=1500, tune=50)
    density = stats.norm.pdf(1, table, 2)
    tops = special.softmax(4 * np.log([density[:2].mean(), density.mean()]))
    means = [np.average(VALUES[:n], weights=density[:n]) for n in (2, 3)]
    assert_mean(result.posterior["z"], tops @ means)
    assert result.posterior["z"].max() == 2


@pytest.mark.parametrize("k", [None, 4])
def test_rows_keep_their_totals(k):
    totals, seen = np.array([0, 1, 6, 30]), np.array([0.1, 0.9, 2.2, 1.0])
    with pm.Model():
        pm.Multinomial("counts", totals, P)
        pm.DirichletMultinomial("overdispersed", 8, 4 * P, shape=(4, 3))
        hot = pm.Multinomial("hot", 1, P, shape=(4, 3))
        pm.Normal("y", hot @ np.arange(3.0), observed=seen)
        parts = [pm.Multinomial.dist(5, P), pm.Multinomial.dist(5, P[::-1])]
        pm.Mixture("mixed", [0.3, 0.7], parts, initval=[1, 2, 2])
        posterior = sample(WalkerDiscrete(k=k), draws=6000).posterior
    counts, hot = posterior["counts"].values, posterior["hot"].values
    assert (counts.sum(-1) == totals).all() and (hot.sum(-1) == 1).all()
    n = totals[1:, None]
    assert_moments(counts[..., 1:, :], n * P, np.sqrt(n * P * (1 - P)))
    exact = stats.dirichlet_multinomial(4 * P, 8)
    assert_moments(posterior["overdispersed"], exact.mean(), np.sqrt(exact.var()))
    weights = P * stats.norm.pdf(seen[:, None], np.arange(3))
    assert_mean(hot, weights / weights.sum(1, keepdims=True))
    assert_mean(posterior["mixed"], 5 * (0.3 * P + 0.7 * P[::-1]))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_values():
    def masked(values):
        return np.ma.masked_less(values, 0)

    y = np.array([0.2, 1.9, 1.0, -0.4])
    rows = masked([[-1, -1, 7], [2, 3, 4], [-1, -1, -1], [1, -1, 3]])
    with pm.Model():
        pm.Poisson("counts", [2, 40, 5], observed=masked([-1, -1, 4]))
        kind = pm.Categorical("kind", P, observed=masked([-1, -1, 2, -1]))
        pm.Normal("y", kind, observed=y)
        pm.ZeroInflatedPoisson("inflated", 0.6, 4, observed=masked([0, -1, 3]))
        pm.Multinomial("rows", 9, P, observed=rows)
        posterior = sample(WalkerDiscrete(), draws=3000).posterior
    assert_moments(posterior["counts_unobserved"], [2, 40], np.sqrt([2, 40]))
    weights = P * stats.norm.pdf(y[[0, 1, 3], None], np.arange(3))
    drawn = posterior["kind_unobserved"].values[..., None] == np.arange(3)
    assert_mean(drawn, weights / weights.sum(1, keepdims=True))
    assert_mean(posterior["inflated_unobserved"], 2.4)
    filled = posterior["rows_unobserved"].values
    assert_mean(filled[..., :5], np.r_[2 * P[:2] / P[:2].sum(), 9 * P])
    assert (filled[..., 5] == 5).all()


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    y, mu = np.array([0.2, 1.9, 1.0, -0.4]), np.array([0.0, 1.0, 2.5])
    with pm.Model(coords={"unit": range(4), "kind": range(3)}):
        z = pmd.Categorical("z", p=pmd.as_xtensor(P, dims=("kind",)), core_dims="kind", dims="unit")
        means = pmd.as_xtensor(mu, dims=("kind",)).isel(kind=z)
        pmd.Normal("y", means, 1, observed=pmd.as_xtensor(y, dims=("unit",)))
        step = WalkerDiscrete()
        draws = sample(step).posterior["z"].values
    assert "0..2" in step.describe()
    weights = P * stats.norm.pdf(y[:, None], mu)
    assert_mean(draws[..., None] == np.arange(3), weights / weights.sum(1, keepdims=True))


def test_a_draw_of_many_labels_allocates_only_its_result():
    with pm.Model() as model:
        labels = pm.Categorical("labels", [0.2, 0.3, 0.5], shape=20_000)
        pm.Normal("y", labels, observed=np.linspace(0, 2, 20_000))
        step = WalkerDiscrete(transitions=1)
    point, _ = step.step(model.initial_point())
    tracemalloc.start()
    step.step(point)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1.2 * point["labels"].nbytes
