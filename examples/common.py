"""What the examples share: timed sampling, the table of results, and saving a figure."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from matplotlib import pyplot as plt

Quantities = dict[str, np.ndarray]  # draws of each quantity, shaped (chain, draw)


class Run(NamedTuple):
    """Draws and sampler statistics, shaped (chain, draw, ...), and CPU seconds per draw."""

    draws: dict[str, np.ndarray]
    stats: dict[str, np.ndarray]
    seconds: float

    @property
    def evaluations(self) -> float:
        """Evaluations of the log density per draw, by this package's steps."""
        return sum(v.mean() for name, v in self.stats.items() if name.endswith("_evaluations"))


class Answer(NamedTuple):
    """A posterior mean, with its standard error if it was itself simulated."""

    value: float
    error: float = 0.0

    @classmethod
    def of(cls, draws: np.ndarray) -> "Answer":
        return cls(draws.mean(), draws.std() / np.sqrt(ess(draws)))


class Comparison(NamedTuple):
    """The right answer for each quantity, and each sampler's draws of it."""

    answers: dict[str, Answer]
    samplers: dict[str, Quantities]

    def __str__(self) -> str:
        lines = [f"{'':26}{'estimate':>9}{'error':>9}{'answer':>9}{'error':>9}{'ESS':>8}  R-hat"]
        for sampler, quantities in self.samplers.items():
            lines.append(sampler)
            for name, answer in self.answers.items():
                draws = np.asarray(quantities[name], float)
                figures = "".join(f"{x:9.4f}" for x in (*Answer.of(draws), *answer))
                mixing = f"{ess(draws):8.0f}{float(az.rhat(draws)):7.2f}" if draws.std() else ""
                lines.append(f"  {name:24}{figures}{mixing}")
        return "\n".join(lines)


def ess(draws: np.ndarray) -> float:
    """The effective sample size for a mean. Of several elements, the smallest."""
    columns = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    return min(float(az.ess(c, method="mean")) for c in np.moveaxis(columns, -1, 0))


def sample(step: Any, draws: int, tune: int = 1000, chains: int = 2, **options: Any) -> Run:
    """`pm.sample`, seeded and in this process, so that the draws after warm-up can be timed."""
    clock: list[float] = []

    def tick(trace: Any, draw: Any) -> None:
        if draw.draw_idx in (tune, tune + draws - 1):
            clock.append(time.process_time())

    quiet = {"progressbar": False, "compute_convergence_checks": False, "quiet": True}
    settings = {"tune": tune, "chains": chains, "cores": 1, "random_seed": 1, "callback": tick}
    idata = pm.sample(draws, step=step, **quiet, **settings, **options)
    seconds = np.diff(clock)[::2].mean() / (draws - 1)
    return Run(arrays(idata.posterior), arrays(idata.sample_stats), seconds)


def arrays(group: Any) -> dict[str, np.ndarray]:
    return {name: variable.to_numpy() for name, variable in group.data_vars.items()}


def print_costs(runs: Mapping[str, Run], variable: str) -> None:
    print(f"{'Evaluations':26}{'per draw':>9}  per effective draw of {variable}")
    for name, run in runs.items():
        draws = run.draws[variable]
        per_effective = run.evaluations * draws.shape[0] * draws.shape[1] / ess(draws)
        print(f"  {name:24}{run.evaluations:9.2f}{per_effective:12.1f}")


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


@contextmanager
def figure(name: str, columns: int, **options: Any) -> Iterator[Any]:
    """A row of axes, saved as NAME.png in the current folder."""
    with plt.rc_context({"font.size": 9, "legend.frameon": False}):
        fig, axes = plt.subplots(1, columns, figsize=(9, 3), layout="constrained", **options)
        yield axes
        fig.savefig(f"{name}.png", dpi=90)
    plt.close(fig)
