"""Updating all the sites of one colour at once (chromatic Gibbs sampling).

A *site* is one element, or a row with a fixed total. Sites of one *colour* are conditionally
independent, so one evaluation gives the conditional log density, or *score*, of a candidate for
each.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.factors.sites import COUNTS, ONE_HOT, REAL, Colours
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
    INVALID_TERMS,
    State,
    Target,
    Window,
    current_log_density,
    log_density_within,
    vetted,
)

# The work space of one site in one transition.
TRIAL = np.dtype(
    [
        ("element", "u4"),
        ("partner", "u4"),
        ("origin", "f8"),  # the value before the transition
        ("value", "f8"),  # the value so far
        ("candidate", "f8"),
        ("lower", "f8"),  # the bracket; for integers `upper` is one past the end
        ("upper", "f8"),
        ("level", "f8"),  # the slice's height, or the best score enumerated so far
        ("mass", "f8"),  # the probability enumerated so far, relative to that best
    ],
    align=True,
)
Site = Any  # one record
Trial = Any
Colour = np.ndarray  # of sites


class Bench(NamedTuple):
    """The arrays of `Colours`, with one chain's workspace for updating any one colour."""

    sites: np.recarray
    starts: np.ndarray
    terms: np.ndarray
    trials: np.ndarray  # one for each site of the colour
    waiting: np.ndarray  # its first entries are the sites that still have candidates to try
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
    target.tally[INVALID_TERMS] += values[-1] == 0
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
    """Mark every site as waiting for an update, and score its current value."""
    waiting = bench.waiting
    for i in range(len(colour)):
        waiting[i] = i
    if len(colour) == 1:
        bench.scores[0] = current_log_density(target, state)
    else:
        add_up_terms(target, state.x, bench, colour, len(colour))


@lean
def finish(state: State, bench: Bench, colour: Colour, count: int, last_taken: float) -> None:
    """Replace the waiting sites' rejected candidates by their values, and set `state.logp`.

    The total log density is known only if the colour has a single site.
    """
    for i in bench.waiting[:count]:
        put(state.x, colour[0].kind, colour[i], bench.trials[i], bench.trials[i].value)
    state.logp[0] = last_taken if len(colour) == 1 else np.nan


@lean
def shrink_together(target: Target, state: State, bench: Bench, colour: Colour) -> None:
    """Slice sample each site by shrinkage, with its own bracket and its own slice height."""
    rng, x, kind, count = target.rng, state.x, colour[0].kind, len(colour)
    trials, waiting, scores, free = bench.trials, bench.waiting, bench.scores, bench.free
    begin(target, state, bench, colour)
    taken, lattice = scores[0], kind != REAL
    for i in range(count):
        trials[i].level = slice_height(rng, scores[i])
    # Only colours of a single site use the screen.
    window = screen_window(target, x) if count == 1 else EVERYWHERE
    # The last few sites would cost as many evaluations as all the rest, so they are usually left
    # unchanged. This keeps detailed balance: the reverse move has the same rejected candidates, so
    # it stops at the same point.
    may_remain = count // 12 if rng.random() < 0.75 else 0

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
        if count <= may_remain:
            break
    else:
        target.tally[FAILURES] += 1
    finish(state, bench, colour, count, taken)
