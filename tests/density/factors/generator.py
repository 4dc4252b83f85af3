"""Seeded random models, for checking the dependence analysis against brute force."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.ops import wrap_py
from scipy import sparse

from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.supports import Support
from tests.density.factors.analysis import Analysis, Interpreter, Truth

SHAPES = [(8,), (9,), (12,), (4, 2), (3, 4), (6, 2), (2, 3, 2)]
LARGEST = 60
LEAST, MOST = -1, 3
START = pm.Normal.dist()


@wrap_py([pt.dvector], [pt.dvector])
def shifted(values):
    return values + np.roll(values, 1)


class Builder:
    """Grows expressions from the unknowns by random moves, and ends them in random terms.

    Each method named `move_...` makes a tensor from a tensor, and each `end_...` a term.
    """

    def __init__(self, rng):
        self.rng, self.used, self.pool, self.logps = rng, set(), [], []
        self.start, self.shapes = {}, {}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def fixed(self, value):
        """A constant, or a shared variable as `pm.Data` makes."""
        return pytensor.shared(value) if self.rng.random() < 0.3 else pt.constant(value)

    def normal(self, *shape):
        return self.fixed(self.rng.normal(size=shape))

    def shape(self, v):
        if None in v.type.shape and v not in self.shapes:
            self.shapes[v] = np.shape(Interpreter([v])(self.start)[0])
        return self.shapes.get(v, v.type.shape)

    def size(self, v):
        return int(np.prod(self.shape(v), dtype=int))

    def axis(self, v):
        return int(self.rng.integers(-v.ndim, v.ndim))

    def other(self, shape):
        """Entries of any earlier expression, in the given shape."""
        v = self.pick(*self.pool)
        places = (self.rng.integers(self.size(v)) + numbers(shape)) % self.size(v)
        return v[tuple(map(pt.constant, np.unravel_index(places, self.shape(v))))]

    def labels(self, v, count=3):
        return (v if "int" in v.dtype else (v > 1).astype("int64") + (v > 2)) % count

    def apply(self, prefix, v):
        name = self.pick(*(name for name in dir(self) if name.startswith(prefix)))
        self.used.add(name)
        return getattr(self, name)(v)

    def unknown(self, dims, dtype):
        v = pt.tensor(f"v{len(self.start)}", dtype=dtype, shape=dims)
        self.start[v] = self.rng.uniform(1, 3, dims).astype(dtype)
        self.pool.append(v)
        return v

    def build(self):
        """Return the unknowns that move."""
        rng, count = self.rng, self.pick(1, 1, 1, 2)
        kinds = ("int64", "int64", "float64")
        moved = [self.unknown(self.pick(*SHAPES), self.pick(*kinds)) for _ in range(count)]
        if rng.random() < 0.3:
            self.unknown((4,), "int64")  # one that another step moves
        for _ in range(self.pick(1, 1, 1, 2)):
            v = self.pick(*moved, self.pool[-1])
            for _ in range(self.pick(1, 2, 2, 3)):
                v = self.grown(v)
            self.logps.append(self.apply("end_", v))
        return moved

    def grown(self, v):
        """`v` after one more random op, unless that leaves it empty or too large."""
        result = self.apply("move_", v)
        result = result if result.ndim else result[None]
        if 0 < self.size(result) <= LARGEST and result.ndim <= 4:
            self.pool.append(v := result)
        return v

    def move_elementwise(self, v):
        return self.pick(pt.sin, pt.neg, pt.abs, pt.square, lambda v: 1 * (v > 1), pt.ones_like)(v)

    def move_singular(self, v):
        v = v.astype("float64")
        return self.pick(pt.log, pt.sqrt, pt.reciprocal)(v)

    def move_combine(self, v):
        dims = [self.pick(n, n, n, 1) for n in self.shape(v)][self.pick(0, 0, 1) :]
        other = self.pick(self.other, self.other, lambda dims: self.normal(*dims))(dims)
        return self.pick(pt.add, pt.sub, pt.mul, pt.maximum)(*self.pick((v, other), (other, v)))

    def move_switch(self, v):
        condition = self.pick(
            lambda: v > 1,
            lambda: self.other(self.shape(v)) > 2,
            lambda: self.rng.random(self.shape(v)) < 0.5,
        )()
        return pt.switch(condition, self.other(self.shape(v)), v)

    def move_mask(self, v):
        return self.fixed(1.0 * (self.rng.random(self.shape(v)) < 0.4)) * (
            v + self.other(self.shape(v))
        )

    def move_broadcast(self, v):
        return self.pick(pt.broadcast_to(v, (2, *self.shape(v))), v[..., None] * self.normal(2))

    def move_reshape(self, v):
        rows = self.pick(*(n for n in range(1, 7) if self.size(v) % n == 0))
        return self.pick(v.ravel, lambda: v.reshape((rows, -1)), lambda: pt.join_dims(v))()

    def move_transpose(self, v):
        return v.transpose(*self.rng.permutation(v.ndim).tolist())

    def slices(self, v):
        options = np.s_[:, :, 1:, :-1, ::2, ::-1, -1, 0]
        return tuple(self.pick(*options[: 6 if axis == 0 else 8]) for axis in range(v.ndim))

    def move_slice(self, v):
        return v[self.slices(v)]

    def move_join(self, v):
        parts = self.pick([v, self.other(self.shape(v))], [self.normal(*self.shape(v)), v, v])
        return self.pick(pt.concatenate, pt.stack)(parts, axis=self.axis(v))

    def move_scalars(self, v):
        return pt.stack([v.ravel()[i] for i in self.rng.integers(self.size(v), size=3)])

    def move_rearrange(self, v):
        axis = self.axis(v) % v.ndim
        return self.pick(
            lambda: pt.roll(v, 1, axis),
            lambda: pt.repeat(v, 2, axis),
            lambda: pt.repeat(v, self.rng.integers(1, 3, self.shape(v)[axis]), axis),
            lambda: pt.tile(v, 2),
            lambda: pt.diagonal(pt.atleast_2d(v)),
            lambda: pt.diag(v.ravel()[:6]),
            lambda: pt.split(v, [1, self.shape(v)[axis] - 1], n_splits=2, axis=axis)[1],
        )()

    def index(self, v, make):
        """An index of v in which `make(length, shape)` gives the integer arrays."""
        dims = self.pick((5,), (3, 2), (8,), ())
        forced = self.axis(v) % v.ndim
        return tuple(
            make(n, self.pick(dims, dims[-1:]))
            if axis == forced
            else self.pick(np.s_[:], np.s_[::-1], 0, pt.constant(self.rng.integers(n, size=dims)))
            for axis, n in enumerate(self.shape(v))
        )

    def by_data(self, n, dims):
        return self.fixed(self.rng.integers(-n, n, dims))

    def by_labels(self, n, dims):
        return self.labels(self.other(dims), n)

    def move_index_by_data(self, v):
        return v[self.index(v, self.by_data)]

    def move_index_by_mask(self, v):
        return v[self.rng.random(self.shape(v)[: self.pick(1, v.ndim)]) < 0.7]

    def move_index_by_labels(self, v):
        return v[self.index(v, self.by_labels)]

    def move_look_up(self, v):
        z, table = (
            self.labels(v),
            (self.other((3, 3)) if self.rng.random() < 0.3 else self.normal(3, 3)),
        )
        return self.pick(
            lambda: table[0][z],
            lambda: table[z],
            lambda: table[:, z],
            lambda: table[z, z],
            lambda: table[z[:-1], z[1:]],
            lambda: table[None, z, ::2],
            lambda: pt.take_along_axis(self.normal(self.size(v), 3), z.reshape((-1, 1)), 1),
        )()

    def move_look_up_out_of_range(self, v):
        return self.normal(3)[v if v.dtype == "int64" else self.labels(v) + 1]

    def move_scatter(self, v):
        index = self.pick(
            lambda: self.slices(v),
            lambda: self.index(v, self.by_data),
            lambda: self.index(v, self.by_labels),
            lambda: self.rng.random(self.shape(v)) < 0.5,
        )()
        part = v.astype("float64")[index]
        update = self.other(self.shape(part)[self.pick(0, 0, 1) :])
        return self.pick(part.set, part.inc)(update)

    def move_one_hot(self, v):
        return pt.zeros((self.size(v), 3))[np.arange(self.size(v)), self.labels(v).ravel()].set(1.0)

    def move_reduce(self, v):
        v = v if v.ndim > 1 else pt.stack([v, self.other(self.shape(v))], 1)
        reduce = self.pick(pt.sum, pt.sum, pt.mean, pt.prod, pt.max, pt.argmax, pt.logsumexp)
        return reduce(v.astype("float64"), axis=self.axis(v), keepdims=self.pick(False, True))

    def move_along_axis(self, v):
        along = self.pick(
            pt.cumsum, pt.sort, pt.argsort, pt.special.softmax, pt.special.log_softmax
        )
        return along(pt.atleast_2d(v.astype("float64"), left=False), axis=-1)

    def band(self, n):
        return np.eye(n) + self.rng.normal() * np.eye(n, k=self.pick(-1, 1, 2))

    def move_product(self, v):
        n = self.shape(v)[-1]
        return self.pick(
            lambda: v @ self.normal(n, 2),
            lambda: v @ self.normal(n),
            lambda: v @ self.other((n, 2)),
            lambda: pt.einsum("...j,j->...", v, self.normal(n)),
            lambda: v[..., None] @ v[..., None, :2],
        )()

    def move_banded_product(self, v):
        band = self.fixed(self.band(self.size(v)))
        return self.pick(lambda: band @ v.ravel(), lambda: v.ravel() @ band)()

    def move_sparse_product(self, v):
        v = v.reshape((self.shape(v)[0], -1)).astype("float64")
        band = pytensor.sparse.as_sparse(sparse.csr_matrix(self.band(self.shape(v)[0])))
        multiply = self.pick(pytensor.sparse.dot, pytensor.sparse.structured_dot)
        return self.pick(lambda: multiply(band, v), lambda: pytensor.sparse.dot(v.T, band))()

    def move_convolve(self, v):
        pair = [v.astype("float64"), self.normal(self.pick(2, 3))][:: self.pick(1, -1)]
        return pt.signal.convolve1d(*pair, mode=self.pick("full", "valid", "same"))

    def move_check(self, v):
        condition = self.pick(v, v + self.other(self.shape(v))) < self.pick(3, 5, 7)
        return pt.logaddexp(check_parameters(v.astype("float64"), condition), 0.0)

    def move_without_rule(self, v):
        flat = v.ravel().astype("float64")
        part = self.pick(flat, flat[:2])
        return v + self.pick(shifted, pt.unique, lambda v: v[v > 1])(part).sum()

    def move_impute(self, v):
        """Put values among observed ones, as PyMC does for a masked array."""
        missing = self.rng.permutation(self.size(v) + 3) < self.size(v)
        return pt.empty(missing.shape)[missing].set(v.ravel())[~missing].set(self.normal(3))

    def end_checked(self, v):
        v = v.astype("float64")
        return check_parameters(-pt.square(v), self.pick(v, self.other(self.shape(v))) < 3)

    def end_distribution(self, v):
        """PyMC's own densities. They are slow to build, so most ends are simpler."""
        v, zeros = v.astype("float64").ravel(), np.zeros(self.size(v), int)
        one, series = pt.constant(1.0), {"init_dist": START, "shape": self.size(v) + 2}
        longer, seen = pt.concatenate([v, np.ones(2)]), pt.constant(np.ones((len(zeros), 2)))
        if self.rng.random() < 0.85:
            return self.pick(
                lambda: pm.Normal.logp(v, one, self.other(self.shape(v))),
                lambda: pm.Poisson.logp(pt.constant(zeros), v),
                lambda: pm.Bernoulli.logp(self.labels(v), self.other(self.shape(v)) / 3),
            )()
        return self.pick(
            lambda: pm.MvNormal.logp(seen, pt.stack([v, v[::-1]], 1), pt.constant(np.eye(2) + 1)),
            lambda: pm.logp(pm.ZeroInflatedPoisson.dist(0.7, 1 + self.labels(v)), zeros),
            lambda: pm.logp(pm.AR.dist([0.5], **series), longer),
            lambda: pm.logp(pm.GaussianRandomWalk.dist(**series), longer),
        )()

    def end_entries(self, v):
        return pt.sin(v.astype("float64"))

    def end_squares(self, v):
        return -pt.square(v - self.normal(*self.shape(v))).sum()

    def end_constraint(self, v):
        total, limit = pt.sin(v.astype("float64")).sum(), self.pick(3, 4)
        term = self.pick(
            lambda: pt.switch(pt.all(v < limit), total, -np.inf),
            lambda: pt.switch(pt.any((v >= limit) | (v < -limit)), -np.inf, total),
            lambda: pt.switch(~pt.any(v >= limit) & pt.any(v > 1), total, -np.inf),
            lambda: pt.switch(pt.all(v >= limit), -np.inf, v),
            lambda: check_parameters(total, v < limit),
        )()
        return 0.5 * term if self.rng.random() < 0.3 else term

    def end_sums(self, v):
        """Sums buried under the linear ops that the split looks through."""
        v = pt.sin(v.astype("float64"))
        v = v.sum(self.axis(v), keepdims=self.pick(False, True))
        for _ in range(self.rng.integers(1, 4)):
            v = self.linear(pt.atleast_1d(v))
        return self.pick(pt.identity, pt.sum, pt.mean)(v)

    def linear(self, v):
        dims = self.shape(v)
        return self.pick(
            lambda: -v,
            lambda: self.normal(*dims) * v,
            lambda: v * self.other(self.pick(dims, (), (2, *dims))),
            lambda: v / (2 + self.normal(*dims) ** 2),
            lambda: self.normal(2, *dims) - v,
            lambda: v + self.other(dims).sum(),
            lambda: v.sum(self.axis(v)),
            lambda: v @ self.normal(dims[-1], *self.pick((), (2,))),
            lambda: self.normal(2, self.size(v)) @ v.ravel(),
            lambda: v.ravel() @ self.other((self.size(v),)),
            lambda: pt.stack([v.sum(), self.other(())]),
            lambda: pt.broadcast_to(v, (2, *dims)),
            lambda: self.move_join(v),
            lambda: self.move_transpose(v),
            lambda: self.move_reshape(v),
        )()


def numbers(dims):
    return np.arange(np.prod(dims, dtype=int)).reshape(dims)


def bare_model(unknowns):
    """Deriving a real model's density would take most of the time, and add only priors."""
    return SimpleNamespace(
        value_vars=unknowns,
        values_to_rvs={v: v for v in unknowns},
        rvs_to_values={},
        rvs_to_transforms=dict.fromkeys(unknowns),
        named_vars={},
        basic_RVs=[],
        potentials=[],
    )


def random_analysis(rng):
    """The analysis of a random model whose start is possible, and the names of what it uses."""
    while True:
        builder = Builder(rng)
        try:
            moved = builder.build()
        except IndexError:  # the start is out of range
            continue
        point = {v.name: value for v, value in builder.start.items()}
        truth = Truth(builder.logps, list(builder.start))
        if np.isfinite(truth(point)):
            break
    graph = ModelGraph(bare_model(truth.unknowns), moved, point)
    terms = [Term("term", logp, False) for logp in graph.translate(builder.logps)]
    supports = {
        name: Support(np.full(value.shape, LEAST), np.full(value.shape, MOST))
        for name, value in point.items()
        if value.dtype == "int64"
    }
    return Analysis(graph, terms, supports, point, truth), builder.used


@np.errstate(all="ignore")
@pytensor.config.change_flags(traceback__limit=0)
def check_graph(seed):
    """Raise `Unsound` if brute force contradicts the analysis; otherwise count what was seen."""
    rng = np.random.default_rng(seed)
    analysis, used = random_analysis(rng)
    x = analysis.x
    candidates = rng.integers(LEAST, MOST + 1, (2, x.size))
    nearby = np.where(rng.random(candidates.shape) < 2 / x.size, candidates, x)
    sums = analysis.check_pieces(nearby)
    changes = np.array(analysis.check_colours(candidates))
    counts = Counter(graphs=1, sums=sums, scores=changes.size)
    counts["impossible scores"] = int(np.isinf(changes).sum())
    counts["coloured graphs"] = int(changes.size > 0)
    return counts + Counter(used if changes.size else ())
