"""Section 4.4 of the paper: Poisson counts driven by 500 autoregressive states.

The paper's run is 2,000 block transitions of the states, each with a fresh draw of theta. It
does not converge: two starts give two answers. The tuned step does. The states form a chain, so
the exact posterior of theta comes from filtering on a grid.
"""

import numpy as np
import pymc as pm
from common import Answer, Comparison, ess, figure, normalised, sample
from scipy import signal, stats

from pymc_latentslice import LatentSlice

RHO = 0.8
THETAS = np.geomspace(0.02, 30, 150)


def simulate(n: int) -> np.ndarray:
    rng = np.random.default_rng(3)
    return rng.poisson(np.exp(signal.lfilter([1], [1, -RHO], rng.normal(size=n))))


def state_space_model(y: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        theta = pm.Gamma("theta", 0.5, 0.5)
        x = pm.AR("x", rho=[RHO], sigma=1, init_dist=pm.Normal.dist(0, 1), shape=len(y))
        pm.Poisson("y", theta * pm.math.exp(x), observed=y)
    return model


def exact_posterior(y: np.ndarray) -> np.ndarray:
    """The probability of each of THETAS, with the states integrated out one by one."""
    x = np.linspace(-10, 10, 201)
    move = stats.norm.pdf(x, RHO * x[:, None])
    log_rate = np.log(THETAS)[:, None] + x
    rate, belief = np.exp(log_rate), stats.norm.pdf(x)
    log_posterior = stats.gamma.logpdf(THETAS, 0.5, scale=2) + np.log(THETAS)  # a geometric grid
    for count in y:
        log_likelihood = count * log_rate - rate
        belief = belief * np.exp(log_likelihood - log_likelihood.max())
        log_posterior += np.log(belief.sum(1))
        belief = belief / belief.sum(1, keepdims=True) @ move
    return normalised(log_posterior)


def main(n: int = 500, draws: int = 1000) -> Comparison:
    y = simulate(n)
    starts = {"x = 0": np.zeros(n), "x = log(y + 1/2)": np.log(y + 0.5)}
    with state_space_model(y) as model:
        steps = [
            LatentSlice([model["theta"]], rate=0.1, transitions=20),  # as good as a conjugate draw
            LatentSlice([model["x"]], rate=0.1),
        ]
        initvals = [{"x": x} for x in starts.values()]
        published = sample(steps, 2000, tune=0, initvals=initvals).draws["theta"]
        tuned = sample(LatentSlice(), draws, chains=4).draws["theta"]
    for start, theta in zip(starts, published, strict=True):
        print(f"The paper's run from {start}: mean {theta.mean():.2f}, ESS {ess(theta[None]):.1f}")

    chances = exact_posterior(y)
    mean = chances @ THETAS
    with figure("state_space", 3, sharey=True) as (left, middle, right):
        left.plot(published.T, linewidth=0.7)
        left.legend([f"from {start}" for start in starts])
        left.set(title="the paper's run", xlabel="transition", ylabel="theta")
        middle.plot(tuned[0], "C2", linewidth=0.4)
        middle.set(title="tuned", xlabel="draw")
        right.hist(tuned.ravel(), 40, density=True, color="C2", orientation="horizontal")
        right.plot(chances / np.gradient(THETAS), THETAS, "k:")
        right.set(title="tuned, and the exact density", xlabel="density", ylim=(0, 3.5 * mean))

    return Comparison(
        {"theta": Answer(mean), "its variance": Answer(chances @ (THETAS - mean) ** 2)},
        {
            name: {"theta": theta, "its variance": (theta - mean) ** 2}
            for name, theta in {"published": published, "tuned": tuned}.items()
        },
    )


if __name__ == "__main__":
    print(main())
