"""Effective samples per second, each model's samplers side by side."""

import importlib.util
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import models
from benchmarks.jags import run_jags
from benchmarks.measure import BAD_RHAT, LONG_RUN, Run, pymc_default, run_nutpie, run_steps
from pymc_latentslice import CollapsedSlice, EllipticalLatentSlice, LatentSlice, WalkerDiscrete

SEEDS = (1, 2, 3)
STEPS: dict[str, Callable[[], Any]] = {
    "LatentSlice": LatentSlice,
    "Elliptical": EllipticalLatentSlice,
    "CollapsedSlice": CollapsedSlice,
    "Walker": WalkerDiscrete,
    "Walker + LatentSlice": lambda: [WalkerDiscrete(), LatentSlice()],
    "Walker + NUTS": lambda: [WalkerDiscrete(), pm.NUTS()],
    "published box": lambda: LatentSlice(rate=0.1),
    "published ellipse": lambda: EllipticalLatentSlice(rate=0.1),
    "pm.Slice": pm.Slice,
    "DEMetropolisZ": pm.DEMetropolisZ,
    "pm.NUTS": pm.NUTS,
    "PyMC default": pymc_default,
}
GRADIENT_FREE = ["LatentSlice", "published box", "pm.Slice", "DEMetropolisZ"]
ALL = [*GRADIENT_FREE, "pm.NUTS", "nutpie"]
# The first sampler of each model is the one that the others are compared with.
LINEUP = {
    **dict.fromkeys(["kidiq", "mesquite", "correlated20"], ALL),
    **dict.fromkeys(["longley", "election"], ("LatentSlice", "DEMetropolisZ", "nutpie")),
    **dict.fromkeys(["eight_schools", "gauss50", "spike_slab"], ALL),
    "funnel": ["LatentSlice", "published box", "nutpie"],
    "blackbox": GRADIENT_FREE,
    "gp_regression": ["Elliptical", "published ellipse", "LatentSlice", "pm.NUTS"],
    "state_space": ["LatentSlice", "published box", "pm.NUTS", "nutpie"],
    "mixture": ["Walker + LatentSlice", "Walker + NUTS", "PyMC default", "JAGS"],
    "abundance": ["Walker + LatentSlice", "JAGS"],
    "changepoint": ["Walker + LatentSlice", "CollapsedSlice", "PyMC default"],
    "ising": ["Walker", "PyMC default"],
    "selection": ["Walker + NUTS", "Walker + LatentSlice", "CollapsedSlice", "PyMC default"],
}
# At full length each of these would take several minutes.
SHORT = {
    ("gp_regression", "pm.NUTS"),
    ("state_space", "pm.NUTS"),
    ("mixture", "PyMC default"),
    ("ising", "PyMC default"),
}
NEED_DATA = ("kidiq", "mesquite", "eight_schools")


def build(name: str, data: Path | None) -> pm.Model:
    return getattr(models, name)(*[data] * (name in NEED_DATA))


def _runs(name: str, sampler: str, data: Path | None) -> list[Run]:
    if sampler == "JAGS":
        return [run_jags(name, seed) for seed in SEEDS] if shutil.which("jags") else []
    if sampler == "nutpie":
        return run_nutpie(build(name, data), SEEDS) if importlib.util.find_spec("nutpie") else []
    draws = LONG_RUN if sampler == "DEMetropolisZ" else 250 if (name, sampler) in SHORT else 1000
    return run_steps(build(name, data), STEPS[sampler], SEEDS, draws)


def compare(name: str, data: Path | None) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    for sampler in LINEUP[name]:
        runs = _runs(name, sampler, data)
        if not runs:
            print(f"{sampler} is not installed, so it is left out.")
            continue
        speed = np.median([run.speed for run in runs])
        calls = np.median([run.calls / run.ess for run in runs])
        note = f" ({calls:.1f} calls per ESS)" if calls else " (short)" * ((name, sampler) in SHORT)
        rhat = np.median([run.rhat for run in runs])
        first = rows[0] if rows else {"ESS/s": speed, "R-hat": rhat}
        comparable = not max(rhat, float(first["R-hat"])) > BAD_RHAT
        rows.append(
            {
                "model": name,
                "sampler": sampler + note,
                "ESS/s": speed,
                "first ÷ this": first["ESS/s"] / speed if comparable else np.nan,
                "ESS": np.median([run.ess for run in runs]),
                "R-hat": f"{rhat:.3f}",
                "set-up (s)": runs[0].setup_seconds,
                "runs": len(runs),
            }
        )
    return rows
