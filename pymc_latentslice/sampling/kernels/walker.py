"""Walker's kernel for integers (equation 2 of Li and Walker), and its sliced form."""

import numpy as np

from pymc_latentslice.density.factors.sites import COUNTS, ONE_HOT
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.kernels.colours import (
    Bench,
    Colour,
    Site,
    Trial,
    begin,
    finish,
    put,
    score,
    shrink_together,
)
from pymc_latentslice.sampling.kernels.slices import arm, follow
from pymc_latentslice.sampling.kernels.target import EVERYWHERE, State, Target

MAX_WINDOW = 1_000_000  # the most values worth enumerating
WIDE_SHARE = 1 / 8


@lean
def enumerate_together(target: Target, state: State, bench: Bench, colour: Colour) -> None:
    """Draw each site from the target restricted to its trial's window."""
    rng, x, kind, count = target.rng, state.x, colour[0].kind, len(colour)
    trials, waiting, scores, free = bench.trials, bench.waiting, bench.scores, bench.free
    begin(target, state, bench, colour)
    taken = scores[0]
    for turn in range(MAX_WINDOW + 1):
        tried, count = count, 0
        for j in range(tried):
            i, logp = waiting[j], scores[j]
            trial = trials[i]
            if turn == 0:
                trial.level, trial.mass, trial.candidate = logp, 1.0, trial.value
            elif logp > -np.inf:
                free[trial.element] = True
                # Accepting each candidate with its share of the mass so far gives an exact draw
                # (weighted reservoir sampling). This avoids branches, which the processor cannot
                # predict.
                best, value, candidate = trial.level, trial.value, trial.candidate
                ratio = np.exp(-abs(logp - best))
                weight, discount = (1.0, ratio) if logp > best else (ratio, 1.0)
                trial.level = logp if logp > best else best
                trial.mass = trial.mass * discount + weight
                take = rng.random() * trial.mass < weight
                trial.value, taken = (candidate, logp) if take else (value, taken)

            following, first = trial.candidate + 1, trial.lower
            trial.candidate = following if following < trial.upper else first
            done = turn + 1 >= trial.upper - trial.lower
            put(x, kind, colour[i], trial, trial.value if done else trial.candidate)
            if not done:
                waiting[count], count = i, count + 1
        if count == 0:
            break
        score(target, x, bench, colour, count, EVERYWHERE)
    finish(state, bench, colour, count, taken)


@lean
def select(rng: np.random.Generator, x: np.ndarray, site: Site, trial: Trial, turn: int) -> None:
    """Choose what moves in `site`, and open its window to every value that it could take."""
    trial.element, trial.lower, trial.upper = site.start, site.least, site.most + 1
    value = x[site.start]
    if site.kind == ONE_HOT:
        value = 0.0
        for place in range(site.length):
            if x[site.start + place]:
                value = place
    elif site.kind == COUNTS:
        skip = 1 + int(rng.random() * (site.length - 1))
        trial.element = site.start + turn % site.length
        trial.partner = site.start + (turn + skip) % site.length
        value = x[trial.element]
        trial.upper = value + x[trial.partner] + 1
    trial.origin = trial.value = value


@lean
def narrow(trial: Trial, below: float, above: float) -> None:
    trial.lower = max(trial.lower, trial.value - below)
    trial.upper = min(trial.upper, trial.value + above + 1)


@lean
def walker_window(rng: np.random.Generator, trial: Trial, k: int) -> None:
    """Equation 2 as a Gibbs step: draw l from x..x+k-1. The value then comes from l-k+1..l."""
    ahead = np.floor(k * rng.random())
    narrow(trial, k - 1 - ahead, ahead)


@lean
def slice_window(rng: np.random.Generator, trial: Trial, scale: float) -> None:
    """Draw a bracket with geometric arms, which is equally likely from each value inside it."""
    narrow(trial, np.floor(arm(rng, scale)), np.floor(arm(rng, scale)))


@lean
def stretch_of(rng: np.random.Generator, reach: float) -> float:
    """Mostly 1, and now and then a factor of up to `reach`, by which to widen a bracket."""
    return reach ** rng.random() if rng.random() < WIDE_SHARE else 1.0


@kernel
def integer_sweep(
    target: Target,
    state: State,
    bench: Bench,
    k: int,
    scales: np.ndarray,
    reach: float,
    gain: float,
) -> None:
    """Sweep over all sites: with the published kernel if `k` is positive, otherwise tuned.

    A tuned sweep slices a large support, at a cost logarithmic in the bracket's width. Now and
    then it stretches its brackets, by a factor of up to `reach`.
    """
    rng, x, trials = target.rng, state.x, bench.trials
    for c in range(len(bench.starts) - 1):
        colour = bench.sites[bench.starts[c] : bench.starts[c + 1]]
        sliced, turns = k == 0 and not colour[0].enumerated, 1
        if colour[0].kind == COUNTS:
            for site in colour:
                turns = site.length if site.length > turns else turns
        for turn in range(turns):
            stretch = stretch_of(rng, reach) if sliced else 1.0
            for i in range(len(colour)):
                trial = trials[i]
                select(rng, x, colour[i], trial, turn)
                if k:
                    walker_window(rng, trial, k)
                elif sliced:
                    slice_window(rng, trial, stretch * (scales[trial.element] + 0.25))
            if not sliced:
                enumerate_together(target, state, bench, colour)
                continue
            shrink_together(target, state, bench, colour)
            for trial in trials[: len(colour) if gain else 0]:
                jump = trial.value - trial.origin
                scales[trial.element] = follow(scales[trial.element], jump, gain)
