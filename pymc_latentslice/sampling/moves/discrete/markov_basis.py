"""Slices along integer directions that keep the model's linear constraints, such as margins.

The directions span the lattice of solutions, with many short extra ones to get round bounds. That
stands in for a Markov basis (Diaconis and Sturmfels 1998), which would be too costly to compute.
A narrow likelihood on a linear form is treated like a constraint.
"""

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.groups import connected_columns
from pymc_latentslice.density.factors.sites import site_of
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import BlockSpace, add_step
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove, Blocks
from pymc_latentslice.sampling.moves.discrete.couplings import still_elements, strong_couplings
from pymc_latentslice.sampling.moves.discrete.lattice import (
    combinations,
    easy_directions,
    finest_directions,
    null_directions,
)
from pymc_latentslice.sampling.moves.discrete.pilot import baseline
from pymc_latentslice.sampling.moves.discrete.probes import swept_elements
from pymc_latentslice.sampling.moves.move import Survey

FIXED_VARIANCE = 0.15  # a linear form that varies less than this is taken to be a constraint
# The search for directions that change such forms tries at most this many orders of them, with at
# most this many forms in all orders but the first.
MAX_ORDERS, MAX_ORDERED = 12, 400
# With few forms, it also leaves out each of a few expressions in turn.
FEW_FORMS, MAX_LEFT_OUT = 64, 4


@kernel
def aim_along_lines(x: np.ndarray, space: BlockSpace, steps: np.ndarray) -> None:
    for i in range(space.wanted[0]):
        block = space.blocks[i]
        for place in range(space.starts[block], space.starts[block + 1]):
            add_step(x, space, i, place, steps[place])


class MarkovBasis(BlockMove):
    name, sliced = "Markov basis", True

    def candidates(self, chain: Conditional, survey: Survey) -> Blocks:
        if not (couplings := survey.once(strong_couplings, chain)):
            return Blocks.empty()
        (forms, equated, sources), rng = couplings.forms, chain.rng
        draws = survey.once(baseline, chain).draws
        draws = draws[len(draws) // 2 :]  # the chain may have been on its way from its start
        variances = (forms @ draws.T).var(1)
        fixed, blocks = variances < FIXED_VARIANCE, Blocks.empty()
        # Where nothing has moved yet every form looks fixed, so the equations alone are tried too.
        for kept in (fixed & equated, fixed) if (fixed & ~equated).any() else (fixed,):
            if kept.any():
                found = _beyond_sweeps(chain, null_directions(forms[np.flatnonzero(kept)], rng))
                if found.shape[0]:
                    blocks += _families(_beyond_sweeps(chain, found, combinations(found, rng)))
        if not fixed.all():
            weights = 1 / (variances + FIXED_VARIANCE), 1 / (draws.var(0) + 1)
            blocks += _families(_beyond_sweeps(chain, easy_directions(forms, *weights, rng)))
        still = still_elements(chain, survey) & swept_elements(chain)
        if (held := np.flatnonzero(fixed & (abs(forms) @ still > 0))).size:
            blocks += _loosening(chain, forms[held], equated[held], sources[held])
        return blocks

    def aim(self, chain: Conditional, space: BlockSpace) -> Bound:
        return bind(aim_along_lines, chain.x, space, self.blocks.steps)

    def rates(self, rivals: np.ndarray) -> np.ndarray:
        """Rivals move each element about once between them, and short directions get most turns."""
        blocks, owners = self.blocks, self.blocks.owners
        weights = (1 / np.bincount(owners, np.abs(blocks.steps)) ** 2)[owners]
        shared = np.unique([rivals[owners], blocks.elements], axis=1, return_inverse=True)[
            1
        ].ravel()
        return np.bincount(owners, weights / np.bincount(shared, weights)[shared]) / blocks.lengths


def _loosening(
    chain: Conditional, forms: sparse.csr_array, equated: np.ndarray, sources: np.ndarray
) -> Blocks:
    """Directions that change the forms which look fixed, since some may only be waiting to move.

    A loose form needs a direction that keeps all the true constraints, so those must come before
    it in the order of elimination. Which they are is not known, but the entries of one expression
    are mostly alike, and equations are true constraints.
    """
    rng, found = chain.rng, []
    for turn in range(min(1 + MAX_ORDERED // len(sources), MAX_ORDERS, len(sources) ** 2)):
        ranks = rng.random(sources.max() + 1)[sources] - equated * (turn % 2 == 0)
        found.append(finest_directions(forms[np.lexsort([rng.random(len(ranks)), ranks])], rng))
    blocks = Blocks.of(_beyond_sweeps(chain, *found)).distinct()
    # Where bounds bind, one direction is not enough. So try all that change just one expression.
    few = len(sources) <= FEW_FORMS
    for source in rng.permutation(np.unique(sources))[: MAX_LEFT_OUT * few]:
        if (others := sources != source).any():
            directions = null_directions(forms[np.flatnonzero(others)], rng)
            changes = abs(directions @ forms[np.flatnonzero(~others)].T).sum(1)
            blocks += _families(_beyond_sweeps(chain, directions[np.flatnonzero(changes > 0.5)]))
    return blocks


def _beyond_sweeps(chain: Conditional, *directions: sparse.csr_array) -> sparse.csr_array:
    """The directions that move a swept element, but for those within a site, which sweeps take."""
    rows, site = sparse.vstack(directions, "csr"), site_of(chain.density.factors.sites)
    ends = site[rows.indices[rows.indptr[:-1]]], site[rows.indices[rows.indptr[1:] - 1]]
    usual = (np.diff(rows.indptr) <= 2) & (ends[0] == ends[1])
    return rows[np.flatnonzero(~usual & (abs(rows) @ swept_elements(chain) > 0))]


def _families(directions: sparse.csr_array) -> Blocks:
    """Directions that are linked by common elements make a family."""
    families = connected_columns(directions)[directions.indices[directions.indptr[:-1]]]
    return Blocks.of(directions, families).distinct()
