"""Set-up time, and how time and memory grow with the model. Each figure is a new process."""

import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm

from benchmarks import field_models, models
from benchmarks.speed import STEPS
from pymc_latentslice import CollapsedSlice, LatentSlice, WalkerDiscrete
from pymc_latentslice.jit.routine import evaluate

SWEEPS = 200
LONGEST_SET_UP = 60  # CPU seconds
LARGER_THAN_ANY_CACHE = 2**29  # bytes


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


def field_set_up() -> Iterator[dict[str, Any]]:
    """With our kernels cached, and PyTensor's cache empty."""
    for name in ("closed", "hmm", "survival", "epidemic"):
        seconds = []
        for sampler in ("PyMC default", "Walker + LatentSlice", "CollapsedSlice"):
            arguments = "set-up", name, sampler, field_models.FOLDER[0]
            if sampler != "PyMC default" and name == "closed":  # which caches our kernels
                _in_new_process(*arguments)
            with tempfile.TemporaryDirectory() as cache:
                empty = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={cache}"}
                seconds.append(_in_new_process(*arguments, environment=empty))
        bare, two, collapsed = seconds
        yield {
            "model": name,
            "PyMC's own steps (s)": bare if bare < np.inf else f"over {LONGEST_SET_UP}",
            "the two steps (s)": two,
            "÷ PyMC's": two / bare if bare < np.inf else f"under {two / LONGEST_SET_UP:.2f}",
            "CollapsedSlice (s)": collapsed,
            "÷ the two steps": collapsed / two,
        }


def sums() -> Iterator[dict[str, Any]]:
    for name, size in (("mixture", 4000), ("hmm", 500), ("abundance", 200)):
        for n in (size, 10 * size):
            yield {"model": name, "size": n, **_in_new_process("sums", name, n)}


def growth() -> Iterator[dict[str, Any]]:
    for name, sizes in (("mixture", (4000, 40_000, 400_000)), ("state_space", (500, 5000))):
        rows = [_in_new_process("growth", name, size) for size in sizes]
        for size, row, previous in zip(sizes, rows, [rows[0], *rows], strict=False):
            ratio = row["sweep (ms)"] / previous["sweep (ms)"]
            yield {"model": name, "size": size, **row, "sweep ÷ previous": ratio}


def _model(name: str, *size: int) -> pm.Model:
    return getattr(models if hasattr(models, name) else field_models, name)(*size)


def _time_set_up(name: str, sampler: str, folder: str = "") -> float:
    field_models.FOLDER[0] = Path(folder)
    with _model(name):
        start = _cpu_seconds()
        threading.Thread(target=_give_up_at, args=[start + LONGEST_SET_UP], daemon=True).start()
        quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        pm.sample(3, tune=3, chains=1, step=STEPS[sampler](), random_seed=0, **quiet)
    return _cpu_seconds() - start


def _give_up_at(cpu_seconds: float) -> None:
    while _cpu_seconds() < cpu_seconds:
        time.sleep(1)
    print(json.dumps(np.inf), flush=True)
    os._exit(0)


def _cpu_seconds() -> float:
    """Of this process, and of any compiler that it ran."""
    return sum(os.times()[:4])


def _peak_megabytes() -> float:
    """On Linux only. `getrusage` would report the parent's peak if that were higher."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def _time_sweeps(name: str, size: str) -> dict[str, float]:
    """One transition per draw, called directly so that no trace takes memory."""
    with getattr(models, name)(int(size)) as model:
        start = time.process_time()
        step = (WalkerDiscrete if model.discrete_value_vars else LatentSlice)(transitions=1, rng=1)
        point = model.initial_point()
        set_up_seconds = time.process_time() - start
    for _ in range(SWEEPS):
        point, _ = step.step(point)
    step.stop_tuning()
    point, _ = step.step(point)
    chain, sweeps, evaluations = step._run.chain, [], []
    faults = _page_faults()
    for _ in range(SWEEPS):
        start = time.process_time()
        point, (stats,) = step.step(point)
        middle = time.process_time()
        evaluate(chain.target.terms, chain.x)
        sweeps.append(middle - start)
        evaluations.append((time.process_time() - middle) * stats[step.stat_names[0]])
    faults, peak = (_page_faults() - faults) // SWEEPS, _peak_megabytes()
    clutter, cold_sweeps = np.zeros(LARGER_THAN_ANY_CACHE // 8), []
    for _ in range(SWEEPS // 4):
        clutter += 1
        start = time.process_time()
        point, _ = step.step(point)
        cold_sweeps.append(time.process_time() - start)
    return {
        "set-up (s)": set_up_seconds,
        "peak memory (MB)": peak,
        "page faults": faults,
        "in the density (ms)": 1e3 * float(np.median(evaluations)) if step.discrete else np.nan,
        "sweep (ms)": 1e3 * float(np.median(sweeps)),
        "from an emptied cache (ms)": 1e3 * float(np.median(cold_sweeps)),
    }


def _time_sums(name: str, size: str) -> dict[str, float]:
    with _model(name, int(size)) as model:
        point, start = model.initial_point(), time.process_time()
        step = CollapsedSlice(rng=1, initial_point=point)
        set_up_seconds = time.process_time() - start
    for _ in range(SWEEPS // 2):
        point, _ = step.step(point)
    chain, start = step._run.chain, time.process_time()
    chain.reals.log_densities(np.tile(chain.reals.x, (SWEEPS, 1)))
    middle = time.process_time()
    for _ in range(SWEEPS):
        chain.redraw()
    return {
        "set-up (s)": set_up_seconds,
        "peak memory (MB)": _peak_megabytes(),
        "the sum (µs)": 1e6 * (middle - start) / SWEEPS,
        "a redraw (µs)": 1e6 * (time.process_time() - middle) / SWEEPS,
    }


def _page_faults() -> float:
    """On Linux only."""
    stat = Path("/proc/self/stat")
    return int(stat.read_text().rpartition(")")[2].split()[7]) if stat.exists() else np.nan


if __name__ == "__main__":
    print(
        json.dumps(
            {"set-up": _time_set_up, "growth": _time_sweeps, "sums": _time_sums}[sys.argv[1]](
                *sys.argv[2:]
            )
        )
    )
