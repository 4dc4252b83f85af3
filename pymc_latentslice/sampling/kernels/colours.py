"""Moving all the sites of one colour at once.

A site is one element of x, or a row of counts with a fixed total. Sites of one colour share no
term of the density, so one evaluation scores a candidate for each of them.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import jitable, lean
from pymc_latentslice.jit.routine import evaluate
from pymc_latentslice.sampling.kernels.slices import (
    MAX_SHRINKS,
    screen_window,
    slice_height,
    uniform,
)
from pymc_latentslice.sampling.kernels.target import (
    EVALUATIONS,
    EVERYWHERE,
    FAILURES,
    SPOILED,
    State,
    Target,
    Window,
    current_log_density,
    log_density_within,
    vetted,
)

# What a site's value means: the element itself; the place of the 1 in a one-hot row; or one count
# of a row, whose partner makes up the total.
REAL, INTEGER, ONE_HOT, COUNTS = range(4)

# Both records are small, since a sweep over a large colour streams them from memory.
SITE = np.dtype(
    [
        ("least", "f8"),  # the ends of its support
        ("most", "f8"),
        ("start", "i4"),  # the site is x[start:start + length]
        ("length", "i4"),
        ("first_term", "i4"),  # it is read by Colours.terms[first_term:last_term]
        ("last_term", "i4"),
        ("kind", "i1"),
        ("enumerated", "?"),  # whether a tuned sweep visits its whole support
    ],
    align=True,
)
# The work space of one site in one transition.
TRIAL = np.dtype(
    [
        ("element", "u4"),
        ("partner", "u4"),
        ("origin", "f8"),  # the value before the transition
        ("value", "f8"),  # the value so far
        ("candidate", "f8"),
        ("lower", "f8"),  # the window; for integers `upper` is one past the end
        ("upper", "f8"),
        ("level", "f8"),  # the slice's height, or the best score enumerated so far
        ("mass", "f8"),  # the probability enumerated so far, relative to that best
    ],
    align=True,
)
Site = Any  # one record
Trial = Any
Colour = np.ndarray  # of sites


class Colours(NamedTuple):
    """The sites of a density. Chains share them, and never change them."""

    sites: np.recarray
    starts: np.ndarray  # colour c is sites[starts[c]:starts[c + 1]], all of one kind
    terms: np.ndarray


class Bench(NamedTuple):
    """`Colours`, with one chain's room to move any one of them."""

    sites: np.recarray
    starts: np.ndarray
    terms: np.ndarray
    trials: np.ndarray  # one for each site of the colour
    waiting: np.ndarray  # it begins with the sites that still have candidates to try
    scores: np.ndarray  # of those, in that order
    free: np.ndarray  # for each element of x, whether a second value has ever proved possible

    @classmethod
    def of(cls, colours: Colours, size: int) -> "Bench":
        most = np.diff(colours.starts).max(initial=0)
        room = np.zeros(most, TRIAL), np.zeros(most, "u4"), np.zeros(most)
        return cls(*colours, *room, np.zeros(size, bool))


@lean
def put(x: np.ndarray, kind: int, site: Site, trial: Trial, value: float) -> None:
    if kind == ONE_HOT:
        for place in range(site.length):
            x[site.start + place] = place == value
    else:
        if kind == COUNTS:
            x[trial.partner] += x[trial.element] - value
        x[trial.element] = value


@jitable
def add_up_terms(target: Target, x: np.ndarray, bench: Bench, colour: Colour, count: int) -> None:
    values = evaluate(target.terms, x)
    terms, waiting, scores = bench.terms, bench.waiting, bench.scores
    target.tally[EVALUATIONS] += 1
    target.tally[SPOILED] += values[-1] == 0
    for j in range(count):
        site = colour[waiting[j]]
        total, impossible = 0.0, False
        for t in range(site.first_term, site.last_term):
            value = values[np.uint64(terms[np.uint64(t)])]  # unsigned, so numba does not wrap them
            total += value
            impossible |= value == -np.inf
        if impossible:
            total = -np.inf
        scores[j] = total if total < np.inf else vetted(target, x, total)


@lean
def score(
    target: Target, x: np.ndarray, bench: Bench, colour: Colour, count: int, window: Window
) -> None:
    """Score the first `count` waiting sites by their conditional log density at `x`."""
    if len(colour) == 1:
        bench.scores[0] = log_density_within(target, x, window)
    else:
        add_up_terms(target, x, bench, colour, count)


@lean
def begin(target: Target, state: State, bench: Bench, colour: Colour) -> None:
    """Have all the sites wait, and score their current values."""
    waiting = bench.waiting
    for i in range(len(colour)):
        waiting[i] = i
    if len(colour) == 1:
        bench.scores[0] = current_log_density(target, state)
    else:
        add_up_terms(target, state.x, bench, colour, len(colour))


@lean
def finish(state: State, bench: Bench, colour: Colour, count: int, last_taken: float) -> None:
    """Write the waiting sites' values over their candidates. A lone site's score is the total."""
    for i in bench.waiting[:count]:
        put(state.x, colour[0].kind, colour[i], bench.trials[i], bench.trials[i].value)
    state.logp[0] = last_taken if len(colour) == 1 else np.nan


@lean
def shrink_together(target: Target, state: State, bench: Bench, colour: Colour) -> None:
    """A slice transition for each site, in its trial's window and at its own height."""
    rng, x, kind, count = target.rng, state.x, colour[0].kind, len(colour)
    trials, waiting, scores, free = bench.trials, bench.waiting, bench.scores, bench.free
    begin(target, state, bench, colour)
    taken, lattice = scores[0], kind != REAL
    for i in range(count):
        trials[i].level = slice_height(rng, scores[i])
    window = screen_window(target, x) if count == 1 else EVERYWHERE  # no larger colour is screened
    # The last few sites would cost as many evaluations as all the rest, so mostly they stay put.
    # That is reversible: the way back has the same rejected candidates, so it stops when this does.
    stragglers = count // 12 if rng.random() < 0.75 else 0

    for _ in range(MAX_SHRINKS):
        tried, count = count, 0
        for i in waiting[:tried]:
            trial = trials[i]
            trial.candidate = uniform(rng, trial.lower, trial.upper)
            if lattice:
                trial.candidate = min(np.floor(trial.candidate), trial.upper - 1)
            put(x, kind, colour[i], trial, trial.candidate)
            if trial.candidate != trial.value:
                waiting[count], count = i, count + 1
            elif not lattice:
                target.tally[FAILURES] += 1
        if count == 0:
            break
        score(target, x, bench, colour, count, window)
        tried, count = count, 0
        for j in range(tried):
            trial = trials[waiting[j]]
            free[trial.element] |= scores[j] > -np.inf
            if scores[j] >= trial.level:
                trial.value, taken = trial.candidate, scores[j]
                continue
            waiting[count], count = waiting[j], count + 1
            if trial.candidate < trial.value:
                trial.lower = trial.candidate + lattice
            else:
                trial.upper = trial.candidate
        if count <= stragglers:
            break
    else:
        target.tally[FAILURES] += 1
    finish(state, bench, colour, count, taken)
