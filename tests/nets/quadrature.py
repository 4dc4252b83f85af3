"""Marginal posteriors of one or two parameters, by adaptive quadrature."""

import numpy as np
from scipy import special

FIRST_POINTS, ROUNDS, CELLS_SPLIT = 25, 12, 3
# The first grid is finer about each guess, or a narrow peak beside a plateau would be missed.
AROUND_GUESS = np.sinh(np.linspace(-5, 5, 21)) / 100


def quantiles(log_density, ranges, guesses, levels):
    """For each coordinate, the points at which its marginal cdf reaches the levels."""
    pairs = zip(ranges, guesses, strict=True)
    grids = [
        np.union1d(np.linspace(*span, FIRST_POINTS), np.add.outer(near, AROUND_GUESS))
        for span, near in pairs
    ]
    found = []
    for own, grid in enumerate(grids):

        def marginal(x, own=own):
            if len(ranges) == 1:
                return log_density(x)

            def conditional(other):
                pair = np.broadcast_arrays(x.T, other)
                return log_density(*(pair[::-1] if own else pair))

            cells = _log_masses(*_refined(conditional, grids[1 - own], x.size))
            return special.logsumexp(cells, 1)[None]

        x, logp = _refined(marginal, grid, 1)
        fine = np.linspace(x[0, :-1], x[0, 1:], 20, endpoint=False).T.ravel()
        masses = special.softmax(_log_masses(fine[None], np.interp(fine, x[0], logp[0])[None])[0])
        found.append(np.interp(levels, masses.cumsum(), fine[1:]))
    return np.array(found)


def _refined(log_density, grid, count):
    """A grid for each of `count` densities, split again and again where most mass may lie."""

    def evaluate(x):
        return np.nan_to_num(log_density(x), nan=-1e300, posinf=-1e300).clip(-1e300)

    x = np.tile(grid, (count, 1))
    logp = evaluate(x)
    for _ in range(ROUNDS):
        most = np.log(np.diff(x)) + np.maximum(logp[:, :-1], logp[:, 1:])
        cells = np.argsort(-most)[:, :CELLS_SPLIT]
        ends = (np.take_along_axis(x, cells + side, 1) for side in (0, 1))
        new = np.hstack(np.linspace(*ends, 5)[1:-1])
        x, logp = np.hstack([x, new]), np.hstack([logp, evaluate(new)])
        order = np.argsort(x)
        x, logp = np.take_along_axis(x, order, 1), np.take_along_axis(logp, order, 1)
    return x, logp


def _log_masses(x, logp):
    """Of each cell, if the log density is linear within it."""
    top, fall = np.maximum(logp[:, :-1], logp[:, 1:]), np.abs(np.diff(logp))
    return top + np.log(np.diff(x)) + np.log(special.exprel(-fall))
