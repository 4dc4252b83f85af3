"""Pilot runs, which keep a joint update of integers only where single-site sweeps fall short.

Candidates come in families. A family is kept for either of two reasons:

1. It unfreezes: it comes near to changing an element that no sweep can move.
2. It outruns the sweeps: it makes most of its elements' squared jumps.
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
LEAST_GAIN, NEAR_MISS = 3.0, 7.0
# To outrun the sweeps, a family must make this share of the squared jumps. One that is in use
# needs only the lower share, so that it does not come and go by luck.
TO_JOIN, TO_STAY = 0.7, 0.55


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
    kept = first.unfreezes | (first.outruns & is_old)
    # Among hundreds of families some outrun the sweeps by luck, so a new one must do it twice.
    if (doubtful := first.outruns & ~kept).any():
        sweeps = survey.once(_second_baseline, chain)
        again = _compare(chain, survey, sweeps, candidates(doubtful), is_old)
        kept |= again.outruns | again.unfreezes
    return kept, first.unfrozen


def _second_baseline(chain: Conditional, survey: Survey) -> Baseline:
    return baseline(chain, survey, 2 * PILOT_LENGTH)


class _Verdict(NamedTuple):
    unfreezes: np.ndarray  # for each family
    outruns: np.ndarray
    unfrozen: np.ndarray  # for each element


def _compare(
    chain: Conditional, survey: Survey, sweeps: Baseline, tried: Candidates, is_old: np.ndarray
) -> _Verdict:
    judged, space = tried.families >= 0, tried.space
    elements = space.elements[judged]
    least_falls, greatest_falls = sweeps.falls
    frozen = sweeps.pinned | (greatest_falls > WALL)
    allowance = max(PILOT_SWEEPS * sweeps.evaluations, SEARCH_WORK / chain.cost)
    limit, made = chain.tally[EVALUATIONS] + allowance, 0
    while made < len(sweeps.draws) and chain.tally[EVALUATIONS] < limit:
        chain.redraw_summed()
        survey.sweep()  # or else a swap could pass one unlikely value back and forth for ever
        tried.kernel()
        made += 1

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

    # A change gains g with a chance of exp(-g) even if its elements are independent, because one of
    # them happens to leave an unlikely value. So the more changes are tried, the more one must gain.
    least_gain = LEAST_GAIN + np.log(made * max(frozen[element].sum(), 1))
    near_enough = np.minimum(least_falls[element] - least_gain, NEAR_MISS)
    # Where no single change is even possible, any possible one may be the only way out. And a
    # family in use may have led into a corner, from which it alone leads back.
    is_near = misses < np.where(sweeps.pinned[element], np.inf, near_enough)
    unfreezes = totals(frozen[element] & (is_near | is_old[family])) > 0
    both = theirs + sweeps.squared_jumps[element]
    # Sweeps that were never seen to jump may still do so three times in a run of this length, by
    # the rule of three. Allowing for that keeps rare jumps from proving anything.
    shares = theirs / (both + 3 / len(sweeps.draws))
    is_active = totals(theirs) > 1 / 3  # so that a few chance jumps prove nothing
    to_beat = np.where(is_old, TO_STAY, TO_JOIN)
    outruns = is_active & (totals(shares) > to_beat * totals(both > 0))

    unfrozen, needy = np.zeros(chain.x.size), (frozen[element] & is_near) | (shares > TO_JOIN)
    needy &= (unfreezes | outruns)[family]
    np.maximum.at(unfrozen, element[needy], np.maximum(np.sqrt(theirs[needy]), 1))
    return _Verdict(unfreezes, outruns, unfrozen)
