"""Example 1 of the paper: two unit normals, twenty standard deviations apart."""

import numpy as np
import pymc as pm
from common import Answer, Comparison, figure, print_costs, sample
from scipy import stats

from pymc_latentslice import LatentSlice, latent_slice_transition

MODES = np.array([-10.0, 10.0])


def logp(y: float) -> float:
    return np.logaddexp(*(-((y - MODES) ** 2) / 2))


def by_hand(draws: int, rng: np.random.Generator) -> np.ndarray:
    """The published kernel again, on a plain Python function and without PyMC."""
    ys, y, width = np.empty(draws), rng.choice(MODES), None
    for i in range(draws):
        y, width = latent_slice_transition(logp, y, width, rate=0.01, rng=rng)
        ys[i] = y
    return ys


def main(draws: int = 2000) -> Comparison:
    with pm.Model():
        pm.NormalMixture("y", w=[0.5, 0.5], mu=MODES, sigma=1)
        runs = {
            "published": sample(LatentSlice(rate=0.01), draws, chains=4),
            "tuned": sample(LatentSlice(), draws, chains=4),
        }
    ys = {name: run.draws["y"] for name, run in runs.items()}
    ys["published, by hand"] = np.array(
        [by_hand(draws, r) for r in np.random.default_rng(1).spawn(4)]
    )

    print_costs(runs, "y")
    for name, y in ys.items():
        print(f"{name}: {np.diff(y > 0).mean():.1%} of draws change mode")

    grid = np.linspace(-14, 14, 400)
    with figure("two_modes", 3, sharey=True) as (*traces, density):
        for axes, name, colour in zip(traces, runs, ("C0", "C1"), strict=True):
            y = ys[name]
            axes.plot(y[0, :200], ".-", color=colour, linewidth=0.3, markersize=3)
            axes.set(title=name, xlabel="draw", ylabel="y")
            density.hist(y.ravel(), 80, density=True, histtype="step", orientation="horizontal")
        density.plot(stats.norm.pdf(grid[:, None], MODES).mean(1), grid, "k:")
        density.set(title="all draws, and the exact density", xlabel="density")

    return Comparison(
        {"P(y > 0)": Answer(0.5), "variance within a mode": Answer(1.0)},
        {
            name: {"P(y > 0)": y > 0, "variance within a mode": (np.abs(y) - 10) ** 2}
            for name, y in ys.items()
        },
    )


if __name__ == "__main__":
    print(main())
