"""Finding the labels that cannot change unless some counts go elsewhere at the same time.

In `Poisson(z * rate)` the count is 0 under one label and near the rate under the other. A switch
changes the label, and draws its counts from their bulks under the new one.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.blocks import LINE, POINT_MASS, SWITCH, Ties
from pymc_latentslice.sampling.moves.discrete.atoms import NEGLIGIBLE
from pymc_latentslice.sampling.moves.discrete.bulks import climb_to_bulks, emptied
from pymc_latentslice.sampling.moves.discrete.pool import Pool, bounds
from pymc_latentslice.sampling.moves.discrete.probes import by_colour, gauge, lone_falls
from pymc_latentslice.sampling.moves.discrete.strands import Strands, plain_strands, with_partners

WORTHWHILE = 3.0  # in the log density


class Survey(NamedTuple):
    """Each has a row for each value of the labels."""

    deficits: np.ndarray  # for each label, the log of the present value's mass over this one's
    means: np.ndarray  # of each count
    sds: np.ndarray


def switches(
    chain: Conditional,
    rng: np.random.Generator,
    negligible: float = NEGLIGIBLE,
    gain: float = WORTHWHILE,
) -> Pool:
    """For the labels with a value that is not negligible, and `gain` likelier if counts follow."""
    strands = plain_strands(chain)
    if not strands.labels.size:
        return Pool.empty()
    (least, most), is_label = bounds(chain), np.isin(np.arange(chain.x.size), strands.labels)
    values = least + np.arange((most - least)[is_label].max() + 1)[:, None]
    rows = np.where(is_label & (values <= most), values, chain.x)
    falls = np.array([lone_falls(chain, row) for row in rows])

    def worth_having(strands: Strands) -> Pool:
        if not strands.labels.size:
            return Pool.empty()
        with chain.exploring(), np.errstate(all="ignore"):
            deficits, means, sds = _survey(chain, strands, len(values))
            gains = falls[:, np.unique(strands.labels)] - np.maximum(deficits, 0)
        likely = (deficits < negligible)[:, strands.owners]
        kept = (likely & (gains > gain)[:, strands.owners]).any(0)
        # A negligible value gets the present bulks, so that it widens no core.
        present = (chain.x - least)[strands.labels].astype(int), np.arange(len(kept))
        means, sds = (np.where(likely, part, part[present])[:, kept] for part in (means, sds))
        return _as_ties(chain, strands.some(kept), means, 0.6 * sds + POINT_MASS)

    strands = strands.some(falls.max(0)[strands.labels] > gain)
    pool = worth_having(strands)
    left = strands.some(~np.isin(strands.labels, labels_of(pool)))
    return pool + worth_having(with_partners(chain, left, rng))


def labels_of(pool: Pool) -> np.ndarray:
    return pool.ties.elements[pool.ties.starts[:-1][pool.ties.kinds == SWITCH]]


def _survey(chain: Conditional, strands: Strands, values: int) -> Survey:
    """Labels that share no entry are looked at together, and so are such counts."""
    (least, most), labels, owners = bounds(chain), np.unique(strands.labels), strands.owners
    members = strands.followers + sparse.eye_array(chain.x.size, format="csr")[labels]
    apart = Pool.of(LINE, strands.directions).colours(chain)
    masses = np.full((values, len(labels)), -np.inf)
    means, sds, log_widths = np.zeros((3, values, len(owners)))
    for together in by_colour(Pool.of(LINE, members).colours(chain), np.ones(len(labels), bool)):
        levels, theirs = gauge(chain, *members[together].nonzero()), np.isin(owners, together)
        elements = labels[together]
        for value in range(int((most - least)[elements].max()) + 1):
            x = chain.x.copy()
            x[elements] = np.minimum(least[elements] + value, most[elements])
            if levels(x).min() == -np.inf:  # then no climb of one count alone may help
                x = emptied(chain, x, strands.some(theirs))
            for some in by_colour(apart, theirs):
                which = np.isin(np.arange(len(owners)), some)
                found = climb_to_bulks(chain, x, strands.some(which))
                means[value, which], sds[value, which], log_widths[value, which] = found
            masses[value, together] = levels(x) + np.bincount(owners, log_widths[value])[together]
    masses[np.arange(values)[:, None] > (most - least)[labels]] = -np.inf
    present = (chain.x - least)[labels].astype(int), np.arange(len(labels))
    return Survey(masses[present] - masses, means, sds)


def _as_ties(chain: Conditional, strands: Strands, centres: np.ndarray, scales: np.ndarray) -> Pool:
    """In the order that `kernels.ties.switch` reads."""
    (least, most), (labels, counts, directions) = bounds(chain), strands
    places: list[tuple[int, float, float, float]] = []  # element, step, scale, centre
    starts = []
    for strand, (label, count) in enumerate(zip(labels, counts, strict=True)):
        values = int(most[label] - least[label]) + 1
        if strand == 0 or label != labels[strand - 1]:
            starts.append(len(places))
            places.append((label, values, 0, least[label]))
        places += [(count, 0, scales[j, strand], centres[j, strand]) for j in range(values)]
        row = slice(*directions.indptr[strand : strand + 2])
        partners = zip(directions.indices[row], directions.data[row], strict=True)
        places += [(element, step, 0, 0) for element, step in partners if element != count]
    elements, *numbers = np.reshape(places, (-1, 4)).T.astype(float, order="C")
    kinds, firsts = np.full(len(starts), SWITCH), np.array([*starts, len(places)])
    return Pool(Ties(kinds, firsts, elements.astype(int), *numbers), np.arange(len(starts)))
