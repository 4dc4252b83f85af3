"""When did the Nile's yearly flow drop? A change point, sampled with no gradients or settings.

The data are the flows at Aswan from 1871 to 1970, in 10^8 cubic metres, from G. W. Cobb (1978),
"The problem of the Nile", Biometrika 65. They are in the public domain; statsmodels ships them.
"""

import arviz as az
import pymc as pm
from statsmodels.datasets import nile

from pymc_latentslice import LatentSlice, WalkerDiscrete


def nile_model() -> pm.Model:
    data = nile.load().data
    year, flow = data["year"].to_numpy(int), data["volume"].to_numpy()
    with pm.Model() as model:
        change = pm.DiscreteUniform("change", year[1], year[-1])  # first year at the new level
        before = pm.Normal("before", 1000, 500)
        after = pm.Normal("after", 1000, 500)
        sigma = pm.HalfNormal("sigma", 300)
        pm.Normal("flow", pm.math.where(year < change, before, after), sigma, observed=flow)
    return model


if __name__ == "__main__":
    with nile_model():
        idata = pm.sample(step=[WalkerDiscrete(), LatentSlice()], chains=4, random_seed=1)
    print(az.summary(idata, round_to=2).to_string())
    chances = idata.posterior["change"].to_series().value_counts(normalize=True)
    print(f"\nThe flow dropped in {chances.idxmax()}, with probability {chances.max():.2f}.")
