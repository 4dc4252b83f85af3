"""Section 4.3 of the paper: Gaussian process regression, with a latent slice on the angle.

It is checked against the closed form, and against the ordinary elliptical slice sampler of
Murray, Adams and MacKay (2010).
"""

import time

import numpy as np
import pymc as pm
from common import Answer, Comparison, Quantities, Run, figure, print_costs, sample

from pymc_latentslice import EllipticalLatentSlice

NOISE, THINNING = 0.2, 100
X = np.linspace(0, 1, 100)
TRUTH = np.sin(4 * np.pi * X) + np.sin(7 * np.pi * X)
Y = np.random.default_rng(5).normal(TRUTH, NOISE)
PRIOR = np.exp(-0.5 * ((X[:, None] - X) / 0.1) ** 2) + 1e-6 * np.eye(len(X))
FACTOR = np.linalg.cholesky(PRIOR)
POINTS = (10, 50, 90)


def closed_form(noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and standard deviation of f."""
    gain = np.linalg.solve(PRIOR + noise**2 * np.eye(len(X)), PRIOR).T
    return gain @ Y, np.sqrt(np.diag(PRIOR - gain @ PRIOR))


def log_likelihood(f: np.ndarray) -> float:
    return -0.5 * (Y - f) @ (Y - f) / NOISE**2


def ordinary_transition(f: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The new f, and the number of candidates that it took."""
    nu, height = FACTOR @ rng.normal(size=len(f)), log_likelihood(f) - rng.exponential()
    angle, tried = rng.uniform(0, 2 * np.pi), 1
    lower, upper = angle - 2 * np.pi, angle
    while log_likelihood(candidate := f * np.cos(angle) + nu * np.sin(angle)) < height:
        lower, upper = (angle, upper) if angle < 0 else (lower, angle)
        angle, tried = rng.uniform(lower, upper), tried + 1
    return candidate, tried


def ordinary(draws: int, burn: int = 100) -> Run:
    fs, evaluations = np.zeros((2, burn + draws, len(X))), np.zeros((2, burn + draws))
    start = time.process_time()
    for chain, rng in enumerate(np.random.default_rng(1).spawn(2)):
        f = np.zeros(len(X))
        for transition in range((burn + draws) * THINNING):
            f, tried = ordinary_transition(f, rng)
            fs[chain, transition // THINNING] = f
            evaluations[chain, transition // THINNING] += tried
    seconds = (time.process_time() - start) / evaluations.size
    return Run({"f": fs[:, burn:]}, {"ordinary_evaluations": evaluations[:, burn:]}, seconds)


def summaries(f: np.ndarray) -> Quantities:
    mean, sd = closed_form(NOISE)
    spread = (((f - mean) / sd) ** 2).mean(-1)
    return {f"f({X[i]:.1f})": f[..., i] for i in POINTS} | {"variance / exact": spread}


def main(draws: int = 1000, tuned_draws: int = 1000) -> Comparison:
    with pm.Model():
        f = pm.MvNormal("f", np.zeros(len(X)), chol=FACTOR)
        pm.Normal("y", f, NOISE, observed=Y)
        runs = {
            "published": sample(EllipticalLatentSlice(rate=0.1, transitions=THINNING), draws, 100),
            "tuned": sample(EllipticalLatentSlice(), tuned_draws),
            "ordinary": ordinary(draws),
        }
    print_costs(runs, "f")
    for noise, reading in ((NOISE, "with sigma^2"), (1.0, "without sigma^2, as printed")):
        mean, sd = closed_form(noise)
        miss = np.sqrt(np.mean((mean - TRUTH) ** 2))
        print(f"Likelihood {reading}: mean sd {sd.mean():.3f}, RMS distance from truth {miss:.3f}")

    mean, sd = closed_form(NOISE)
    with figure("gp_regression", 2) as (curve, error):
        curve.plot(X, Y, ".", color="0.7", markersize=3)
        curve.plot(X, mean, "k", linewidth=3, label="closed form")
        for name, run in runs.items():
            estimate = run.draws["f"].mean((0, 1))
            curve.plot(X, estimate, linewidth=1, label=name)
            error.plot(X, (estimate - mean) / sd)
        curve.set(xlabel="x", ylabel="posterior mean of f", ylim=(-2.6, 3.6))
        error.set(xlabel="x", ylabel="its error, in posterior sds", ylim=(-0.5, 0.5))
        curve.legend(ncols=2, loc="upper center")

    answers = {name: Answer(float(value)) for name, value in summaries(mean).items()}
    return Comparison(
        answers | {"variance / exact": Answer(1.0)},
        {name: summaries(run.draws["f"]) for name, run in runs.items()},
    )


if __name__ == "__main__":
    print(main())
