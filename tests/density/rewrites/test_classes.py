"""Truncated and censored ordinal likelihoods keep their digits however far out the predictor is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from tests.density.rewrites.test_rounding import SINGLE, log_density

CUTS, Y = np.array([0.0, 0.25, 1.0, 1.5]), np.array([1, 2, 3, 3])
LAWS = {"OrderedLogistic": stats.logistic, "OrderedProbit": stats.norm}
ROUNDED_ROOT = pytest.mark.xfail(
    pm.__version__.startswith("5."),
    reason="PyMC 5 rounds the root of 2 to float32 in a probit's inner classes alone",
    strict=True,
)
NAMES = ["OrderedLogistic", pytest.param("OrderedProbit", marks=ROUNDED_ROOT)]


def log_between(law, eta, first, last):
    """Of the classes from the first to the last. Both laws are symmetric."""
    edges = np.r_[-np.inf, CUTS, np.inf]
    low, high = edges[first] - eta, edges[last + 1] - eta
    low, high = (-high, -low) if eta < 0 else (low, high)
    return law.logcdf(high) + np.log(-np.expm1(law.logcdf(low) - law.logcdf(high)))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("lower", "upper"), [(1, None), (None, 3), (1, 3)])
def test_truncated_classes(name, lower, upper):
    def likelihood(x):
        pm.Truncated("y", getattr(pm, name).dist(x, CUTS), lower=lower, upper=upper, observed=Y)

    def exact(x):
        kept = log_between(LAWS[name], x, lower or 0, upper or len(CUTS))
        return (log_between(LAWS[name], x, Y, Y) - kept).sum()

    points = [-2000.0, -40.0, -9.0, -1.0, 0.5, 9.0, 40.0, 2000.0]
    assert log_density(likelihood, points) == pytest.approx([*map(exact, points)], abs=SINGLE)


@pytest.mark.parametrize("name", NAMES)
def test_a_censored_regression(name):
    slopes = np.array([0.5, 1.0, 2.0, -1.0])

    def likelihood(x):
        base = getattr(pm, name).dist(x * slopes, CUTS)
        pm.Censored("y", base, lower=1, upper=3, observed=pm.Data("seen", Y))

    def exact(x):
        rows = zip(x * slopes, [0, 2, 3, 3], [1, 2, 4, 4], strict=True)
        return sum(log_between(LAWS[name], *row) for row in rows)

    points = [-900.0, -30.0, 0.5, 30.0, 900.0]
    assert log_density(likelihood, points) == pytest.approx([*map(exact, points)], abs=SINGLE)


@pytest.mark.parametrize("name", NAMES)
def test_a_huge_predictor_makes_no_peak(name):
    """The likelihood levels off, since the gap shrinks in step with the tail of the law."""

    def likelihood(x):
        gap = pt.exp(-x) if name == "OrderedProbit" else 1.0
        base = getattr(pm, name).dist(-pt.exp(x), pt.stack([0, gap]))
        pm.Truncated("y", base, lower=1, observed=[1, 1, 2])

    excess = log_density(likelihood, np.linspace(9, 60, 300)) - (2 * np.log1p(-np.exp(-1)) - 1)
    assert excess[0] == pytest.approx(0, abs=SINGLE)
    assert not (excess > SINGLE).any()


def test_sums_that_stop_short_of_one_are_left_alone():
    def likelihood(x):
        pm.Potential("y", pt.log1mexp(pt.log(pt.cumsum(pt.sigmoid(x) * np.array([0.1, 0.2])))))

    exact = np.log1p(-special.expit(1) * np.array([0.1, 0.3])).sum()
    assert log_density(likelihood, [1.0]) == pytest.approx([exact])
