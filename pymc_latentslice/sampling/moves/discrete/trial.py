"""Trying ties beside the ordinary sweep, and keeping those that do what it cannot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.binding import bind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import LEAP, LINE, RELOCATE, SWITCH, tied_sweep
from pymc_latentslice.sampling.moves.discrete import candidates
from pymc_latentslice.sampling.moves.discrete.atoms import leaps
from pymc_latentslice.sampling.moves.discrete.couplings import stiff_couplings, walled_in
from pymc_latentslice.sampling.moves.discrete.pool import Pool, pinned_elements, swept_elements
from pymc_latentslice.sampling.moves.discrete.switches import switches

FIRST_LOOK, TRIAL_SWEEPS = 12, 24
TRIAL_REACH, TRIAL_GAIN = 30.0, 0.3
STILL = 0.15  # the share of sweeps in which a still element changes, at most
# A family must make this share of its elements' squared jumps, and at least this much of them.
TO_JOIN, TO_STAY, LEAST_TRAVEL = 0.75, 0.55, 8.0
LARGE_FAMILY, LARGE_TO_JOIN = 16, 0.62  # luck plays less part in one of this many ties
NEAR_MISS = 7.0  # in the log density
# A warm-up of fewer draws ends with one more search, since other steps may have moved far.
SHORT_WARMUP = 80


class Sweep(NamedTuple):
    """What moves the integers without any tie."""

    singly: Callable[[], None]
    redraw: Callable[[], None]  # of those that are summed


def find_ties(chain: Conditional, sweep: Sweep, old: Pool | None) -> Pool | None:
    """The ties worth having, old and new. This moves the chain, by valid transitions."""
    old = old or Pool.empty()
    pool = leaps(chain) + switches(chain, chain.rng) + old.of_kinds(LEAP, SWITCH)
    if couplings := stiff_couplings(chain, chain.rng):
        shared, forms = couplings
        kept = old.without(LEAP, SWITCH)
        draws, changes = _first_look(chain, sweep, kept)
        still = changes <= STILL * FIRST_LOOK
        new = candidates.lines(chain, forms, draws, still & swept_elements(chain))
        new += candidates.pairs(chain, shared, still)
        tried = kept + new + candidates.change_points(chain, shared)
        if len(tried):
            pool += _select(chain, sweep, tried, is_new=np.arange(len(tried)) >= len(kept))
    return pool.distinct() if len(pool) else None


def _select(chain: Conditional, sweep: Sweep, pool: Pool, is_new: np.ndarray) -> Pool:
    """Among hundreds of ties some outrun the sweep by luck, so a new one must do it twice."""
    outruns, needed = _prove(chain, sweep, pool, is_new, TRIAL_SWEEPS)
    passed = outruns | needed
    pool, doubtful = pool[passed], (is_new & ~needed)[passed]
    if not doubtful.any():
        return pool
    outruns, needed = _prove(chain, sweep, pool, is_new[passed], 2 * TRIAL_SWEEPS)
    return pool[~doubtful | outruns | needed]


def _first_look(chain: Conditional, sweep: Sweep, pool: Pool) -> tuple[np.ndarray, np.ndarray]:
    """Draws made with the ties so far, and how often each element changed without them."""
    draws, changes = np.empty((FIRST_LOOK, chain.x.size)), np.zeros(chain.x.size)
    tied = pool.bind(chain, TRIAL_REACH, TRIAL_GAIN) if len(pool) else lambda: None
    swept = swept_elements(chain)
    for draw in draws:
        tied()
        before = chain.x.copy()
        sweep.redraw()
        redrawn = chain.x.copy()
        sweep.singly()
        draw[:] = chain.x
        changes += np.where(swept, draw != redrawn, redrawn != before)
    return draws, changes


def _prove(
    chain: Conditional, sweep: Sweep, pool: Pool, is_new: np.ndarray, sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each tie's family outruns the sweep, and whether a constraint calls for it."""
    bench, field = pool.open(chain, pool.rates(pool.families))
    settings = pool.ties, field, TRIAL_REACH, TRIAL_GAIN
    tied = bind(tied_sweep, chain.target, chain.state, bench, *settings)
    free, travel = chain.bench.free, np.zeros(chain.x.size)
    was_free, free[:] = free.copy(), False
    for _ in range(sweeps):
        sweep.redraw()  # not counted, since it cannot take a count across the edge of its core
        before = chain.x.copy()
        sweep.singly()
        travel += (chain.x - before) ** 2
        tied()
    swept, pinned = swept_elements(chain), pinned_elements(chain)
    free |= was_free | bench.free

    # A member is an element within one family.
    places = np.c_[pool.families[pool.owners], pool.ties.elements]
    members, member = np.unique(places, axis=0, return_inverse=True)
    (family, element), member = members.T, member.ravel()

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(family, values * swept[element])[pool.families]

    theirs = np.bincount(member, field.travel)
    possible, near = (np.bincount(member, field.misses < most) > 0 for most in (np.inf, NEAR_MISS))
    both = theirs + travel[element]
    shares = totals(theirs / np.maximum(both, 1)) / np.maximum(totals(both > 0), 1)
    to_join = np.where(np.bincount(pool.families) < LARGE_FAMILY, TO_JOIN, LARGE_TO_JOIN)
    to_beat = np.where(is_new, to_join[pool.families], TO_STAY)
    outruns = (shares > to_beat) & (np.bincount(family, theirs)[pool.families] >= LEAST_TRAVEL)
    kinds, several = pool.ties.kinds, np.clip(totals(np.ones(len(element))), 1, 2)
    frees = totals(possible & pinned[element]) >= np.where(kinds == LINE, 1, several)
    # Among elements that only ties move, a line that is seldom taken may be the only way somewhere.
    needy = np.isin(element, pool[outruns | frees].ties.elements) & (travel[element] == 0)
    only_way = (kinds == LINE) & (totals(near) > 0) & (totals(~needy) == 0)
    # The chain may be in a corner that a line led into, and that nothing else leads out of.
    stays = (kinds == LINE) & ~is_new & (totals(travel[element] == 0) >= several)
    # Nor is a few sweeps' bad luck a reason to drop the only way across a stiff bond.
    bonded = walled_in(chain, np.isin(np.arange(travel.size), pool[~is_new].ties.elements))
    stays |= ~is_new & (totals(~(near & bonded[element]) | (travel[element] > 0)) == 0)
    return outruns | only_way, np.where(kinds == RELOCATE, totals(possible) > 0, frees | stays)
