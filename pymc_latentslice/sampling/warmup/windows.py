"""Learning the enumeration windows of counts, from the values that they take in warm-up."""

import numpy as np

from pymc_latentslice.density.marginal.options import RIM, Windows, inner_ranges

# A window reaches this many values beyond those seen, and this share of their distance from the
# median. An edge that was reached hides how far the count would go, so it moves much further.
MARGIN, GROWTH, GROWTH_AT_AN_EDGE = 3, 0.5, 1.5
# Counts that rise and fall together are all held back by the first edge that any of them meets. So
# their growth is larger, by this multiple of the share of their variance that they have in common.
GROWTH_TOGETHER = 8.0
# A long tail is left to the move that carries counts. So a window reaches at most this many times
# as far as the outer deciles, and so many values besides, which cost little.
FENCE, CHEAP_VALUES = 2.0, 40


def next_windows(draws: np.ndarray, present: Windows | None, support: Windows) -> Windows:
    """New windows mean new tables, so the present ones stay unless new ones are clearly better."""
    least, lower, median, upper, most = np.quantile(draws, [0, 0.1, 0.5, 0.9, 1], axis=0)
    growth = np.full((2, median.size), GROWTH + GROWTH_TOGETHER * _common_share(draws))
    if present is not None:
        growth[np.array([least <= present.low, most >= present.high])] += GROWTH_AT_AN_EDGE
    seen = np.array([median - least, most - median])
    fences = FENCE * np.array([median - lower, upper - median]) + CHEAP_VALUES
    reach = MARGIN + np.minimum((1 + growth) * seen, fences)
    # Near an edge means within a share of the whole width. So the short side of a skewed window
    # needs more room, or else ordinary values would count as near its edge.
    roomy = (seen + 1 + RIM * reach[::-1]) / (1 - RIM)
    below, above = np.clip(roomy, reach, reach.max(0))
    wanted = Windows(*np.clip([np.floor(median - below), np.ceil(median + above)], *support))
    if present is None:
        return wanted
    pressed = [_share_pressed(draws, windows, support) for windows in (present, wanted)]
    widths = [np.sum(windows.high - windows.low + 1) for windows in (present, wanted)]
    is_near_enough = 2 / 3 < widths[0] / widths[1] < 2
    return present if is_near_enough and pressed[0] <= 2 * pressed[1] + 0.02 else wanted


def _common_share(draws: np.ndarray) -> float:
    """The mean correlation between two of the counts, if that is positive."""
    varying = draws[:, draws.std(0) > 0]
    if (size := varying.shape[1]) < 2:
        return 0.0
    return max(float(size * (varying / varying.std(0)).mean(1).var() - 1) / (size - 1), 0.0)


def _share_pressed(draws: np.ndarray, windows: Windows, support: Windows) -> float:
    """The share of the draws in which some count is near an edge, or beyond it."""
    low, high = inner_ranges(windows, support)
    return float(((draws < low) | (draws > high)).any(1).mean())
