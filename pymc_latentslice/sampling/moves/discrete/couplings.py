"""What may tie elements together: the entries that they share, and linear forms of them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from pymc_latentslice.density.factors.forms import Forms, linear_forms
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.pool import bounds, site_of, swept_elements
from pymc_latentslice.sampling.moves.discrete.probes import levels_within_bounds, lone_falls

MANY_FORMS, PROBES = 128, 16
FEW_VALUES = 32  # with more, even a mild coupling can make a long ridge
MILD, WALL = 4.5, 10.0  # in the log density

# New data make a new chain.
_forms: WeakKeyDictionary[Conditional, Forms] = WeakKeyDictionary()
_entries: WeakKeyDictionary[Conditional, sparse.csr_array] = WeakKeyDictionary()


class Couplings(NamedTuple):
    entries: sparse.csr_array  # (entry, element)
    forms: Forms


def stiff_couplings(chain: Conditional, rng: np.random.Generator) -> Couplings | None:
    """All but the mild ones of a random field, which take longer to search than to sample."""
    if chain.x.size < 2:
        return None
    entries = shared_entries(chain)
    entries = entries[np.flatnonzero(entries @ swept_elements(chain))]
    if not entries.shape[0]:
        return None
    matrix, equated, sources = forms_of(chain)
    mild = np.zeros(len(sources), bool)
    for source in np.flatnonzero(np.bincount(sources) > MANY_FORMS):
        mild[sources == source] = _are_mild(chain, matrix[np.flatnonzero(sources == source)], rng)
    if mild.any():
        # A sample of the forms misses a rare stiff one, but that would wall in its elements.
        reads = abs(matrix).sign()
        mild &= reads @ walled_in(chain, mild @ reads > 0) < 2
        entries = entries[np.flatnonzero(~np.isin(_prints(entries), _prints(matrix)[mild]))]
    forms = Forms(matrix[np.flatnonzero(~mild)], equated[~mild], sources[~mild])
    return Couplings(entries, forms) if entries.shape[0] or not mild.all() else None


def forms_of(chain: Conditional) -> Forms:
    if chain not in _forms:
        _forms[chain] = linear_forms(chain.density.graph, chain.density.terms)
    return _forms[chain]


def shared_entries(chain: Conditional) -> sparse.csr_array:
    """Those that read several elements. All whose readers are not known count as one."""
    if chain not in _entries:
        factors = chain.density.factors
        reads = [p.reads for p in factors.pieces + factors.provisos if p.reads is not None]
        reads = sparse.vstack([*reads, sparse.csr_array(factors.alone[None])], "csr", bool)
        reads = reads[np.flatnonzero(reads @ factors.sites.length > 1)][:, site_of(factors.sites)]
        # A regression on indicators has one row as many times as it has observations.
        _entries[chain] = reads[np.sort(np.unique(_prints(reads), return_index=True)[1])]
    return _entries[chain]


def _prints(rows: sparse.csr_array) -> np.ndarray:
    """A number for each row, which depends on its elements alone."""
    return rows.astype(bool) @ np.random.default_rng(0).integers(2**62, size=rows.shape[1])


def walled_in(chain: Conditional, among: np.ndarray) -> np.ndarray:
    """The elements, among these, for which a step of their own is very unlikely."""
    return lone_falls(chain, chain.x + among * _steps(chain)) > WALL


def _steps(chain: Conditional) -> np.ndarray:
    """Up by one, or down from the top of a support."""
    return np.where(chain.x < bounds(chain)[1], 1, -1)


def _are_mild(chain: Conditional, forms: sparse.csr_array, rng: np.random.Generator) -> bool:
    """Judged by second differences of the log density, in pairs of elements that share a form."""
    least, most = bounds(chain)
    if (most - least)[forms.indices].max() >= FEW_VALUES:
        return False
    steps, largest = _steps(chain), 0.0
    for row in rng.choice(forms.shape[0], PROBES, replace=False):
        pair = rng.choice(forms.indices[slice(*forms.indptr[row : row + 2])], 2, replace=False)
        corners = np.tile(chain.x, (4, 1))
        corners[:, pair] += steps[pair] * [[0, 0], [1, 1], [1, 0], [0, 1]]
        if not np.isfinite(levels := levels_within_bounds(chain, corners)).all():
            return False
        largest = max(largest, abs(levels @ [1, 1, -1, -1]))
    return 0.01 < largest < MILD  # none at all may be an inequality that binds elsewhere
