"""JAGS as a peer (Debian's package jags)."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np

from benchmarks import field_models, models
from benchmarks.measure import Run

Program = tuple[str, dict[str, Any], dict[str, Any], list[str]]  # code, data, start, monitors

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
        text = f"c({','.join(map(repr, value.ravel('F').tolist()))})".replace("nan", "NA")
        if value.ndim > 1:
            text = f"structure({text}, .Dim=c({','.join(map(str, value.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def _yardstick(name: str) -> Program:
    counts, centre = models.abundance_data(), [-4, 0, 8]
    # Without starting labels JAGS's chains may settle on different labellings, which ruins its ESS.
    nearest = np.abs(models.mixture_data()[:, None] - centre).argmin(1) + 1
    return {
        "mixture": (
            JAGS_MIXTURE,
            {"y": models.mixture_data(), "ones": [1, 1, 1], "centre": centre},
            {"mu": centre, "z": nearest, "sigma": 1},
            ["w", "mu", "sigma"],
        ),
        "abundance": (JAGS_ABUNDANCE, {"y": counts}, {"n": counts.max(1) + 1}, ["rate", "p"]),
    }[name]


def program(name: str) -> Program:
    written = field_models.JAGS.get(name.partition("_")[0])
    return written() if written else _yardstick(name)


def sample_jags(name: str, seed: int) -> tuple[dict[str, np.ndarray], float]:
    return sample_program(program(name), seed)


def sample_program(written: Program, seed: int) -> tuple[dict[str, np.ndarray], float]:
    """2 chains of 1,000 + 1,000, and the CPU seconds of the whole `jags` process."""
    code, data, start, monitors = written
    files = {"model": code, "data": r_dump(data)}
    script = ['model in "model"', 'data in "data"', "compile, nchains(2)"]
    for chain in (1, 2):
        generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {100 * seed + chain}'
        files[f"start{chain}"] = f"{r_dump(start)}{generator}\n"
        script.append(f'parameters in "start{chain}", chain({chain})')
    # Unlike `adapt`, `update` also burns in a model that has nothing to adapt.
    script += ["initialize", "update 1000", *(f"monitor {monitor}" for monitor in monitors)]
    files["script"] = "\n".join([*script, "update 1000", "coda *", "exit", ""])
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text)
        before = sum(os.times()[2:4])
        subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
        seconds = sum(os.times()[2:4]) - before
        labels = [
            line.split()[0] for line in Path(folder, "CODAindex.txt").read_text().splitlines()
        ]
        chains = [np.loadtxt(Path(folder, f"CODAchain{chain}.txt"))[:, 1] for chain in (1, 2)]
    values, draws = np.reshape(chains, (2, len(labels), 1000)).swapaxes(1, 2), {}
    for monitor in monitors:
        columns = [i for i, label in enumerate(labels) if label.partition("[")[0] == monitor]
        shape = map(int, re.findall(r"\d+", labels[columns[-1]].partition("[")[2]))
        draws[monitor] = values[..., columns].reshape(2, 1000, *shape, order="F")
    return draws, seconds


def run_jags(name: str, seed: int) -> Run:
    draws, seconds = sample_jags(name, seed)
    ess, rhat = ([float(f(s)) for s in scalars(draws)] for f in (az.ess, az.rhat))
    return Run(min(ess), seconds, max(rhat))


def scalars(draws: dict[str, np.ndarray]) -> np.ndarray:
    """As (scalar, chain, draw)."""
    return np.dstack([v.reshape(*v.shape[:2], -1) for v in draws.values()]).transpose(2, 0, 1)
