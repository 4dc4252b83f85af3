"""A fresh value for an integer, with the integers that depend on it carried along.

In `Poisson(z * rate)` the count is 0 under one label and near the rate under the other, so neither
can change alone. This Metropolis-Hastings move draws the rank of the *root* z afresh while its
followers keep theirs (see `kernels/ranks.py`). A count that drives other counts is held by them in
the same way. A zero-inflated count is a root even with no followers, since a fresh rank takes it
between zero and its bulk.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_latentslice.density.graph.typical import is_mixture
from pymc_latentslice.density.noncentring import Followers, descendants, followers_of, lineage
from pymc_latentslice.jit.binding import Bound, bind, run
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.chains.noncentred import noncentred
from pymc_latentslice.sampling.kernels.blocks import (
    BlockSpace,
    add_step,
    block_sweep,
    set_log_hastings,
)
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.kernels.ranks import ROOT_DEPTH, Space
from pymc_latentslice.sampling.kernels.target import Target
from pymc_latentslice.sampling.moves.discrete.blocks import JointUpdate, blocks_by_label
from pymc_latentslice.sampling.moves.discrete.pilot import PILOT_GAIN, Candidates, pilot
from pymc_latentslice.sampling.moves.discrete.probes import single_site_falls, swept_elements
from pymc_latentslice.sampling.moves.move import Geometry, Survey

# Planning a variable as a follower takes a while. So a search ends once it has planned this many
# for roots that proved useless.
MAX_PLANNED_IN_VAIN = 12
# For the same reason a label is tried only if a change to it alone can lower the log density by
# this much, and a lone count only if its zero is so far above the trend at 1 and 2.
SUSPICIOUS = 4.0
MAX_PROBED_VALUES = 8  # of a label


@kernel
def propose_ranks(
    target: Target,
    space: Space,
    encode: int,
    decode: int,
    elements: np.ndarray,
    chances: np.ndarray,
    old_log_weights: np.ndarray,
) -> None:
    """Each follower gets a fresh rank with its chance to a random power, which is 0 now and then.

    So of the roots in one block, between about one and all are drawn afresh.
    """
    rng = target.rng
    run(encode)
    power = max(1.5 * rng.random() - 0.5, 0.0)
    for i in range(elements.size):
        if rng.random() < chances[i] ** power and not np.isnan(space.ranks[elements[i]]):
            space.ranks[elements[i]] = rng.random()
    for j in range(old_log_weights.size):
        old_log_weights[j] = space.log_weights[j]
    run(decode)


@kernel
def aim_at_proposal(
    x: np.ndarray, space: BlockSpace, ranks: Space, old_log_weights: np.ndarray
) -> None:
    for i in range(space.wanted[0]):
        first, last = space.starts[space.blocks[i]], space.starts[space.blocks[i] + 1]
        log_ratio = 0.0
        for j in space.elements[first:last]:
            log_ratio += ranks.log_weights[j] - old_log_weights[j]
        if np.isfinite(log_ratio):
            set_log_hastings(space, i, log_ratio)
            for place in range(first, last):
                j = space.elements[place]
                add_step(x, space, i, place, ranks.point[j] - x[j])


@dataclass(frozen=True, eq=False)
class Ancestral(JointUpdate):
    name = "ancestral proposal"

    roots: tuple[str, ...] = ()
    rejected: tuple[str, ...] = ()  # once for each pilot run that they failed
    anchors: np.ndarray = field(default_factory=lambda: np.zeros(0))  # a state seen in warm-up

    def is_usable(self, geometry: Geometry) -> bool:
        return bool(self.roots)

    def searched(self, chain: Conditional, survey: Survey) -> Self | None:
        suspects = [name for name in chain.spans if name not in self.roots]
        suspects = [name for name in suspects if _may_be_held(chain, name)]
        if not suspects:
            return None
        unfrozen = self.unfrozen if self.roots else np.zeros(chain.x.size)
        move = replace(self, anchors=chain.x.copy(), unfrozen=unfrozen)
        sizes, wasted = {name: len(lineage(chain.density, name)) for name in suspects}, 0

        def turn(name: str) -> tuple[int, bool, int]:
            """Labels come before counts, since a probe has shown that something holds them."""
            return self.rejected.count(name), not are_labels(chain, name), sizes[name]

        for root in sorted(suspects, key=turn):
            move = move._piloted(chain, survey, root)
            if root not in move.roots:
                move, wasted = replace(move, rejected=(*move.rejected, root)), wasted + sizes[root]
            if wasted >= MAX_PLANNED_IN_VAIN:
                break
        return move

    def _piloted(self, chain: Conditional, survey: Survey, root: str) -> Self:
        if not _followers(chain, root).followers["is_root"].any():
            return self

        def candidates(families: np.ndarray) -> Candidates:
            """The move is judged by what it does for the root."""
            move, space = self._bind(chain, root, PILOT_GAIN)
            span = chain.spans[root]
            own = (span.start <= space.elements) & (space.elements < span.stop)
            return Candidates(move, space, np.where(own, 0, -1), ROOT_DEPTH)

        (kept,), unfrozen = pilot(chain, survey, candidates, np.zeros(1, bool))
        if not kept:
            return self
        return replace(
            self, roots=(*self.roots, root), unfrozen=np.maximum(self.unfrozen, unfrozen)
        )

    def usual_evaluations(self, chain: Conditional, geometry: Geometry) -> float:
        return 50 * len(self.roots)

    def bind(self, chain: Conditional, geometry: Geometry, gain: float) -> Bound:
        return bind(in_turn, [self._bind(chain, root, 0.0)[0] for root in self.roots], 1)

    def _bind(self, chain: Conditional, root: str, gain: float) -> tuple[Bound, BlockSpace]:
        followers = _followers(chain, root)
        ranks, *converters = noncentred(chain, followers, self.anchors)
        elements, is_root = followers.followers["element"].copy(), followers.followers["is_root"]
        groups, old_log_weights = followers.groups, np.zeros(chain.x.size)
        chances = is_root / np.maximum(np.bincount(groups[elements], is_root)[groups[elements]], 1)
        propose = bind(
            propose_ranks, chain.target, ranks, *converters, elements, chances, old_log_weights
        )
        bench, space = blocks_by_label(groups, groups >= 0, least=1).open(chain)
        aim = bind(aim_at_proposal, chain.x, space, ranks, old_log_weights)
        # Each block is tried exactly once, since the proposal is stale after that.
        once = np.ones(len(bench.starts) - 1), 0.0
        accept = bind(
            block_sweep, chain.target, chain.state, bench, space, aim, *once, False, 1.0, gain
        )
        return bind(in_turn, [propose, accept], 1), space


def _followers(chain: Conditional, root: str) -> Followers:
    return followers_of(chain.density, lineage(chain.density, root), has_root=True)


def are_labels(chain: Conditional, name: str) -> bool:
    support = chain.density.supports[name]
    return support.labels or bool((support.most - support.least < MAX_PROBED_VALUES).all())


def _may_be_held(chain: Conditional, name: str) -> bool:
    """Whether the variable is one that this move might free, and sums do not."""
    density, span, (least, most) = chain.density, chain.spans[name], chain.density.bounds
    members, swept = lineage(density, name), swept_elements(chain)
    if span.stop == span.start or not any(swept[chain.spans[member]].any() for member in members):
        return False

    def falls(values: np.ndarray | float) -> np.ndarray:
        other = chain.x.copy()
        other[span] = values
        return single_site_falls(chain, other)[span]

    sizes = (most - least + 1)[span]
    if not are_labels(chain, name):
        # Even where its single steps look easy, its descendants may hold it within their windows.
        if descendants(density, name):
            return True
        if not (least[span] == 0).any():
            return False
        if len(members) > 1 and is_mixture(density.graph, name):  # its followers may rule out zero
            return True
        zero, one, two = falls(0), falls(1), falls(2)
        with np.errstate(invalid="ignore"):
            return bool((np.isfinite(zero) & ~(2 * one - zero - two <= SUSPICIOUS)).any())
    for turn in range(1, int(min(sizes.max(), MAX_PROBED_VALUES)) if len(members) > 1 else 0):
        if (falls(least[span] + (chain.x[span] - least[span] + turn) % sizes) > SUSPICIOUS).any():
            return True
    return False
