"""Distributions of integers to propose from: draws, and their log chances, element by element.

Both are NaN where a parameter is invalid, so that one element does not spoil the rest.
"""

from typing import Any, Protocol

import numpy as np
from scipy import special

from pymc_latentslice.density.graph.facts import Dims

LARGEST_PARAMETER = 1e15


class Law(Protocol):
    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray: ...

    def log_chances(self, values: np.ndarray) -> np.ndarray: ...


class Named:
    """One of SciPy's distributions, whose first `whole` parameters are integers."""

    def __init__(self, family: Any, whole: int, *parameters: Any) -> None:
        self.family, self._whole = family, whole
        given = np.array(np.broadcast_arrays(*parameters), float)
        given[: self._whole] = np.floor(given[: self._whole])
        self.parameters = np.where(np.abs(given) < LARGEST_PARAMETER, given, np.nan)

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        valid = np.broadcast_to(~np.isnan(self.family.support(*self.parameters)[0]), shape)
        given = [np.broadcast_to(parameter, shape)[valid] for parameter in self.parameters]
        given[: self._whole] = [parameter.astype(int) for parameter in given[: self._whole]]
        values = np.full(shape, np.nan)
        if valid.any():
            values[valid] = self.family.rvs(*given, random_state=rng)
        return values

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        return self.family.logpmf(values, *self.parameters)


class Censored:
    def __init__(self, lower: np.ndarray, upper: np.ndarray, base: Named) -> None:
        self._lower, self._upper, self._base = np.ceil(lower), np.floor(upper), base

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        return np.clip(self._base.draw(shape, rng), self._lower, self._upper)

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        family, parameters = self._base.family, self._base.parameters
        at_lower, at_upper = values == self._lower, values == self._upper
        below, above = family.logcdf(values, *parameters), family.logsf(values - 1, *parameters)
        between = (self._lower < values) & (values < self._upper)
        places, own = (
            [at_lower & at_upper, at_lower, at_upper, between],
            self._base.log_chances(values),
        )
        logs = np.select(places, [0.0, below, above, own], -np.inf)
        return np.where((self._lower <= self._upper) & ~np.isnan(own), logs, np.nan)


class Truncated:
    """A draw beyond the bounds is NaN, so the chances add up to less than 1."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, base: Law) -> None:
        self._lower, self._upper, self._base = lower, upper, base

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        values = self._base.draw(shape, rng)
        return np.where(self._allows(values), values, np.nan)

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._allows(values), self._base.log_chances(values), -np.inf)

    def _allows(self, values: np.ndarray) -> np.ndarray:
        return (self._lower <= values) & (values <= self._upper)


class Weibull:
    def __init__(self, q: np.ndarray, beta: np.ndarray) -> None:
        self._rate, self._power = np.where((q > 0) & (q < 1) & (beta > 0), -np.log(q), np.nan), beta

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        return np.floor((rng.standard_exponential(shape) / self._rate) ** (1 / self._power))

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        near, far = (self._rate * end**self._power for end in (values, values + 1))
        return np.log(-np.expm1(near - far)) - near


class Rows:
    """A multinomial, or a Dirichlet one. A row's log chance is split among its elements."""

    def __init__(self, totals: np.ndarray, weights: np.ndarray, dirichlet: bool = False) -> None:
        shares = weights / weights.sum(-1, keepdims=True)
        self._valid = (shares >= 0).all(-1) & (totals >= 0) & (totals < LARGEST_PARAMETER)
        self._totals = np.where(self._valid, totals, 0).astype(int)
        self._weights = np.where(
            self._valid[..., None], np.abs(weights) if dirichlet else shares, 0
        )
        self._dirichlet = dirichlet

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        shares = self._weights
        if self._dirichlet:  # in logs, since a gamma of small shape underflows
            logs = np.log(rng.gamma(shares + 1, size=shape)) + np.log(rng.random(shape)) / shares
            shares = np.nan_to_num(special.softmax(logs, -1))
        rows = rng.multinomial(self._totals, shares, shape[:-1])
        return np.where(self._valid[..., None], rows, np.nan)

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        if self._dirichlet:
            each = _log_rising(self._weights, values).sum(-1)
            logs = each - _log_rising(self._weights.sum(-1), self._totals)
        else:
            logs = special.xlogy(values, self._weights).sum(-1)
        logs = logs + special.gammaln(self._totals + 1) - special.gammaln(values + 1).sum(-1)
        logs = np.where(values.sum(-1) == self._totals, logs, -np.inf)
        logs = np.where(self._valid, logs, np.nan)[..., None]
        return np.repeat(logs / values.shape[-1], values.shape[-1], -1)


def _log_rising(start: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.where(count > 0, special.gammaln(start + count) - special.gammaln(start), 0)


class Categories:
    def __init__(self, weights: np.ndarray) -> None:
        self._one_hot, self._values = Rows(np.ones(()), weights), np.arange(weights.shape[-1])

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        return self._one_hot.draw((*shape, len(self._values)), rng) @ self._values

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        return self._one_hot.log_chances(1 * (values[..., None] == self._values)).sum(-1)


class Mixture:
    """Of several parts, or of one along its last batch axis. Its parts may be `of_rows`."""

    def __init__(self, weights: np.ndarray, *parts: Law, of_rows: bool) -> None:
        self._labels, self._parts, self._count = Categories(weights), parts, weights.shape[-1]
        self._log_shares = np.log(weights / weights.sum(-1, keepdims=True))
        self._axis = -2 if of_rows else -1

    def draw(self, shape: Dims, rng: np.random.Generator) -> np.ndarray:
        batch = shape[: len(shape) + 1 + self._axis]
        if len(self._parts) == 1:
            options = self._parts[0].draw((*batch, self._count, *shape[len(batch) :]), rng)
        else:
            options = np.stack([part.draw(shape, rng) for part in self._parts], self._axis)
        chosen = self._labels.draw(batch, rng)[..., None] == np.arange(self._count)
        chosen = chosen if self._axis == -1 else chosen[..., None]
        return np.where(chosen.any(self._axis), options.sum(self._axis, where=chosen), np.nan)

    def log_chances(self, values: np.ndarray) -> np.ndarray:
        if len(self._parts) == 1:
            logs = self._parts[0].log_chances(np.expand_dims(values, self._axis))
        else:
            logs = np.stack([part.log_chances(values) for part in self._parts], self._axis)
        if self._axis == -1:
            return np.logaddexp.reduce(logs + self._log_shares, -1)
        rows = np.logaddexp.reduce(logs.sum(-1) + self._log_shares, -1, keepdims=True)
        return np.repeat(rows / values.shape[-1], values.shape[-1], -1)
