"""Moving several integers at once, from x to x + t d for an integer direction d.

A *block* is a set of elements that one transition may change. Each move chooses d in a kernel of
its own, by calling `add_step` for the elements of a block. The rest is shared, and is here: t is
drawn by slice sampling, or t = 1 is tried as a Metropolis-Hastings proposal. Blocks that share no
factor have one colour, and are moved at once.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.jit.binding import run
from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.kernels.colours import Bench, Colour, Trial, begin, score
from pymc_latentslice.sampling.kernels.slices import MAX_SHRINKS, follow, slice_height, uniform
from pymc_latentslice.sampling.kernels.target import EVERYWHERE, FAILURES, State, Target
from pymc_latentslice.sampling.kernels.walker import slice_window, stretch_of

# One element of a direction, and the place in `BlockSpace.elements` from which it was picked.
STEP = np.dtype([("element", "i8"), ("place", "i8"), ("origin", "f8"), ("step", "f8")])


class BlockSpace(NamedTuple):
    """One chain's work space. Block b has the *places* starts[b]:starts[b + 1] of `elements`."""

    starts: np.ndarray
    elements: np.ndarray
    scales: np.ndarray  # for each block, the typical size of t
    least: np.ndarray  # for each element of x
    most: np.ndarray
    wanted: np.ndarray  # one number: how many directions are wanted
    blocks: np.ndarray  # it begins with the blocks that want them
    trials: np.ndarray  # one for each of those
    steps: np.ndarray  # a trial's direction is steps[trial.element:trial.partner]
    squared_jumps: np.ndarray  # for each place, their sum so far
    nearest_misses: np.ndarray  # for each place, minus the best log acceptance ratio of a change

    @classmethod
    def of(
        cls, starts: np.ndarray, elements: np.ndarray, scales: np.ndarray, bounds: Any, bench: Bench
    ) -> "BlockSpace":
        wanted = np.zeros(1, int), np.zeros(len(bench.trials), int), bench.trials
        places = (
            np.zeros(len(elements), STEP),
            np.zeros(len(elements)),
            np.full(len(elements), np.inf),
        )
        return cls(starts, elements, scales, bounds[0], bounds[1], *wanted, *places)


@lean
def add_step(x: np.ndarray, space: BlockSpace, i: int, place: int, step: float) -> None:
    """Extend the i-th direction, and keep its bracket inside that element's support.

    There is room for one call for each place of the block.
    """
    if step == 0:
        return
    trial = space.trials[i]
    part, j = space.steps[trial.partner], space.elements[place]
    part.element, part.place, part.origin, part.step = j, place, x[j], step
    trial.partner += 1
    down, up = (space.least[j] - x[j]) / step, (space.most[j] - x[j]) / step
    if step < 0:
        down, up = up, down
    trial.lower, trial.upper = max(trial.lower, np.ceil(down)), min(trial.upper, np.floor(up) + 1)


@lean
def set_log_hastings(space: BlockSpace, i: int, log_ratio: float) -> None:
    """For an i-th proposal that is not symmetric, give log q(x | x') - log q(x' | x)."""
    space.trials[i].level = log_ratio  # it waits here until the slice's height is drawn


@lean
def _go(x: np.ndarray, space: BlockSpace, trial: Trial, t: float) -> None:
    for part in space.steps[trial.element : trial.partner]:
        x[part.element] = part.origin + t * part.step


@lean
def _shrink(
    target: Target, state: State, bench: Bench, colour: Colour, space: BlockSpace, sliced: bool
) -> None:
    """Try values of t from each trial's bracket, until one is in its slice or only 0 is left."""
    rng, x, trials, waiting, scores = target.rng, state.x, bench.trials, bench.waiting, bench.scores
    begin(target, state, bench, colour)
    taken, count = scores[0], len(colour)
    for i in range(count):
        trial = trials[i]
        # A candidate whose log density reaches this is always accepted.
        trial.origin = scores[i] - trial.level
        trial.level = slice_height(rng, trial.origin)

    for _ in range(MAX_SHRINKS):
        tried, count = count, 0
        for i in waiting[:tried]:
            trial = trials[i]
            trial.candidate = trial.upper - 1
            if sliced:
                drawn = np.floor(uniform(rng, trial.lower, trial.upper))
                trial.candidate = min(drawn, trial.candidate)
            _go(x, space, trial, trial.candidate)
            if trial.candidate != 0:
                waiting[count], count = i, count + 1
        if count == 0:
            break
        score(target, x, bench, colour, count, EVERYWHERE)
        tried, count = count, 0
        for j in range(tried):
            trial = trials[waiting[j]]
            if scores[j] > -np.inf:
                for part in space.steps[trial.element : trial.partner]:
                    bench.free[part.element] = True
                    miss = min(space.nearest_misses[part.place], trial.origin - scores[j])
                    space.nearest_misses[part.place] = miss
            if scores[j] >= trial.level:
                trial.value, taken = trial.candidate, scores[j]
                continue
            waiting[count], count = waiting[j], count + 1
            if trial.candidate < 0:
                trial.lower = trial.candidate + 1
            else:
                trial.upper = trial.candidate
    else:
        target.tally[FAILURES] += 1
    for i in waiting[:count]:
        _go(x, space, trials[i], 0.0)
    state.logp[0] = taken if len(colour) == 1 else np.nan


@kernel
def block_sweep(
    target: Target,
    state: State,
    bench: Bench,
    space: BlockSpace,
    aim: int,
    rates: np.ndarray,
    jitter: float,
    sliced: bool,
    reach: float,
    gain: float,
) -> None:
    """Update colour c about rates[c] times, varied at random by up to the fraction `jitter`.

    A fixed number of updates could cancel out, as two swaps do if both are certain to be accepted.
    """
    rng, trials = target.rng, bench.trials
    for c in range(len(rates)):
        colour = bench.sites[bench.starts[c] : bench.starts[c + 1]]
        space.wanted[0] = len(colour)
        for i in range(len(colour)):
            space.blocks[i] = colour[i].start
        for _ in range(int(rates[c] * uniform(rng, 1 - jitter, 1 + jitter) + rng.random())):
            for i in range(len(colour)):
                trial = trials[i]
                trial.element = trial.partner = space.starts[colour[i].start]
                trial.value, trial.level, trial.lower, trial.upper = 0.0, 0.0, -np.inf, np.inf
            run(aim)
            stretch = stretch_of(rng, reach)
            for i in range(len(colour)):
                trial = trials[i]
                if sliced:
                    slice_window(rng, trial, stretch * (space.scales[colour[i].start] + 0.5))
                else:  # the bracket holds 0 and 1, so once 1 is refused the block stays put
                    trial.lower = 0.0
                    trial.upper = min(trial.upper, 2.0 if trial.partner > trial.element else 1.0)
            _shrink(target, state, bench, colour, space, sliced)
            for i in range(len(colour) if gain else 0):
                trial, block = trials[i], colour[i].start
                space.scales[block] = follow(space.scales[block], trial.value, gain)
                for part in space.steps[trial.element : trial.partner]:
                    space.squared_jumps[part.place] += (trial.value * part.step) ** 2
