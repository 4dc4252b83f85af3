"""Moving the continuous variables with the counts carried along, at any distance.

A count outside its enumeration window is not summed, and then it holds its parameters in place.
Where the parameters drive all the counts, the windows' edges would be a wall that cuts off a tail.
This move slices along a line in the parameters while the counts keep their ranks, which is
non-centring (Papaspiliopoulos, Roberts and Sköld 2007). It knows no edge.

It is costly, and inside the windows the sum does better. So it is confined to the states in which
some count is near an edge or beyond it. Those overlap the states that the sum reaches.
"""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from pymc_latentslice.density.marginal.options import inner_ranges
from pymc_latentslice.density.noncentring import followers_of
from pymc_latentslice.density.rewrites.guards import is_opaque, screens
from pymc_latentslice.jit.binding import Bound, bind, run
from pymc_latentslice.jit.compiling import allocating_kernel, jitable, lean
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.chains.chain import Kind
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.chains.noncentred import noncentred
from pymc_latentslice.sampling.kernels.composition import Blocks
from pymc_latentslice.sampling.kernels.ranks import Space
from pymc_latentslice.sampling.kernels.slices import slice_height, uniform
from pymc_latentslice.sampling.kernels.target import (
    EVALUATIONS,
    INFINITIES,
    NANS,
    copy_into,
    excuse_since,
    log_density,
)
from pymc_latentslice.sampling.moves.move import Geometry, Move
from pymc_latentslice.sampling.work import MOST_JOINT_WORK, SITE_WORK

# One move makes so many slice transitions. Each starts from a bracket that is this many posterior
# sds wide, and gives up after so many candidates.
TRANSITIONS, BRACKET, MAX_CANDIDATES = 3, 4.0, 10
MAX_COUNTS = 32  # that each give two directions
# A count that is not summed is carried if one parameter explains this share of its variance. Many
# counts can pin a parameter that explains less of each, so the second share is for their sum.
DRIVEN, DRIVEN_TOGETHER = 0.7, 0.9
# A wider rim reaches this share of the way in to the outer deciles.
WIDER_RIM = 0.7
# The user is warned if this share of the states is near an edge, and the mean squared jump there is
# below this share of the posterior variance.
OFTEN, HARDLY = 0.01, 0.005
# A guess at the evaluations of one move near an edge, for as long as they have not been counted.
EVALUATIONS_AT_AN_EDGE = 200.0
# Warm-up may have seen too little of the edges. However long the chain stays there, these moves may
# cost a draw no more than this, in nominal nanoseconds.
MOST_WORK_AT_AN_EDGE = 3 * MOST_JOINT_WORK
# Entries of `Carry.notes`.
ATTEMPTS, PRESSED, SQUARED_JUMPS, SPENT = range(4)


class Lines(NamedTuple):
    """Where the parameters move, and what that predicts of each element of the integers."""

    directions: np.ndarray
    is_whole: np.ndarray  # for each direction, whether it moves the parameter that matters most
    drivers: np.ndarray  # the parameter that predicts it best
    intercepts: np.ndarray
    slopes: np.ndarray


@lean
def _is_pressed(x: np.ndarray, inner: np.ndarray) -> bool:
    pressed = False
    for j in range(x.size):
        pressed |= (x[j] < inner[0, j]) | (x[j] > inner[1, j])
    return pressed


@jitable
def _log_density_of_ranks(
    blocks: Blocks, rest: Routine, space: Space, lines: Lines, inner: np.ndarray, convert: int
) -> float:
    """At the present parameters. The integers that go with them are left in `space.point`."""
    reals = blocks.reals_state.x
    logp = evaluate(rest, reals)[0]
    blocks.reals.tally[EVALUATIONS] += 1
    if not np.isfinite(logp):
        return -np.inf
    run(blocks.to_integers)
    for j in range(space.anchors.size):
        space.anchors[j] = lines.intercepts[j] + lines.slopes[j] * reals[lines.drivers[j]] + 0.5
    run(convert)
    for log_weight in space.log_weights:
        logp += log_weight
    if logp == -np.inf or not _is_pressed(space.point, inner):
        return -np.inf
    return logp + log_density(blocks.integers, space.point)


@allocating_kernel
def carry_move(
    blocks: Blocks,
    rest: Routine,
    space: Space,
    encode: int,
    decode: int,
    lines: Lines,
    inner: np.ndarray,
    origin: np.ndarray,
    notes: np.ndarray,
) -> None:
    """`inner` has the least and the greatest value of each integer that is not near an edge."""
    rng, tally = blocks.reals.rng, blocks.reals.tally
    reals, integers = blocks.reals_state.x, blocks.integers_state.x
    notes[ATTEMPTS] += 1
    if not _is_pressed(integers, inner):
        return
    nans, infinities, evaluations = tally[NANS], tally[INFINITIES], tally[EVALUATIONS]
    logp = _log_density_of_ranks(blocks, rest, space, lines, inner, encode)
    for _ in range(TRANSITIONS if logp > -np.inf else 0):
        copy_into(origin, reals)
        line = int(rng.random() * len(lines.directions))
        height, upper = slice_height(rng, logp), BRACKET * rng.random()
        lower = upper - BRACKET
        for _ in range(MAX_CANDIDATES):
            t = uniform(rng, lower, upper)
            for j in range(reals.size):
                reals[j] = origin[j] + t * lines.directions[line, j]
            found = _log_density_of_ranks(blocks, rest, space, lines, inner, decode)
            if found >= height:
                copy_into(integers, space.point)
                logp = found
                notes[SQUARED_JUMPS] += t * t * lines.is_whole[line]
                break
            lower, upper = (t, upper) if t < 0 else (lower, t)
        else:
            copy_into(reals, origin)
    run(blocks.to_integers)
    run(blocks.to_reals)
    blocks.reals_state.logp[0] = blocks.integers_state.logp[0] = np.nan
    notes[PRESSED] += 1
    notes[SPENT] += tally[EVALUATIONS] - evaluations
    excuse_since(tally, nans, infinities)


@dataclass(frozen=True, eq=False)
class Carry(Move[JointChain]):
    name, kind, rare = "counts carried along", Kind.JOINT, True
    # The move costs next to nothing away from the edges. The rarer the visits beyond them, the more
    # work each can have, and the sooner the chain is back.
    least_share, most_per_transition = 1 / 3, 24.0

    lines: Lines | None = None
    inner: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    notes: np.ndarray = field(default_factory=lambda: np.zeros(4))
    pressed_share: float = 0.0  # of the latest window's draws, going by the present `inner`
    edge_evaluations: float = EVALUATIONS_AT_AN_EDGE

    @classmethod
    def untuned(cls, chain: JointChain) -> Self | None:
        return (
            cls() if chain.density.windowed.any() and chain.reals and chain.reals.x.size else None
        )

    def is_usable(self, geometry: Geometry) -> bool:
        return self.lines is not None

    def after_window(self, chain: JointChain, geometry: Geometry, draws: np.ndarray) -> Self:
        """Each direction is how the parameters change as some count rises."""
        assert chain.integers is not None
        integers, reals = np.hsplit(draws, [chain.integers.x.size])
        counts, is_held = chain.density.windowed_elements, _held_reals(chain)
        scores, real_scores = _rank_scores(integers), _rank_scores(reals)
        correlations = scores.T @ real_scores / len(draws)
        drivers, explained = np.abs(correlations).argmax(1), (correlations**2).max(1)[counts]
        together = _explained_together(scores[:, counts], real_scores, drivers[counts])
        is_driven = (explained > DRIVEN) | (together > DRIVEN_TOGETHER)
        inner = _inner_ranges(chain, integers[:, counts], is_driven, explained > DRIVEN)
        if (inner == chain.integers.density.bounds).all():
            return type(self)()

        offsets = (reals - reals.mean(0))[:, drivers]
        slopes = (offsets * integers).mean(0) / (offsets.var(0) + 1e-300)
        intercepts = integers.mean(0) - slopes * reals.mean(0)[drivers]
        weights = explained + 1e-9
        chosen, directions = chain.rng.choice(counts, MAX_COUNTS, p=weights / weights.sum()), []
        for count in chosen:
            lower, upper = _outer_chords(reals[np.argsort(integers[:, count], kind="stable")])
            has_lower_edge = inner[0, count] > chain.integers.density.bounds[0][count]
            directions += [(lower if has_lower_edge else upper) * ~is_held, upper * ~is_held]
        is_whole = np.repeat(~is_held[drivers[chosen]], 2)
        lines = Lines(np.array(directions), is_whole, drivers, intercepts, slopes)
        pressed_share = ((integers < inner[0]) | (integers > inner[1])).any(1).mean()
        edge_evaluations = (self.edge_evaluations + self.notes[SPENT]) / (1 + self.notes[PRESSED])
        return type(self)(lines, inner, np.zeros(4), pressed_share, edge_evaluations)

    def usual_evaluations(self, chain: JointChain, geometry: Geometry) -> float:
        return self.edge_evaluations / 4

    def work(self, chain: JointChain, geometry: Geometry, evaluations: float) -> float:
        """The edges may have moved since those evaluations were counted."""
        expected = self.pressed_share * self.edge_evaluations
        return max(evaluations, expected) * _evaluation_work(chain)

    def most_per_draw(self, chain: JointChain) -> float:
        return max(MOST_WORK_AT_AN_EDGE / self.edge_evaluations / _evaluation_work(chain), 4)

    def bind(self, chain: JointChain, geometry: Geometry, gain: float) -> Bound:
        reals, integers = chain.reals, chain.integers
        assert reals is not None and integers is not None
        followers = followers_of(integers.density, _variables_of_counts(chain))
        ranks = noncentred(integers, followers, integers.x.copy())
        settings = self.lines, self.inner, reals.x.copy(), self.notes
        return bind(carry_move, chain.both_blocks(), chain.rest(), *ranks, *settings)

    def confined(self, chain: JointChain) -> tuple[str, ...]:
        """The counts, if they have often been near an edge and this move hardly moved them."""
        attempts, pressed, squared_jumps, _ = self.notes
        is_pressed = pressed >= max(OFTEN * attempts, 5) and self.inner[0].max() < np.inf
        if not is_pressed or squared_jumps > HARDLY * TRANSITIONS * pressed:
            return ()
        return tuple(map(chain.name_of, _variables_of_counts(chain)))


def _evaluation_work(chain: JointChain) -> float:
    """Building an envelope costs about four times what a sweep spends on a site."""
    return chain.cost + 4 * SITE_WORK * len(chain.density.windowed_elements)


def _outer_chords(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction of a ridge at each of its ends, which is where this move is made."""
    few, more = max(len(ordered) // 10, 2), max(len(ordered) * 2 // 5, 4)
    lower = ordered[few:more].mean(0) - ordered[:few].mean(0)
    return lower, ordered[-few:].mean(0) - ordered[-more:-few].mean(0)


def _rank_scores(draws: np.ndarray) -> np.ndarray:
    """Standardised ranks, since a count is seldom linear in its parameter's unconstrained value."""
    ranks = stats.rankdata(draws, axis=0)
    return (ranks - ranks.mean(0)) / (ranks.std(0) + 1e-12)


def _explained_together(counts: np.ndarray, reals: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """For each count, the R squared of its driver with the sum of all that this drives."""
    distinct, group = np.unique(drivers, return_inverse=True)
    sums = np.zeros((len(distinct), len(counts)))
    np.add.at(sums, group, counts.T)
    return ((sums * reals.T[distinct]).mean(1) ** 2 / (sums.var(1) + 1e-300))[group]


def _variables_of_counts(chain: JointChain) -> tuple[str, ...]:
    is_count = np.isin(np.arange(chain.x.size), chain.density.windowed_elements)
    return tuple(name for name, span in chain.spans.items() if is_count[span].any())


def _inner_ranges(
    chain: JointChain, draws: np.ndarray, driven: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """For each element of the integers, the ends of the values at which it needs no carrying.

    A count that `follows` a parameter closely shares its tail, which may be long. The chain crosses
    an edge only as often as it is near it, so that count's rim is wider.
    """
    assert chain.integers is not None and chain.windows is not None
    joint, inner = chain.density, np.array(chain.integers.density.bounds)
    summed, counts = chain.elimination.summed[joint.windowed], joint.windowed_elements
    low, high = inner_ranges(chain.windows, joint.count_ranges)
    deciles = np.quantile(draws, [0.1, 0.9], axis=0)
    is_wider = follows & np.not_equal(chain.windows, joint.count_ranges)
    ends = np.array([low, high])
    ends += WIDER_RIM * is_wider * [np.fmax(deciles[0] - low, 0), np.fmin(deciles[1] - high, 0)]
    inner[:, counts[summed]] = ends[:, summed]
    inner[0, counts[driven & ~summed]] = np.inf
    return inner


def _held_reals(chain: JointChain) -> np.ndarray:
    """Those that a black box or a loop reads, and that also share a screen with the integers.

    Such an op may run as soon as the parameters move, which is before the integers are known.
    """
    reals, integers = chain.reals, chain.integers
    assert reals is not None and integers is not None
    graph, terms, held = reals.density.graph, reals.density.terms, np.zeros(reals.x.size, bool)
    nodes = graph.moving_nodes([term.logp for term in terms])
    read = [graph.facts.leaves(node.outputs[0]) for node in nodes if is_opaque(node, graph)]
    exposed = frozenset().union(*read).intersection(graph.moved)
    for stage in screens(graph, terms):
        for term in filter(lambda term: integers.density.graph.moves(term.logp), stage):
            for leaf in graph.facts.leaves(term.logp) & exposed:
                held[reals.spans[leaf.name]] = True
    return held
