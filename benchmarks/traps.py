"""Posteriors with traps: modes in which a chain may stay, though they have the wrong mass.

Each function in `TRAPS` builds a model in the current context, and returns a `Trap`. All data are
seeded, and every answer is exact.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.black_boxes import compiled, likelihood, normal

TRAPS: dict[str, Callable[..., "Trap"]] = {}


class Trap(NamedTuple):
    events: Callable[[Any], np.ndarray]  # from a posterior, to indicators by (chain, draw, event)
    chances: np.ndarray  # of those


def listed(build: Callable[..., Trap]) -> Callable[..., Trap]:
    TRAPS[build.__name__] = build
    return build


def _is(name: str, values: Any) -> Callable[[Any], np.ndarray]:
    return lambda posterior: np.asarray(posterior[name])[..., None] == values


def bent_line_data(rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(4)
    x = np.sort(rng.uniform(-1.4, 1.2, rows))
    return x, 0.55 + np.where(x < 0.03, -0.42, -1.02) * (x - 0.03) + rng.normal(0, 0.02, rows)


@listed
def bent_line(rows: int = 29) -> Trap:
    """Like the BUGS example Stagnant: two lines meet at x[k], so each k has a narrow mode."""
    (x, y), index = bent_line_data(rows), np.arange(rows)
    level, slope = pm.Normal("level", 0, 1000), pm.Normal("slope", 0, 1000, shape=2)
    k = pm.DiscreteUniform("k", 0, rows - 1)
    mean = level + pt.where(index <= k, slope[0], slope[1]) * (x - pt.as_tensor(x)[k])
    pm.Normal("y", mean, pm.Gamma("tau", 0.001, 0.001) ** -0.5, observed=y)
    tau, masses = np.exp(np.linspace(-5, 12, 2000)), []
    for at in index:
        design = np.c_[np.ones(rows), (x - x[at]) * (index <= at), (x - x[at]) * (index > at)]
        spectrum, axes = np.linalg.eigh(design.T @ design)
        precision = tau[:, None] * spectrum.clip(0) + 1e-6
        scores = tau[:, None] * (axes.T @ design.T @ y)
        logs = (scores**2 / precision - np.log(precision)).sum(1)
        logs = logs / 2 + (rows / 2 + 0.001) * np.log(tau) - tau * (y @ y / 2 + 0.001)
        masses.append(special.logsumexp(logs))
    chances = special.softmax(masses)
    return Trap(_is("k", index[chances > 0.02]), chances[chances > 0.02])


def model_index_data() -> tuple[list[np.ndarray], np.ndarray]:
    x = np.linspace(-1, 1, 50)
    y = 1 + 0.5 * x + 0.41 * x**2 + np.random.default_rng(3).normal(0, 0.2, 50)
    return [np.vander(x, terms, True) for terms in (2, 3, 4)], y


@listed
def model_index(bystanders: int = 0) -> Trap:
    """A Bayes factor between three polynomials, each with coefficients of its own."""
    designs, y = model_index_data()
    k, sigma = pm.Categorical("k", np.ones(3) / 3), pm.HalfNormal("sigma", 1)
    fits = [d @ pm.Normal(f"b{j}", 0, 10, shape=j + 2) for j, d in enumerate(designs)]
    pm.Normal("y", pt.stack(fits)[k], sigma, observed=y)
    if bystanders:
        effects = pm.Normal("effects", 0, pm.HalfNormal("spread", 2), shape=bystanders)
        pm.Poisson("counts", pt.exp(2 + effects), observed=np.arange(bystanders) % 20 + 1)
    grid, noise = np.linspace(0.08, 0.6, 100), np.eye(len(y))
    logs = [
        [stats.multivariate_normal.logpdf(y, None, 100 * d @ d.T + s * s * noise) for s in grid]
        for d in designs
    ]
    return Trap(_is("k", [0]), special.softmax(special.logsumexp(logs - grid**2 / 2, 1))[:1])


def block_model_data(blocks: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    truth = np.repeat(range(blocks), size)
    return truth, np.random.default_rng(0).poisson(np.where(truth[:, None] == truth, 4.0, 0.5))


@listed
def block_model(blocks: int = 3, size: int = 10) -> Trap:
    """A network with plain blocks. Any other partition is tens of nats less likely."""
    truth, counts = block_model_data(blocks, size)
    rate = pm.Exponential("rate", 0.1, shape=(blocks, blocks))
    z = pm.Categorical("z", pm.Dirichlet("share", np.ones(blocks)), shape=len(truth))
    pm.Poisson("counts", rate[z[:, None], z], observed=counts)

    def is_true(posterior: Any) -> np.ndarray:
        labels = np.asarray(posterior["z"])
        together = labels[..., None] == labels[..., None, ::size]
        return (together == (truth[:, None] == truth[::size])).all((-1, -2))[..., None]

    return Trap(is_true, np.ones(1))


@listed
def spike_and_slab(size: int = 12) -> Trap:
    """An indicator picks each coefficient's scale, and the spike is 10,000 times narrower."""
    y, scales = np.linspace(0.2, 0.8, size), np.array([0.001, 10])
    included = pm.Bernoulli("included", 0.5, shape=size)
    effect = pm.Normal("effect", 0, pt.switch(included, scales[1], scales[0]))
    pm.Normal("y", effect, 0.15, observed=y)
    chances = special.softmax(stats.norm.logpdf(y[:, None], 0, np.hypot(scales, 0.15)), 1)[:, 1]
    return Trap(lambda posterior: np.asarray(posterior["included"]) == 1, chances)


@compiled
def _velocity(t, period, amplitude, eccentricity, periastron, phase):
    mean = 2 * np.pi * (t / period + phase)
    anomaly = mean + 0.85 * eccentricity * np.sign(np.sin(mean))
    for _ in range(6):
        miss = anomaly - eccentricity * np.sin(anomaly) - mean
        anomaly -= miss / (1 - eccentricity * np.cos(anomaly))
    true = 2 * np.arctan(np.sqrt((1 + eccentricity) / (1 - eccentricity)) * np.tan(anomaly / 2))
    return amplitude * (np.cos(true + periastron) + eccentricity * np.cos(periastron))


@compiled
def _orbits(p, times, seen):
    total = 0.0
    for i in range(times.size):
        left = seen[i] - p[-2]
        for k in range(2):
            left -= _velocity(times[i], np.exp(p[k]), p[2 + k], p[4 + k], p[6 + k], p[8 + k])
        total += normal(left, np.sqrt(4 + p[-1] ** 2))
    return total


@listed
def two_planets() -> Trap:
    """Radial velocities as a black box. The event is that both periods are the true ones."""
    rng = np.random.default_rng(5)
    orbits = np.array([[11.1, 8, 0.03, 2.0, 0.4], [83, 5, 0.4, 4.0, 0.6]])
    times = np.sort(rng.uniform(-200, 200, 60))
    seen = [sum(_velocity(t, *orbit) for orbit in orbits) for t in times] + rng.normal(3, 2.5, 60)
    p = [pm.Uniform("log_period", *np.log([[6, 40], [18, 120]]), shape=2)]
    p += [pm.HalfNormal("K", 20, shape=2), pm.Beta("e", 0.867, 3.03, shape=2)]
    p += [pm.Uniform("omega", 0, 2 * np.pi, shape=2), pm.Uniform("phase", shape=2)]
    p += [pm.Normal("offset", 0, 10), pm.HalfNormal("jitter", 5)]
    likelihood(_orbits, p, times, seen)

    def are_true(posterior: Any) -> np.ndarray:
        misses = np.abs(np.asarray(posterior["log_period"]) - np.log(orbits[:, 0]))
        return (misses < [0.01, 0.1]).all(-1, keepdims=True)

    return Trap(are_true, np.ones(1))


@compiled
def _cell(p, table):
    last = len(table) - 1
    return table[min(int(p[0] * len(table)), last), min(int(p[1] * len(table)), last)]


def two_arrangements_data() -> np.ndarray:
    """Two equal bumps, of which two change points can mark only one."""
    y = np.full(120, 3)
    y[20:32], y[85:97], y[20] = 9, 9, 10
    return y


@listed
def two_arrangements() -> Trap:
    y, ends = two_arrangements_data(), np.arange(121)
    c = pm.DiscreteUniform("c", 1, 119, shape=2, initval=np.array([40, 80]))
    pm.Potential("order", pt.switch(c[0] < c[1], 0, -np.inf))
    rate = pm.Exponential("rate", 0.2, shape=3)
    pm.Poisson("y", rate[pt.ge(ends[:-1, None], c).sum(1)], observed=y)
    total, pairs = np.r_[0, np.cumsum(y)], np.array([*itertools.combinations(range(1, 120), 2)])
    cuts = np.c_[np.zeros(len(pairs), int), pairs, np.full(len(pairs), 120)]
    count, length = np.diff(total[cuts]), np.diff(cuts)
    law = special.softmax((special.gammaln(1 + count) - (1 + count) * np.log(0.2 + length)).sum(1))
    return Trap(lambda p: np.asarray(p["c"])[..., :1] < 60, np.array([law @ (pairs[:, 0] < 60)]))


@listed
def label_rate_counts() -> Trap:
    """A label sets a rate, which sets a count. No one of the three can change modes alone."""
    z = pm.Bernoulli("z", 0.3)
    pm.Poisson("n", pm.Gamma("rate", 30, 30 / pt.switch(z, 150.0, 10.0)))
    return Trap(_is("z", [1]), np.array([0.3]))


@listed
def count_with_two_bulks() -> Trap:
    pm.Mixture("n", [0.8, 0.2], [pm.Poisson.dist(5), pm.Poisson.dist(500)])
    return Trap(lambda posterior: np.asarray(posterior["n"])[..., None] > 100, np.array([0.2]))


@listed
def slipped_decimal() -> Trap:
    """A count was recorded as 500, perhaps with a 0 too many."""
    n, noise = pm.NegativeBinomial("n", mu=200, alpha=1), pm.Gamma("noise", 50, 50)
    readings = [pm.Normal.dist(n, 3 * noise), pm.Normal.dist(10 * n, 30 * noise)]
    pm.Mixture("y", [0.9, 0.1], readings, observed=500.0)
    counts, noises = (
        np.arange(2000),
        stats.gamma.ppf((np.arange(200) + 0.5) / 200, 50)[:, None] / 50,
    )
    likely = [w * stats.norm.pdf(500, k * counts, 3 * k * noises) for w, k in ((0.9, 1), (0.1, 10))]
    law = stats.nbinom.pmf(counts, 1, 1 / 201) * sum(likely).sum(0)
    chance = law[:200].sum(keepdims=True) / law.sum()
    return Trap(lambda posterior: np.asarray(posterior["n"])[..., None] < 200, chance)


@listed
def habitat() -> Trap:
    """An N-mixture: good sites where few animals are seen, or poor ones where many are."""
    y = np.array([[8, 11, 9], [12, 9, 10], [7, 10, 12]])
    is_good, seen = pm.Bernoulli("is_good", 0.5), pm.Beta("seen", 1, 3)
    n = pm.Poisson("n", pm.LogNormal("rate", pt.switch(is_good, 5.5, 3.0), 0.25), shape=3)
    pm.Binomial("y", n[:, None], seen, observed=y)
    counts, logs, ps = (
        np.arange(12, 900),
        np.linspace(1.8, 6.6, 300),
        np.linspace(0.005, 0.995, 500),
    )
    priors = stats.poisson.pmf(counts, np.exp(logs)[:, None])
    visits = stats.binom.pmf(y[..., None, None], counts[:, None], ps).prod(1)
    by_rate = (priors @ visits).prod(0) @ stats.beta.pdf(ps, 1, 3)
    masses = stats.norm.pdf(logs, [[3.0], [5.5]], 0.25) @ by_rate
    return Trap(_is("is_good", [1]), masses[1:] / masses.sum())


@listed
def nearest_cell(cells: int = 40) -> Trap:
    """A black box reads a table at the nearest cell, so it is flat almost everywhere."""
    centres = (np.arange(cells) + 0.5) / cells
    across, up = np.meshgrid(centres, centres, indexing="ij")
    hills = [
        height - ((across - x) ** 2 + (up - y) ** 2) / (2 * width**2)
        for height, x, y, width in (
            (60, 0.2, 0.75, 0.02),
            (58.5, 0.8, 0.3, 0.03),
            (40, 0.5, 0.5, 0.2),
        )
    ]
    table = special.logsumexp(hills, 0) + np.random.default_rng(2).normal(0, 0.5, across.shape)
    likelihood(_cell, [pm.Uniform("place", shape=2)], table)
    chance = special.softmax(table)[: cells // 2].sum(keepdims=True)[0]
    return Trap(lambda posterior: np.asarray(posterior["place"])[..., :1] < 0.5, chance)


@listed
def favoured_order() -> Trap:
    """A prior leans toward one order of two components, which leaves the other a fifth."""
    y, leaning = np.repeat([-3.0, 3.0], 40), np.array([-1.0, 1.0])
    pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", leaning, 3), 0.5, observed=y)
    pm.Normal("bystanders", shape=140)
    masses = stats.norm.logpdf([[3, -3], [-3, 3]], leaning, np.sqrt(9 + 0.25 / 40)).sum(1)
    return Trap(lambda p: np.asarray(p["mu"])[..., :1] > 0, special.softmax(masses)[:1])


@listed
def two_peaks(size: int = 150, offset: float = 2.0) -> Trap:
    """Weights 0.3 and 0.7 and an sd of 0.5, in more elements than the climbs can take."""
    x = pm.Normal("x", 0, 3, shape=size)
    peaks = [np.log(w) - 2 * pt.square(x - at).sum() for w, at in ((0.3, -offset), (0.7, offset))]
    pm.Potential("peaks", pt.logaddexp(*peaks))
    return Trap(lambda p: np.asarray(p["x"]).mean(-1, keepdims=True) < 0, np.array([0.3]))
