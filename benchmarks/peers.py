"""emcee and nautilus on a PyMC model. Each gives draws of all its scalars, and their worth."""

import time
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from scipy import special

EMCEE_MOST_CALLS, NAUTILUS_MOST_SECONDS = 300_000, 120


class Sample(NamedTuple):
    draws: np.ndarray  # a column for each scalar of `reported`
    ess: float
    converged: bool
    weights: np.ndarray | None = None


def reported(model):
    return model.free_RVs + model.deterministics


def _joined(variables):
    return pt.concatenate([pt.atleast_1d(v) for v in variables])


def run_emcee(model, seed, move):
    """From a small ball at the default start, until the last three quarters span 50 times tau."""
    import emcee

    point = model.initial_point()
    values = _joined(model.replace_rvs_by_values(reported(model)))
    outputs, vector = join_nonshared_inputs(point, [model.logp(), values], model.value_vars)
    logp, values = (pm.compile([vector], output, trust_input=True) for output in outputs)
    start = np.concatenate([np.ravel(point[v.name]) for v in model.value_vars])

    walkers, steps = 32 if start.size <= 16 else 64, 2000
    sampler = emcee.EnsembleSampler(
        walkers,
        start.size,
        lambda x: np.fmax(logp(np.ascontiguousarray(x)), -np.inf),
        moves=getattr(emcee.moves, move)(),
    )
    sampler.random_state = np.random.RandomState(seed).get_state()
    state = start + np.random.default_rng(seed).normal(0, 0.1, (walkers, start.size))
    while True:
        state = sampler.run_mcmc(state, steps - sampler.iteration, skip_initial_state_check=True)
        kept = sampler.get_chain(discard=steps // 4)
        tau = emcee.autocorr.integrated_time(kept, tol=0).max()
        if len(kept) > 50 * tau or steps >= EMCEE_MOST_CALLS // walkers:
            break
        steps = min(2 * steps, EMCEE_MOST_CALLS // walkers)
    draws = np.array([values(x.copy()) for x in kept[::10].reshape(-1, start.size)])
    return Sample(draws, len(kept) * walkers / tau, bool(len(kept) > 50 * tau))


def _truncated(u, mu, sd, lower, upper):
    low, high = special.ndtr((lower - mu) / sd), special.ndtr((upper - mu) / sd)
    return mu + sd * special.ndtri(low + u * (high - low))


# Flat priors are cut off at 100, since nested sampling needs proper ones.
QUANTILES = {
    "normal": lambda u, mu, sd: mu + sd * special.ndtri(u),
    "lognormal": lambda u, mu, sd: np.exp(mu + sd * special.ndtri(u)),
    "halfnormal": lambda u, mu, sd: mu + sd * special.ndtri((1 + u) / 2),
    "truncated_normal": _truncated,
    "halfcauchy": lambda u, scale: scale * np.tan(np.pi * u / 2),
    "uniform": lambda u, lower, upper: lower + u * (upper - lower),
    "beta": lambda u, a, b: special.betaincinv(a, b, u),
    "gamma": lambda u, shape, scale: scale * special.gammaincinv(shape, u),
    "flat": lambda u: 200 * u - 100,
    "half_flat": lambda u: 100 * u,
}


def sizes(model):
    return [v.type.shape[0] if v.ndim else 1 for v in model.free_RVs]


def from_unit_cube(model):
    """The prior's quantile function. It returns None where an ordering is broken."""
    priors, edges = [], np.cumsum([0, *sizes(model)])
    for v, low, high in zip(model.free_RVs, edges[:-1], edges[1:], strict=True):
        op = v.owner.op
        parameters = [
            np.asarray(p.eval(mode="FAST_COMPILE"), float) for p in op.dist_params(v.owner)
        ]
        ordered = "ordered" in getattr(model.rvs_to_transforms[v], "name", "")
        priors.append(
            (QUANTILES[op.name], parameters, slice(low, high) if v.ndim else low, ordered)
        )

    def transform(u):
        values = []
        for quantile, parameters, span, ordered in priors:
            values.append(np.asarray(quantile(u[span], *parameters)))
            if ordered and not 0 < values[-1][0] < values[-1][1]:
                return None
        return values

    return transform


def run_nautilus(model, seed):
    """With 500 live points and a goal of 3,000 effective draws, about what the chains aim at.

    Returns None if its time runs out.
    """
    import nautilus

    transform = from_unit_cube(model)
    fit = pytensor.function(model.free_RVs, model.potentials[0], trust_input=True)
    values = pytensor.function(model.free_RVs, _joined(reported(model)))

    def log_likelihood(u):
        point = transform(u)
        return -np.inf if point is None else float(fit(*point))

    size, deadline = sum(sizes(model)), time.process_time() + NAUTILUS_MOST_SECONDS
    sampler = nautilus.Sampler(lambda u: u, log_likelihood, n_dim=size, n_live=500, seed=seed)
    while not sampler.run(n_eff=3000, timeout=10):
        if time.process_time() > deadline:
            return None
    points, log_weights, _ = sampler.posterior()
    keep = log_weights > log_weights.max() - 20
    draws = np.array([values(*transform(u)) for u in points[keep]])
    return Sample(draws, sampler.n_eff, True, np.exp(log_weights[keep]))
