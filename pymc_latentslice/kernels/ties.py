"""Moves of integers that one change at a time would leave stuck.

Each picks an integer direction d, and moves to x + t d. A line is sliced in t. A jump is one
Metropolis-Hastings candidate, at t = 1.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.kernels.colours import Bench, Colour, Trial, begin, score
from pymc_latentslice.kernels.compiling import kernel, lean
from pymc_latentslice.kernels.slices import MAX_SHRINKS, follow, slice_height, uniform
from pymc_latentslice.kernels.target import EVERYWHERE, FAILURES, State, Target
from pymc_latentslice.kernels.walker import WIDE_SHARE, slice_window

# Lines: along a fixed direction; or a random pair of a group trades an amount, or shifts by one.
LINE, TRADE, SHIFT = range(3)
# Jumps: a random pair swaps values; a count leaps to or from zero; or one of a group of change
# points goes anywhere, and the values are dealt out again in their old order.
SWAP, LEAP, RELOCATE = range(3, 6)
# A leap from zero lands on a logistic, or now and then on one that is this much wider.
WIDER = 10.0

# One element of a direction, and the place in `Ties.elements` from which it was picked.
PART = np.dtype([("element", "i8"), ("place", "i8"), ("origin", "f8"), ("step", "f8")])


class Ties(NamedTuple):
    """Tie i has the places starts[i]:starts[i + 1] of `elements` and `steps`."""

    kinds: np.ndarray
    starts: np.ndarray
    elements: np.ndarray
    steps: np.ndarray  # of a LINE
    scales: np.ndarray  # the typical t of a line, or the spread of a leap's bulk
    centres: np.ndarray  # of a leap's bulk


class Field(NamedTuple):
    """Where one chain's ties move, and the record of what they have achieved."""

    least: np.ndarray  # for each element of x
    most: np.ndarray
    rates: np.ndarray  # for each colour of ties, its mean number of transitions in a sweep
    parts: np.ndarray  # work space; a trial's are parts[trial.element:trial.partner]
    travel: np.ndarray  # for each place, the sum of its squared jumps
    misses: np.ndarray  # for each place, the least by which a change has fallen short of its slice


@lean
def add_part(
    x: np.ndarray, ties: Ties, field: Field, trial: Trial, place: int, step: float
) -> None:
    """Extend the trial's direction, and keep its window inside that element's support."""
    if step == 0:
        return
    part, element = field.parts[trial.partner], ties.elements[place]
    part.element, part.place, part.origin, part.step = element, place, x[element], step
    trial.partner += 1
    down, up = (field.least[element] - x[element]) / step, (field.most[element] - x[element]) / step
    if step < 0:
        down, up = up, down
    trial.lower, trial.upper = max(trial.lower, np.ceil(down)), min(trial.upper, np.floor(up) + 1)


@lean
def landing_chance(offset: float, scale: float) -> float:
    """That a logistic, rounded, lies at this offset from its centre."""
    far = abs(offset)
    return 1 / (1 + np.exp((far - 0.5) / scale)) - 1 / (1 + np.exp((far + 0.5) / scale))


@lean
def leap(
    rng: np.random.Generator, value: float, centre: float, scale: float
) -> tuple[float, float]:
    """A step to or from zero, and the logarithm of its Hastings ratio."""
    bulk = value
    if value == 0:
        noise = np.log(rng.standard_exponential() / rng.standard_exponential())
        bulk = np.floor(centre + noise * scale * (WIDER if rng.random() < WIDE_SHARE else 1) + 0.5)
    chance = (1 - WIDE_SHARE) * landing_chance(bulk - centre, scale)
    chance += WIDE_SHARE * landing_chance(bulk - centre, WIDER * scale)
    if not chance > 0:
        return 0.0, 0.0
    return (bulk, -np.log(chance)) if value == 0 else (-bulk, np.log(chance))


@lean
def dealt_again(x: np.ndarray, group: np.ndarray, value: float, old: float, new: float) -> float:
    """What takes the rank of `value`, once `new` has replaced `old` among the group's values."""
    if not min(old, new) <= value <= max(old, new):
        return value
    nearest = new
    for element in group:
        if min(value, nearest) < x[element] < max(value, nearest):
            nearest = x[element]
    return nearest


@lean
def relocate(
    rng: np.random.Generator, x: np.ndarray, ties: Ties, field: Field, trial: Trial, tie: int
) -> None:
    """Among distinct values, the way back is as likely. The tie's steps begin with its range."""
    first, last = ties.starts[tie], ties.starts[tie + 1]
    group = ties.elements[first:last]
    old = x[group[int(rng.random() * group.size)]]
    new = np.floor(uniform(rng, ties.steps[first], ties.steps[first + 1] + 1))
    if not ties.steps[first] <= old <= ties.steps[first + 1]:
        return
    for i in range(group.size):
        for j in range(i + 1):
            if x[group[i]] == (new if j == i else x[group[j]]):
                return
    for place in range(first, last):
        value = x[ties.elements[place]]
        add_part(x, ties, field, trial, place, dealt_again(x, group, value, old, new) - value)


@lean
def aim(
    rng: np.random.Generator, x: np.ndarray, ties: Ties, field: Field, trial: Trial, tie: int
) -> float:
    """Choose the trial's direction, and return the logarithm of the Hastings ratio."""
    kind, first, length = ties.kinds[tie], ties.starts[tie], ties.starts[tie + 1] - ties.starts[tie]
    trial.element = trial.partner = first
    trial.value, trial.lower, trial.upper, log_ratio = 0.0, -np.inf, np.inf, 0.0
    if kind == LINE:
        for place in range(first, first + length):
            add_part(x, ties, field, trial, place, ties.steps[place])
    elif kind == LEAP:
        step, log_ratio = leap(rng, x[ties.elements[first]], ties.centres[tie], ties.scales[tie])
        add_part(x, ties, field, trial, first, step)
    elif kind == RELOCATE:
        relocate(rng, x, ties, field, trial, tie)
    else:
        one = int(rng.random() * length)
        other = (one + 1 + int(rng.random() * (length - 1))) % length
        gap = x[ties.elements[first + other]] - x[ties.elements[first + one]]
        step = gap if kind == SWAP else 1.0
        add_part(x, ties, field, trial, first + one, step)
        add_part(x, ties, field, trial, first + other, step if kind == SHIFT else -step)
    return log_ratio


@lean
def go(x: np.ndarray, field: Field, trial: Trial, t: float) -> None:
    for part in field.parts[trial.element : trial.partner]:
        x[part.element] = part.origin + t * part.step


@lean
def move_together(
    target: Target,
    state: State,
    bench: Bench,
    colour: Colour,
    ties: Ties,
    field: Field,
    stretch: float,
) -> None:
    """A transition for each tie of a colour, at its own height. A site's `start` is its tie."""
    rng, x, trials, waiting, scores = target.rng, state.x, bench.trials, bench.waiting, bench.scores
    begin(target, state, bench, colour)
    taken, count = scores[0], len(colour)
    for i in range(count):
        trial, tie = trials[i], colour[i].start
        log_ratio = aim(rng, x, ties, field, trial, tie)
        trial.level = slice_height(rng, scores[i]) - log_ratio
        if ties.kinds[tie] < SWAP:
            slice_window(rng, trial, stretch * (ties.scales[tie] + 0.5))
        else:  # once 1 is rejected, only 0 is left
            trial.lower = 0.0
            trial.upper = min(trial.upper, 2.0 if trial.partner > trial.element else 1.0)

    for _ in range(MAX_SHRINKS):
        tried, count = count, 0
        for i in waiting[:tried]:
            trial = trials[i]
            trial.candidate = trial.upper - 1
            if ties.kinds[colour[i].start] < SWAP:
                drawn = np.floor(uniform(rng, trial.lower, trial.upper))
                trial.candidate = min(drawn, trial.candidate)
            go(x, field, trial, trial.candidate)
            if trial.candidate != 0:
                waiting[count], count = i, count + 1
        if count == 0:
            break
        score(target, x, bench, colour, count, EVERYWHERE)
        tried, count = count, 0
        for j in range(tried):
            trial = trials[waiting[j]]
            if scores[j] > -np.inf:
                for part in field.parts[trial.element : trial.partner]:
                    bench.free[part.element] = True
                    field.misses[part.place] = min(
                        field.misses[part.place], trial.level - scores[j]
                    )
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
        go(x, field, trials[i], 0.0)
    state.logp[0] = taken if len(colour) == 1 else np.nan


@lean
def learn(x: np.ndarray, ties: Ties, field: Field, trial: Trial, tie: int, gain: float) -> None:
    for part in field.parts[trial.element : trial.partner]:
        field.travel[part.place] += (trial.value * part.step) ** 2
    value = x[ties.elements[ties.starts[tie]]]
    if ties.kinds[tie] < SWAP:
        ties.scales[tie] = follow(ties.scales[tie], trial.value, gain)
    elif ties.kinds[tie] == LEAP and value != 0:
        # Slowly, so as to span the bulks that other steps' variables give it.
        offset = value - ties.centres[tie]
        ties.centres[tie] += gain / 8 * offset
        ties.scales[tie] = follow(ties.scales[tie], 0.5 + 0.8 * abs(offset), gain / 8)


@kernel
def tied_sweep(
    target: Target, state: State, bench: Bench, ties: Ties, field: Field, reach: float, gain: float
) -> None:
    """Move each colour of ties a random number of times: two certain swaps would cancel."""
    rng = target.rng
    for c in range(len(bench.starts) - 1):
        colour = bench.sites[bench.starts[c] : bench.starts[c + 1]]
        for _ in range(int(field.rates[c] * uniform(rng, 0.5, 1.5) + rng.random())):
            stretch = reach ** rng.random() if rng.random() < WIDE_SHARE else 1.0
            move_together(target, state, bench, colour, ties, field, stretch)
            for i in range(len(colour) if gain else 0):
                learn(state.x, ties, field, bench.trials[i], colour[i].start, gain)
