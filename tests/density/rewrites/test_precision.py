"""What models are made of gets few colours, and the scores of those colours are right."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.tensor.extra_ops import to_one_hot
from scipy import sparse

from pymc_latentslice.density.factors.rules import TOO_LARGE
from tests.density.factors.analysis import Analysis

N = 24
Y = np.random.default_rng(0).normal(size=N)
COUNTS = np.arange(N) % 3
MU = np.array([-1.0, 0.5, 2.0])
P = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]])
NEIGHBOURS = np.eye(N, k=1) + np.eye(N, k=-1)
BAND = np.eye(N) + 0.5 * np.eye(N, k=1)


def labels(shape=N):
    return pm.Categorical("z", [0.3, 0.4, 0.3], shape=shape)


def means():
    return pm.Normal("mu", MU)


def observe(mean):
    pm.Normal("y", mean, observed=np.resize(Y, mean.shape.eval()))


def counts():
    return pm.Poisson("z", 3, shape=N)


def reals():
    return pm.Normal("x", shape=N)


def potential(value):
    pm.Potential("p", value)


def masked(values):
    return np.ma.masked_array(values, np.resize([True, False, True], np.shape(values)))


def transitions():
    z = labels()
    potential(pt.log(pt.constant(P)[z[:-1], z[1:]]).sum())


def rows_of_a_multivariate_normal():
    z, mu = labels(), pm.Normal("mu", np.c_[MU, -MU])
    pm.MvNormal("y", mu[z], [[1, 0.5], [0.5, 1]], observed=np.c_[Y, Y[::-1]])


def covariance_by_label():
    z, cov = labels(), pt.constant([np.eye(2) + c for c in (0.0, 1.0, 2.0)])
    pm.MvNormal("y", np.zeros(2), cov[z], observed=np.c_[Y, Y[::-1]])


def set_and_increment():
    z = labels()
    observe(pt.zeros(N)[1:].set(z[:-1])[np.arange(N)].inc(z))


def ising_on_a_grid():
    s = 2 * pm.Bernoulli("z", 0.5, shape=(4, 6)) - 1
    potential(0.3 * ((s[1:] * s[:-1]).sum() + (s[:, 1:] * s[:, :-1]).sum()))


def ising_on_a_ring():
    s = 2 * pm.Bernoulli("z", 0.5, shape=N) - 1
    potential(pm.Normal("beta", 1) * (s * pt.roll(s, 1)).mean())


def quadratic_form():
    z = labels()
    potential(-0.1 * z @ NEIGHBOURS @ z)


def adjacency_mask():
    z = labels()
    potential((NEIGHBOURS * pt.eq(z[:, None], z[None, :])).sum())


def adjacency_switch():
    z = labels()
    potential(pt.where(NEIGHBOURS > 0, z[:, None] * z[None, :], 0.0).sum())


def shared_coefficient():
    z, a, b = labels(), pm.Bernoulli("a", 0.5), pm.Bernoulli("b", 0.5)
    potential(((a + b) * z).sum())


def constraint(allowed):
    z = labels()
    potential(allowed(z[1:] - z[:-1]))


def indexed_by_data():
    z, group = labels(), pm.Data("group", np.arange(2 * N) // 2)
    pm.Normal("y", means()[z[group]], observed=pm.Data("seen", np.r_[Y, Y]))


def topics():
    z = pm.Categorical("z", pm.Dirichlet("theta", np.ones((4, 3)))[np.arange(N) % 4])
    pm.Categorical("words", pm.Dirichlet("phi", np.ones((3, 3)))[z], observed=COUNTS)


def thinned_counts():
    survivors = pm.Binomial("s", counts(), 0.7)
    pm.Binomial("y", survivors, 0.5, observed=COUNTS // 2)


def occupancy():
    z = pm.Bernoulli("z", 0.6, shape=N)
    pm.Bernoulli("y", 0.4 * z[:, None], observed=np.c_[COUNTS // 2, np.zeros(N)])


def imputed_covariate():
    x = pm.Categorical("x", [0.3, 0.4, 0.3], observed=masked(COUNTS))
    observe(means()[x])


def imputed_rows():
    rows = np.ma.masked_array(np.tile([1, 2, 1], (8, 1)), np.tile([True, True, False], (8, 1)))
    pm.Multinomial("x", 4, [0.25, 0.5, 0.25], observed=rows)


def named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    pm.modelcontext(None).add_coords({"unit": range(N), "kind": range(3)})
    p = dims.as_xtensor(np.array([0.3, 0.4, 0.3]), dims=("kind",))
    z = dims.Categorical("z", p=p, core_dims="kind", dims=("unit",))
    mu = dims.Normal("mu", dims.as_xtensor(MU, dims=("kind",)), 1, dims=("kind",))
    dims.Normal("y", mu.isel(kind=z), 1, observed=dims.as_xtensor(Y, dims=("unit",)))


def markov_chain():
    extras = pytest.importorskip("pymc_extras")
    start = pm.Categorical.dist([0.3, 0.4, 0.3])
    z = extras.DiscreteMarkovChain("z", P=P, init_dist=start, shape=N, initval=np.ones(N, int))
    observe(means()[z])


def mixture_likelihood():
    z = labels()
    pm.NormalMixture("y", [0.5, 0.5], pt.stack([z, -z], -1), 1 + z[:, None], observed=Y)


def sparse_product(multiply):
    observe(multiply(pytensor.sparse.as_sparse(sparse.csr_matrix(BAND)), 1.0 * labels()[:, None]))


INTEGERS = {
    "mu[z]": (1, lambda: observe(means()[labels()])),
    "mu[z] on a grid": (1, lambda: observe(means()[labels((4, 6))].T.ravel())),
    "table[i, z]": (1, lambda: observe(pt.constant(Y[:, None] * MU)[pt.arange(N), labels()])),
    "one-hot coding": (1, lambda: observe(to_one_hot(labels(), 3) @ means())),
    "one-hot rows": (1, lambda: observe(pm.Multinomial("z", 1, P[1], shape=(N, 3)) @ means())),
    "rows of counts": (1, lambda: observe(pm.DirichletMultinomial("z", 5, P[1], shape=(8, 3)))),
    "row sums": (3, lambda: observe(labels((8, 3)).sum(1))),
    "row softmax": (3, lambda: observe(pt.special.softmax(1.0 * labels((8, 3)), axis=1))),
    "row logsumexp": (3, lambda: observe(pt.logsumexp(1.0 * labels((8, 3)), axis=1))),
    "features": (3, lambda: observe(labels((8, 3)) @ pm.Normal("w", 1, shape=(3, 2)))),
    "einsum": (3, lambda: observe(pt.einsum("ij,j->i", labels((8, 3)), means()))),
    "differences": (2, lambda: observe(pt.diff(labels()))),
    "joined": (1, lambda: observe(pt.concatenate([means(), labels()[::-1]]))),
    "repeated": (1, lambda: observe(pt.tile(pt.repeat(labels(), 2), 2))),
    "padded": (1, lambda: observe(pt.pad(labels(), 2))),
    "interpolated": (1, lambda: observe(pt.interp(0.7 * counts(), np.arange(3.0), MU))),
    "convolved": (3, lambda: observe(pt.signal.convolve1d(1.0 * counts(), means()))),
    "banded product": (2, lambda: observe(BAND @ labels())),
    "banded product on the right": (2, lambda: observe(labels() @ pm.Data("band", BAND))),
    "banded product of infinities": (2, lambda: observe(BAND @ pt.log(labels()))),
    "sparse product": (2, lambda: sparse_product(pytensor.sparse.dot)),
    "structured product": (2, lambda: sparse_product(pytensor.sparse.structured_dot)),
    "summed": (1, lambda: potential(pm.logp(pm.Poisson.dist(counts() - 1), COUNTS).sum())),
    "weighted sum": (1, lambda: potential(Y @ labels() / 3)),
    "all must hold": (2, lambda: constraint(lambda d: pt.switch(pt.all(d >= 0), 0, -np.inf))),
    "none may hold": (2, lambda: constraint(lambda d: pt.switch(pt.any(d < 0), -np.inf, 0))),
    "imputed counts": (1, lambda: pm.Poisson("x", 3, observed=masked(COUNTS))),
    "truncated": (1, lambda: pm.Truncated("z", pm.Poisson.dist(3), 1, 6, shape=N)),
    "zero-inflated prior": (1, lambda: pm.ZeroInflatedPoisson("z", 0.7, 3, shape=N)),
    "zero-inflated": (1, lambda: pm.ZeroInflatedBinomial("y", 0.7, counts(), 0.5, observed=COUNTS)),
    "hurdle": (1, lambda: pm.HurdlePoisson("y", 0.7, 1 + counts(), observed=COUNTS)),
    "censored": (1, lambda: pm.Censored("y", pm.Normal.dist(labels()), -3, 3, observed=Y)),
    "ordinal": (1, lambda: pm.OrderedLogistic("y", labels(), [0.0, 1.0], observed=COUNTS)),
} | {
    build.__name__.replace("_", " "): (colours, build)
    for colours, build in [
        (2, transitions),
        (1, rows_of_a_multivariate_normal),
        (1, covariance_by_label),
        (2, set_and_increment),
        (2, ising_on_a_grid),
        (2, ising_on_a_ring),
        (3, quadratic_form),
        (2, adjacency_mask),
        (2, adjacency_switch),
        (3, shared_coefficient),
        (1, indexed_by_data),
        (1, topics),
        (2, thinned_counts),
        (1, occupancy),
        (1, imputed_covariate),
        (1, imputed_rows),
        (1, named_dimensions),
        (2, markov_chain),
        (1, mixture_likelihood),
    ]
}


def walk(kind, *parameters, shape=N, **options):
    return kind("x", *parameters, init_dist=pm.Normal.dist(), shape=shape, **options)


def multivariate_walk():
    start = pm.MvNormal.dist(np.zeros(2), np.eye(2))
    pm.MvGaussianRandomWalk("x", np.zeros(2), cov=np.eye(2) + 1, init_dist=start, shape=(12, 2))


def hierarchy():
    x = pm.Normal("x", pm.Normal("m"), pm.HalfNormal("s"), shape=N)
    pm.Poisson("y", pt.exp(x), observed=COUNTS)


REALS = {
    "AR(1)": (2, lambda: observe(walk(pm.AR, [0.8]))),
    "AR(2)": (3, lambda: walk(pm.AR, [0.1, 0.5, 0.2], constant=True)),
    "AR with unknown coefficient": (3, lambda: walk(pm.AR, pm.Normal("rho", shape=1))),
    "random walk": (2, lambda: observe(walk(pm.GaussianRandomWalk, 0.0, 1.0))),
    "several random walks": (2, lambda: walk(pm.GaussianRandomWalk, 0.0, 1.0, shape=(3, 8))),
    "multivariate walk": (4, multivariate_walk),
    "CAR": (4, lambda: pm.CAR("x", np.zeros(N), NEIGHBOURS, 0.5, pm.HalfNormal("tau"))),
    "sparse CAR": (3, lambda: pm.CAR("x", np.zeros(N), sparse.csr_matrix(NEIGHBOURS), 0.5, 1.0)),
    "hierarchy": (3, hierarchy),
    "simplex rows": (2, lambda: pm.Dirichlet("x", np.ones((12, 3)))),
    "imputed": (1, lambda: pm.Normal("x", observed=masked(Y))),
}


def analyse(build, continuous=False):
    with pm.Model() as model:
        build()
    return Analysis.of(model, model.value_vars if continuous else model.discrete_value_vars)


def assert_right(analysis, continuous=False):
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(3, analysis.x.size))
    candidates = analysis.x + (steps if continuous else np.sign(steps))
    if not continuous:
        supports = [analysis.supports[v.name] for v in analysis.graph.moved]
        least = np.concatenate([support.least.ravel() for support in supports])
        most = np.concatenate([support.most.ravel() for support in supports])
        candidates = candidates.clip(least, most)
    assert analysis.check_pieces(candidates)
    assert analysis.check_colours(candidates)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", INTEGERS)
def test_integers_get_few_colours(name):
    colours, build = INTEGERS[name]
    analysis = analyse(build)
    assert len(analysis.colours) == colours, set(analysis.structure.blame)
    if name != "named dimensions":  # PyMC's graph for these cannot be evaluated as it is written
        assert_right(analysis)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", REALS)
def test_reals_get_few_colours(name):
    colours, build = REALS[name]
    analysis = analyse(build, continuous=True)
    assert len(analysis.colours) == colours, set(analysis.structure.blame)
    assert_right(analysis, continuous=True)


@wrap_py([pt.lvector], [pt.dvector])
def reverse(z):
    return z[::-1].astype(float)


def hidden_coupling():
    z = labels()
    potential(pt.switch(z.sum() > 2 * N - 1, 1.0, 0.0) * z)


def scanned():
    totals = pytensor.scan(lambda z, s: s / 2 + z, labels(), np.float64(0), return_updates=False)
    pm.Normal("y", totals, observed=Y)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: pm.Normal("y", reverse(labels()), observed=Y), "reverse"),
        (scanned, "Scan"),
        (lambda: potential(pt.unique(labels()).sum()), "Unique"),
        (lambda: potential(pt.constant(Y)[labels() > 0].sum()), "Subtensor"),
        (lambda: observe(labels().cumsum()), "Cum"),
        (lambda: observe((BAND + 1) @ labels()), "Dot"),
        (hidden_coupling, "Sum"),
    ],
)
def test_coupled_elements_move_one_at_a_time(build, cause):
    analysis = analyse(build)
    assert len(analysis.colours) == N
    assert analysis.structure.entries is None
    assert all(cause.lower() in blame.lower() for blame in analysis.structure.blame)


def test_an_unknown_op_costs_only_its_own_inputs_their_colour():
    def build():
        shift = reverse(pm.Poisson("w", 2, shape=2))
        pm.Normal("y", labels() + shift[0], observed=Y)

    analysis = analyse(build)
    assert [len(colour) for colour in analysis.colours] == [N, 1, 1]
    assert_right(analysis)


def test_a_nested_check_keeps_apart_the_elements_that_it_reads_together():
    """Changed together, two elements could pass a check that each alone would fail."""

    def build():
        z = labels()
        checked = pm.distributions.dist_math.check_parameters(1.0 * z, pt.eq(z[::2], z[1::2]))
        potential(pt.logaddexp(checked, 0.0))

    assert len(analyse(build).colours) == 2


def test_a_variable_that_every_term_reads_is_not_followed():
    """Following 2,000 elements into 20,000 terms each would take 40 million pairs."""
    with pm.Model() as model:
        z, w = labels(20_000), pm.Poisson("w", 2, shape=2000)
        pm.Normal("y", z + pt.sqrt(w.sum()), observed=np.zeros(20_000))
    analysis = Analysis.of(model, model.value_vars)
    assert [len(colour) for colour in analysis.colours] == [20_000] + [1] * 2000
    assert not any(TOO_LARGE in blame for blame in analysis.structure.blame)


def test_too_large_an_analysis_is_abandoned_before_it_is_built():
    """Each element reaches 3,000 entries: 300 million pairs would not fit."""
    with pm.Model() as model:
        z = labels((100, 1000))
        potential(pt.sin(z.sum(1)[:, None] + np.arange(3000)))
    analysis = Analysis.of(model, model.value_vars)
    assert analysis.structure.entries is None
    assert any(TOO_LARGE in blame for blame in analysis.structure.blame)
