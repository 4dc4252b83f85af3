"""Walker's kernel for integers (equation 2 of Li and Walker), and its sliced form."""

import numpy as np

from pymc_latentslice.kernels.colours import (
    COUNTS,
    ONE_HOT,
    Colour,
    Colours,
    Site,
    begin,
    finish,
    put,
    score,
    shrink_together,
)
from pymc_latentslice.kernels.compiling import cached, jitable, lean
from pymc_latentslice.kernels.line import arm, follow
from pymc_latentslice.kernels.target import Target

MAX_WINDOW = 1_000_000  # the most values worth enumerating
WIDE_SHARE = 1 / 8


@jitable
def enumerate_together(target: Target, x: np.ndarray, colour: Colour, terms: np.ndarray) -> None:
    """Draw each active site from the target restricted to its window."""
    rng = target.rng
    begin(target, x, colour, terms)
    widest = 0.0
    for site in colour:
        site.level, site.mass, site.candidate = site.logp, 1.0, site.value
        widest = max(widest, site.upper - site.lower)

    for _ in range(int(widest) - 1):
        for site in colour:
            if site.active:
                site.candidate += 1
                if site.candidate == site.upper:
                    site.candidate = site.lower
                site.active = site.candidate != site.origin
                put(x, site, site.candidate)
        score(target, x, colour, terms)
        for site in colour:
            if site.active and site.score > -np.inf:
                site.free = True
                # Taking each candidate with its share of the mass so far is an exact draw.
                weight = np.exp(-abs(site.score - site.level))
                if site.score > site.level:
                    site.level, site.mass, weight = site.score, site.mass * weight, 1.0
                site.mass += weight
                if rng.random() * site.mass < weight:
                    site.value, site.logp = site.candidate, site.score
    finish(target, x, colour)


@lean
def select(rng: np.random.Generator, x: np.ndarray, site: Site, turn: int) -> None:
    """Choose what moves in `site`, and open its window to every value that it could take."""
    site.element = site.start + turn % site.length
    site.value, site.lower, site.upper = x[site.element], site.least, site.most + 1
    if site.kind == ONE_HOT:
        site.value = np.argmax(x[site.start : site.start + site.length])
    elif site.kind == COUNTS:
        skip = 1 + int(rng.random() * (site.length - 1))
        site.partner = site.start + (turn + skip) % site.length
        site.upper = x[site.element] + x[site.partner] + 1
    site.active = True


@lean
def narrow(site: Site, below: float, above: float) -> None:
    site.lower = max(site.lower, site.value - below)
    site.upper = min(site.upper, site.value + above + 1)


@jitable
def walker_transition(
    target: Target, x: np.ndarray, colour: Colour, terms: np.ndarray, k: int
) -> None:
    """Equation 2 as a Gibbs step: draw l from x..x+k-1, then the value from l-k+1..l."""
    rng = target.rng
    for site in colour:
        ahead = np.floor(k * rng.random())
        narrow(site, k - 1 - ahead, ahead)
    enumerate_together(target, x, colour, terms)


@jitable
def sliced_transition(
    target: Target,
    x: np.ndarray,
    colour: Colour,
    terms: np.ndarray,
    scales: np.ndarray,
    stretch: float,
    gain: float,
) -> None:
    """A latent slice transition on the integers, at a cost logarithmic in the window's width."""
    rng = target.rng
    for site in colour:
        # Geometric arms make a window equally likely from each of its values.
        scale = stretch * (scales[site.element] + 0.25)
        narrow(site, np.floor(arm(rng, scale)), np.floor(arm(rng, scale)))
    shrink_together(target, x, colour, terms)
    for site in colour:
        scales[site.element] = follow(scales[site.element], site.value - site.origin, gain)


@cached
def integer_draw(
    target: Target,
    x: np.ndarray,
    colours: Colours,
    k: int,
    scales: np.ndarray,
    reach: float,
    gain: float,
    sweeps: int,
) -> None:
    """Sweep over all sites: with the published kernel if `k` is positive, otherwise tuned.

    A tuned sweep now and then stretches its windows, by a factor of up to `reach`.
    """
    rng = target.rng
    for _ in range(sweeps):
        for c in range(len(colours.starts) - 1):
            colour = colours.sites[colours.starts[c] : colours.starts[c + 1]]
            turns = 1
            if colour[0].kind == COUNTS:
                for site in colour:
                    turns = max(turns, site.length)
            for turn in range(turns):
                for site in colour:
                    select(rng, x, site, turn)
                if k:
                    walker_transition(target, x, colour, colours.terms, k)
                elif colour[0].enumerated:
                    enumerate_together(target, x, colour, colours.terms)
                else:
                    wide = rng.random() < WIDE_SHARE
                    stretch = reach ** rng.random() if wide else 1.0
                    sliced_transition(target, x, colour, colours.terms, scales, stretch, gain)
