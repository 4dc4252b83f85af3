"""The likelihood net: under vague priors, each distribution's posterior has the right quantiles."""

import itertools
import warnings
import zlib
from typing import NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

from pymc_latentslice import CollapsedSlice, LatentSlice
from tests.nets import quadrature
from tests.nets.distributions import COUNT, FAMILIES
from tests.support import FALSE_ALARM, sample

FORMS = ("plain", "truncated", "interval", "censored", "missing")
ROWS = (200, 100_000)
LEVELS = np.array([0.025, 0.5, 0.975])
# Real data are recorded to this many distinct values, which keeps quadrature quick. Rows that are
# alike also repeat their rounding errors exactly, which is the worst case.
DISTINCT = 25
MISSING_ROWS = 3
# Chains that mix too slowly to be judged are run again at greater length, before any comparison.
LENGTHS, LEAST_ESS = (1000, 6000), 100


class Wrong(AssertionError):
    warned = False  # whether the step said that digits were lost


class NotInPyMC(Exception):
    """PyMC has no log density for this form of the distribution."""


class Case(NamedTuple):
    name: str
    form: str
    rows: int

    def __str__(self):
        return f"{self.name}-{self.form}-{self.rows}"


def all_cases():
    for rows, name, form in itertools.product(ROWS, FAMILIES, FORMS):
        # Rows of several numbers have no cdf, and only some can be imputed. A real that is imputed
        # cannot reach a hurdle's point mass.
        is_hurdle = name in ("HurdleGamma", "HurdleLogNormal")
        imputable = name in ("MvNormal", "MvStudentT") or not (FAMILIES[name].event or is_hurdle)
        if {"plain": True, "missing": imputable}.get(form, not FAMILIES[name].event):
            yield Case(name, form, rows)


def generator(case, seed):
    return np.random.default_rng([seed, zlib.crc32(str(case).encode())])


def check_case(case, seed=0):
    """Raise `Wrong`, or return the steps' warnings."""
    rng = generator(case, seed)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        problem, said = Problem(case, rng), set()

        def listen(trace, draw):
            said.update(each["warning"].message for each in draw.stats if each["warning"])

        with problem.model() as model:
            step = CollapsedSlice() if model.discrete_value_vars else LatentSlice()
            options = {"var_names": problem.names, "callback": listen, "tune": 500}
            for length in LENGTHS:
                draws = sample(step, length, seed=int(rng.integers(2**31)), **options).posterior
                sizes = [tail_ess(draws[name].values, p) for name in problem.names for p in LEVELS]
                if min(sizes) >= LEAST_ESS:
                    break
        try:
            near = LEVELS if len(problem.names) == 1 else [0.5]  # since a plane costs their square
            exact = problem.exact([np.quantile(draws[name], near) for name in problem.names])
            for name, (points, levels) in zip(problem.names, exact, strict=True):
                compare(name, draws[name].values, points, levels)
        except Wrong as error:
            error.warned = any("lost its digits" in message for message in said)
            raise
    return said


def tail_ess(draws, level):
    below = 1.0 * (draws <= np.quantile(draws, level))
    return min(float(az.ess(below, method="mean")), draws.size) if below.std() else draws.size


def compare(name, draws, points, levels):
    """The share of draws up to each point is its level, within binomial error at their ESS."""
    for point, level, nominal in zip(points, levels, LEVELS, strict=True):
        ess = tail_ess(draws, nominal)
        count, share = stats.binom(int(ess), min(level, 1)), (draws <= point).mean()
        chance = min(count.cdf(np.ceil(share * int(ess))), count.sf(np.floor(share * int(ess)) - 1))
        if ess < LEAST_ESS or not chance > FALSE_ALARM / (4 * len(LEVELS)):
            raise Wrong(
                f"{share:.1%} of the draws of {name} are up to {point:.5g}, not {level:.1%}, at an "
                f"effective sample size of {ess:.0f}."
            )


class Problem:
    def __init__(self, case, rng):
        self.case, self.family = case, FAMILIES[case.name]
        self.priors, truth = zip(*self.family.unknowns, strict=True)
        self.names = ["first", "second"][: len(truth)]
        count = DISTINCT if self.family.event else 4 * case.rows
        truth = [pt.constant(np.array(value)) for value in truth]
        base = self._make(getattr(pm, case.name).dist, truth, shape=(count, *self.family.event))
        y = pm.draw(base, random_seed=rng, mode="FAST_COMPILE")
        self.discrete, self.lower, self.upper = y.dtype.kind == "i", None, None
        if case.form in ("truncated", "interval", "censored"):
            shares = (0.1, 0.8) if case.form == "censored" else (0.6, 0.97)
            lower, upper = np.quantile(y, shares, method="lower").tolist()
            self.lower = lower
            self.upper = None if case.form == "truncated" else max(upper, lower + self.discrete)
            inside = y.clip(self.lower, self.upper)
            y = inside if case.form == "censored" else y[y == inside]
        y = np.resize(y, (case.rows, *self.family.event))
        if not (self.discrete or self.family.event):
            groups = np.sort(y).reshape(DISTINCT, -1)
            y = rng.permutation(groups[:, groups.shape[1] // 2].repeat(groups.shape[1]))
        self.y = y

    def model(self):
        name, form, _ = self.case
        kind, y = getattr(pm, name), self.y
        with pm.Model() as model:
            values = [prior.make(name) for prior, name in zip(self.priors, self.names, strict=True)]
            if form == "missing":
                y = np.ma.array(y, mask=False)
                y[:MISSING_ROWS] = np.ma.masked
            try:
                if form in ("plain", "missing"):
                    self._make(kind, values, "y", observed=y)
                else:
                    wrapper = pm.Censored if form == "censored" else pm.Truncated
                    base = self._make(kind.dist, values)
                    wrapper("y", base, lower=self.lower, upper=self.upper, observed=y)
                model.logp()
            except (NotImplementedError, TypeError) as error:
                if form == "plain" or (isinstance(error, TypeError) and "scalar" not in str(error)):
                    raise
                raise NotInPyMC(str(error)) from None
        return model

    def exact(self, hints):
        """For each parameter, points near its quantiles and the posterior cdf at them.

        The quadrature looks closely at the truth and at the `hints`, and weighs what it finds.
        """
        seen = self.y[MISSING_ROWS:] if self.case.form == "missing" else self.y
        y, repeats = np.unique(seen, axis=0, return_counts=True)

        def log_likelihood(*values):
            return self._rows(self.family.law(*(v[..., None] for v in values)), y) @ repeats

        def log_posterior(*coordinates):
            pairs = list(zip(self.priors, coordinates, strict=True))
            values = [prior.value(u) for prior, u in pairs]
            return log_likelihood(*values) + sum(prior.log_density(u) for prior, u in pairs)

        if self.priors == (COUNT,):
            logs = log_likelihood(np.arange(COUNT.span[1] + 1))
            cdf = special.softmax(np.where(np.isfinite(logs), logs, -np.inf)).cumsum()
            points = np.searchsorted(cdf, LEVELS)
            return [(points, cdf[points])]
        guesses = [
            [_coordinate(prior, value) for value in np.append(true, hint)]
            for (prior, true), hint in zip(self.family.unknowns, hints, strict=True)
        ]
        spans = [prior.span for prior in self.priors]
        found = quadrature.quantiles(log_posterior, spans, guesses, LEVELS)
        return [(prior.value(u), LEVELS) for prior, u in zip(self.priors, found, strict=True)]

    def _rows(self, law, y):
        lower, upper, logp = self.lower, self.upper, law.logp(y)
        if lower is None:
            return logp
        if self.case.form == "censored":
            logp = np.where(y == upper, law.logsf(upper - self.discrete), logp)
            return np.where(y == lower, law.logcdf(lower), logp)
        above = law.logsf(lower - self.discrete)
        if upper is None:
            return logp - _unless_underflowing(above)
        below = law.logcdf(upper)
        from_above = above + np.log(-np.expm1(law.logsf(upper) - above))
        from_below = below + np.log(-np.expm1(law.logcdf(lower - self.discrete) - below))
        return logp - _unless_underflowing(np.where(above < below, from_above, from_below))

    def _make(self, make, values, *name, **options):
        arguments = self.family.arguments(*values)
        return make(*name, *arguments.pop("inputs", ()), **arguments, **options)


def _coordinate(prior, value):
    value = np.clip(value, *sorted(prior.value(end) for end in prior.span))
    return optimize.brentq(lambda u: prior.value(u) - value, *prior.span)


def _unless_underflowing(log_mass):
    """Where SciPy takes the logarithm of a denormal number, it has no digits either."""
    return np.where((log_mass < -705) & (log_mass > -746), np.nan, log_mass)
