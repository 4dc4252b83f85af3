"""The moves of the self-tuned continuous sampler, and the draw that mixes them."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.kernels.colours import Colours, shrink_together
from pymc_latentslice.kernels.compiling import cached, jitable
from pymc_latentslice.kernels.ellipse import Student, fitted_transition
from pymc_latentslice.kernels.hop import hop
from pymc_latentslice.kernels.line import ARM, arm, follow, line_transition
from pymc_latentslice.kernels.target import (
    EVALUATIONS,
    INFINITIES,
    NANS,
    PRIOR_CEILING,
    PRIOR_FLOOR,
    WIDE_NANS,
    Target,
    copy_into,
    log_prior,
)

MOVES = ("ellipse", "axes", "elements", "hop", "wide")
ELLIPSE, AXES, ELEMENTS, HOP, WIDE = range(len(MOVES))

LEAST_PRIOR_WINDOW = 40.0
GOLDEN = (5**0.5 - 1) / 2


class Scales(NamedTuple):
    """The typical jump of each move, which sets the width of its windows."""

    angle: np.ndarray
    axes: np.ndarray
    elements: np.ndarray
    prior: np.ndarray  # of the log prior, where it screens the density
    reach: float  # the largest factor by which a wide move stretches a window


class Log(NamedTuple):
    """What each move did in the latest draw of warm-up, the first time that it was made."""

    ends: np.ndarray  # (move, before or after, element)
    evaluations: np.ndarray  # -1 if it was not made


@jitable
def move_colour(
    target: Target,
    x: np.ndarray,
    colours: Colours,
    c: int,
    all_scales: Scales,
    stretch: float,
    gain: float,
) -> None:
    """A latent slice transition for each element of colour `c`."""
    rng, scales = target.rng, all_scales.elements
    colour = colours.sites[colours.starts[c] : colours.starts[c + 1]]
    if target.screened and len(colour) == 1:  # a larger colour may have left the last window
        confine_prior(target, x, all_scales.prior[0])
    for site in colour:
        site.element, site.value, site.active = site.start, x[site.start], True
        site.lower = site.value - arm(rng, stretch * scales[site.start])
        site.upper = site.value + arm(rng, stretch * scales[site.start])
    shrink_together(target, x, colour, colours.terms)
    for site in colour:
        scales[site.start] = follow(scales[site.start], site.value - site.origin, gain)


@jitable
def confine_prior(target: Target, x: np.ndarray, scale: float) -> float:
    """Draw one more latent window, uniform about the log prior, and return that log prior.

    Candidates outside it are rejected unseen by the likelihood, so no solver gets absurd inputs.
    """
    prior, length = log_prior(target, x), LEAST_PRIOR_WINDOW + 2 * ARM * scale
    target.levels[PRIOR_FLOOR] = prior - length * target.rng.random()
    target.levels[PRIOR_CEILING] = max(target.levels[PRIOR_FLOOR] + length, prior)
    return prior


@jitable
def wide_move(
    target: Target, x: np.ndarray, colours: Colours, axes: np.ndarray, scales: Scales
) -> None:
    """One very wide window: for a colour, along an axis, or in a random direction."""
    rng, tally = target.rng, target.tally
    nans, infinities = tally[NANS], tally[INFINITIES]
    stretch, choice = scales.reach ** rng.random(), rng.random()
    if choice < 0.5 or len(axes) == 0:
        c = int(rng.random() * (len(colours.starts) - 1))
        move_colour(target, x, colours, c, scales, stretch, 0.0)
    elif choice < 0.75:
        i = int(rng.random() * len(axes))
        line_transition(target, x, axes[i], stretch * scales.axes[i])
    else:
        direction = np.empty(x.size)
        for j in range(x.size):
            direction[j] = scales.elements[j] * rng.standard_normal()
        line_transition(target, x, direction, stretch)

    # So far out, sound densities overflow. That is counted, but is no cause for alarm.
    tally[WIDE_NANS] += tally[NANS] - nans + tally[INFINITIES] - infinities
    tally[NANS], tally[INFINITIES] = nans, infinities


@cached
def mixed_draw(
    target: Target,
    x: np.ndarray,
    colours: Colours,
    fit: Student,
    landmarks: np.ndarray,
    scales: Scales,
    shares: np.ndarray,
    transitions: int,
    gain: float,
    log: Log,
) -> None:
    """Make `transitions` moves, each kind with its share. Their order never depends on `x`."""
    for move in range(len(MOVES)):
        log.evaluations[move] = -1
    position = target.rng.random()
    for _ in range(transitions):
        # Golden-ratio steps interleave the moves evenly, where independent picks would clump.
        position = (position + GOLDEN) % 1.0
        move, edge = 0, shares[0]
        while position >= edge and move < WIDE:
            move += 1
            edge += shares[move]

        logged = gain > 0 and log.evaluations[move] < 0
        if logged:
            copy_into(log.ends[move, 0], x)
        evaluations = target.tally[EVALUATIONS]
        prior = confine_prior(target, x, scales.prior[0]) if target.screened else 0.0

        if move == ELLIPSE:
            angle = fitted_transition(target, x, fit, scales.angle[0])
            scales.angle[0] = follow(scales.angle[0], angle, gain)
        elif move == AXES:
            for i in range(len(fit.axes)):
                jump = line_transition(target, x, fit.axes[i], scales.axes[i])
                scales.axes[i] = follow(scales.axes[i], jump, gain)
        elif move == ELEMENTS:
            for c in range(len(colours.starts) - 1):
                move_colour(target, x, colours, c, scales, 1.0, gain)
        elif move == HOP:
            hop(target, x, landmarks, scales.elements)
        else:
            wide_move(target, x, colours, fit.axes, scales)

        if target.screened and gain > 0:
            scales.prior[0] = follow(scales.prior[0], log_prior(target, x) - prior, gain)
        if logged:
            copy_into(log.ends[move, 1], x)
            log.evaluations[move] = target.tally[EVALUATIONS] - evaluations
    target.levels[PRIOR_FLOOR], target.levels[PRIOR_CEILING] = -np.inf, np.inf
