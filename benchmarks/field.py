"""CollapsedSlice beside JAGS, and beside nutpie with the integers summed out by hand."""

import importlib.util
import json
import shutil
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm

from benchmarks import field_models, models
from benchmarks.jags import program, sample_jags, scalars
from benchmarks.measure import PATIENCE
from benchmarks.speed import SEEDS
from pymc_latentslice import CollapsedSlice

FIELD = [*field_models.JAGS, "survival_matrix"]
Timed = tuple[dict[str, np.ndarray], float]  # draws, and CPU seconds


class Score(NamedTuple):
    speed: float = np.nan
    ess: float = np.nan
    rhat: float = np.nan
    shift: float = np.nan  # the largest distance of a mean from the reference, in posterior sds


def _ours(name: str) -> Iterator[Timed]:
    with getattr(field_models if name in FIELD else models, name)():
        options = {"cores": 1, "quiet": True, "compute_convergence_checks": False}
        pm.sample(3, tune=3, chains=1, step=(step := CollapsedSlice()), **options)
        for seed in SEEDS:
            start = time.process_time()
            idata = pm.sample(1000, tune=1000, chains=2, step=step, random_seed=seed, **options)
            yield idata.posterior, time.process_time() - start


def _nutpie(name: str) -> Iterator[Timed]:
    summed = getattr(field_models, f"{name}_marginal", None)
    if summed is None or not importlib.util.find_spec("nutpie"):
        return
    import nutpie

    # From a jittered start, a chain of the hidden Markov model may settle on another labelling.
    compiled = nutpie.compile_pymc_model(summed(), jitter_rvs=set() if name == "hmm" else None)
    options = {"cores": 1, "progress_bar": False}
    nutpie.sample(compiled, draws=3, tune=3, chains=1, **options)
    for seed in SEEDS:
        start = time.process_time()
        idata = nutpie.sample(compiled, draws=1000, tune=1000, chains=2, seed=seed, **options)
        yield idata.posterior, (seconds := time.process_time() - start)
        if seconds > PATIENCE / 2:
            return


def _score(name: str, runs: Iterable[Timed]) -> Score:
    """The median speed, and the worst of the rest."""
    family, scores = name.partition("_")[0], []
    references = json.loads((field_models.FOLDER[0] / "reference.json").read_text())
    for posterior, seconds in runs:
        draws = {key: np.asarray(posterior[key]) for key in program(name)[3]}
        draws = field_models.RELABEL.get(family, dict)(draws)
        ess, rhat = ([float(f(s)) for s in scalars(draws)] for f in (az.ess, az.rhat))
        shifts = [
            np.max(np.abs(draws[key].mean((0, 1)) - known["mean"]) / known["sd"])
            for key, known in references.get(family, {}).get("parameters", {}).items()
        ]
        scores.append((min(ess) / seconds, min(ess), max(rhat), max(shifts, default=np.nan)))
    if not scores:
        return Score()
    speed, ess, rhat, shift = np.transpose(scores)
    return Score(*map(float, (np.median(speed), ess.min(), rhat.max(), shift.max())))


def _row(name: str, ours: Score, jags: float, nutpie: float) -> dict[str, Any]:
    return {
        "model": name,
        "least ESS": ours.ess,
        "R-hat": "-" if np.isnan(ours.rhat) else f"{ours.rhat:.3f}",
        "shift (sd)": ours.shift,
        "ESS/s": ours.speed,
        "JAGS": jags,
        "÷ JAGS": ours.speed / jags,
        "nutpie": nutpie,
        "÷ nutpie": ours.speed / nutpie,
    }


def compare() -> Iterator[dict[str, Any]]:
    peers: dict[str, tuple[float, float]] = {}
    speeds = []
    for name in (*FIELD, "abundance", "mixture"):
        family = name.partition("_")[0]
        if family not in peers:
            jags = (sample_jags(name, seed) for seed in SEEDS if shutil.which("jags"))
            peers[family] = _score(name, jags).speed, _score(name, _nutpie(name)).speed
        ours = _score(name, _ours(name))
        speeds.append((ours.speed, peers[family][0]))
        yield _row(name, ours, *peers[family])
        if name == FIELD[-1]:
            speed, peer = np.exp(np.log(speeds).mean(0)).tolist()
            yield _row("geometric mean of those", Score(speed), peer, np.nan)
