"""Chains spread over a Dask cluster.

The model is a binomial with an unknown number of trials. For a real cluster, give `sample_on` a
client of it; its workers need pymc-latentslice. Install the `dask` extra to run this.
"""

import arviz as az
import numpy as np
import pymc as pm
from common import Answer, Comparison, arrays, figure, normalised
from distributed import Client, LocalCluster
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete, sample_on

SEEN = np.array([16, 18, 22, 25, 27])


def trials_model() -> pm.Model:
    with pm.Model() as model:
        pm.Binomial("seen", pm.Poisson("n", 40), pm.Beta("p", 2, 2), observed=SEEN)
    return model


def exact_posterior(n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each n, and the mean of p given it."""
    a, b = 2 + SEEN.sum(), 2 + (n[:, None] - SEEN).sum(1)
    ways = np.log(special.comb(n[:, None], SEEN)).sum(1)
    return normalised(stats.poisson.logpmf(n, 40) + ways + special.betaln(a, b)), a / (a + b)


def main(draws: int = 2000, workers: int = 2) -> Comparison:
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=workers, **local) as cluster,
        Client(cluster) as client,
        trials_model(),
    ):
        steps = [WalkerDiscrete(), LatentSlice()]
        idata = sample_on(client, draws, step=steps, chains=4, random_seed=1)
    print(az.summary(idata, round_to=2).to_string())

    posterior, n = arrays(idata.posterior), np.arange(SEEN.max(), 120)
    chances, p = exact_posterior(n)
    with figure("dask_chains", 1) as axes:
        for chain, values in enumerate(posterior["n"]):
            axes.step(n, (values[:, None] == n).mean(0), where="mid", label=f"chain {chain}")
        axes.plot(n, chances, "k.", label="exact")
        axes.set(xlabel="n", ylabel="probability", xlim=(n[0] - 1, 70))
        axes.legend()

    return Comparison({"n": Answer(chances @ n), "p": Answer(chances @ p)}, {"tuned": posterior})


if __name__ == "__main__":
    print(main())
