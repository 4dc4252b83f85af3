"""Likelihoods give the right quantiles, and the net can tell when they do not."""

import pymc as pm
import pytest
from scipy import stats

from pymc_latentslice import LatentSlice
from pymc_latentslice.density.evaluation import density
from tests.nets import quadrature
from tests.nets.distributions import EXCLUDED, FAMILIES
from tests.nets.likelihoods import (
    LEVELS,
    Case,
    Problem,
    Wrong,
    check_case,
    compare,
    generator,
    tail_ess,
)
from tests.support import sample

TRUNCATED_BETA = Case("Beta", "truncated", 200)
QUICK = [
    TRUNCATED_BETA,
    Case("BetaBinomial", "plain", 100_000),
    Case("StudentT", "truncated", 200),
    Case("Moyal", "truncated", 200),
    Case("Gamma", "interval", 100_000),
    Case("LogitNormal", "interval", 200),
    Case("Weibull", "censored", 200),
    Case("Poisson", "missing", 200),
]


def test_no_distribution_is_forgotten():
    assert set(pm.distributions.__all__) - set(EXCLUDED) == set(FAMILIES)


@pytest.mark.parametrize("case", QUICK, ids=str)
def test_quantiles(case):
    assert check_case(case) == set()


def test_no_chain_misses_a_long_bent_tail():
    """Toward the tail the normal becomes an exponential, and its scale follows its mean."""
    case = Case("TruncatedNormal", "censored", 200)
    problem = Problem(case, generator(case, 0))
    with problem.model():
        draws = sample(LatentSlice(), 2000, 500, chains=6).posterior["first"].values
    points, levels = problem.exact([1, 2])[0]
    for chain in draws:
        compare("first", chain[None], points, levels)
        assert tail_ess(chain[None], LEVELS[0]) > 500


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
