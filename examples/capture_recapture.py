"""How many animals are there, when some were never caught?

The capture histories are padded with rows of zeros, and a latent indicator says which rows are real
animals (data augmentation). CollapsedSlice sums the indicators out, and draws them again for the
trace. The check integrates the two probabilities in closed form.
"""

import numpy as np
import pymc as pm
from common import Answer, Comparison, figure, normalised, sample
from scipy import special

from pymc_latentslice import CollapsedSlice

ANIMALS, OCCASIONS, ROWS = 120, 4, 400


def simulate() -> np.ndarray:
    caught = np.random.default_rng(3).binomial(1, 0.2, (ANIMALS, OCCASIONS))
    seen = caught[caught.any(1)]
    return np.pad(seen, [(0, ROWS - len(seen)), (0, 0)])


def exact_posterior(histories: np.ndarray) -> np.ndarray:
    """Of the population's size, whose prior is uniform on 0..ROWS."""
    seen, captures = histories.any(1).sum(), histories.sum()
    size = np.arange(seen, ROWS + 1)
    ways = special.gammaln(size + 1) - special.gammaln(size - seen + 1)
    weights = normalised(ways + special.betaln(1 + captures, 1 + OCCASIONS * size - captures))
    return np.pad(weights, (seen, 0))


def main(draws: int = 2000) -> Comparison:
    histories = simulate()
    with pm.Model():
        inclusion, capture = pm.Uniform("inclusion"), pm.Uniform("capture")
        real = pm.Bernoulli("real", inclusion, shape=ROWS)
        pm.Bernoulli("caught", real[:, None] * capture, observed=histories)
        pm.Deterministic("size", real.sum())
        step = CollapsedSlice()
        posterior = sample(step, draws).draws
    print(step.describe())

    exact, size = exact_posterior(histories), posterior["size"]
    with figure("capture_recapture", 2) as (joint, marginal):
        joint.plot(size[0], posterior["capture"][0], ".", markersize=2)
        joint.set(title="draws", xlabel="size", ylabel="chance of capture")
        values = np.arange(size.min(), size.max() + 1)
        marginal.bar(values, (size[..., None] == values).mean((0, 1)), width=1, label="draws")
        marginal.plot(values, exact[values], "k", label="exact")
        marginal.set(title=f"{histories.any(1).sum()} were caught", xlabel="size")
        marginal.legend()
    return Comparison({"size": Answer(exact @ np.arange(ROWS + 1))}, {"summed": posterior})


if __name__ == "__main__":
    print(main())
