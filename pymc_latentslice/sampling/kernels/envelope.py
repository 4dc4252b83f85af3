"""A piecewise geometric approximation to the law of one integer, from a few of its log densities.

The values at which the density is evaluated, the *nodes*, are chosen one at a time, as in adaptive
rejection Metropolis sampling (Gilks, Best and Tan 1995). They spread outward until the density has
died away on both sides, and then fill the widest gaps. Between nodes the log density is taken to be
linear. So a count of any size costs about a dozen evaluations, and a small one is exact.
"""

from typing import NamedTuple

import numpy as np

from pymc_latentslice.jit.compiling import inlined, lean

# This many nodes can find the bulk of the mass a billion values away from the first guess.
MAX_NODES = 64
# Values that lie this far below the highest log density need no nodes between them.
DEPTH = 9.0
# An interval is also split if extrapolating its neighbour's slope across it would miss the log
# density by this much.
MOST_BEND = 2.0


class Envelope(NamedTuple):
    """The nodes in ascending order, with the log density at each.

    If `atom` is 1, the first node is a zero that stands apart from the rest, since zero-inflated
    counts have mass there however far away their bulk is.
    """

    nodes: np.ndarray
    logs: np.ndarray
    atom: int


@inlined
def _peak(logs: np.ndarray) -> float:
    peak = -np.inf
    for value in logs:
        peak = value if value > peak else peak
    return peak


@lean
def next_node(envelope: Envelope, least: float, most: float, pieces: float) -> float:
    """Where to evaluate next, or NaN once the bulk is covered by about `pieces` intervals.

    Some node besides the atom must have a positive density.
    """
    nodes, logs = envelope.nodes[envelope.atom :], envelope.logs[envelope.atom :]
    floor, last = _peak(logs) - DEPTH, nodes.size - 1
    # A Poisson count has died away at this distance. For any other, the range keeps doubling.
    reach = max(nodes[last] - nodes[0], np.ceil(4.5 * np.sqrt(abs(nodes[0]) + 1)))
    if logs[last] > floor and nodes[last] < most:
        return min(nodes[last] + reach, most)
    if logs[0] > floor and nodes[0] > least + envelope.atom:
        return max(nodes[0] - reach, least + envelope.atom)

    covered, chosen, worst = 0.0, -1, 1.0
    for j in range(last):
        covered += (nodes[j + 1] - nodes[j]) * (max(logs[j], logs[j + 1]) > floor)
    for j in range(last):
        width = nodes[j + 1] - nodes[j]
        if width == 1 or not max(logs[j], logs[j + 1]) > floor:
            continue
        need, rise = width * pieces / covered, logs[j + 1] - logs[j]
        if abs(rise) == np.inf:  # the end of the support is found exactly
            need = np.inf
        for k in (j - 1, j + 1):
            if 0 <= k < last and min(logs[k], logs[k + 1]) > floor:
                slope = (logs[k + 1] - logs[k]) / (nodes[k + 1] - nodes[k])
                need = max(need, abs(rise - slope * width) / MOST_BEND)
        if need > worst:
            chosen, worst = j, need
    return np.nan if chosen < 0 else np.floor((nodes[chosen] + nodes[chosen + 1]) / 2)


@lean
def _piece(envelope: Envelope, j: int) -> tuple[float, float, float, bool]:
    """Describe the geometric piece that starts at node j.

    Returns its length, its highest log density, the slope away from that, and whether it rises.
    """
    nodes, logs = envelope.nodes, envelope.logs
    if j < envelope.atom or j + 1 == nodes.size or min(logs[j], logs[j + 1]) == -np.inf:
        return 1.0, logs[j], -1.0, False
    length = nodes[j + 1] - nodes[j]
    slope = (logs[j + 1] - logs[j]) / length
    if length == 1 or slope <= 0:
        return length, logs[j], min(slope, -1e-300), False
    return length, logs[j + 1] - slope, -slope, True


@lean
def weigh(envelope: Envelope, masses: np.ndarray) -> float:
    """Set the probability of each piece, and return the log of the normalising constant."""
    peak, total = _peak(envelope.logs), 0.0
    for j in range(envelope.nodes.size):
        length, top, slope, _ = _piece(envelope, j)
        masses[j] = np.exp(top - peak)
        if length > 1:
            masses[j] *= np.expm1(slope * length) / np.expm1(slope)
        total += masses[j]
    for j in range(envelope.nodes.size):
        masses[j] /= total
    return peak + np.log(total)


@lean
def rank_of(
    envelope: Envelope, masses: np.ndarray, value: float, jitter: float
) -> tuple[float, float]:
    """The probability integral transform of `value`, and its unnormalised log probability.

    `jitter` is uniform on (0, 1), and spreads the rank evenly over the share that `value` has.
    """
    below = 0.0
    for j in range(envelope.nodes.size):
        length, top, slope, rises = _piece(envelope, j)
        offset = value - envelope.nodes[j]
        if 0 <= offset < length:
            steps = length - 1 - offset if rises else offset
            within = np.expm1(slope * steps) + jitter * np.exp(slope * steps) * np.expm1(slope)
            within /= np.expm1(slope * length)
            return below + masses[j] * (1 - within if rises else within), top + slope * steps
        below += masses[j]
    return np.nan, -np.inf


@lean
def value_at(envelope: Envelope, masses: np.ndarray, rank: float) -> tuple[float, float]:
    """The inverse of `rank_of`: the value that has this rank, and its log probability."""
    for j in range(envelope.nodes.size):
        if rank < masses[j]:
            length, top, slope, rises = _piece(envelope, j)
            within = 1 - rank / masses[j] if rises else rank / masses[j]
            steps = min(np.floor(np.log1p(within * np.expm1(slope * length)) / slope), length - 1)
            return envelope.nodes[j] + (length - 1 - steps if rises else steps), top + slope * steps
        rank -= masses[j]
    return np.nan, -np.inf
