"""Pilot runs, which keep a joint update of integers only where single-site sweeps fall short.

Candidates come in families. A family is kept for either of two reasons:

1. It unfreezes: it comes near to changing an element that no sweep can move.
2. It outruns the sweeps: it makes most of its elements' squared jumps, even for equal work.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves.discrete.probes import (
    WALL,
    pinned_elements,
    step_falls,
    swept_elements,
)
from pymc_latentslice.sampling.moves.move import Survey
from pymc_latentslice.sampling.work import SEARCH_WORK

# A pilot makes this many transitions, but stops once it has cost as much as so many sweeps.
PILOT_LENGTH, PILOT_SWEEPS = 24, 100
PILOT_GAIN = 0.3  # scales have little time to adapt
# To unfreeze an element, a change must be likelier than its step alone by this log ratio. It must
# also lower the log density by less than NEAR_MISS, or it would hardly ever be accepted.
LEAST_GAIN, NEAR_MISS = 4.0, 7.0
# Luck cannot bring a change near if the step alone lowers the log density by this much.
BEYOND_LUCK = 2 * WALL
# To outrun the sweeps, a family must make this share of the squared jumps. A new one must exceed
# that by a margin for luck, which falls with the square root of its number of elements.
LEAST_SHARE, LUCK = 0.55, 0.2


class Baseline(NamedTuple):
    """What single-site sweeps achieve, with the moves found so far in between."""

    draws: np.ndarray
    squared_jumps: np.ndarray  # of each element, per sweep
    change_rates: np.ndarray  # the share of the sweeps that changed it
    pinned: np.ndarray  # whether no other value proved possible
    # The least and the greatest fall in the log density that a single step would have caused, for
    # each element that never moved. For the others both are 0.
    falls: np.ndarray
    evaluations: float  # per sweep


class Candidates(NamedTuple):
    kernel: Callable[[], None]  # which moves them all
    space: BlockSpace  # in which it leaves its notes
    families: np.ndarray  # of each place, or -1 if that place is not to be judged
    # Minus the log of the chance of proposing an unlikely value, which the notes leave out.
    reluctance: float = 0.0


def baseline(chain: Conditional, survey: Survey, length: int = PILOT_LENGTH) -> Baseline:
    swept, free = swept_elements(chain), chain.bench.free
    draws, jumps = np.empty((2, length, chain.x.size))
    possible, evaluations = np.zeros(chain.x.size, bool), 0
    unmoved, falls = np.ones(chain.x.size, bool), np.empty_like(draws)
    for draw, jump, fall in zip(draws, jumps, falls, strict=True):
        survey.other_moves()
        before = chain.x.copy()
        chain.redraw_summed()
        # A redraw cannot take a count out of its enumeration window, so only its sweep counts.
        before[swept], was_free, spent = chain.x[swept], free.copy(), chain.tally[EVALUATIONS]
        free[:] = False
        survey.sweep()
        evaluations += chain.tally[EVALUATIONS] - spent
        possible |= free
        free |= was_free
        draw[:], jump[:] = chain.x, chain.x - before
        unmoved &= jump == 0
        fall[:] = step_falls(chain, np.flatnonzero(unmoved))
    return Baseline(
        draws,
        (jumps**2).mean(0),
        (jumps != 0).mean(0),
        pinned_elements(chain, possible),
        np.where(unmoved, [falls.min(0), falls.max(0)], 0),
        evaluations / length,
    )


def pilot(
    chain: Conditional,
    survey: Survey,
    candidates: Callable[[np.ndarray], Candidates],
    is_old: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Which families to keep, and the size of the jump of each element that they unfreeze.

    `candidates` gives those of the families in a mask. `is_old` marks the families in use.
    """
    everyone = np.ones(len(is_old), bool)
    first = _compare(chain, survey, survey.once(baseline, chain), candidates(everyone), is_old)
    kept = first.is_needed | (first.helps & is_old)
    # Among hundreds of families some seem to help by luck, so a new one must do it twice.
    if (doubtful := first.helps & ~kept).any():
        sweeps = survey.once(_second_baseline, chain)
        kept |= _compare(chain, survey, sweeps, candidates(doubtful), is_old).helps
    return kept, first.unfrozen


def _second_baseline(chain: Conditional, survey: Survey) -> Baseline:
    return baseline(chain, survey, 2 * PILOT_LENGTH)


class _Verdict(NamedTuple):
    helps: np.ndarray  # for each family, whether it unfreezes or outruns
    is_needed: np.ndarray  # whether it unfreezes, in a way that luck cannot explain
    unfrozen: np.ndarray  # for each element


def _compare(
    chain: Conditional, survey: Survey, sweeps: Baseline, tried: Candidates, is_old: np.ndarray
) -> _Verdict:
    judged, space = tried.families >= 0, tried.space
    elements = space.elements[judged]
    least_falls, greatest_falls = sweeps.falls
    frozen = sweeps.pinned | (greatest_falls > WALL)
    allowance = max(PILOT_SWEEPS * sweeps.evaluations, SEARCH_WORK / chain.cost)
    limit, made, spent = chain.tally[EVALUATIONS] + allowance, 0, 0
    while made < len(sweeps.draws) and chain.tally[EVALUATIONS] < limit:
        chain.redraw_summed()
        survey.sweep()  # or else a swap could pass one unlikely value back and forth for ever
        before = chain.tally[EVALUATIONS]
        tried.kernel()
        made, spent = made + 1, spent + chain.tally[EVALUATIONS] - before

    # A member is an element within one family.
    members, member = np.unique([tried.families[judged], elements], axis=1, return_inverse=True)
    (family, element), member = members, member.ravel()
    theirs, misses = (
        np.bincount(member, space.squared_jumps[judged]) / made,
        np.full(len(family), np.inf),
    )
    np.minimum.at(misses, member, space.nearest_misses[judged] + tried.reluctance)

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(family, values, len(is_old))

    # Where no single change is even possible, any possible one may be the only way out.
    near_enough = np.minimum(least_falls[element] - LEAST_GAIN, NEAR_MISS)
    unfreezes = frozen[element] & (misses < np.where(sweeps.pinned[element], np.inf, near_enough))
    is_walled_in = sweeps.pinned | (least_falls > BEYOND_LUCK)
    # A family in use may have led into a corner, from which it alone leads back.
    is_needed = totals((unfreezes & is_walled_in[element]) | (frozen[element] & is_old[family])) > 0

    # A family that costs as much as several sweeps has to outrun that many. Their squared jumps add
    # up only until they span the values that sweeps can reach.
    price = max(spent / made / max(len(np.unique(family)), 1) / max(sweeps.evaluations, 1), 1)
    one, span = sweeps.squared_jumps[element], 2 * sweeps.draws.var(0)[element]
    both = theirs + np.clip(span, one, price * one)
    # Sweeps that were never seen to jump may still do so three times in a run of this length, by
    # the rule of three. Allowing for that keeps rare jumps from proving anything.
    shares = theirs / (both + 3 / len(sweeps.draws))
    is_active = totals(theirs) > 1 / 3  # so that a few chance jumps prove nothing
    moved = totals(both > 0)
    outruns = is_active & (totals(shares) > LEAST_SHARE * moved + LUCK * np.sqrt(moved) * ~is_old)

    helps, unfrozen = outruns | (totals(unfreezes) > 0), np.zeros(chain.x.size)
    needy = (unfreezes | (shares > LEAST_SHARE + LUCK)) & (helps | is_needed)[family]
    np.maximum.at(unfrozen, element[needy], np.maximum(np.sqrt(theirs[needy]), 1))
    return _Verdict(helps, is_needed, unfrozen)
