"""Section 4.2 of the paper: a mixture of exponentials with rates 1, ..., M, where M is unknown.

The first M of a row of independent Gamma variables, normalised, are Dirichlet. So the model has
a fixed dimension and needs no jumps. The check uses no Markov chain: it averages the likelihood
over the prior of the weights, for each M. The paper's split-and-merge scheme is run too: as
printed it misses, and with the Jacobian of a split it agrees.
"""

from functools import partial

import numpy as np
import pymc as pm
from common import Answer, Comparison, Quantities, figure, sample
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete, walker_transition

# The paper gives none of these: M - 1 is Poisson(3), the weights are uniform, and k is 3.
PRIOR, K = stats.poisson(3, loc=1), 3
RATES = np.arange(1, 26)  # the prior gives M > 25 a probability of 3e-15
X = np.random.default_rng(11).exponential(1 / 3, 400)
COMPONENTS = stats.expon.pdf(X, scale=1 / RATES[:, None])
LOG_PRIOR = PRIOR.logpmf(RATES)


def mixture_model() -> pm.Model:
    with pm.Model() as model:
        m = pm.Deterministic("M", 1 + pm.Categorical("extra", PRIOR.pmf(RATES), initval=3))
        mass = pm.Gamma("mass", 1, 1, shape=len(RATES)) * (m >= RATES)
        weight = pm.Deterministic("weight", mass / mass.sum())
        pm.Potential("x", pm.math.log(weight @ COMPONENTS).sum())
    return model


def log_likelihood(weight: np.ndarray) -> np.ndarray:
    return np.log(weight @ COMPONENTS[: weight.shape[-1]]).sum(-1)


def integrate(size: int, batches: int = 20) -> np.ndarray:
    """Independent estimates of the posterior of M, shaped (batch, M)."""
    rng = np.random.default_rng(2)
    evidence = [
        [special.logsumexp(log_likelihood(rng.dirichlet(np.ones(m), size))) for m in RATES]
        for _ in range(batches)
    ]
    return special.softmax(LOG_PRIOR + evidence, axis=1)


def ladder(weight: np.ndarray, rng: np.random.Generator) -> dict[int, np.ndarray]:
    """Weights for every M within reach, by splitting one at random or merging the last."""
    m = len(weight)
    weights = {m: weight}
    for j in range(m, m + K - 1):
        piece = rng.random() * weights[j] * (np.arange(j) == rng.integers(j))
        weights[j + 1] = np.append(weights[j] - piece, piece.sum())
    for j in range(m, max(m - K + 1, 1), -1):
        weights[j - 1] = weights[j][:-1] + weights[j][-1] * (np.arange(1, j) == rng.integers(1, j))
    return weights


def rung_logp(weights: dict[int, np.ndarray], jacobian: bool, m: int) -> float:
    """The paper's conditional of M. A split's Jacobian, which it omits, is the weight split."""
    split = [weights[j][np.argmax(weights[j] - weights[j + 1][:j])] for j in range(min(weights), m)]
    printed = LOG_PRIOR[m - 1] + special.gammaln(m) + log_likelihood(weights[m])
    return printed + jacobian * np.log(split).sum()


def split_and_merge(draws: int, jacobian: bool, rng: np.random.Generator) -> np.ndarray:
    weight, ms = np.full(4, 0.25), []
    for _ in range(draws + draws // 5):
        chances = weight * COMPONENTS[: len(weight)].T
        counts = rng.multinomial(1, chances / chances.sum(1, keepdims=True)).sum(0)
        weights = ladder(rng.dirichlet(1 + counts), rng)
        logp = partial(rung_logp, weights, jacobian)
        ms.append(walker_transition(logp, len(weight), K, lower=1, upper=len(RATES), rng=rng))
        weight = weights[ms[-1]]
    return np.array(ms[-draws:])


def summaries(m: np.ndarray) -> Quantities:
    return {"M": m, "P(M = 3)": m == 3, "P(M = 4)": m == 4, "P(M > 5)": m > 5}


def main(draws: int = 5000) -> Comparison:
    with mixture_model():
        posterior = sample([WalkerDiscrete(k=K), LatentSlice()], draws).draws
    streams = np.random.default_rng(1).spawn(2)
    ms = {
        "published": posterior["M"],
        "splits, as printed": np.array([split_and_merge(draws // 5, False, r) for r in streams]),
        "splits, with Jacobian": np.array([split_and_merge(draws, True, r) for r in streams]),
    }
    chances = integrate(draws // 2)
    print(f"M reached {posterior['M'].max()} of {len(RATES)}.")

    grid = np.linspace(0, 2, 100)
    predictive = stats.expon.pdf(grid[:, None], scale=1 / RATES) @ posterior["weight"].mean((0, 1))
    with figure("unknown_components", 2) as (left, right):
        left.hist(X, 40, density=True, color="0.88", label="data")
        left.plot(grid, predictive, label="predictive")
        left.plot(grid, 3 * np.exp(-3 * grid), "k:", label="truth")
        left.set(xlabel="x", ylabel="density", xlim=(0, 2))
        right.bar(RATES, chances.mean(0), color="0.88", label="by integration")
        for name, m in ms.items():
            right.plot(RATES, (m[..., None] == RATES).mean((0, 1)), ".-", label=name)
        right.set(xlabel="M", ylabel="posterior probability")
        left.legend()
        right.legend()

    batches = {name: chances @ values for name, values in summaries(RATES).items()}
    return Comparison(
        {name: Answer(means.mean(), stats.sem(means)) for name, means in batches.items()},
        {name: summaries(m) for name, m in ms.items()},
    )


if __name__ == "__main__":
    print(main())
