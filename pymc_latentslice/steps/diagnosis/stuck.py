"""Distinguishing integers that constraints have frozen from those that are just concentrated."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.sites import COUNTS, site_of
from pymc_latentslice.density.noncentring import followers_of, lineage
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.moves.discrete.ancestral import are_labels
from pymc_latentslice.sampling.moves.discrete.blocks import JointUpdate
from pymc_latentslice.sampling.moves.discrete.couplings import strong_couplings
from pymc_latentslice.sampling.moves.discrete.probes import (
    WALL,
    is_behind_a_wall,
    log_densities_within_bounds,
    pinned_elements,
    swept_elements,
)
from pymc_latentslice.sampling.warmup.discrete import DiscreteWarmup
from pymc_latentslice.sampling.warmup.plan import Plan

# To detect nonlinear constraints, this many pairs of elements are tried, and each element is
# changed by at most FARTHEST.
PAIRS_TRIED, FARTHEST = 100, 20
# These limit the evaluations spent on those pairs, for an ordinary density and for a costly one.
PROBES, COSTLY_PROBES = 2000, 200


@dataclass
class Watch:
    """The least and the greatest value of each element in the draws seen."""

    low: np.ndarray = field(default_factory=lambda: np.zeros(0))
    high: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def see(self, x: np.ndarray) -> None:
        if self.low.size != x.size:
            self.low = self.high = x.copy()
        self.low, self.high = np.minimum(self.low, x), np.maximum(self.high, x)


def frozen_variables(chain: Conditional, watch: Watch, plan: Plan, was_tuned: bool) -> list[str]:
    """The variables with elements that should have moved, and have not.

    An element that never changes is often correct, as with the indicator of a location that is
    known to be occupied. It counts as frozen only if no single change was possible anywhere in its
    variable, or if there is evidence of another value that it could take jointly with other
    elements.
    """
    (least, most), sites = chain.density.bounds, chain.density.factors.sites
    site, ranges = site_of(sites), watch.high - watch.low
    is_empty_row = (sites.kind == COUNTS) & (np.bincount(site, chain.x) == 0)
    has_choice = swept_elements(chain) & (most > least) & ~is_empty_row[site]
    still = (ranges == 0) & (most > least)
    pinned = pinned_elements(chain, chain.bench.free) & still
    frozen = np.zeros(chain.x.size, bool)
    if not was_tuned:  # then warm-up's searches show which joint updates it would have found
        with _restoring_state(chain):
            warmup = DiscreteWarmup.untuned(chain, MOVES, None)
            warmup.before_draw(chain)
            # A chain that mixes covers a range of several times its root mean square jump.
            frozen = _unfrozen(chain, warmup.plan) > ranges
    with _restoring_state(chain):
        # The probes of pairs are few, so none is spent on an element that is accounted for.
        suspects = still & ~frozen & (_unfrozen(chain, plan) == 0)
        frozen |= _could_move_in_pairs(chain, suspects, pinned)
        frozen |= _frozen_by_descendants(chain, still)
    return [
        chain.name_of(key)
        for key, span in chain.spans.items()
        if frozen[span].any() or (has_choice[span].any() and pinned[span][has_choice[span]].all())
    ]


@contextlib.contextmanager
def _restoring_state(chain: Conditional) -> Iterator[None]:
    """Restore the chain's state and generator afterwards, so that the draws do not change."""
    x, logp, free = chain.x.copy(), chain.logp[0], chain.bench.free.copy()
    generator = chain.rng.bit_generator.state
    with chain.exploring():
        yield
    chain.x[:], chain.logp[0], chain.bench.free[:] = x, logp, free
    chain.rng.bit_generator.state = generator


def _unfrozen(chain: Conditional, plan: Plan) -> np.ndarray:
    jumps = [move.unfrozen for move in plan.moves if isinstance(move, JointUpdate)]
    return np.max([np.zeros(chain.x.size), *filter(np.size, jumps)], axis=0)


def _frozen_by_descendants(chain: Conditional, still: np.ndarray) -> np.ndarray:
    """Labels that never moved, and have integer descendants that no move can update with them."""
    density, held, swept = chain.density, np.zeros(chain.x.size, bool), swept_elements(chain)
    graph = density.graph
    integers = {graph.random_variable(key).name: key for key in density.supports}
    for root, span in chain.spans.items():
        if span.stop == span.start or not (still[span].all() and are_labels(chain, root)):
            continue
        members = {graph.unknowns[key] for key in lineage(density, root)}
        below = [t.name for t in density.terms if members & graph.facts.leaves(t.logp)]
        keys = [integers[name] for name in below if name in integers and integers[name] != root]
        if all(key in chain.spans for key in keys):
            if not any(swept[chain.spans[key]].any() for key in keys):
                continue
            groups = followers_of(density, lineage(density, root), has_root=True).groups
            if all(((groups >= 0) | ~swept)[chain.spans[key]].all() for key in keys):
                continue
        held |= is_behind_a_wall(chain, np.r_[span])
    return held


def _could_move_in_pairs(
    chain: Conditional, suspects: np.ndarray, pinned: np.ndarray
) -> np.ndarray:
    """The suspects that could reach a likely state by a change to a pair that no move makes."""
    found = np.zeros(chain.x.size, bool)
    if not suspects.any() or not (couplings := strong_couplings(chain)):
        return found
    sites = chain.density.factors.sites
    suspects = suspects & (sites.length == 1)[site_of(sites)]
    factors = sparse.csr_array(
        couplings.factors * is_behind_a_wall(chain, np.flatnonzero(suspects))
    )
    factors.eliminate_zeros()
    factors = factors[np.flatnonzero(np.diff(factors.indptr) > 1)]
    if not factors.shape[0]:
        return found
    limit = chain.tally[EVALUATIONS] + (COSTLY_PROBES if chain.is_costly else PROBES)
    here = chain.log_density()
    for pair, steps in itertools.islice(_changes_to_pairs(chain, factors, found), 2 * PROBES):
        x = chain.x.copy()
        x[pair] += steps
        fall = here - log_densities_within_bounds(chain, x[None])[0]
        found[pair] |= fall < (np.inf if pinned[pair].all() else WALL / 2)
        if chain.tally[EVALUATIONS] > limit:
            break
    return found


def _changes_to_pairs(
    chain: Conditional, factors: sparse.csr_array, found: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield changes, smallest first, to random pairs that share a factor and are not `found`."""
    rows = np.resize(chain.rng.permutation(factors.shape[0]), PAIRS_TRIED)
    places = chain.rng.integers(factors.indptr[rows], factors.indptr[rows + 1], (2, len(rows)))
    pairs = np.unique(np.sort(factors.indices[places].T), axis=0)
    pairs, (least, most) = pairs[pairs[:, 0] != pairs[:, 1]], chain.density.bounds
    reach = int(min((most - least)[pairs].max(initial=0), FARTHEST))
    offsets = np.outer(np.arange(1, reach + 1), [1, -1]).ravel()
    grid = np.stack(np.meshgrid(offsets, offsets, indexing="ij"), -1).reshape(-1, 2)
    for steps in grid[np.argsort(np.abs(grid).sum(1), kind="stable")]:
        values = chain.x[pairs] + steps
        inside = ((least[pairs] <= values) & (values <= most[pairs])).all(1)
        for pair in pairs[inside & ~found[pairs].all(1)]:
            yield pair, steps
