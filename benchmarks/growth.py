"""Set-up time, and how time and memory grow with the model. Each figure is a new process."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import models
from benchmarks.speed import STEPS
from pymc_latentslice import LatentSlice, WalkerDiscrete


def _in_new_process(*arguments: Any, environment: dict[str, str] | None = None) -> Any:
    command = [sys.executable, "-m", "benchmarks.growth", *map(str, arguments)]
    result = subprocess.run(command, check=True, capture_output=True, env=environment, timeout=900)
    return json.loads(result.stdout.splitlines()[-1])


def set_up() -> Iterator[dict[str, Any]]:
    for sampler in ("LatentSlice", "pm.NUTS"):
        with tempfile.TemporaryDirectory() as cache:
            caches = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            for name, first in (("longley", "first ever"), ("correlated20", "new model")):
                seconds = [
                    _in_new_process("set-up", name, sampler, environment=os.environ | caches)
                    for _ in range(2)
                ]
                yield {
                    "model": name,
                    "sampler": sampler,
                    "cache": first,
                    "cold (s)": seconds[0],
                    "warm (s)": seconds[1],
                }


def growth() -> Iterator[dict[str, Any]]:
    for name, sizes in (("mixture", (4000, 40_000, 100_000)), ("state_space", (500, 5000))):
        rows = [_in_new_process("growth", name, size) for size in sizes]
        for size, row in zip(sizes, rows, strict=True):
            ratio = row["sweep (ms)"] / rows[0]["sweep (ms)"]
            yield {"model": name, "size": size, **row, "sweep ÷ smallest": ratio}


def _time_set_up(name: str, sampler: str) -> float:
    with getattr(models, name)():
        start = time.perf_counter()
        quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        pm.sample(3, tune=3, chains=1, step=STEPS[sampler](), random_seed=0, **quiet)
    return time.perf_counter() - start


def _peak_megabytes() -> float:
    """On Linux only. `getrusage` would report the parent's peak if that were higher."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def _time_sweeps(name: str, size: str) -> dict[str, float]:
    """One transition per draw, called directly so that no trace takes memory."""
    with getattr(models, name)(int(size)) as model:
        start = time.perf_counter()
        step = (WalkerDiscrete if model.discrete_value_vars else LatentSlice)(transitions=1, rng=1)
        point = model.initial_point()
        set_up_seconds = time.perf_counter() - start
    for _ in range(300):
        point, _ = step.step(point)
    step.stop_tuning()
    seconds = []
    for _ in range(300):
        start = time.perf_counter()
        point, _ = step.step(point)
        seconds.append(time.perf_counter() - start)
    return {
        "set-up (s)": set_up_seconds,
        "peak memory (MB)": _peak_megabytes(),
        "sweep (ms)": 1e3 * float(np.median(seconds)),
    }


if __name__ == "__main__":
    print(json.dumps({"set-up": _time_set_up, "growth": _time_sweeps}[sys.argv[1]](*sys.argv[2:])))
