"""JAGS as a peer, on the two models that are written out for it here."""

import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np

from benchmarks import models
from benchmarks.measure import Run

JAGS_MIXTURE = """model {
  w ~ ddirch(ones)
  for (k in 1:3) { mu[k] ~ dnorm(centre[k], 0.25) }
  sigma ~ dnorm(0, 0.25) T(0,)
  for (i in 1:length(y)) { z[i] ~ dcat(w); y[i] ~ dnorm(mu[z[i]], 1 / sigma^2) }
}"""
JAGS_ABUNDANCE = """model {
  rate ~ dgamma(2, 0.2)
  p ~ dbeta(2, 2)
  for (i in 1:length(y[,1])) { n[i] ~ dpois(rate); for (j in 1:5) { y[i,j] ~ dbin(p, n[i]) } }
}"""


def r_dump(values: dict[str, Any]) -> str:
    lines = []
    for name, value in values.items():
        value = np.asarray(value)
        text = f"c({','.join(map(repr, value.ravel('F').tolist()))})"
        if value.ndim > 1:
            text = f"structure({text}, .Dim=c({','.join(map(str, value.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def run_jags(name: str) -> Run:
    """Time the whole `jags` process (Debian package jags) on "mixture" or "abundance"."""
    counts, centre = models.abundance_data(), [-4, 0, 8]
    # Without starting labels JAGS's chains may settle on different labellings, which ruins its ESS.
    nearest = np.abs(models.mixture_data()[:, None] - centre).argmin(1) + 1
    code, data, start, monitors = {
        "mixture": (
            JAGS_MIXTURE,
            {"y": models.mixture_data(), "ones": [1, 1, 1], "centre": centre},
            {"mu": centre, "z": nearest, "sigma": 1},
            ["w", "mu", "sigma"],
        ),
        "abundance": (JAGS_ABUNDANCE, {"y": counts}, {"n": counts.max(1) + 1}, ["rate", "p"]),
    }[name]
    script = ['model in "model"', 'data in "data"', "compile, nchains(2)", 'parameters in "start"']
    script += ["initialize", "adapt 1000", *(f"monitor {m}" for m in monitors)]
    script += ["update 1000", "coda *", "exit", ""]
    files = {
        "model": code,
        "data": r_dump(data),
        "start": r_dump(start),
        "script": "\n".join(script),
    }
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text)
        began = time.perf_counter()
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        seconds = time.perf_counter() - began
        chains = [
            np.loadtxt(Path(folder, f"CODAchain{c}.txt"))[:, 1].reshape(-1, 1000) for c in (1, 2)
        ]
    scalars = np.stack(chains, axis=1)
    ess, rhat = ([float(f(scalar)) for scalar in scalars] for f in (az.ess, az.rhat))
    return Run(min(ess), seconds, max(rhat))
