"""Likelihoods give the right quantiles, and the net can tell when they do not."""

import pymc as pm
import pytest
from scipy import stats

from pymc_latentslice.density.evaluation import density
from tests.nets import quadrature
from tests.nets.distributions import EXCLUDED, FAMILIES
from tests.nets.likelihoods import LEVELS, Case, Wrong, check_case

TRUNCATED_BETA = Case("Beta", "truncated", 200)
QUICK = [
    TRUNCATED_BETA,
    Case("BetaBinomial", "plain", 100_000),
    Case("StudentT", "truncated", 200),
    Case("Moyal", "truncated", 200),
    Case("Gamma", "interval", 100_000),
    Case("Weibull", "censored", 200),
    Case("Poisson", "missing", 200),
]


def test_no_distribution_is_forgotten():
    assert set(pm.distributions.__all__) - set(EXCLUDED) == set(FAMILIES)


@pytest.mark.parametrize("case", QUICK, ids=str)
def test_quantiles(case):
    assert check_case(case) == set()


def test_a_peak_that_is_only_rounding_is_caught(monkeypatch):
    for rewrite in ("use_complements", "round_down"):
        monkeypatch.setattr(density, rewrite, lambda graph, terms: terms)
    with pytest.raises(Wrong, match="of the draws of first"):
        check_case(TRUNCATED_BETA)


@pytest.mark.parametrize("width", [1, 1e-3])
def test_quadrature_finds_a_narrow_and_slanted_posterior(width):
    def log_density(u, v):
        return stats.norm.logpdf(u, 1, width) + stats.norm.logpdf(v, 3 * u, 4 * width)

    first, second = quadrature.quantiles(log_density, [(-20, 13), (-30, 30)], [0, 0], LEVELS)
    assert stats.norm.cdf(first, 1, width) == pytest.approx(LEVELS, abs=1e-3)
    assert stats.norm.cdf(second, 3, 5 * width) == pytest.approx(LEVELS, abs=1e-3)
