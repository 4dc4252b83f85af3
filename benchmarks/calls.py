"""Likelihood calls per effective draw on the black boxes, warm-up included."""

import functools
import importlib.util
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm

from benchmarks.black_boxes import MODELS, NEED_DATA, counter
from benchmarks.measure import BAD_RHAT, LONG_RUN
from benchmarks.peers import Sample, reported, run_emcee, run_nautilus
from benchmarks.speed import SEEDS
from pymc_latentslice import LatentSlice

WRONG = 0.5  # an error in a mean or an sd, in reference sds
# Each peer's package, and how to run it.
PEERS = {
    "emcee": ("emcee", functools.partial(run_emcee, move="StretchMove")),
    "emcee, DE move": ("emcee", functools.partial(run_emcee, move="DEMove")),
    "nautilus": ("nautilus", run_nautilus),
}


class Scorer:
    """Judges runs of one model, on all scalars but those whose tails leave the sd undetermined."""

    def __init__(self, name: str, folder: Path | None) -> None:
        self.model = MODELS[name](*[folder] * (name in NEED_DATA))
        labels = [
            f"{v.name}[{i + 1}]" if v.ndim else v.name
            for v in reported(self.model)
            for i in range(v.type.shape[0] if v.ndim else 1)
        ]
        known = {label: {"mean": np.nan, "sd": np.nan} for label in labels}
        if folder:
            references = json.loads((folder / "reference.json").read_text())
            known = references[name.removesuffix("_turned")]["parameters"]
        known = {key: value for key, value in known.items() if not value.get("heavy_tailed")}
        self.columns = [labels.index(key) for key in known]
        self.mean, self.sd = np.array([[value["mean"], value["sd"]] for value in known.values()]).T

    def errors(self, sample: Sample) -> tuple[float, float]:
        """The worst of the means, and of the sds, in reference sds."""
        draws = sample.draws[:, self.columns]
        mean = np.average(draws, 0, sample.weights)
        sd = np.sqrt(np.average((draws - mean) ** 2, 0, sample.weights))
        return np.abs((mean - self.mean) / self.sd).max(), np.abs(sd / self.sd - 1).max()

    def chains(self, step: Any, seed: int, draws: int) -> tuple[Sample, float]:
        """Four chains from the default start, and their largest R-hat."""
        quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
        counter.calls = 0
        posterior = pm.sample(
            draws, tune=draws, chains=4, step=step, random_seed=seed, model=self.model, **quiet
        ).posterior
        values = np.dstack([posterior[v.name].values for v in reported(self.model)])
        scored = [values[..., column] for column in self.columns]
        ess, rhat = min(float(az.ess(x)) for x in scored), max(float(az.rhat(x)) for x in scored)
        return Sample(np.vstack(values), ess, rhat <= BAD_RHAT), rhat

    def verdict(self, sample: Sample | None) -> Any:
        """Calls per effective draw, where that figure means something."""
        if sample is None:
            return "unfinished"
        if np.max(self.errors(sample)) > WRONG:
            return "wrong"
        return counter.calls / sample.ess if sample.converged else "unmixed"


def compare(folder: Path | None, with_nautilus: bool) -> Iterator[dict[str, Any]]:
    peers = {
        name: run
        for name, (package, run) in PEERS.items()
        if importlib.util.find_spec(package) and (with_nautilus or package != "nautilus")
    }
    for name in MODELS:
        if name in NEED_DATA and folder is None:
            continue
        scorer, ours = Scorer(name, folder), []
        step = LatentSlice(model=scorer.model)
        for seed in SEEDS:
            sample, rhat = scorer.chains(step, seed, 1000)
            ours.append((counter.calls / sample.ess, *scorer.errors(sample), rhat))
        costs, mean_errors, sd_errors, rhats = np.array(ours).T
        row = {
            "model": name,
            "LatentSlice": np.median(costs),
            "mean error": mean_errors.max(),
            "sd error": sd_errors.max(),
            "R-hat": f"{rhats.max():.3f}",
        }
        step = pm.DEMetropolisZ(model=scorer.model)
        row["DEMetropolisZ"] = scorer.verdict(scorer.chains(step, SEEDS[0], LONG_RUN)[0])
        for peer, run in peers.items():
            counter.calls = 0
            row[peer] = scorer.verdict(run(scorer.model, SEEDS[0]))
        yield row
