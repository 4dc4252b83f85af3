"""The share of chains that get each trap right, beside JAGS and PyMC's sequential Monte Carlo."""

import contextlib
import shutil
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import traps
from benchmarks.jags import Program, sample_program
from pymc_latentslice import CollapsedSlice

# A sampler runs so many chains of a model, or stops once they have taken so many seconds.
CHAINS, PATIENCE = 20, 60
TOLERANCE = 0.07  # in the chance of any event
Runner = Callable[[int], tuple[Any, float]]  # from a seed, to draws and CPU seconds


def _bent_line() -> Program:
    x, y = traps.bent_line_data(29)
    code = """model {
      level ~ dnorm(0, 1e-6); tau ~ dgamma(0.001, 0.001); place ~ dcat(ones); k <- place - 1
      for (j in 1:2) { slope[j] ~ dnorm(0, 1e-6) }
      for (i in 1:29) { y[i] ~ dnorm(level + slope[1 + (i > place)] * (x[i] - x[place]), tau) }
    }"""
    return code, {"x": x, "y": y, "ones": np.ones(29)}, {}, ["k"]


def _model_index() -> Program:
    designs, y = traps.model_index_data()
    code = """model {
      chosen ~ dcat(ones); k <- chosen - 1; sigma ~ dnorm(0, 1) T(0,)
      for (j in 1:3) { for (t in 1:(j + 1)) { b[j, t] ~ dnorm(0, 0.01) } }
      for (i in 1:50) {
        for (j in 1:3) { fit[i, j] <- inprod(powers[i, 1:(j + 1)], b[j, 1:(j + 1)]) }
        y[i] ~ dnorm(fit[i, chosen], 1 / sigma^2)
      }
    }"""
    return code, {"powers": designs[-1], "y": y, "ones": np.ones(3)}, {}, ["k"]


def _block_model() -> Program:
    code = """model {
      share ~ ddirch(ones)
      for (a in 1:3) { for (b in 1:3) { rate[a, b] ~ dexp(0.1) } }
      for (i in 1:30) { z[i] ~ dcat(share); for (j in 1:30) { y[i, j] ~ dpois(rate[z[i], z[j]]) } }
    }"""
    return code, {"y": traps.block_model_data(3, 10)[1], "ones": np.ones(3)}, {}, ["z"]


def _spike_and_slab() -> Program:
    code = """model { for (i in 1:12) {
      included[i] ~ dbern(0.5); effect[i] ~ dnorm(0, ifelse(included[i], 0.01, 1e6))
      y[i] ~ dnorm(effect[i], 1 / 0.15^2)
    } }"""
    return code, {"y": np.linspace(0.2, 0.8, 12)}, {}, ["included"]


def _two_arrangements() -> Program:
    code = """model {
      for (j in 1:2) { c[j] ~ dcat(ones) }
      ordered ~ dbern(c[1] < c[2])
      for (j in 1:3) { rate[j] ~ dexp(0.2) }
      for (i in 1:120) { y[i] ~ dpois(rate[1 + (i > c[1]) + (i > c[2])]) }
    }"""
    data = {"y": traps.two_arrangements_data(), "ones": np.ones(119), "ordered": 1}
    return code, data, {"c": [40, 80]}, ["c"]


JAGS = {
    write.__name__[1:]: write
    for write in (_bent_line, _model_index, _block_model, _spike_and_slab, _two_arrangements)
}


def _timed(sample: Callable[..., Any]) -> Runner:
    def run(seed: int) -> tuple[Any, float]:
        start = time.process_time()
        options = {"progressbar": False, "compute_convergence_checks": False}
        idata = sample(chains=1, cores=1, random_seed=seed, **options)
        return idata.posterior, time.process_time() - start

    return run


def _score(trap: traps.Trap, run: Runner) -> tuple[str, float]:
    """The chains that are right, and the median CPU seconds of a chain."""
    right: list[bool] = []
    seconds: list[float] = []
    while len(right) < CHAINS and sum(seconds[1:]) < PATIENCE:  # the first run also compiles
        posterior, spent = run(len(seconds) + 1)
        errors = np.abs(trap.events(posterior).mean(1) - trap.chances).max(1)
        right += (errors < TOLERANCE).tolist()
        seconds.append(spent / len(errors))
    return f"{sum(right)} of {len(right)}", float(np.median(seconds))


def _row(name: str) -> dict[str, Any]:
    jags, smc = ("-", np.nan), ("fails", np.nan)
    with pm.Model():
        trap, step = traps.TRAPS[name](), CollapsedSlice()
        ours = _score(trap, _timed(lambda **options: pm.sample(step=step, **options)))
        with contextlib.suppress(ValueError, IndexError, np.linalg.LinAlgError):
            smc = _score(trap, _timed(pm.sample_smc))
    if name in JAGS and shutil.which("jags"):
        jags = _score(trap, lambda seed: sample_program(JAGS[name](), seed))
    headers = "ours, right", "ours (s)", "JAGS, right", "JAGS (s)", "SMC, right", "SMC (s)"
    return {"model": name} | dict(zip(headers, (*ours, *jags, *smc), strict=True))


def compare() -> Iterator[dict[str, Any]]:
    return map(_row, traps.TRAPS)
