"""The laws from which lineages are proposed, against PyMC's densities."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.prior_laws import PriorLaw
from tests.support import FALSE_ALARM


def rows(p):
    return pm.Multinomial.dist(4, pt.stack([p, 1 - p], -1))


PRIORS = {
    "Bernoulli": lambda p: pm.Bernoulli("n", logit_p=p),
    "Binomial": lambda p: pm.Binomial("n", 5, p),
    "BetaBinomial": lambda p: pm.BetaBinomial("n", alpha=3 * p, beta=2, n=5),
    "Poisson": lambda p: pm.Poisson("n", 3 * p),
    "NegativeBinomial": lambda p: pm.NegativeBinomial("n", mu=2 * p, alpha=3),
    "Geometric": lambda p: pm.Geometric("n", p),
    "HyperGeometric": lambda p: pm.HyperGeometric("n", 20, (10 * p).astype(int), 6),
    "DiscreteUniform": lambda p: pm.DiscreteUniform("n", 1, (10 * p).astype(int)),
    "Categorical": lambda p: pm.Categorical("n", pt.stack([p / 2, 1 - p, p / 2], -1)),
    "OrderedLogistic": lambda p: pm.OrderedLogistic("n", p, [0.0, 1], compute_p=False),
    "ZeroInflated": lambda p: pm.ZeroInflatedBinomial("n", p, 5, 0.5),
    "Mixture": lambda p: pm.Mixture("n", [0.3, 0.7], pm.Poisson.dist(pt.stack([p, 4 * p], -1))),
    "DiscreteWeibull": lambda p: pm.DiscreteWeibull("n", p, 1.3),
    "Censored": lambda p: pm.Censored("n", pm.Poisson.dist(4 * p), 1, 3),
    "DirichletMultinomial": lambda p: pm.DirichletMultinomial("n", 4, pt.stack([p / 9, 2 * p], -1)),
    "Mixture of rows": lambda p: pm.Mixture("n", [0.3, 0.7], [rows(p), rows(p / 4)]),
    "Mixture along rows": lambda p: pm.Mixture("n", [0.3, 0.7], rows(pt.stack([p, p / 4], -1))),
    "Hurdle": lambda p: pm.HurdlePoisson("n", p, 20),
    "Multinomial": lambda p: pm.Multinomial("n", 4, pt.stack([p, 1 - p], -1)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_laws_are_their_priors_and_draw_as_they_say(name):
    with pm.Model() as model:
        n = PRIORS[name](pm.Normal("p", shape=3000))
    p, shape = np.full(3000, 0.6), (3000, 2)[: n.ndim]
    graph = ModelGraph(model, [model.rvs_to_values[n]], {"p": p, "n": np.zeros(shape, int)})
    law = PriorLaw(graph, graph.unknowns["n"]).given({graph.unknowns["p"]: p})
    draws = law.draw(shape, np.random.default_rng(0))
    logp = model.compile_logp([n], sum=False, mode="FAST_COMPILE")({"p": p, "n": draws.astype(int)})
    np.testing.assert_allclose(law.log_chances(draws).reshape(3000, -1).sum(1), logp[0], 1e-6)
    values, first, counts = np.unique(draws, return_index=True, return_counts=True, axis=0)
    chances = np.exp(logp[0][first])
    assert len(values) > 1 and chances.sum() > 0.99
    tails = stats.binom.cdf(counts, 3000, chances), stats.binom.sf(counts - 1, 3000, chances)
    assert np.min(tails) > FALSE_ALARM / 2 / len(values)
