"""Enumeration windows keep the values seen away from their edges."""

import numpy as np

from pymc_latentslice.density.marginal.options import Windows, inner_ranges
from pymc_latentslice.sampling.warmup.windows import next_windows


def test_a_narrow_window_gives_way_to_a_skewed_one():
    """The data bound this count from below, as in an N-mixture."""
    draws = 29.0 + np.random.default_rng(0).geometric(0.2, size=(400, 1))
    support = Windows(np.zeros(1), np.full(1, np.inf))
    windows = next_windows(draws, Windows(np.full(1, 25.0), np.full(1, 40.0)), support)
    low, high = inner_ranges(windows, support)
    assert low < draws.min() and np.quantile(draws, 0.99) < high
