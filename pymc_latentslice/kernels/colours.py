"""Moving all the sites of one colour at once.

A site is one element of x, or a row of counts with a fixed total. Sites of one colour share no
term of the density, so one evaluation scores a candidate for each of them.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.kernels.compiling import jitable, lean
from pymc_latentslice.kernels.routine import evaluate
from pymc_latentslice.kernels.target import (
    CURRENT,
    EVALUATIONS,
    FAILURES,
    MAX_SHRINKS,
    SPOILED,
    Target,
    current_log_density,
    log_density,
    slice_height,
    uniform,
    vetted,
)

# What a site's value means: the element itself; the place of the 1 in a one-hot row; or one count
# of a row, whose partner makes up the total.
REAL, INTEGER, ONE_HOT, COUNTS = range(4)

SITE = np.dtype(
    [
        ("kind", "i8"),
        ("start", "i8"),  # the site is x[start:start + length]
        ("length", "i8"),
        ("first_term", "i8"),  # it is read by Colours.terms[first_term:last_term]
        ("last_term", "i8"),
        ("least", "f8"),  # the ends of its support
        ("most", "f8"),
        ("enumerated", "?"),  # whether a tuned sweep visits its whole support
        ("free", "?"),  # whether a second value has ever proved possible
        # Work space of one transition:
        ("active", "?"),  # whether it still has candidates to try
        ("element", "i8"),
        ("partner", "i8"),
        ("value", "f8"),  # the chain's state, and its conditional log density
        ("logp", "f8"),
        ("origin", "f8"),  # the value before the transition
        ("lower", "f8"),  # the window; for integers `upper` is one past the end
        ("upper", "f8"),
        ("candidate", "f8"),
        ("score", "f8"),
        ("level", "f8"),  # the slice's height, or the best score enumerated so far
        ("mass", "f8"),  # the probability enumerated so far, relative to that best
    ],
    align=True,
)
Site = Any  # one record
Colour = np.recarray


class Colours(NamedTuple):
    sites: np.recarray
    starts: np.ndarray  # colour c is sites[starts[c]:starts[c + 1]], all of one kind
    terms: np.ndarray


@lean
def put(x: np.ndarray, site: Site, value: float) -> None:
    if site.kind == ONE_HOT:
        for place in range(site.length):
            x[site.start + place] = place == value
    else:
        if site.kind == COUNTS:
            x[site.partner] += x[site.element] - value
        x[site.element] = value


@jitable
def score(target: Target, x: np.ndarray, colour: Colour, terms: np.ndarray) -> None:
    """Set each active site's score to its conditional log density at `x`."""
    if len(colour) == 1:
        colour[0].score = log_density(target, x)
        return
    values = evaluate(target.terms, x)
    tally = target.tally
    tally[EVALUATIONS] += 1
    tally[SPOILED] += values[-1] == 0
    for site in colour:
        if site.active:
            total, impossible = 0.0, False
            for t in range(site.first_term, site.last_term):
                value = values[terms[t]]
                total += value
                impossible |= value == -np.inf
            if impossible:
                total = -np.inf
            site.score = total if total < np.inf else vetted(target, x, total)


@jitable
def begin(target: Target, x: np.ndarray, colour: Colour, terms: np.ndarray) -> None:
    """Score the sites' current values."""
    if len(colour) == 1:
        colour[0].score = current_log_density(target, x)
    else:
        score(target, x, colour, terms)
    for site in colour:
        site.origin, site.logp = site.value, site.score


@jitable
def finish(target: Target, x: np.ndarray, colour: Colour) -> None:
    """Write the sites' values to `x`, over any rejected candidates."""
    for site in colour:
        put(x, site, site.value)
    target.levels[CURRENT] = colour[0].logp if len(colour) == 1 else np.nan


@jitable
def shrink_together(target: Target, x: np.ndarray, colour: Colour, terms: np.ndarray) -> None:
    """A slice transition for each active site, in its own window and at its own height."""
    rng = target.rng
    begin(target, x, colour, terms)
    for site in colour:
        site.level = slice_height(rng, site.logp)
    lattice = colour[0].kind != REAL
    # The last few sites would cost as many evaluations as all the rest, so mostly they stay put.
    # That is reversible: the way back has the same rejected candidates, so it stops when this does.
    stragglers = len(colour) // 12 if rng.random() < 0.75 else 0

    for _ in range(MAX_SHRINKS):
        waiting = 0
        for site in colour:
            if site.active:
                site.candidate = uniform(rng, site.lower, site.upper)
                if lattice:
                    site.candidate = min(np.floor(site.candidate), site.upper - 1)
                put(x, site, site.candidate)
                if site.candidate != site.value:
                    waiting += 1
                else:
                    site.active = False
                    if not lattice:
                        target.tally[FAILURES] += 1
        if waiting == 0:
            break
        score(target, x, colour, terms)
        for site in colour:
            if site.active:
                site.free |= site.score > -np.inf
                if site.score >= site.level:
                    site.value, site.logp, site.active = site.candidate, site.score, False
                    waiting -= 1
                elif site.candidate < site.value:
                    site.lower = site.candidate + lattice
                else:
                    site.upper = site.candidate
        if waiting <= stragglers:
            break
    else:
        target.tally[FAILURES] += 1
    finish(target, x, colour)
