"""Seeded random models, small but of many kinds, for comparing densities."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile.ops import wrap_py

from tests.nets import vocabulary

CATEGORIES = 3
# A tape treats long vectors differently, and cuts the longest into blocks.
LENGTHS = [4, 5, 6, 7, 4, 5, 6, 7, 30, 30, 150, 600]


@dataclass
class Unknown:
    """A value variable, and a function that gives a value from somewhere in its bulk."""

    value: pt.TensorVariable
    typical: object

    def draw(self):
        return np.asarray(self.typical()).astype(self.value.dtype)


@wrap_py([pt.dvector], [pt.dvector])
def smoothed(values):
    return (values + np.roll(values, 1)) / 2


class Builder:
    """Makes vectors of length `n`, or scalars, of each kind that a distribution may ask for.

    Each is a constant, data, an unknown or a function of others. `used` lists the vocabulary drawn,
    and what is `wanted` is drawn at the first chance.
    """

    def __init__(self, rng, wanted=()):
        self.rng, self.n = rng, int(rng.choice(LENGTHS))
        self.unknowns, self.data, self.used = {}, [], set()
        self._made = {"real": [], "positive": [], "unit": [], "count": [], "label": []}
        self._budget, self._names, self._wants_integers = 0, 0, False
        # Whether anything is computed in float32, as functions of small integers also are.
        self.single = pytensor.config.floatX == "float32"
        self._wanted = set(wanted)
        self._data_share = self.pick(0.0, 0.5, 1.0)

    def build(self):
        for _ in range(self.pick(1, 1, 2)):
            self._budget = 3
            self._wants_integers = self.rng.random() < 0.45  # they would otherwise be rare
            self._choose(vocabulary.LIKELIHOODS | vocabulary.SPELLINGS)
        made = [variable for variables in self._made.values() for variable in variables]
        if made and self.n < 10 and (self.rng.random() < 0.3 or self._wanted):
            self._choose(vocabulary.WALLS, self.pick(*made))
        if not self.unknowns:
            self.potential(-(self.unknown("real") ** 2))

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def name(self):
        self._names += 1
        return f"v{self._names}"

    def fixed(self, value, narrow=()):
        """A constant or `pm.Data`, now and then with one of the `narrow` dtypes."""
        value = np.asarray(value)
        value = value.astype(pytensor.config.floatX) if value.dtype.kind == "f" else value
        if narrow and self.rng.random() < 0.25:
            value, self.single = value.astype(self.pick(*narrow)), True
            return (
                pytensor.shared(value)
                if self.rng.random() < self._data_share
                else pt.constant(value)
            )
        if self.rng.random() >= self._data_share:
            return pt.constant(value)
        self.data.append(pm.Data(self.name(), value))
        return self.data[-1]

    def numbers(self, kind, shape=None):
        rng, shape = self.rng, (self.n,) if shape is None else shape
        if kind == "real":
            return rng.normal(size=shape)
        if kind == "outlying":
            return rng.normal(size=shape) * rng.choice([1, 1, 1, 60, 400], shape)
        if kind == "positive":
            return rng.gamma(3, 0.5, shape)
        if kind == "unit":
            return rng.uniform(0.05, 0.95, shape)
        if kind == "weights":
            return rng.dirichlet(np.ones(shape[-1]) * 3, shape[:-1])
        return rng.integers({"count": 6, "label": CATEGORIES, "flag": 2}[kind], size=shape)

    def known(self, kind, shape=None):
        integers = ("int8", "uint8", "int32", "float64")
        narrow = {"count": integers, "label": integers[:3], "flag": ("bool", *integers)}
        narrow |= dict.fromkeys(("real", "outlying", "positive"), ("float32",))
        return self.fixed(self.numbers(kind, shape), narrow.get(kind, ()))

    def any(self, kind, scalar=False):
        """A vector of this kind, or with `scalar` perhaps a single number."""
        if self._wanted & vocabulary.FUNCTIONS[kind].keys():
            return self._choose(vocabulary.FUNCTIONS[kind])
        if self._wants_integers and kind in ("count", "label"):
            self._wants_integers, self._budget = False, self._budget - 1
            return self._widened(self.unknown(kind), scalar)
        if self._wants_integers:
            options = vocabulary.FUNCTIONS[kind].items()
            return self._choose({name: f for name, f in options if name in vocabulary.OF_INTEGERS})
        self._budget -= 1
        way = self.rng.random()
        if self._budget < 0 or way < 0.1:
            made = self._made[kind]
            if made and way < 0.4:
                return self._widened(self.pick(*made), scalar)
            return self.known(kind, () if scalar and way > 0.7 else None)
        if way < 0.55:
            return self._widened(self.unknown(kind), scalar)
        self._budget += self.rng.random() < 0.6
        return self._choose(vocabulary.FUNCTIONS[kind])

    def real(self):
        return self.any("real")

    def positive(self):
        return self.any("positive")

    def unit(self):
        return self.any("unit")

    def count(self):
        return self.any("count")

    def label(self):
        return self.any("label")

    def location(self):
        return self.any("real", scalar=True)

    def scale(self):
        return self.any("positive", scalar=True)

    def chance(self):
        return self.any("unit", scalar=True)

    def unknown(self, kind):
        self._made[kind].append(made := self._choose(vocabulary.PRIORS[kind]))
        return made

    def free(self, family, *parameters, typical=None, shape=None, inner=None, **options):
        """A free variable. `inner` is the shape of its value, if a transform changes that."""
        if shape is None:
            vector = any(getattr(p, "ndim", 0) for p in (*parameters, *options.values()))
            shape = (self.n,) if vector or self.rng.random() < 0.7 else ()
        variable = family(self.name(), *parameters, shape=shape, **options)
        inner = shape if inner is None else inner
        return self.track(variable, typical or "real", inner)

    def track(self, variable, typical, shape):
        value = pm.modelcontext(None).rvs_to_values[variable]
        draw = (
            (lambda: self.numbers(typical, shape))
            if isinstance(typical, str)
            else lambda: typical(shape)
        )
        self.unknowns[value.name] = Unknown(value, draw)
        return variable

    def table(self, *shape):
        """Real numbers in any shape, which are unknown while the budget lasts."""
        self._budget -= 1
        if self._budget < -1 or self.rng.random() < 0.25:
            return self.known("real", shape)
        return self.free(pm.Normal, 0, 2, shape=shape)

    def weights(self, *batch):
        shape, way = (*batch, CATEGORIES), self.rng.random()
        self._budget -= 1
        if self._budget < 0 or way < 0.3:
            return self.fixed(self.numbers("weights", shape))
        if way < 0.6:
            return pm.math.softmax(self.table(*shape), axis=-1)
        inner = (*batch, CATEGORIES - 1)
        return self.free(pm.Dirichlet, self.numbers("positive", shape), shape=shape, inner=inner)

    def ordered(self, length):
        start, order = np.arange(length, dtype=float), transforms.ordered
        return self.free(pm.Normal, start, 2, shape=(length,), transform=order)

    def covariance(self, length):
        times = np.arange(length)[:, None].astype(float)
        kernel = self.pick(pm.gp.cov.ExpQuad, pm.gp.cov.Matern32)
        scale = self.free(pm.Gamma, 4, 4, shape=())
        return kernel(1, ls=scale)(times) + pt.eye(length) * 0.3

    def cholesky(self, length):
        sd = pm.Exponential.dist(1.0, shape=length)
        packed = pm.LKJCholeskyCov(self.name(), n=length, eta=2, sd_dist=sd, compute_corr=False)
        self.track(packed, "real", (length * (length + 1) // 2,))
        return pm.expand_packed_triangular(length, packed)

    def imputed(self, family, kind, *parameters):
        name, missing = self.name(), np.arange(self.n) % 3 == 1
        result = family(name, *parameters, observed=np.ma.array(self.numbers(kind), mask=missing))
        self.track(pm.modelcontext(None)[f"{name}_unobserved"], kind, (missing.sum(),))
        return result

    def observe(self, family, values, *parameters, **options):
        values = self.numbers(values) if isinstance(values, str) else values
        if self.rng.random() < self._data_share:
            values = pm.Data(self.name(), values)
        family(self.name(), *parameters, observed=values, **options)

    def potential(self, value):
        pm.Potential(self.name(), value)

    def black_box(self, values):
        result = smoothed(pt.specify_shape(values, self.n).astype("float64"))
        return self.pick(result, pt.specify_shape(result, self.n))

    def scan(self, step, values):
        start = pt.zeros((), "float64")
        return pytensor.scan(step, sequences=[values], outputs_info=[start], return_updates=False)

    def look_up(self, table, indices):
        return pytensor.scan(lambda i, t: t[i], [indices], None, [table], return_updates=False)

    def _widened(self, variable, scalar):
        return variable if scalar or variable.ndim else pt.full((self.n,), variable)

    def _choose(self, options, *arguments):
        names = [name for name in options if self.n < 10 or name not in vocabulary.SQUARE]
        name = self.pick(*(sorted(self._wanted & options.keys()) or names))
        self._wanted.discard(name)
        self.used.add(name)
        return options[name](self, *arguments)
