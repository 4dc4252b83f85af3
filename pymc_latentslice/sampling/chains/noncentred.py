"""One chain's integers in non-centred coordinates."""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.noncentring import Followers
from pymc_latentslice.jit.binding import Bound, Stored, bind
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.envelope import MAX_NODES
from pymc_latentslice.sampling.kernels.ranks import Envelopes, Space, convert_all, convert_variable


class Noncentred(NamedTuple):
    space: Stored
    encode: Bound  # from the chain's x to `space.ranks`
    decode: Bound  # from those to `space.point`


def noncentred(chain: Conditional, followers: Followers, anchors: np.ndarray) -> Noncentred:
    """Bind the kernels that convert between the chain's integers and their ranks.

    `anchors` has a likely value of each element, where the search for its support starts.
    """
    least, most = chain.density.bounds
    point, unclipped, ranks, log_weights = np.zeros((4, chain.x.size))
    results = ranks, log_weights, followers.partners, np.zeros(2, bool)
    space = Stored(Space(point, unclipped, least, most, anchors, *results))
    kernels = []
    for stages, factors, guesses, _ in followers.variables:
        labels = stages.followers["element"][stages.followers["enumerated"]]
        rows = np.diff(stages.starts).max()
        width = int((most - least + 1)[labels].max(initial=MAX_NODES))
        (nodes, logs), (counts, waiting) = np.zeros((2, rows, width)), np.zeros((2, rows), int)
        room = Envelopes(nodes, logs, counts, np.zeros(rows), waiting, np.zeros(width))
        routines = factors.routine(chain.given), guesses.routine(chain.given)
        work = space, Stored(stages), *routines, Stored(room)
        kernels.append(bind(convert_variable, chain.target, chain.x, *work))
    settings = chain.x, space, followers.followers, kernels
    return Noncentred(
        space, bind(convert_all, *settings, False), bind(convert_all, *settings, True)
    )
