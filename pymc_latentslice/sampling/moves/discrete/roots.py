"""Finding the labels that their descendants hold in place, and that a fresh lineage would free."""

from collections.abc import Sequence

import numpy as np

from pymc_latentslice.density.graph.counts import is_discrete
from pymc_latentslice.density.graph.prior_laws import is_mixture
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves.discrete.lineage import ACCEPTABLE, descendants, lineage
from pymc_latentslice.sampling.moves.discrete.pool import bounds, swept_elements
from pymc_latentslice.sampling.moves.discrete.probes import lone_falls
from pymc_latentslice.sampling.moves.discrete.strands import MAX_VALUES

MAX_ROOTS = 4  # in one search
LABELS_DRAWN = 200  # in the trial of a small variable
HELD = 6.0  # the log of how much less likely a change is alone than with the lineage


def freed_labels(
    chain: Conditional, rng: np.random.Generator, known: Sequence[str], attempts: int = 12
) -> dict[str, np.ndarray]:
    """For some variables besides those `known`, each element's chance of being freed by one move.

    The chain stays where it is.
    """
    roots = [name for name in chain.spans if name not in known and _may_be_held(chain, name, rng)]
    tried = rng.permutation(roots)[:MAX_ROOTS].tolist()
    freed = {root: _chances(chain, root, rng, attempts) for root in tried}
    return {root: chances for root, chances in freed.items() if chances.any()}


def has_descendants_left_behind(chain: Conditional, name: str) -> bool:
    """Whether these are labels with integers below them that no lineage or sum takes along."""
    if not _are_labels(chain, name):
        return False
    graph, found, swept = chain.density.graph, lineage(chain, name), swept_elements(chain)
    members = list(found.priors) if found else [graph.unknowns[name]]
    summed = [v for v in graph.moved if not swept[chain.spans[v.name]].any()]
    taken_along = {graph.random_variable(v.name).name for v in members + summed}
    integers = {rv.name for rv in graph.model.free_RVs if is_discrete(rv)}
    return any(
        term.name in integers - taken_along and graph.facts.leaves(term.logp).intersection(members)
        for term in chain.density.terms
    )


def _are_labels(chain: Conditional, name: str) -> bool:
    support = chain.density.supports[name]
    return support.labels or bool((support.most - support.least < MAX_VALUES).all())


def _may_be_held(chain: Conditional, name: str, rng: np.random.Generator) -> bool:
    """Whether it has descendants, not all summed, and labels that may be unable to move alone."""
    graph, span, (least, most) = chain.density.graph, chain.spans[name], bounds(chain)
    values = (most - least + 1)[span]
    if not values.size or not (is_mixture(graph, graph.unknowns[name]) or _are_labels(chain, name)):
        return False
    members, swept = descendants(chain.density, name), swept_elements(chain)
    if len(members) == 1 or not any(swept[chain.spans[v.name]].any() for v in members):
        return False
    if _with_hidden_labels(chain, name).any():
        return True
    for _ in range(min(int(values.max()) - 1, MAX_VALUES)):
        other, steps = chain.x.copy(), np.floor(1 + rng.random(len(values)) * (values - 1))
        other[span] = least[span] + ((other - least)[span] + steps) % values
        if lone_falls(chain, other).max() > HELD:
            return True
    return False


def _with_hidden_labels(chain: Conditional, root: str) -> np.ndarray:
    """The lineage's mixtures, such as zero-inflated counts."""
    hidden = np.zeros(chain.x.size, bool)
    for variable in descendants(chain.density, root):
        hidden[chain.spans[variable.name]] = is_mixture(chain.density.graph, variable)
    return hidden


def _chances(chain: Conditional, root: str, rng: np.random.Generator, attempts: int) -> np.ndarray:
    span, chances = chain.spans[root], np.zeros(chain.x.size)
    if (found := lineage(chain, root)) is None:
        return chances
    labels = _with_hidden_labels(chain, root)
    labels[span] = True
    for _ in range(attempts := max(LABELS_DRAWN // chances[span].size, attempts)):
        for candidate, log_ratios in found.candidates(chain, rng):
            alone = np.where(labels & (log_ratios > ACCEPTABLE), candidate, chain.x)
            log_chances = np.minimum(log_ratios, 0)
            chances += np.exp(log_chances) * (lone_falls(chain, alone) > HELD - log_chances)
    return chances / attempts
