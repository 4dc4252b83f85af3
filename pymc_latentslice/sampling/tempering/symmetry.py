"""How a density changes when two components trade their labels.

Two modes with the same sorted values need not have the same mass: a prior may favour one order. An
exchange acts on some of the variables, and which those are is found by trial.
"""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from pymc_latentslice.density.graph.distributions import transform_name
from pymc_latentslice.sampling.chains.chain import ModelChain
from pymc_latentslice.sampling.tempering.basins import Basin

# Changes `x` in place, so that one variable's components `i` and `j` trade places.
Action = Callable[[np.ndarray, int, int], None]

MOST_COMPONENTS, MOST_PAIRS = 64, 3
MOST_TRIALS = 100  # subsets of the actions, for each number of components


def gain_of_exchange(basin: Basin, differs: np.ndarray) -> float:
    """The most by which an exchange raises the log density in a basin, or 0 if one keeps it.

    An exchange counts only if it takes a variable out of the basin that has an element in the mask
    `differs`.
    """
    chain, x = basin.chain, basin.draws[-1]
    matters = np.zeros(x.size, bool)
    for span in chain.spans.values():
        matters[span] = differs[span].any()
    logp, best = chain.log_density_at(x), -np.inf
    for count, actions in _actions(chain).items():
        pairs = [(i, i + 1) for i in range(min(count - 1, MOST_PAIRS))]
        trials = itertools.product(itertools.islice(_subsets(actions), MOST_TRIALS), pairs)
        for subset, pair in trials:
            trial = x.copy()
            for act in subset:
                act(trial, *pair)
            has_left = basin.sets_apart(Basin(chain, trial[None]))[matters].any()
            if not (has_left and chain.is_within_bounds(trial)):
                continue
            gain = chain.log_density_at(chain.wrap_angles(trial)) - logp
            if abs(gain) < 1e-4 + 1e-7 * abs(logp):
                return 0.0
            best = max(best, gain)
    return best


def _subsets(actions: list[Action]) -> Iterator[tuple[Action, ...]]:
    """The largest and the smallest come first, since most variables or few are of components."""
    count = len(actions)
    for size in sorted(range(1, count + 1), key=lambda size: min(size - 1, count - size)):
        yield from itertools.combinations(actions, size)


def _actions(chain: ModelChain) -> dict[int, list[Action]]:
    """By the number of components. Of two, one is often the mirror image of the other."""
    graph, found = chain.density.graph, {2: list[Action]()}
    for name, span in chain.spans.items():
        shape = graph.unknowns[name].type.shape
        is_simplex = transform_name(graph.model, graph.random_variable(name)) == "simplex"
        lengths = (*shape[:-1], shape[-1] + 1) if is_simplex else shape
        for axis, length in enumerate(lengths):
            swap = functools.partial(_swap_along, span, shape, is_simplex, axis)
            found.setdefault(length, []).append(swap)
            if length == 3:  # such as a chance for each sum of two binary labels
                found[2].append(lambda x, i, j, swap=swap: swap(x, 0, 2))  # type: ignore[misc]
        support = chain.density.supports.get(name)
        if support is not None and support.least.size and not support.least.any():
            count = min(support.most.max() + 1, MOST_COMPONENTS + 1)
            found.setdefault(int(count), []).append(functools.partial(_swap_values, span))
        elif support is None:
            found[2].append(functools.partial(_negate, span))
    return {count: each for count, each in found.items() if 2 <= count <= MOST_COMPONENTS}


def _swap_along(
    span: slice, shape: tuple[int, ...], is_simplex: bool, axis: int, x: np.ndarray, i: int, j: int
) -> None:
    values = x[span].reshape(shape)
    if is_simplex:  # the transform leaves out the last of some numbers that add up to 0
        values = np.concatenate([values, -values.sum(-1, keepdims=True)], -1)
    order = np.arange(values.shape[axis])
    order[[i, j]] = j, i
    x[span] = values.take(order, axis)[..., : shape[-1]].ravel()


def _swap_values(span: slice, x: np.ndarray, i: int, j: int) -> None:
    x[span] = np.select([x[span] == i, x[span] == j], [j, i], x[span])


def _negate(span: slice, x: np.ndarray, i: int, j: int) -> None:
    x[span] *= -1
