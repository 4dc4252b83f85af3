"""Moves of integers that one change at a time would leave stuck.

Each picks an integer direction d, and moves to x + t d. A line is sliced in t. A jump is one
Metropolis-Hastings candidate, at t = 1.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import kernel, lean
from pymc_latentslice.sampling.kernels.colours import Bench, Colour, Trial, begin, score
from pymc_latentslice.sampling.kernels.slices import MAX_SHRINKS, follow, slice_height, uniform
from pymc_latentslice.sampling.kernels.target import EVERYWHERE, FAILURES, State, Target
from pymc_latentslice.sampling.kernels.walker import WIDE_SHARE, slice_window

# Lines: along a fixed direction; or a random pair of a group trades an amount, or shifts by one.
LINE, TRADE, SHIFT = range(3)
# Jumps: a random pair swaps values; a count leaps to or from zero; one of a group of change points
# goes anywhere, and the values are dealt out again in their old order; or a label switches, and its
# counts land in their bulks under the new one.
SWAP, LEAP, RELOCATE, SWITCH = range(3, 7)
# A count lands on a logistic, or now and then on one that is this much wider.
WIDER = 10.0
POINT_MASS = 0.01  # the scale of a bulk that is one value

# One element of a direction, and the place in `Ties.elements` from which it was picked.
PART = np.dtype([("element", "i8"), ("place", "i8"), ("origin", "f8"), ("step", "f8")])


class Ties(NamedTuple):
    """Tie i has the places starts[i]:starts[i + 1] of the other arrays."""

    kinds: np.ndarray
    starts: np.ndarray
    elements: np.ndarray
    steps: np.ndarray  # of a LINE
    scales: np.ndarray  # the spread of a bulk; at a line's first place, its typical t
    centres: np.ndarray  # of a bulk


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
def land(rng: np.random.Generator, ties: Ties, place: int) -> float:
    noise = np.log(rng.standard_exponential() / rng.standard_exponential())
    scale = ties.scales[place] * (WIDER if rng.random() < WIDE_SHARE else 1)
    return np.floor(ties.centres[place] + noise * scale + 0.5)


@lean
def chance_beyond(offset: float, scale: float) -> float:
    near, far = 1 + np.exp(offset / scale), 1 + np.exp(offset / (WIDER * scale))
    return (1 - WIDE_SHARE) / near + WIDE_SHARE / far


@lean
def landing_chance(ties: Ties, place: int, value: float, least: float, most: float) -> float:
    """That `land` gives `value`, once clipped to these bounds."""
    offset, scale = value - ties.centres[place], ties.scales[place]
    if value == least:
        return chance_beyond(-offset - 0.5, scale)
    if value == most:
        return chance_beyond(offset - 0.5, scale)
    return chance_beyond(abs(offset) - 0.5, scale) - chance_beyond(abs(offset) + 0.5, scale)


@lean
def leap(rng: np.random.Generator, value: float, ties: Ties, place: int) -> tuple[float, float]:
    """A step to or from zero, and the logarithm of its Hastings ratio."""
    bulk = land(rng, ties, place) if value == 0 else value
    chance = landing_chance(ties, place, bulk, -np.inf, np.inf)
    if not chance > 0:
        return 0.0, 0.0
    return (bulk, -np.log(chance)) if value == 0 else (-bulk, np.log(chance))


@lean
def label_rank(x: np.ndarray, ties: Ties, place: int) -> int:
    """Among the values that a switch knows, or -1 if new data have given the label another."""
    rank = x[ties.elements[place]] - ties.centres[place]
    return int(rank) if 0 <= rank < ties.steps[place] else -1


@lean
def switch(
    rng: np.random.Generator, x: np.ndarray, ties: Ties, field: Field, trial: Trial, tie: int
) -> float:
    """Returns the logarithm of the Hastings ratio.

    The label comes first: its step is its number of values, and its centre the least of them. Each
    count then has a place with step 0 for each of those values, and after these come any partners,
    with their steps for each step of that count.
    """
    place = ties.starts[tie]
    values, old = int(ties.steps[place]), label_rank(x, ties, place)
    if old < 0:
        return 0.0
    new = (old + 1 + int(rng.random() * (values - 1))) % values
    add_part(x, ties, field, trial, place, float(new - old))
    place, change, log_ratio = place + 1, 0.0, 0.0
    while place < ties.starts[tie + 1]:
        if ties.steps[place]:
            add_part(x, ties, field, trial, place, ties.steps[place] * change)
            place += 1
            continue
        count = ties.elements[place]
        least, most = field.least[count], field.most[count]
        landing = min(max(land(rng, ties, place + new), least), most)
        back = landing_chance(ties, place + old, x[count], least, most)
        forth = landing_chance(ties, place + new, landing, least, most)
        if not (back > 0 and forth > 0):
            trial.partner = trial.element  # no move at all
            return 0.0
        change, log_ratio = landing - x[count], log_ratio + np.log(back) - np.log(forth)
        add_part(x, ties, field, trial, place, change)
        place += values
    return log_ratio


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
        step, log_ratio = leap(rng, x[ties.elements[first]], ties, first)
        add_part(x, ties, field, trial, first, step)
    elif kind == RELOCATE:
        relocate(rng, x, ties, field, trial, tie)
    elif kind == SWITCH:
        log_ratio = switch(rng, x, ties, field, trial, tie)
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
            slice_window(rng, trial, stretch * (ties.scales[ties.starts[tie]] + 0.5))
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
def follow_bulk(x: np.ndarray, ties: Ties, place: int, least_scale: float, gain: float) -> None:
    """Slowly, so as to span the bulks that other steps' variables give the count."""
    offset = x[ties.elements[place]] - ties.centres[place]
    ties.centres[place] += gain / 8 * offset
    ties.scales[place] = follow(ties.scales[place], least_scale + 0.8 * abs(offset), gain / 8)


@lean
def learn(x: np.ndarray, ties: Ties, field: Field, trial: Trial, tie: int, gain: float) -> None:
    for part in field.parts[trial.element : trial.partner]:
        field.travel[part.place] += (trial.value * part.step) ** 2
    kind, first = ties.kinds[tie], ties.starts[tie]
    if kind < SWAP:
        ties.scales[first] = follow(ties.scales[first], trial.value, gain)
    elif kind == LEAP and x[ties.elements[first]] != 0:
        follow_bulk(x, ties, first, 0.5, gain)
    elif kind == SWITCH and label_rank(x, ties, first) >= 0:
        for place in range(first + 1, ties.starts[tie + 1]):
            if ties.steps[place] == 0 and ties.elements[place] != ties.elements[place - 1]:
                follow_bulk(x, ties, place + label_rank(x, ties, first), POINT_MASS, gain)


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
