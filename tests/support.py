"""Sampling quietly, and comparing draws with an exact answer within Monte Carlo error."""

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

# The chance that a correct sampler fails one comparison, whatever the number of quantities in it.
FALSE_ALARM = 1e-4
# Evaluates the density in Python, which spares a tiny model several seconds of compilation.
UNCOMPILED = {"mode": "FAST_COMPILE"}


def sample(step, draws=1000, tune=1000, chains=2, seed=1, **options):
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    return pm.sample(
        draws, tune=tune, chains=chains, step=step, random_seed=seed, **quiet | options
    )


def assert_mean(values, expected, least_ess=100, reference_error=0.0, logarithmic=False, sd=None):
    """The mean of `values`, shaped (chain, draw, ...), is `expected` within its standard error.

    Requiring an effective sample size stops a stuck chain from passing on a large error. The
    standard error comes from the exact `sd` if that is given, and otherwise from the draws.
    """
    values = np.asarray(values, float)
    columns = np.moveaxis(values.reshape(*values.shape[:2], -1), -1, 0)
    # Centred, since an older ArviZ loses every digit of a variance far from zero.
    ess = np.array([float(az.ess(column - column.mean(), method="mean")) for column in columns])
    assert ess.min() >= least_ess, f"an effective sample size of {ess.min():.0f} is too small"
    sd = columns.std((1, 2)) if sd is None else np.ravel(sd)
    error = (sd / np.sqrt(ess)).reshape(values.shape[2:])
    limit = stats.t.isf(FALSE_ALARM / 2 / len(columns), ess.min())
    miss = np.abs(values.mean((0, 1)) - expected)
    if logarithmic:
        miss = values.mean((0, 1)) * np.abs(np.log(values.mean((0, 1)) / expected))
    allowed = limit * np.hypot(error, reference_error)
    assert (miss <= allowed).all(), f"mean {values.mean((0, 1))}, not {expected} within {allowed}"


def assert_moments(values, mean, sd, least_ess=100):
    values = np.asarray(values, float)
    assert_mean(values, mean, least_ess)
    # A variance's error grows with its estimate, so only its logarithm is close to normal.
    assert_mean((values - mean) ** 2, np.square(sd), least_ess, logarithmic=True)
