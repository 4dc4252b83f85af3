"""Chains spread over a Dask cluster, and joined into one result that ArviZ reads.

The model is a binomial with an unknown number of trials. For a real cluster, give `sample_on` a
client of it; its workers need pymc-latentslice. Install the `dask` extra to run this.
"""

from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from common import Answer, Comparison, arrays, figure, normalised
from distributed import Client, LocalCluster
from scipy import special, stats

from pymc_latentslice import LatentSlice, WalkerDiscrete

SEEN = np.array([16, 18, 22, 25, 27])


def trials_model() -> pm.Model:
    with pm.Model() as model:
        pm.Binomial("seen", pm.Poisson("n", 40), pm.Beta("p", 2, 2), observed=SEEN)
    return model


def one_chain(
    seed: np.random.SeedSequence, build: Callable[[], pm.Model], draws: int
) -> dict[str, xr.Dataset]:
    """Runs on a worker, which builds and compiles the model for itself."""
    with build():
        idata = pm.sample(
            draws,
            step=[WalkerDiscrete(), LatentSlice()],
            chains=1,
            random_seed=np.random.default_rng(seed),
            compute_convergence_checks=False,
            quiet=True,
        )
    return {name: xr.Dataset(idata[name].data_vars) for name in ("posterior", "sample_stats")}


def sample_on(
    client: Client, build: Callable[[], pm.Model], draws: int, chains: int, seed: int
) -> Any:
    """A DataTree for ArviZ 1, or an InferenceData for the versions before it."""
    seeds = np.random.SeedSequence(seed).spawn(chains)  # independent streams
    parts = client.gather(client.map(one_chain, seeds, build=build, draws=draws))
    groups = {
        name: xr.concat([part[name] for part in parts], "chain").assign_coords(chain=range(chains))
        for name in parts[0]
    }
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def exact_posterior(n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The probability of each n, and the mean of p given it."""
    a, b = 2 + SEEN.sum(), 2 + (n[:, None] - SEEN).sum(1)
    ways = np.log(special.comb(n[:, None], SEEN)).sum(1)
    return normalised(stats.poisson.logpmf(n, 40) + ways + special.betaln(a, b)), a / (a + b)


def main(draws: int = 2000, workers: int = 2) -> Comparison:
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **local) as cluster, Client(cluster) as client:
        idata = sample_on(client, trials_model, draws, chains=4, seed=1)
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
