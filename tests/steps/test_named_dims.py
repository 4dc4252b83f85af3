"""`pymc.dims` has its own classes for distributions and transforms, which must be treated alike."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete
from pymc_latentslice.density.graph.angles import may_be_periodic
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.supports import support_of
from tests.support import assert_mean, sample

with warnings.catch_warnings(action="ignore"):
    import pymc.dims as pmd

COORDS = {"site": range(2), "year": range(3), "kind": range(2)}
in_pymc_6 = pytest.mark.skipif(not hasattr(pmd, "VonMises"), reason="PyMC 5 lacks these")


def by_site(values):
    return pmd.as_xtensor(np.array(values), dims=("site",))


@in_pymc_6
def test_angles_stay_within_a_turn():
    y, circle = np.array([3.1, -1.0]), np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    with pm.Model(coords=COORDS):
        heading = pmd.VonMises("heading", 0.0, 0.5, dims="site")
        pmd.VonMises("y", heading, 4.0, observed=by_site(y))
        idata = sample(LatentSlice(), idata_kwargs={"include_transformed": True})
    assert np.ptp(idata.posterior.heading_circular__.values, axis=1).max() <= 2 * np.pi
    weights = special.softmax(0.5 * np.cos(circle) + 4 * np.cos(circle - y[:, None]), axis=1)
    for feature in (np.sin, np.cos, lambda angle: np.cos(angle - y) < 0.3):
        expected = (weights.T * feature(circle[:, None])).sum(0)
        assert_mean(feature(idata.posterior.heading.values), expected, least_ess=400)


def test_a_uniform_may_be_an_angle():
    with pm.Model(coords=COORDS) as model:
        pmd.Uniform("phase", 0.0, 360.0, dims="site")
        pmd.Uniform("transposed", 0.0, by_site([1.0, 2.0]), dims=("site", "year"))
        pmd.TruncatedNormal("other", lower=0.0, upper=360.0, dims="site")
    assert [may_be_periodic(model, rv) for rv in model.free_RVs] == [True, True, False]


def shifted(mu, extra_dims):
    return pmd.Poisson.dist(mu, dim_lengths=extra_dims) + 2


def labels(**options):
    p = pmd.as_xtensor(np.array([[0.2, 0.8], [0.6, 0.4]]), dims=("site", "kind"))
    return pmd.Categorical("n", p=p, core_dims="kind", **options)


def binomial(**options):
    return pmd.Binomial("n", by_site([3, 7]), 0.4, **options)


def censored(**options):
    return pmd.Censored("n", pmd.Poisson.dist(3.0), upper=by_site([4.0, 6.0]), **options)


def custom(**options):
    return pmd.CustomDist("n", by_site([1.0, 2.0]), dist=shifted, initval="prior", **options)


@pytest.mark.parametrize("dims", [("year", "site"), ("site", "year")])
@pytest.mark.parametrize(
    ("build", "least", "most"),
    [
        (labels, 0, [1, 1]),
        pytest.param(binomial, 0, [3, 7], marks=in_pymc_6),
        pytest.param(censored, 0, [4, 6], marks=in_pymc_6),
        pytest.param(custom, 2, [2.0**53 - 1] * 2, marks=in_pymc_6),
    ],
)
def test_supports(build, least, most, dims):
    with pm.Model(coords=COORDS) as model:
        build(dims=dims)
    ones = np.ones([len(COORDS[dim]) for dim in dims])
    graph = ModelGraph(model, model.value_vars, {"n": ones})
    support, site_last = support_of(graph, "n"), lambda a: np.moveaxis(a, dims.index("site"), -1)
    assert (support.least == least).all() and (site_last(support.most) == most).all()


@in_pymc_6
def test_a_censored_count_is_sampled_as_an_integer():
    with pm.Model(coords=COORDS):
        censored(dims=("site", "year"))
        draws = sample(WalkerDiscrete(), 500, 50).posterior.n.values
    upper = np.array([[4], [6]])
    assert (draws % 1 == 0).all()
    assert_mean(draws == upper, stats.poisson.sf(upper - 1, 3))
