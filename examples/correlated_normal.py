"""Example 2 of the paper: a bivariate normal with correlation 0.95."""

import numpy as np
import pymc as pm
from common import Answer, Comparison, Quantities, figure, print_costs, sample
from scipy import stats

from pymc_latentslice import LatentSlice

RHO = 0.95
COVARIANCE = np.array([[1, RHO], [RHO, 1]])


def moments(y: np.ndarray) -> Quantities:
    y1, y2 = y[..., 0], y[..., 1]
    return {"y1": y1, "y1 * y2": y1 * y2, "(y1 - y2)^2": (y1 - y2) ** 2}


def main(draws: int = 2000) -> Comparison:
    with pm.Model():
        pm.MvNormal("y", np.zeros(2), COVARIANCE)
        runs = {
            "published": sample(LatentSlice(rate=0.1), draws, chains=4),
            "tuned": sample(LatentSlice(), draws, chains=4),
        }
    print_costs(runs, "y")

    grid = np.mgrid[-4:4:200j, -4:4:200j]
    target = stats.multivariate_normal(cov=COVARIANCE)
    levels = target.pdf([0, 0]) * np.array([0.01, 0.1, 0.5])  # they hold 99%, 90% and 50%
    with figure("correlated_normal", 2, sharey=True) as panels:
        for axes, (name, run), colour in zip(panels, runs.items(), ("C0", "C1"), strict=True):
            axes.plot(*run.draws["y"][0].T, ".", color=colour, markersize=2, zorder=0)
            axes.contour(*grid, target.pdf(np.dstack(grid)), levels, colors="k", linewidths=0.7)
            axes.set(title=f"{name}, with exact 50%, 90% and 99% regions", xlabel="y1", ylabel="y2")

    return Comparison(
        {"y1": Answer(0.0), "y1 * y2": Answer(RHO), "(y1 - y2)^2": Answer(2 - 2 * RHO)},
        {name: moments(run.draws["y"]) for name, run in runs.items()},
    )


if __name__ == "__main__":
    print(main())
