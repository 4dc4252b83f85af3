"""How many animals live at each site, when each visit sees only some of them?

This is an N-mixture model. WalkerDiscrete moves the unbounded counts, all sites at once, and
PyMC gives the two continuous parameters to NUTS. The check sums the counts out on a grid.
"""

import numpy as np
import pymc as pm
from common import Answer, Comparison, figure, normalised, sample
from scipy import special, stats

from pymc_latentslice import WalkerDiscrete

VISITS = 5


def simulate(sites: int) -> np.ndarray:
    rng = np.random.default_rng(7)
    return rng.binomial(rng.poisson(8, (sites, 1)), 0.6, (sites, VISITS))


def abundance_model(seen: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 0.2)
        detection = pm.Beta("detection", 2, 2)
        n = pm.Poisson("n", rate, shape=len(seen), initval=seen.max(1) + 1)
        pm.Binomial("seen", n[:, None], detection, observed=seen)
    return model


def exact_posterior(seen: np.ndarray) -> tuple[dict[str, Answer], np.ndarray]:
    """The means of the parameters, and the distribution of the first site's count."""
    rate, detection, n = np.linspace(3, 25, 221), np.linspace(0.15, 0.9, 151), np.arange(80)
    prior = stats.poisson.pmf(n, rate[:, None])
    logp = stats.gamma.logpdf(rate, 2, scale=5)[:, None] + stats.beta.logpdf(detection, 2, 2)
    ways = special.comb(n[:, None], seen[:, None]).prod(-1)
    for site_ways, total in zip(ways[::-1], seen.sum(1)[::-1], strict=True):  # the first site last
        missed = np.maximum(VISITS * n[:, None] - total, 0)
        likelihood = site_ways[:, None] * detection**total * (1 - detection) ** missed
        logp += np.log(prior @ likelihood)
    joint = normalised(logp)
    first = np.einsum("rd,rn,nd->n", joint / (prior @ likelihood), prior, likelihood)
    means = {"rate": joint.sum(1) @ rate, "detection": joint.sum(0) @ detection, "n[0]": first @ n}
    return {name: Answer(mean) for name, mean in means.items()}, first


def main(sites: int = 200, draws: int = 4000) -> Comparison:
    seen = simulate(sites)
    with abundance_model(seen):
        step = WalkerDiscrete()
        # Numba is PyMC 6's default. On PyMC 5 it keeps NUTS fast without a C compiler.
        posterior = sample(step, draws, chains=4, compile_kwargs={"mode": "NUMBA"}).draws
    print(step.describe())

    answers, first = exact_posterior(seen)
    n = posterior["n"][..., 0]
    with figure("abundance", 2) as (joint, count):
        joint.plot(posterior["rate"][0], posterior["detection"][0], ".", markersize=2)
        joint.plot(answers["rate"].value, answers["detection"].value, "k+", markersize=12)
        joint.set(title="draws, and the exact mean", xlabel="rate", ylabel="detection")
        values = np.arange(n.min() - 1, n.max() + 1)
        count.bar(values, (n[..., None] == values).mean((0, 1)), label="draws")
        count.plot(values, first[values], "k.", label="exact")
        count.set(title=f"a site where visits saw {seen[0]}", xlabel="n", ylabel="probability")
        count.legend()

    return Comparison(answers, {"tuned": posterior | {"n[0]": n}})


if __name__ == "__main__":
    print(main())
