"""The one measure of how fast a chain mixes.

*Progress* is minus the logarithm of the autocorrelation of a series. It adds up over moves that are
made in turn, so it can be shared out among them. An autoregression that makes progress g in each
step has the integrated autocorrelation time 1 / tanh(g / 2).
"""

import numpy as np

# A move that looks better than this is taken for nearly independent, and no more.
MOST_JUMP = 0.9
# The fewest draws from which an autocorrelation time is worth estimating.
LEAST_SERIES = 50


def time_of(progress: float) -> float:
    """The integrated autocorrelation time, in steps that each make this much progress."""
    return float(1 / np.tanh(progress / 2 + 1e-12))


def jumps_of(steps: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """One less the lag-one autocorrelation of each column, from a sample of its steps.

    This is the expected squared jump distance (Pasarica and Gelman 2010), over twice the variance.
    """
    return np.einsum("ij,ij->j", steps, steps) / (2 * len(steps) * variances)


def progress_of(jumps: np.ndarray) -> np.ndarray:
    return -np.log1p(-np.minimum(jumps, MOST_JUMP))


def autocorrelation_times(series: np.ndarray) -> np.ndarray:
    """For each column, the sum of its autocorrelations up to the first that is lost in noise."""
    centred = series - series.mean(0)
    power = np.abs(np.fft.rfft(centred, 2 * len(series), axis=0)) ** 2
    covariances = np.fft.irfft(power, axis=0)[: max(len(series) // 2, 1)]
    with np.errstate(invalid="ignore"):
        correlations = np.nan_to_num(covariances[1:] / covariances[0])
    return 1 + 2 * (correlations * np.minimum.accumulate(correlations > 0.05)).sum(0)


def cautious_times(series: np.ndarray) -> np.ndarray:
    """The same, scaled down so that the largest of them is not mostly noise."""
    if len(series) < LEAST_SERIES:
        return np.ones(series.shape[1])
    # The largest of many noisy estimates is too large, by about this factor.
    luck = 1 + 2 * np.sqrt(10 * np.log(series.shape[1] + 1) / len(series))
    return autocorrelation_times(series) / luck


def effective_size(series: np.ndarray) -> float:
    """Roughly how many independent draws one series is worth."""
    return len(series) / float(autocorrelation_times(series[:, None])[0])
