"""Simulation-based calibration (Talts and others 2018), on small forms of the field models.

If the truth is drawn from the prior and the data from the truth, then the truth is one more draw
from the posterior. So its rank among a right sampler's draws is uniform, whatever the model.
"""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from tests.support import FALSE_ALARM, sample

STEPS = {"collapsed": CollapsedSlice, "two steps": lambda: [WalkerDiscrete(), LatentSlice()]}
TAIL = 0.01


# Each model takes the factor by which its priors are widened. Its data are called "y".
def closed(width):
    z = pm.Bernoulli("z", pm.Beta("omega", 2 / width, 2 / width), shape=30)
    pm.Bernoulli("y", z[:, None] * pm.Beta("p", 2 / width, 2 / width, shape=3))


def occupancy(width):
    a, b = pm.Normal("a", 0, width, shape=2), pm.Normal("b", 0, width)
    z = pm.Bernoulli("z", logit_p=a[0] + a[1] * np.linspace(-1, 1, 15))
    pm.Binomial("y", 4, z * pt.sigmoid(b))


def survival(width):
    phi, p = (pm.Beta(name, 2 / width, 2 / width) for name in ("phi", "p"))
    alive = [np.ones(12)]
    for occasion in range(3):
        alive.append(pm.Bernoulli(f"z{occasion}", phi * alive[-1]))
    pm.Bernoulli("y", p * pt.stack(alive[1:]))


def hmm(width):
    stay, gap = pm.Beta("stay", 3 / width, 1), pm.HalfNormal("gap", 2 * width)
    states = [pm.Bernoulli("z0", 0.5, shape=4)]
    for step in range(1, 5):
        states.append(pm.Bernoulli(f"z{step}", pt.switch(states[-1], stay, 1 - stay)))
    pm.Normal("y", gap * pt.stack(states))


def nmixture(width):
    counts = pm.Poisson("N", pm.LogNormal("rate", 3, 0.5 * width), shape=20)
    pm.Binomial("y", counts, pm.Beta("p", 1, 1 + width), shape=(2, 20))


def inflated_abundance(width):
    z = pm.Bernoulli("z", pm.Uniform("psi"), shape=15)
    counts = pm.Poisson("N", z * pm.LogNormal("rate", 2, 0.5 * width))
    pm.Binomial("y", counts, pm.Beta("p", 2, 4), shape=(2, 15))


def selection(width):
    design = np.random.default_rng(0).normal(size=(15, 4))
    effects = pm.Bernoulli("z", 0.5, shape=4) * pm.Normal("beta", 0, width, shape=4)
    pm.Normal("y", design @ effects, pm.LogNormal("sigma", 0, 0.25 * width))


def change_point(width):
    rates = pm.LogNormal("rates", 1, 0.5 * width, shape=2)
    pm.Poisson("y", rates[1 * (np.arange(30) >= pm.DiscreteUniform("switch", 1, 29))])


def epidemic(width):
    """A chain binomial, of which a share of the cases is reported."""
    contact, susceptible, cases = pm.LogNormal("contact", 0.5, 0.2 * width), 60, [3]
    for week in range(3):
        cases.append(pm.Binomial(f"cases{week}", susceptible, -pt.expm1(-contact * cases[-1] / 60)))
        susceptible = susceptible - cases[-1]
    pm.Binomial("y", pt.stack(cases[1:]), pm.Beta("reported", 3, 2))


MODELS = {
    build.__name__: build
    for build in (
        closed,
        occupancy,
        survival,
        hmm,
        nmixture,
        inflated_abundance,
        selection,
        change_point,
        epidemic,
    )
}
WIDTHS = {"usual": 1, "wide": 4}


def ranks(name, width, steps, seed, draws=400, tune=300):
    """One replicate: for each free variable, the rank in (0, 1) of the true sum of it all."""
    rng = np.random.default_rng(seed)
    with pm.Model() as model:
        MODELS[name](WIDTHS[width])
    names = [variable.name for variable in model.free_RVs]
    truth = dict(
        zip(names, pm.draw(model.free_RVs, random_seed=rng, mode="FAST_COMPILE"), strict=True)
    )
    with pm.observe(model, {"y": truth.pop("y")}):
        posterior = sample(STEPS[steps](), draws, tune, chains=1, seed=seed, quiet=True).posterior
    found = {}
    for key, value in truth.items():
        series = posterior[key].values.reshape(draws, -1).sum(1).astype(float)
        with warnings.catch_warnings(action="ignore"):
            size = np.nan_to_num(float(az.ess(series[None])), nan=draws)
        # Ranks are uniform only among independent draws. A stuck chain must not be thinned away.
        series = series[:: int(np.ceil(draws / np.clip(size, 20, draws)))]
        below, level = (series < value.sum()).sum(), (series == value.sum()).sum()
        found[key] = (below + rng.random() * (level + 1)) / (len(series) + 1)
    return found


def p_value(replicates):
    """Of the ranks' uniformity, and of the number in either tail, corrected for all the tests."""
    values = []
    for key in replicates[0]:
        own = np.array([replicate[key] for replicate in replicates])
        tails = (own < TAIL).sum(), (own > 1 - TAIL).sum()
        values += [
            stats.kstest(own, "uniform").pvalue,
            *stats.binom.sf(np.subtract(tails, 1), len(own), TAIL),
        ]
    return min(min(values) * len(values), 1.0)


def is_calibrated(replicates):
    return p_value(replicates) > FALSE_ALARM
