"""A figure of the work that the steps did, over warm-up and sampling."""

from typing import Any

import numpy as np

from pymc_latentslice.steps.elliptical import EllipticalLatentSlice
from pymc_latentslice.steps.latent_slice import LatentSlice
from pymc_latentslice.steps.walker import WalkerDiscrete


def plot_evaluations(idata: Any) -> Any:
    """Plot each chain's evaluations per draw and its failures so far, for each kind of step.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. With ``discard_tuned_samples=False`` it includes warm-up,
        which is shaded and numbered below zero.

    Returns
    -------
    matplotlib.figure.Figure
    """
    try:
        from matplotlib import pyplot, ticker
    except ImportError as error:
        raise ImportError("plot_evaluations needs matplotlib: pip install matplotlib") from error

    groups = [getattr(idata, name, None) for name in ("warmup_sample_stats", "sample_stats")]
    groups = [group for group in groups if group is not None]
    kinds = (WalkerDiscrete, LatentSlice, EllipticalLatentSlice)
    steps = [kind for kind in kinds if groups and kind.stat_names[0] in groups[-1]]
    if not steps:
        raise ValueError("idata has no sample_stats from a pymc_latentslice step.")

    def series(stat: str) -> np.ndarray:
        """As (draw, chain). Several steps of one kind are added up."""
        values = np.concatenate([group[stat].values for group in groups], axis=1)
        return values.reshape(*values.shape[:2], -1).sum(-1).T

    warmup = sum(group.sizes["draw"] for group in groups[:-1])
    size = (1 + 5 * len(steps), 5)
    figure, grid = pyplot.subplots(
        2, len(steps), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for step, (top, bottom) in zip(steps, grid.T, strict=True):
        evaluations, failures, nans = map(series, step.stat_names[:3])
        draws = np.arange(len(evaluations)) - warmup
        top.plot(draws, evaluations, linewidth=0.5, alpha=0.7)
        top.set(title=step.__name__, ylabel="evaluations per draw", yscale="symlog", ylim=(0, None))
        for counts, style, label in ((failures, "-", "stayed put"), (nans, ":", "NaN density")):
            bottom.set_prop_cycle(None)
            bottom.plot(draws, counts.cumsum(0), style)
            bottom.plot([], [], style, color="black", label=label)
        highest = max(failures.sum(0).max(), nans.sum(0).max(), 1)
        bottom.set(xlabel="draw", ylabel="failures so far", ylim=(-0.05 * highest, 1.1 * highest))
        bottom.yaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        bottom.legend(loc="upper left", frameon=False)
        for axes in (top, bottom) if warmup else ():
            axes.axvspan(-warmup, 0, color="0.92", zorder=0)
    return figure
