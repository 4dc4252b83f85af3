"""Loading a chain's start, and mending or explaining one that is impossible."""

import functools
from collections.abc import Callable

import numpy as np

from pymc_latentslice.compiled.conditional import Conditional, Point
from pymc_latentslice.diagnosis.messages import culprits, names
from pymc_latentslice.diagnosis.rescue import rescue, search_limit
from pymc_latentslice.kernels.target import INFINITIES, NANS


def enter(
    chain: Conditional, point: Point, mend: Callable[[], bool] = lambda: False
) -> Callable[[], str] | None:
    """Load a chain's start. If it is impossible and stays so, return what writes the error."""
    for name, support in chain.density.supports.items():
        outside = (point[name] < support.least) | (point[name] > support.most)
        if name not in chain.spans and outside.any():
            message = f"'{name}' starts outside its support, {support}. Set its initval."
            return functools.partial(str, message)
    chain.load(point)
    discrete = chain.density.supports.keys() >= chain.spans.keys()
    if discrete:
        for name, span in chain.spans.items():
            support = chain.density.supports[name]
            chain.x[span] = np.clip(chain.x[span], support.least.ravel(), support.most.ravel())
    if np.isfinite(chain.x).all() and chain.log_density() > -np.inf:
        return None
    start, searched = chain.x.copy(), discrete and not chain.tally[INFINITIES]
    chain.tally[NANS] = 0
    with chain.exploring():
        if searched and (mend() or rescue(chain)):
            return None

    def explain() -> str:
        limit = search_limit(chain.density)
        search = f" A search of up to {limit:,} evaluations found no possible value." * searched
        return (
            f"Cannot start sampling {names(chain)}: {culprits(chain, start)} at the initial point."
            f"{search} Give a possible starting value with initval= or pm.sample(initvals=...)."
        )

    return explain
