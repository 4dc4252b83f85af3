"""Section 4.1 of the paper: the Dirichlet process mixture as a PyMC model.

PyMC needs fixed shapes, so the stick breaks into a fixed number of pieces. The last piece stands
for all the later ones, so the truncation does no harm while no label reaches it.
dirichlet_untruncated.py has the data, the check, and a sampler that needs no capacity.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from common import Comparison, sample
from dirichlet_untruncated import ALPHA, TAU, K, compare, density, first_labels, simulate

from pymc_latentslice import LatentSlice, WalkerDiscrete

CAPACITY = 60


def mixture_model(x: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        share = pm.Beta("share", 1, ALPHA, shape=CAPACITY - 1)
        unbroken = pt.concatenate([[1.0], pt.cumprod(1 - share)])
        weight = pm.Deterministic("weight", unbroken * pt.concatenate([share, [1.0]]))
        mean = pm.Normal("mean", 0, 1, shape=CAPACITY)
        precision = pm.Gamma("precision", TAU, TAU, shape=CAPACITY)
        label = pm.Categorical("label", weight, shape=len(x), initval=first_labels(x))
        pm.Normal("x", mean[label], tau=precision[label], observed=x)
    return model


def check_capacity(labels: np.ndarray) -> None:
    print(f"The labels reached atom {labels.max() + 1} of {CAPACITY}.")
    if labels.max() + 1 == CAPACITY:
        raise RuntimeError("The truncation may matter: raise CAPACITY.")


def main(n: int = 400, draws: int = 2000) -> Comparison:
    x = simulate(n)
    with mixture_model(x):
        posterior = sample([WalkerDiscrete(k=K), LatentSlice(transitions=2)], draws).draws
    check_capacity(posterior["label"])  # one sweep per draw, so no label goes unseen

    densities = np.vectorize(density, signature="(k),(k),(k)->(grid)")(
        posterior["weight"], posterior["mean"], posterior["precision"]
    )
    return compare("dirichlet_process", x, densities, 2 * draws)


if __name__ == "__main__":
    print(main())
