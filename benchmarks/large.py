"""Models at the size of real data sets, each beside one hand-written pass over its data.

A pass is a forward recursion, a Gibbs sweep or a summed likelihood, in plain numba. From the
repository's root, for all three models or for one at ten times its size:
    python -m benchmarks large
    python -m benchmarks.large crowd 10
"""

import json
import resource
import subprocess
import sys
import time

import arviz as az
import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_latentslice import CollapsedSlice

DRAWS, PASSES = 200, 20
compiled = numba.njit(fastmath=True)


def pick(rng, chances):
    return (rng.random((len(chances), 1)) > chances.cumsum(1)[:, :-1]).sum(1)


@compiled
def _forward(y, moves, means):
    weights, following, total = np.full(len(means), 1 / len(means)), np.empty(len(means)), 0.0
    for value in y:
        for j in range(len(means)):
            arriving = 0.0
            for i in range(len(means)):
                arriving += weights[i] * moves[i, j]
            following[j] = arriving * np.exp(-0.5 * (value - means[j]) ** 2)
        mass = following.sum()
        for j in range(len(means)):
            weights[j] = following[j] / mass
        total += np.log(mass)
    return total


def long_chain(rng, scale):
    """A hidden Markov model with 5 states and 20,000 steps."""
    moves, means, states = 0.025 + 0.875 * np.eye(5), 2.0 * np.arange(5), [0]
    while len(states) < 20_000 * scale:
        states.append(rng.choice(5, p=moves[states[-1]]))
    y = rng.normal(means[states])
    P, mu = pm.Dirichlet("P", np.ones((5, 5))), pm.Normal("mu", means, 1)
    z = pm.Categorical("z", np.full(5, 0.2), shape=len(y))
    pm.Potential("chain", pt.log(P[z[:-1], z[1:]]))
    pm.Normal("y", mu[z], pm.HalfNormal("sigma", 2), observed=y)
    return ["P", "mu", "sigma"], lambda: _forward(y, moves, means)


@compiled
def _gibbs(document, word, shares, topics, rng):
    running, by_document, by_word = np.empty(len(topics)), 0 * shares + 0.5, 0 * topics + 0.1
    for d, w in zip(document, word):  # noqa: B905
        total, k = 0.0, 0
        for j in range(len(topics)):
            total += shares[d, j] * topics[j, w]
            running[j] = total
        total *= rng.random()
        while running[k] < total:
            k += 1
        by_document[d, k] += 1
        by_word[k, w] += 1
    for rows, counts in ((shares, by_document), (topics, by_word)):
        for row, count in zip(rows, counts):  # noqa: B905
            for j in range(len(row)):
                row[j] = rng.standard_gamma(count[j])
            row /= row.sum()


def corpus(rng, scale):
    """Ten topics in 200 documents of 100 words, from a vocabulary of 500."""
    topics = rng.dirichlet(np.full(500, 0.05), 10)
    shares = rng.dirichlet(np.full(10, 0.3), 200 * scale)
    document = np.repeat(np.arange(len(shares)), 100)
    word = pick(rng, topics[pick(rng, shares[document])])
    theta = pm.Dirichlet("theta", np.full(shares.shape, 0.5))
    phi = pm.Dirichlet("phi", np.full((10, 500), 0.1))
    pm.Categorical("word", phi[pm.Categorical("z", theta[document])], observed=word)
    pm.Deterministic("usage", theta[:3] @ phi[:, np.bincount(word).argsort()[-5:]])
    return ["usage"], lambda: _gibbs(document, word, shares, topics, rng)


@compiled
def _mixture(y, means):
    total = 0.0
    for value in y:
        mass = 0.0
        for mean in means:
            mass += np.exp(-0.5 * (value - mean) ** 2)
        total += np.log(mass)
    return total


def crowd(rng, scale):
    """A mixture of three normals, with 100,000 points."""
    means = np.array([-3.0, 0.0, 4.0])
    y = rng.normal(rng.choice(means, 100_000 * scale))
    mu = pm.Normal("mu", [-2, 0, 2], 5, transform=pm.distributions.transforms.ordered)
    z = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=len(y))
    pm.Normal("y", mu[z], pm.HalfNormal("sigma", 2, shape=3)[z], observed=y)
    return ["w", "mu", "sigma"], lambda: _mixture(y, means)


MODELS = {build.__name__: build for build in (long_chain, corpus, crowd)}


def measure(name, scale):
    """The whole of set-up and one chain, which keeps only the parameters."""
    with pm.Model():
        kept, one_pass = MODELS[name](np.random.default_rng(0), scale)
        one_pass()  # which compiles it
        start = time.process_time()
        for _ in range(PASSES):
            one_pass()
        unit, start = (time.process_time() - start) / PASSES, time.process_time()
        step = CollapsedSlice()
        set_up = time.process_time() - start
        options = {"random_seed": 1, "quiet": True, "compute_convergence_checks": False}
        idata = pm.sample(DRAWS, tune=DRAWS, chains=1, step=step, var_names=kept, **options)
    whole = time.process_time() - start
    columns = np.hstack([idata.posterior[key].values.reshape(DRAWS, -1) for key in kept])
    return {
        "model": name,
        "one pass (ms)": 1000 * unit,
        "set-up (s)": set_up,
        "whole (s)": whole,
        "in passes": whole / unit,
        "least ESS": min(float(az.ess(column[None])) for column in columns.T),
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }


def compare():
    """Each model gets a process of its own, so that the peak of memory is its own."""
    for name in MODELS:
        command = [sys.executable, "-m", __name__, name, "1"]
        yield json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
