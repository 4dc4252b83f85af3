"""The envelope of one integer's law is a distribution, and its ranks can be inverted."""

import numpy as np
import pytest
from scipy import stats

from pymc_latentslice.sampling.kernels import envelope

LAWS = {
    "small": stats.poisson(2),
    "large": stats.poisson(1e5),
    "geometric": stats.geom(0.002),
    "band": stats.randint(100, 121),
    "skewed": stats.nbinom(2, 0.01),
}


def built(law, guess):
    logs = {float(guess): law.logpmf(guess)}
    while True:
        nodes = np.array(sorted(logs))
        found = envelope.Envelope(nodes, np.array([logs[node] for node in nodes]), 0)
        if np.isnan(node := envelope.next_node(found, 0, np.inf, 8)):
            return found
        logs[node] = law.logpmf(node)


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("quantile", [0.5, 1e-30])
def test_ranks_are_inverted_and_values_come_near_their_law(law, quantile):
    found = built(law, law.ppf(quantile))
    assert found.nodes.size <= 32
    log_mass = envelope.weigh(found, masses := np.zeros(found.nodes.size))
    ranks = (np.arange(1000) + 0.5) / 1000
    values, logs = np.transpose([envelope.value_at(found, masses, rank) for rank in ranks])
    for rank, value, logp in zip(ranks, values, logs, strict=True):
        (low, again), (high, _) = (envelope.rank_of(found, masses, value, u) for u in (0, 1))
        assert min(low, high) <= rank <= max(low, high) and again == pytest.approx(logp)
        assert abs(high - low) == pytest.approx(np.exp(logp - log_mass))
    assert (law.logpmf(values) - logs + log_mass).std() < 0.1
