"""One family of models with an exact posterior, and switches for all that changes a step's path.

A parameter theta, an integer z[i] and an effect u[i] give y[i] ~ N(theta + u[i] + table[z[i]], 2).
Given theta and z, each u[i] is a normal cut off by the walls. Given theta, z is a Markov chain. So
forward-backward on a grid of theta gives the posterior, with no use of PyMC.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy import special, stats

NOISE, WALL, BOND = 2.0, 1.5, 0.6
TABLE = 0.3 * np.arange(30) + 0.4 * (np.arange(30) % 2)  # wide windows on a count run off its end
BACKGROUND = np.r_[np.linspace(-2, 2, 200), 400.0]

# The prior of theta for PyMC and for SciPy.
TRANSFORMS = {
    "none": (lambda: pm.Normal("theta", 0, 1), stats.norm(0, 1)),
    "log": (lambda: pm.Gamma("theta", 3, 3), stats.gamma(3, scale=1 / 3)),
    "logodds": (lambda: pm.Beta("theta", 2, 3), stats.beta(2, 3)),
    "interval": (lambda: pm.Uniform("theta", -1, 2), stats.uniform(-1, 3)),
}


class Integers(NamedTuple):
    build: object  # from a chance and a length, to integers named "z"
    pmf: object  # of a score, given that chance
    score: object = lambda z: z  # the number that the model reads off each integer or row
    start: object = 1


def _weights(p, m):
    return m.stack([p, 0.3 * (1 - p), 0.7 * (1 - p)], axis=-1)


def _category(s, p):
    return np.where(s < 3, _weights(p[:, 0], np)[:, np.minimum(s, 2)], 0)


def _imputed(p, n):
    """The one count that was seen has a rate of its own, so it tells nothing."""
    seen = np.ma.array(np.ones(n + 1, int), mask=np.arange(n + 1) > 0)
    return pm.Poisson("z", pt.concatenate([pt.ones(1), pt.full(n, 5 * p)]), observed=seen)[1:]


def _shifted(p, size):
    return pm.Binomial.dist(4, p, size=size) + 1


INTEGERS = {
    "none": Integers(lambda p, n: pt.ones(n, "int64"), lambda s, p: (s == 1) + 0 * p),
    "Bernoulli": Integers(lambda p, n: pm.Bernoulli("z", p, shape=n), stats.bernoulli.pmf),
    "Categorical": Integers(lambda p, n: pm.Categorical("z", _weights(p, pt), shape=n), _category),
    "DiscreteUniform": Integers(
        lambda p, n: pm.DiscreteUniform("z", 0, 19, shape=n), lambda s, p: (s < 20) + 0 * p
    ),
    "Binomial": Integers(
        lambda p, n: pm.Binomial("z", 6, p, shape=n), lambda s, p: stats.binom.pmf(s, 6, p)
    ),
    "Poisson": Integers(
        lambda p, n: pm.Poisson("z", 5 * p, shape=n), lambda s, p: stats.poisson.pmf(s, 5 * p)
    ),
    "switched": Integers(
        lambda p, n: pm.Poisson("z", 8 * p * pm.Bernoulli("on", 0.6, shape=n)),
        lambda s, p: 0.4 * (s == 0) + 0.6 * stats.poisson.pmf(s, 8 * p),
    ),
    "imputed": Integers(_imputed, lambda s, p: stats.poisson.pmf(s, 5 * p)),
    "CustomDist": Integers(
        lambda p, n: pm.CustomDist("z", p, dist=_shifted, shape=n, dtype="int64"),
        lambda s, p: stats.binom.pmf(s - 1, 4, p),
    ),
    "one-hot": Integers(
        lambda p, n: pm.Multinomial("z", 1, _weights(p, pt), shape=(n, 3)),
        _category,
        lambda z: z[..., 1] + 2 * z[..., 2],
        (0, 1, 0),
    ),
    "Multinomial": Integers(
        lambda p, n: pm.Multinomial("z", 5, _weights(p, pt), shape=(n, 3)),
        lambda s, p: stats.binom.pmf(s, 5, p),
        lambda z: z[..., 0],
        (1, 2, 2),
    ),
}

# The first option of each is the plainest.
SWITCHES = {
    "op": ("none", "on theta", "makes the table"),
    "scan": ("none", "on theta", "reads the table"),
    "size": (1, 4, 60),  # lone elements, a few colours, and colours with stragglers
    "walls": (False, True),
    "bonds": (False, True),
    "extra": ("none", "hoisted data", "gathered logits"),
    "data": ("constants", "pm.Data"),
    "transform": tuple(TRANSFORMS),
    "floatX": ("float64", "float32"),
    "integers": tuple(INTEGERS),
}


@wrap_py([pt.dscalar], [pt.dscalar])
def same(theta):
    return theta


@wrap_py([pt.dscalar], [pt.dvector])
def shifted_table(theta):
    return theta + TABLE


def _two_modes(theta, m):
    return m.logaddexp(-(((theta - 0.2) / 0.035) ** 2) / 2, 1 - ((theta - 0.8) / 0.035) ** 2 / 2)


def _chance(theta, sigmoid):
    return 0.3 + 0.3 * sigmoid(theta)


@dataclass(frozen=True)
class Problem:
    op: str
    scan: str
    size: int
    walls: bool
    bonds: bool
    extra: str
    data: str
    transform: str
    floatX: str
    integers: str

    @property
    def y(self):
        return 1.5 + 2.5 * np.sin(1.0 + 2 * np.arange(self.size))

    def model(self):
        """The model, and a possible start. Build it with `floatX` set."""
        kind, n = INTEGERS[self.integers], self.size
        with pm.Model() as model:
            theta = TRANSFORMS[self.transform][0]()
            score = kind.score(kind.build(_chance(theta, pt.sigmoid), n))
            u = pm.Normal("u", 0, 1, shape=n)
            pm.Normal(
                "y", u + self._mean(theta, score), NOISE, observed=self._given("seen", self.y)
            )
            if self.walls:
                pm.Potential("walls", pt.switch(abs(u - score / 2 + 0.5) < WALL, 0.0, -np.inf))
            if self.bonds:
                pm.Potential("bonds", BOND * pt.eq(score[1:], score[:-1]))
            self._add_extra(theta)
        start = {v.name: np.array([kind.start] * n) for v in model.discrete_value_vars}
        return model, start

    def _given(self, name, values):
        return pm.Data(name, values) if self.data == "pm.Data" else pt.constant(pm.floatX(values))

    def _mean(self, theta, score):
        if self.scan == "on theta":
            halves = pt.full(2, theta / 2)
            theta = _scan(lambda half, total: total + half, [halves], [pt.zeros_like(halves[0])])[
                -1
            ]
        if self.op == "on theta":
            theta = same(theta.astype("float64"))
        table = self._given("table", TABLE)
        if self.op == "makes the table":
            theta, table = 0, shifted_table(theta.astype("float64"))
        if self.scan == "reads the table":
            return theta + _scan(lambda s, table: table[s], [score], None, [table])
        return theta + table[score]

    def _add_extra(self, theta):
        """Terms that are finite only as PyTensor rewrites them, or that split the posterior."""
        if self.extra == "two modes":
            pm.Potential("modes", _two_modes(theta, pt))
        if self.extra == "hoisted data":
            seen = pm.Data("background", BACKGROUND)  # as a constant, it underflows in PyMC too
            near, wide = -((seen - theta) ** 2) / 50, -(seen**2) / 200 - 5
            pm.Potential("outliers", pt.log(pt.exp(near) + pt.exp(wide)))
        if self.extra == "gathered logits":
            logits = pt.stack([45 + theta, 45 - theta / 2])[[0, 1, 1, 0]]
            pm.Bernoulli("misses", logit_p=logits, observed=np.zeros(4, int))

    def _log_extra(self, theta):
        if self.extra == "two modes":
            return _two_modes(theta, np)
        if self.extra == "hoisted data":
            near, wide = -((BACKGROUND - theta[:, None]) ** 2) / 50, -(BACKGROUND**2) / 200 - 5
            return np.logaddexp(near, wide).sum(1)
        return -theta if self.extra == "gathered logits" else 0

    def scores(self, posterior):
        """The number that the model reads off each z[i], in each draw."""
        name = "z_unobserved" if self.integers == "imputed" else "z"
        if self.integers == "none":
            return np.ones(posterior["u"].shape, int)
        return INTEGERS[self.integers].score(posterior[name].values)

    def possible(self, posterior):
        """Whether each draw has a density above zero."""
        kind, score, u = INTEGERS[self.integers], self.scores(posterior), posterior["u"].values
        inside = (score >= 0) & (score < len(TABLE))
        inside &= kind.pmf(np.arange(len(TABLE)), np.array([[0.5]]))[0, score * inside] > 0
        if self.walls:
            inside &= abs(u - score / 2 + 0.5) < WALL + 1e-5
        if np.ndim(kind.start):
            rows = posterior["z"].values
            inside &= (rows.sum(-1) == sum(kind.start)) & (rows >= 0).all(-1)
        return inside.all(-1) & (TRANSFORMS[self.transform][1].pdf(posterior["theta"].values) > 0)

    def exact(self):
        """A grid of theta, its probabilities, and the means of u, u², z, z² and uz at each site."""
        prior, s = TRANSFORMS[self.transform][1], np.arange(len(TABLE))
        edges = np.linspace(max(prior.support()[0], -7), min(prior.support()[1], 7), 501)
        theta = (edges[1:] + edges[:-1]) / 2
        residual = self.y[:, None, None] - theta[:, None] - TABLE  # by site, theta and score
        spread = 1 + NOISE**2
        centre, sd = residual / spread, NOISE / spread**0.5
        reach = WALL if self.walls else 100
        mass, u, u_squared = _cut_normal(centre, sd, s / 2 - 0.5 - reach, s / 2 - 0.5 + reach)
        pmf = INTEGERS[self.integers].pmf(s, _chance(theta[:, None], special.expit))
        local = pmf * mass * np.exp(-(residual**2) / 2 / spread)

        forward, evidence = _filter(local, BOND * self.bonds)
        backward = _filter(local[::-1], BOND * self.bonds)[0][::-1]
        given_theta = forward * local * backward
        given_theta /= given_theta.sum(-1, keepdims=True)
        chances = special.softmax(prior.logpdf(theta) + evidence + self._log_extra(theta))
        joint = given_theta * chances[:, None]
        return theta, chances, [(joint * f).sum((1, 2)) for f in (u, u_squared, s, s**2, u * s)]


def _scan(step, sequences, first, constants=None):
    return pytensor.scan(step, sequences, first, constants, return_updates=False)


def _cut_normal(centre, sd, lower, upper):
    """The mass of a normal between two limits, and its first two moments there."""
    a, b = (lower - centre) / sd, (upper - centre) / sd
    mass = np.maximum(special.ndtr(-a) - special.ndtr(-b), 1e-300)
    mean = (stats.norm.pdf(a) - stats.norm.pdf(b)) / mass
    square = 1 + (a * stats.norm.pdf(a) - b * stats.norm.pdf(b)) / mass
    return mass, centre + sd * mean, centre**2 + 2 * centre * sd * mean + sd**2 * square


def _filter(local, bond):
    """What reaches each site from those before it, and the log of the total weight."""
    messages, evidence = [np.ones_like(local[0])], 0
    for weights in local:
        belief = messages[-1] * weights
        total = belief.sum(-1, keepdims=True)
        evidence = evidence + np.log(total[:, 0])
        messages.append(1 + np.expm1(bond) * belief / total)
    return np.array(messages[:-1]), evidence
