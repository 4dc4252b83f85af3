"""Example 3 of the paper: a standard normal in fifty dimensions, moved as one block."""

import numpy as np
import pymc as pm
from common import Answer, Comparison, Quantities, figure, print_costs, sample
from scipy import stats

from pymc_latentslice import LatentSlice


def moments(y: np.ndarray) -> Quantities:
    return {"y1": y[..., 0], "y1^2": y[..., 0] ** 2, "mean of y^2": (y**2).mean(-1)}


def main(draws: int = 5000) -> Comparison:
    with pm.Model():
        pm.Normal("y", shape=50)
        runs = {
            "published": sample(LatentSlice(rate=0.1), draws, chains=4),
            "tuned": sample(LatentSlice(), draws, chains=4),
        }
    print_costs(runs, "y")

    grid = np.linspace(-4, 4, 200)
    with figure("normal_50", 2) as (trace, density):
        for layer, (name, run) in enumerate(runs.items()):
            y1 = run.draws["y"][0, :, 0]
            trace.plot(y1[:500], linewidth=1 / (1 + 2 * layer), zorder=-layer)
            density.hist(y1, 40, density=True, histtype="step", label=name)
        density.plot(grid, stats.norm.pdf(grid), "k:", label="exact")
        trace.set(xlabel="draw", ylabel="y1")
        density.set(xlabel="y1", ylabel="density, from one chain")
        density.legend()

    return Comparison(
        {"y1": Answer(0.0), "y1^2": Answer(1.0), "mean of y^2": Answer(1.0)},
        {name: moments(run.draws["y"]) for name, run in runs.items()},
    )


if __name__ == "__main__":
    print(main())
