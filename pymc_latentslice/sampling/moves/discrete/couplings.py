"""What may bind integers to one another: the factors that they share, and linear forms of them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.forms import Forms
from pymc_latentslice.density.factors.groups import connected_columns, row_hashes
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.blocks import Blocks, blocks_by_label
from pymc_latentslice.sampling.moves.discrete.pilot import baseline
from pymc_latentslice.sampling.moves.discrete.probes import (
    is_behind_a_wall,
    log_densities_within_bounds,
    swept_elements,
    variable_of,
)
from pymc_latentslice.sampling.moves.move import Survey

# An expression with more linear forms than this is taken for a random field. It is left out of the
# searches if so many probes all find a coupling below this size, in the log density.
MANY_FORMS, PROBES, WEAK = 128, 16, 4.5
# Between elements with more values than this, even a weak coupling can make a long ridge.
FEW_LEVELS = 32
# An element that changes in a smaller share of the sweeps than this may be held by a constraint.
STILL = 0.15


class Couplings(NamedTuple):
    factors: sparse.csr_array  # (factor, element)
    forms: Forms


def strong_couplings(chain: Conditional, survey: Survey | None = None) -> Couplings | None:
    """All but the weak ones of a random field, which take longer to search than to sample."""
    if chain.x.size < 2:
        return None
    factors = chain.density.factors.shared
    factors = factors[np.flatnonzero(factors @ swept_elements(chain))]
    if not factors.shape[0]:
        return None
    matrix, equated, sources = chain.density.forms
    weak = np.zeros(len(sources), bool)
    for source in np.flatnonzero(np.bincount(sources) > MANY_FORMS):
        weak[sources == source] = _are_weak(chain, matrix[np.flatnonzero(sources == source)])
    if weak.any():
        # A sample of the forms misses a rare strong one, but that would wall in its elements.
        reads = abs(matrix).sign()
        weak &= reads @ is_behind_a_wall(chain, np.flatnonzero(weak @ reads)) < 2
        factors = factors[np.flatnonzero(~np.isin(row_hashes(factors), row_hashes(matrix)[weak]))]
    forms = Forms(matrix[np.flatnonzero(~weak)], equated[~weak], sources[~weak])
    return Couplings(factors, forms) if factors.shape[0] or not weak.all() else None


def _are_weak(chain: Conditional, forms: sparse.csr_array) -> bool:
    """Judged by second differences of the log density, in pairs of elements that share a form."""
    (least, most), rng = chain.density.bounds, chain.rng
    if (most - least)[forms.indices].max() >= FEW_LEVELS:
        return False
    steps, largest = np.where(chain.x < most, 1, -1), 0.0
    for row in rng.choice(forms.shape[0], PROBES, replace=False):
        pair = rng.choice(forms.indices[slice(*forms.indptr[row : row + 2])], 2, replace=False)
        corners = np.tile(chain.x, (4, 1))
        corners[:, pair] += steps[pair] * [[0, 0], [1, 1], [1, 0], [0, 1]]
        if not np.isfinite(levels := log_densities_within_bounds(chain, corners)).all():
            return False
        largest = max(largest, abs(levels @ [1, 1, -1, -1]))
    return 0.01 < largest < WEAK  # none at all may be an inequality that binds elsewhere


def still_elements(chain: Conditional, survey: Survey) -> np.ndarray:
    return survey.once(baseline, chain).change_rates <= STILL


def still_groups(chain: Conditional, survey: Survey) -> Blocks:
    """Groups of elements that share factors, and that single-site sweeps seldom move."""
    if not (couplings := survey.once(strong_couplings, chain)):
        return Blocks.empty()
    (least, most), sites = chain.density.bounds, chain.density.factors.sites
    still = still_elements(chain, survey) & (most > least)
    factors = sparse.csr_array(
        couplings.factors * (still & np.repeat(sites.length == 1, sites.length))
    )
    factors.eliminate_zeros()
    needy = (np.diff(factors.indptr) > 1) & (factors @ swept_elements(chain) > 0)
    factors = factors[np.flatnonzero(needy)]
    labels, coupled = connected_columns(factors), np.isin(np.arange(still.size), factors.indices)
    by_variable = labels * len(chain.spans) + variable_of(chain)
    groups = blocks_by_label(labels, coupled) + blocks_by_label(by_variable, coupled)
    # Each factor's own elements too, as for the rows of a square, unless they would swamp a sweep.
    own = Blocks.of(factors).distinct()
    return (groups + own if own.lengths.sum() <= 3 * coupled.sum() else groups).distinct()
