"""Default runs of 4 chains, beside reference or exact answers."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
from scipy import stats

from benchmarks.speed import NEED_DATA, build
from pymc_latentslice import LatentSlice

REFERENCE_DRAWS = 10_000


def _posterior(name: str, data: Path | None) -> Any:
    quiet = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with build(name, data):
        return pm.sample(
            1000, tune=1000, chains=4, step=LatentSlice(), random_seed=1, **quiet
        ).posterior


def _row(
    model: str, quantity: str, values: np.ndarray, exact: float, draws: float = np.inf
) -> dict[str, Any]:
    """The mean of `values` beside `exact`, which is itself a mean of so many `draws`."""
    values = values.astype(float)
    error = values.std() * np.sqrt(1 / float(az.ess(values, method="mean")) + 1 / draws)
    return {
        "model": model,
        "quantity": quantity,
        "found": f"{values.mean():.4g}",
        "reference": f"{exact:.4g}",
        "errors apart": abs(values.mean() - exact) / error,
    }


def _diagnosed(rows: list[dict[str, Any]], scalars: list[np.ndarray]) -> list[dict[str, Any]]:
    rhat, ess = max(float(az.rhat(s)) for s in scalars), min(float(az.ess(s)) for s in scalars)
    return [row | {"largest R-hat": f"{rhat:.3f}", "least ESS": ess} for row in rows]


def _against_posteriordb(name: str, data: Path) -> list[dict[str, Any]]:
    posterior, rows, scalars = _posterior(name, data), [], []
    for label, moments in json.loads((data / f"{name}.json").read_text())["reference"].items():
        variable, _, index = label.rstrip("]").partition("[")
        values = (
            posterior[variable].values[..., int(index) - 1] if index else posterior[variable].values
        )
        scalars.append(values)
        squares = (values - moments["mean"]) ** 2
        rows.append(_row(name, f"mean of {label}", values, moments["mean"], REFERENCE_DRAWS))
        rows.append(
            _row(name, f"variance of {label}", squares, moments["sd"] ** 2, REFERENCE_DRAWS)
        )
    worst = max(rows, key=lambda row: row["errors apart"])
    return _diagnosed(
        [worst | {"quantity": f"{worst['quantity']} (worst of {len(rows)})"}], scalars
    )


def check(data: Path | None) -> Iterator[dict[str, Any]]:
    for name in NEED_DATA if data else ():
        yield from _against_posteriordb(name, data)

    for name, weight in (("bimodal", 0.5), ("unequal_modes", 0.2)):
        y = _posterior(name, data)["y"].values
        yield from _diagnosed([_row(name, "weight of the starting mode", y > 0, weight)], [y])

    v = _posterior("funnel", data)["v"].values
    exact = [
        ("mean of v", v, 0),
        ("variance of v", v**2, 9),
        ("P(v < -6)", v < -6, stats.norm.cdf(-2)),
    ]
    yield from _diagnosed([_row("funnel", *item) for item in exact], [v])

    # Two digits from long nutpie runs, which is about as precise as this many draws.
    theta = _posterior("state_space", data)["theta"].values
    known = [("mean of theta", theta, 1.39), ("variance of theta", (theta - 1.39) ** 2, 0.30**2)]
    yield from _diagnosed([_row("state_space", *item, draws=3000) for item in known], [theta])
