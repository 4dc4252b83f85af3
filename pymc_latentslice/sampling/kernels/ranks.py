"""Non-centred coordinates for integers: each is replaced by its rank in an approximate conditional.

The integers, called *followers*, are taken in stages, parents first. Each gets an *envelope*, which
approximates the factors that involve it and no later stage. Its *rank* is its probability integral
transform under that envelope (Rosenblatt 1952). If a parent changes while the ranks stay fixed, the
integers follow it however far it goes. A *partner* is an element that changes with a follower so as
to keep a sum fixed.

The density of the ranks is the posterior's divided by the envelopes'. That holds however poor the
envelopes are, provided that each depends on earlier stages alone. So all the integers are first
reset to values that do not depend on their current ones.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.density.noncentring import Stages
from pymc_latentslice.jit.binding import run
from pymc_latentslice.jit.compiling import allocating_kernel, jitable, kernel, lean
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.kernels.envelope import Envelope, next_node, rank_of, value_at, weigh
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, Target, copy_into

# A rank is too imprecise to identify a value with a lower log probability, so that is held fixed.
LEAST_LOG_CHANCE = -25.0
# An indicator whose rank is redrawn should also try values that its prior finds unlikely, so its
# log probabilities are raised to within this distance of the largest.
ROOT_DEPTH = 3.0

Follower = Any  # one record
# Entries of `Space.flags`.
DECODING, ABANDONED = range(2)


class Space(NamedTuple):
    """Work space, with an entry for each element of the integers' x unless it says otherwise."""

    point: np.ndarray  # what the ranks stand for
    unclipped: np.ndarray  # the same, but a partner may lie outside its support
    least: np.ndarray
    most: np.ndarray
    anchors: np.ndarray  # likely values, which must not depend on the present ones
    ranks: np.ndarray  # NaN for a follower that is held
    log_weights: np.ndarray  # minus the log of the envelope's chance; -inf refuses the point
    partners: np.ndarray
    flags: np.ndarray


class Envelopes(NamedTuple):
    """Work space, with a row for each follower of a stage."""

    nodes: np.ndarray
    logs: np.ndarray
    counts: np.ndarray
    guesses: np.ndarray
    waiting: np.ndarray
    masses: np.ndarray  # of one envelope


@lean
def _put(space: Space, follower: Follower, value: float) -> None:
    change = value - space.unclipped[follower.element]
    space.point[follower.element] = space.unclipped[follower.element] = value
    for partner in space.partners[follower.first_partner : follower.last_partner]:
        j = partner.element
        space.unclipped[j] += partner.step * change
        space.point[j] = min(max(space.unclipped[j], space.least[j]), space.most[j])


@lean
def _clipped(space: Space, follower: Follower, value: float) -> float:
    j = follower.element
    return min(max(np.floor(value), space.least[j]), space.most[j])


@lean
def _log_density(space: Space, stages: Stages, follower: Follower, values: np.ndarray) -> float:
    total = 0.0
    for factor in stages.factors[follower.first_factor : follower.last_factor]:
        total += values[factor]
    for partner in space.partners[follower.first_partner : follower.last_partner]:
        if space.unclipped[partner.element] != space.point[partner.element]:
            return -np.inf
    return total if total < np.inf else -np.inf


@lean
def _envelope(space: Space, follower: Follower, envelopes: Envelopes, i: int) -> Envelope:
    j = follower.element
    atom = int(space.least[j] == 0 < space.most[j] and not follower.enumerated)
    return Envelope(
        envelopes.nodes[i, : envelopes.counts[i]], envelopes.logs[i, : envelopes.counts[i]], atom
    )


@lean
def _next_value(
    space: Space, follower: Follower, envelope: Envelope, guess: float, turn: int, pieces: float
) -> float:
    """The next node, or NaN if the envelope is complete."""
    least, most = space.least[follower.element], space.most[follower.element]
    if follower.enumerated or turn < envelope.atom:
        return least + turn if least + turn <= most else np.nan
    for value in envelope.logs[envelope.atom :]:
        if value > -np.inf:
            return next_node(envelope, least, most, pieces)

    # No value has had positive density yet. Try the guess, the anchor, and then ever further away.
    tries, value = turn - envelope.atom, space.anchors[follower.element]
    if tries == 0:
        value = guess
    elif tries > 1:
        if envelope.atom and envelope.logs[0] > -np.inf:  # the count is switched off
            return np.nan
        value += 2.0 ** (tries // 2 - 1) * (1 if tries % 2 else -1)
    return max(_clipped(space, follower, value), least + envelope.atom)


@lean
def _insert(envelopes: Envelopes, i: int, node: float, logp: float) -> None:
    nodes, logs, place = envelopes.nodes[i], envelopes.logs[i], envelopes.counts[i]
    for j in range(place):
        if nodes[j] == node:
            return
    while place > 0 and nodes[place - 1] > node:
        nodes[place], logs[place] = nodes[place - 1], logs[place - 1]
        place -= 1
    nodes[place], logs[place] = node, logp
    envelopes.counts[i] += 1


@jitable
def _build_envelopes(
    target: Target, factors: Routine, space: Space, stages: Stages, stage: Any, envelopes: Envelopes
) -> None:
    """Each evaluation gives one more node to every follower of the stage that still wants one."""
    waiting, count = envelopes.waiting, len(stage)
    for i in range(count):
        waiting[i], envelopes.counts[i], envelopes.guesses[i] = i, 0, space.point[stage[i].element]
    for turn in range(envelopes.nodes.shape[1]):
        tried, count = count, 0
        for i in waiting[:tried]:
            envelope = _envelope(space, stage[i], envelopes, i)
            value = _next_value(
                space, stage[i], envelope, envelopes.guesses[i], turn, stages.pieces
            )
            if not np.isnan(value):
                _put(space, stage[i], value)
                waiting[count], count = i, count + 1
        if count == 0:
            return
        values = evaluate(factors, space.point)
        target.tally[EVALUATIONS] += 1
        for i in waiting[:count]:
            logp = _log_density(space, stages, stage[i], values)
            _insert(envelopes, i, space.point[stage[i].element], logp)


@lean
def _convert(
    target: Target, x: np.ndarray, space: Space, follower: Follower, envelope: Envelope, masses: Any
) -> None:
    """From the follower's value in `x` to its rank, or from its rank to a value."""
    j, logs = follower.element, envelope.logs
    if follower.is_root and follower.enumerated:
        floor = -np.inf
        for value in logs:
            floor = max(floor, value - ROOT_DEPTH)
        for k in range(logs.size):
            logs[k] = max(logs[k], floor) if logs[k] > -np.inf else -np.inf
    log_mass, value = weigh(envelope, masses), x[j]
    rank, logp = rank_of(envelope, masses, value, target.rng.random())
    is_held = not logp - log_mass > LEAST_LOG_CHANCE
    if not space.flags[DECODING]:
        space.ranks[j] = np.nan if is_held else rank
    elif not np.isnan(space.ranks[j]):
        value, logp = value_at(envelope, masses, space.ranks[j])
        is_held = not logp - log_mass > LEAST_LOG_CHANCE
    # For reversibility, the reverse move must hold the same followers fixed.
    if is_held != np.isnan(space.ranks[j]):
        space.log_weights[j], value = -np.inf, x[j]
    else:
        space.log_weights[j] = 0.0 if is_held else log_mass - logp
    _put(space, follower, value)


@allocating_kernel
def convert_variable(
    target: Target,
    x: np.ndarray,
    space: Space,
    stages: Stages,
    factors: Routine,
    guesses: Routine,
    envelopes: Envelopes,
) -> None:
    """`guesses` gives a typical value of each element under its prior, or NaN."""
    if space.flags[ABANDONED]:
        return
    typical = evaluate(guesses, space.point)
    for follower in stages.followers:
        guess = typical[follower.element - stages.offset]
        if np.isfinite(guess):
            _put(space, follower, _clipped(space, follower, guess))
    for s in range(len(stages.starts) - 1):
        stage = stages.followers[stages.starts[s] : stages.starts[s + 1]]
        _build_envelopes(target, factors, space, stages, stage, envelopes)
        for i in range(len(stage)):
            _convert(
                target,
                x,
                space,
                stage[i],
                _envelope(space, stage[i], envelopes, i),
                envelopes.masses,
            )
    if stages.guards_black_box:
        values = evaluate(factors, space.point)
        target.tally[EVALUATIONS] += 1
        for follower in stages.followers:
            space.flags[ABANDONED] |= _log_density(space, stages, follower, values) == -np.inf


@kernel
def convert_all(
    x: np.ndarray, space: Space, followers: np.ndarray, variables: np.ndarray, decoding: bool
) -> None:
    """Find the ranks of `x`, or with `decoding` the point that the ranks stand for."""
    copy_into(space.point, x)
    copy_into(space.unclipped, x)
    space.flags[DECODING], space.flags[ABANDONED] = decoding, False
    for follower in followers:
        _put(space, follower, _clipped(space, follower, space.anchors[follower.element]))
    for variable in variables:
        run(variable)
    for follower in followers:
        refused = space.flags[ABANDONED]
        for partner in space.partners[follower.first_partner : follower.last_partner]:
            refused |= space.unclipped[partner.element] != space.point[partner.element]
        if refused:
            space.log_weights[follower.element] = -np.inf
