"""Section 3.1 of the paper: Neal's funnel, against slice sampling one variable at a time.

The paper says that the latent slice sampler takes a third of the time per iteration. That is
checked here per iteration and per effective draw of v, in CPU time and in evaluations.
Evaluations are the fairer measure, because pm.Slice's loop is not compiled.
"""

import numpy as np
import pymc as pm
from common import Answer, Comparison, Run, ess, figure, sample
from scipy import stats

from pymc_latentslice import LatentSlice

THINNING = 200


def funnel_model() -> pm.Model:
    with pm.Model() as model:
        v = pm.Normal("v", 0, 3)
        # Not from x = 0, where the density grows without bound as v falls.
        pm.Normal("x", 0, pm.math.exp(v / 2), shape=9, initval=np.ones(9))
    return model


def cost(run: Run, evaluations: float, iterations: int = 1) -> np.ndarray:
    """Evaluations and microseconds, per iteration and then per effective draw of v."""
    per_draw, v = np.array([evaluations, 1e6 * run.seconds]), run.draws["v"]
    return np.r_[per_draw / iterations, per_draw * v.size / ess(v)]


def main(draws: int = 2000, slice_draws: int = 20_000) -> Comparison:
    with funnel_model():
        published = sample(LatentSlice(rate=0.2, transitions=THINNING), draws, chains=4)
        tuned = sample(LatentSlice(), draws, chains=4)
        neal = sample(pm.Slice(blocked=True), slice_draws, tune=slice_draws // 20)
    runs = {"published": published, "tuned": tuned, "pm.Slice": neal}

    # Each of ten coordinates costs the current point, two ends and the accepted point, plus steps.
    neal_evaluations = 4 * 10 + (neal.stats["nstep_out"] + neal.stats["nstep_in"]).mean()
    costs = {
        "published": cost(published, published.evaluations, THINNING),
        "tuned (per draw)": cost(tuned, tuned.evaluations),
        "pm.Slice": cost(neal, neal_evaluations),
    }
    costs["published / pm.Slice"] = costs["published"] / costs["pm.Slice"]
    print(f"{'':20}{'per iteration':>28}{'per effective draw':>28}")
    print(f"{'':20}" + 2 * f"{'evaluations':>14}{'microseconds':>14}")
    for name, row in costs.items():
        print(f"{name:20}" + "".join(f"{x:14,.{3 if x < 1 else 1}f}" for x in row))

    vs = {name: run.draws["v"] for name, run in runs.items()}
    with figure("funnel", 3, sharey=True) as panels:
        for index, (axes, (name, v)) in enumerate(zip(panels, vs.items(), strict=True)):
            kept = np.arange(0, v.shape[1], max(1, v.shape[1] // draws))
            axes.plot(kept, v[0, kept], ".", color=f"C{index}", markersize=2)
            axes.hlines(stats.norm.interval(0.95, 0, 3), 0, v.shape[1], "k", ":")
            axes.set(title=name, xlabel="draw")
        panels[0].set(ylabel="v, with its exact 95% interval")

    return Comparison(
        {"v": Answer(0.0), "v^2": Answer(9.0), "P(v < -5)": Answer(stats.norm.cdf(-5 / 3))},
        {name: {"v": v, "v^2": v**2, "P(v < -5)": v < -5} for name, v in vs.items()},
    )


if __name__ == "__main__":
    print(main())
