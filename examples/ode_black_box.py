"""A likelihood that PyTensor can neither differentiate nor compile: a SciPy ODE solve.

The equation is logistic growth. It happens to have a closed-form solution, which the sampler
never sees; the check integrates the posterior on a grid with it.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import Answer, Comparison, figure, normalised, print_costs, sample
from pytensor.compile.ops import wrap_py
from scipy import integrate, stats

from pymc_latentslice import LatentSlice

TIMES = np.arange(1.0, 21.0)
MEDIANS = {"growth": 0.5, "capacity": 50.0, "noise": 0.2}  # of log-normal priors


def closed_form(growth: np.ndarray, capacity: np.ndarray, time: np.ndarray) -> np.ndarray:
    return capacity / (1 + (capacity - 1) * np.exp(-growth * time))


SIZES = np.random.default_rng(12).lognormal(np.log(closed_form(0.4, 80, TIMES)), 0.15)


@wrap_py(itypes=[pt.dscalar, pt.dscalar], otypes=[pt.dvector])
def log_size(growth: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Any Python function will do here. This one grows a population from a size of 1."""

    def slope(log_n: np.ndarray, time: float) -> np.ndarray:
        return growth * (1 - np.exp(log_n) / capacity)

    return integrate.odeint(slope, 0.0, np.r_[0, TIMES])[1:, 0]


def growth_model() -> pm.Model:
    with pm.Model() as model:
        growth, capacity, noise = (pm.LogNormal(name, np.log(m), 1) for name, m in MEDIANS.items())
        pm.LogNormal("size", log_size(growth, capacity), noise, observed=SIZES)
    return model


def exact_means() -> dict[str, Answer]:
    axes = np.geomspace([0.3, 40, 0.04], [0.55, 160, 0.6], 80).T
    grid = dict(zip(MEDIANS, np.meshgrid(*axes, sparse=True), strict=True))
    logp = sum(stats.norm.logpdf(np.log(grid[name] / median)) for name, median in MEDIANS.items())
    for time, size in zip(TIMES, SIZES, strict=True):
        expected = closed_form(grid["growth"], grid["capacity"], time)
        logp += stats.norm.logpdf(np.log(size / expected), 0, grid["noise"])
    return {name: Answer((normalised(logp) * values).sum()) for name, values in grid.items()}


def main(draws: int = 1000) -> Comparison:
    with growth_model():
        step = LatentSlice()
        run = sample(step, draws, tune=draws)
    print(step.describe())
    print_costs({"tuned": run}, "growth")

    growth, capacity = run.draws["growth"].ravel(), run.draws["capacity"].ravel()
    curves = closed_form(growth[:, None], capacity[:, None], TIMES)
    with figure("ode_black_box", 2) as (fit, joint):
        fit.fill_between(TIMES, *np.quantile(curves, [0.025, 0.975], axis=0), alpha=0.4)
        fit.plot(TIMES, SIZES, "k.")
        fit.set(xlabel="time", ylabel="size, and 95% band of the solution")
        joint.plot(growth, capacity, ".", markersize=2)
        joint.set(xlabel="growth", ylabel="capacity")

    return Comparison(exact_means(), {"tuned": run.draws})


if __name__ == "__main__":
    print(main())
