"""A figure of the work that the steps did, over warm-up and sampling."""

from typing import Any

import numpy as np

from pymc_latentslice.steps.collapsed import CollapsedSlice
from pymc_latentslice.steps.elliptical import EllipticalLatentSlice
from pymc_latentslice.steps.latent_slice import LatentSlice
from pymc_latentslice.steps.walker import WalkerDiscrete

# Each point of a smoothed line averages this fraction of the run.
SMOOTHING = 1 / 50


def plot_evaluations(idata: Any) -> Any:
    """Plot each chain's evaluations per draw and its failures so far, for each kind of step.

    Each chain has a colour. Dots are single draws, and lines their local mean.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. With ``discard_tuned_samples=False`` it includes warm-up,
        which is shaded and numbered below zero.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from matplotlib import pyplot  # only now, since it takes a second

    names = ("warmup_sample_stats", "sample_stats")
    groups = [getattr(idata, name) for name in names if hasattr(idata, name)]
    kinds = (CollapsedSlice, WalkerDiscrete, LatentSlice, EllipticalLatentSlice)
    steps = [kind for kind in kinds if groups and _columns(groups[0], kind.stat_names[0])]
    if not steps:
        raise ValueError("idata has no sample_stats from a pymc_latentslice step.")

    warmup = groups[0].sizes["draw"] if hasattr(idata, "warmup_sample_stats") else 0
    size = (1.5 + 4 * len(steps), 4.5)
    figure, grid = pyplot.subplots(
        2,
        len(steps),
        figsize=size,
        sharex=True,
        squeeze=False,
        layout="constrained",
        height_ratios=(2, 1),
    )
    for step, (top, bottom) in zip(steps, grid.T, strict=True):
        evaluations, failures, nans = (_series(groups, stat) for stat in step.stat_names[:3])
        draws = np.arange(len(evaluations)) - warmup
        _draw_evaluations(top, draws, evaluations)
        _draw_failures(bottom, draws, failures, nans)
        top.set_title(step.__name__)
        if warmup:
            top.text(-warmup / 2, 0.97, "warm-up", transform=top.get_xaxis_transform(), **_NOTE)
            for axes in (top, bottom):
                axes.axvspan(-warmup, 0, color="0.93", zorder=0)
    figure.align_ylabels()
    return figure


_NOTE = {"ha": "center", "va": "top", "color": "0.4"}


def _columns(group: Any, stat: str) -> list[np.ndarray]:
    # A ZarrTrace keeps each step's stats apart, as "sampler_0__name".
    return [group[name].values for name in group.data_vars if name.rpartition("__")[2] == stat]


def _series(groups: list[Any], stat: str) -> np.ndarray:
    """The stat as a (draw, chain) array, summed over all steps of the same kind."""
    return np.hstack([np.dstack(_columns(group, stat)).sum(-1) for group in groups]).T


def _draw_evaluations(axes: Any, draws: np.ndarray, evaluations: np.ndarray) -> None:
    from matplotlib import ticker

    axes.plot(draws, evaluations, ".", markersize=1.5, alpha=0.25)
    width = max(round(SMOOTHING * len(draws)), 1)
    starts = np.arange(0, len(draws), width)
    lengths = np.diff(starts, append=len(draws))
    axes.set_prop_cycle(None)
    means = np.add.reduceat(evaluations, starts) / lengths[:, None]
    axes.plot(draws[starts] + (lengths - 1) / 2, means, linewidth=1.2)
    axes.set_yscale("symlog", linthresh=1, linscale=0.3, subs=range(2, 10))
    limits = 0.7 * min(evaluations.min(), evaluations.max() / 10), 2 * max(evaluations.max(), 1)
    axes.set(ylabel="evaluations per draw", ylim=limits)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,g}"))


def _draw_failures(axes: Any, draws: np.ndarray, failures: np.ndarray, nans: np.ndarray) -> None:
    highest = max(failures.sum(0).max(), nans.sum(0).max())
    axes.set(xlabel="draw", ylabel="failures so far")
    if not highest:
        axes.set_yticks([])
        axes.text(0.5, 0.55, "none", transform=axes.transAxes, **_NOTE)
        return
    for counts, style, label in ((failures, "-", "stayed put"), (nans, "--", "NaN density")):
        axes.set_prop_cycle(None)
        axes.plot(draws, counts.cumsum(0), style, linewidth=1.2)
        axes.plot([], [], style, color="black", linewidth=1.2, label=label)
    axes.set_ylim(-0.05 * highest, 1.1 * highest)
    axes.locator_params("y", integer=True, nbins=4)
    axes.legend(loc="upper left", frameon=False)
