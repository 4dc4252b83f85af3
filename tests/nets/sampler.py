"""The sampler net: through `pm.sample`, every mix of features gives the exact posterior."""

import functools
import itertools
import warnings

import numpy as np
import pytensor

from tests.nets.arrangements import ARRANGEMENTS, suits
from tests.nets.exact_models import SWITCHES, Problem
from tests.support import assert_mean, assert_moments, sample

OPTIONS = SWITCHES | {"steps": tuple(ARRANGEMENTS)}


def combinations(case, order):
    return set(itertools.combinations(case.items(), order))


@functools.cache
def covering(order, seed=0):
    """Cases in which every `order` options that can meet do so. Those that compile are few."""
    rng = np.random.default_rng(seed)
    pool = [(case, combinations(case, order)) for case in random_cases(4000, rng)]
    missing, cases = set().union(*(met for _, met in pool)), []
    while missing:
        case, met = max(pool, key=lambda item: len(item[1] & missing) / _cost(item[0]))
        cases.append(case)
        missing -= met
    return cases


def random_cases(count, rng, plain=0.0):
    """With the chance `plain`, a case needs no compiler."""
    cases = []
    while len(cases) < count:
        case = {name: options[rng.integers(len(options))] for name, options in OPTIONS.items()}
        if rng.random() < plain:
            ours = [steps for steps in ARRANGEMENTS if not steps.startswith("beside")]
            case |= {"op": "none", "scan": "none", "steps": ours[rng.integers(len(ours))]}
        if suits(case["steps"], case):
            cases.append(case)
    return cases


def _cost(case):
    compiles = not case["op"] == case["scan"] == "none"
    return 1 + 2 * compiles + case["steps"].startswith("beside") + 0.3 * (case["size"] > 10)


def check_case(case, seed, draws=1000, tune=300):
    problem = Problem(**{name: case[name] for name in SWITCHES})
    # The mode is for PyMC's own small functions, which give the start and record the draws.
    flags = pytensor.config.change_flags(floatX=problem.floatX, mode="FAST_COMPILE", cxx="")
    with flags, warnings.catch_warnings(action="ignore"):
        model, start = problem.model()
        with model:
            steps = ARRANGEMENTS[case["steps"]](model)
            idata = sample(steps, draws, tune, seed=seed, initvals=start, var_names=_free(model))
    check_draws(problem, idata)


def check_draws(problem, idata):
    posterior = idata.posterior
    impossible = ~problem.possible(posterior)
    assert not impossible.any(), f"impossible draws, by chain and place: {np.argwhere(impossible)}"
    failures = sum(int(v.sum()) for k, v in idata.sample_stats.items() if k.endswith("_failures"))
    # In float32 a window can shrink to the point itself.
    assert failures <= (5 if problem.floatX == "float32" else 0), f"{failures} failures"

    grid, chances, exact = problem.exact()
    theta, mean = posterior["theta"].values, chances @ grid
    assert_moments(theta, mean, (chances @ (grid - mean) ** 2) ** 0.5)
    u, z = posterior["u"].values.astype(float), problem.scores(posterior)
    found = [u, u**2] if problem.integers == "none" else [u, u**2, z, z**2, u * z]
    halves = np.array_split(np.argsort(problem.y), min(2, problem.size))
    pooled = [
        (f[..., h].mean(-1), e[h].mean())
        for f, e in zip(found, exact, strict=False)
        for h in halves
    ]
    assert_mean(np.stack([f for f, _ in pooled], -1), [e for _, e in pooled])


def _free(model):
    return [variable.name for variable in model.free_RVs]
