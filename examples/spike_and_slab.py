"""Section 4.5 of the paper: 90 coefficients from 100 observations, under a spike-and-slab prior.

The check is the Gibbs sampler of George and McCulloch (1993), which gives each coefficient an
indicator and draws from conjugate conditionals.
"""

import numpy as np
import pymc as pm
from common import Answer, Comparison, Quantities, ess, figure, print_costs, sample
from scipy import linalg, special

from pymc_latentslice import LatentSlice

SPIKE, SLAB = 0.1, 10.0
SHOWN = (1, 2, 6)


def simulate(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(4)
    design = rng.normal(size=(n, p))
    return design, rng.normal(design[:, :5] @ [1, 5, 5, 5, 5])


def slab_chance(beta: np.ndarray) -> np.ndarray:
    return special.expit(np.log(SPIKE / SLAB) + beta**2 / 2 * (SPIKE**-2 - SLAB**-2))


def gibbs(design: np.ndarray, y: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    gram, p = design.T @ design, design.shape[1]
    betas, in_slab = np.empty((1000 + draws, p)), np.ones(p, bool)
    for beta in betas:
        root = linalg.cholesky(gram + np.diag(np.where(in_slab, SLAB, SPIKE) ** -2))
        beta[:] = linalg.cho_solve((root, False), design.T @ y + root.T @ rng.normal(size=p))
        in_slab = rng.random(p) < slab_chance(beta)
    return betas[-draws:]


def summaries(beta: np.ndarray) -> Quantities:
    shown = {f"beta {j}": beta[..., j - 1] for j in SHOWN}
    return shown | {"number in the slab": slab_chance(beta).sum(-1)}


def main(p: int = 90, draws: int = 2000, burn: int = 0) -> Comparison:
    design, y = simulate(100, p)
    with pm.Model():
        beta = pm.NormalMixture("beta", w=[0.5, 0.5], mu=0, sigma=[SPIKE, SLAB], shape=p)
        pm.Normal("y", design @ beta, 1, observed=y)
        runs = {
            "published": sample(LatentSlice(rate=0.1), 10_000, tune=burn, chains=4),
            "tuned": sample(LatentSlice(), draws, chains=4),
        }
    betas = {name: run.draws["beta"] for name, run in runs.items()}
    streams = np.random.default_rng(1).spawn(4)
    reference = summaries(np.array([gibbs(design, y, 5 * draws, rng) for rng in streams]))

    print_costs(runs, "beta")
    smallest = ", ".join(f"{ess(chain[None]):.1f}" for chain in betas["published"])
    print(f"Smallest ESS in each of the paper's runs: {smallest}")

    with figure("spike_and_slab", 3) as panels:
        for axes, j in zip(panels, SHOWN, strict=True):
            right = reference[f"beta {j}"].ravel()
            bins = np.linspace(*(right.mean() + right.std() * np.array([-5, 5])), 40)
            axes.hist(right, bins, density=True, color="0.88", label="Gibbs")
            for name, draws_of_beta in betas.items():
                values = draws_of_beta[0, :, j - 1]
                axes.hist(values, bins, density=True, histtype="step", label=name)
            axes.set(xlabel=f"beta {j}")
        panels[0].set(ylabel="density, from one chain")
        panels[0].legend(loc="upper left")

    return Comparison(
        {name: Answer.of(values) for name, values in reference.items()},
        {name: summaries(values) for name, values in betas.items()},
    )


if __name__ == "__main__":
    print(main())
