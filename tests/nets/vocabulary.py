"""What random models are made of. Each entry is a function of the `Builder`, called `b`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms

log, exp, sigmoid = pt.log, pt.exp, pt.sigmoid
softmax, logsumexp = pm.math.softmax, pm.math.logsumexp


def _counts(b, family, *parameters, shift=0, **options):
    return b.free(family, *parameters, typical=lambda s: b.numbers("count", s) + shift, **options)


def _rows(b, total):
    def typical(shape):
        return b.rng.multinomial(total, [1 / 3] * 3, shape[0])

    return b.free(pm.Multinomial, total, b.weights(), shape=(b.n, 3), typical=typical)


def _walk(b, family, *parameters):
    return b.free(family, *parameters, init_dist=pm.Normal.dist(), shape=(b.n,))


def _single(b, kind):
    return b.any(kind)[0]


PRIORS = {
    "real": {
        "Normal": lambda b: b.free(pm.Normal, b.location(), b.scale()),
        "wide Normal": lambda b: b.free(pm.Normal, 0, 100),
        "Flat": lambda b: b.free(pm.Flat),
        "StudentT": lambda b: b.free(pm.StudentT, b.scale(), mu=b.location()),
        "Cauchy": lambda b: b.free(pm.Cauchy, b.location(), b.scale()),
        "Laplace": lambda b: b.free(pm.Laplace, b.location(), b.scale()),
        "Logistic": lambda b: b.free(pm.Logistic, b.location(), b.scale()),
        "Gumbel": lambda b: b.free(pm.Gumbel, b.location(), b.scale()),
        "SkewNormal": lambda b: b.free(pm.SkewNormal, alpha=b.location(), sigma=b.scale()),
        "VonMises": lambda b: b.free(pm.VonMises, 0.5, b.scale()),
        "Uniform": lambda b: b.free(pm.Uniform, -b.scale(), 3),
        "bare Uniform": lambda b: b.free(pm.Uniform, -3, 3, default_transform=None),
        "TruncatedNormal": lambda b: b.free(pm.TruncatedNormal, b.location(), 1, lower=-1),
        "Triangular": lambda b: b.free(pm.Triangular, -2, 3, 0.5),
        "ordered": lambda b: b.ordered(b.n),
        "ZeroSumNormal": lambda b: b.free(pm.ZeroSumNormal, shape=(b.n,), inner=(b.n - 1,)),
        "GaussianRandomWalk": lambda b: _walk(b, pm.GaussianRandomWalk, 0, _single(b, "positive")),
        "AR": lambda b: _walk(b, pm.AR, pt.stack([_single(b, "unit")])),
        "GP": lambda b: b.free(pm.MvNormal, np.zeros(b.n), b.covariance(b.n), shape=(b.n,)),
        "imputed reals": lambda b: b.imputed(pm.Normal, "real", b.real(), b.scale()),
    },
    "positive": {
        "HalfNormal": lambda b: b.free(pm.HalfNormal, b.scale()),
        "HalfCauchy": lambda b: b.free(pm.HalfCauchy, b.scale()),
        "HalfStudentT": lambda b: b.free(pm.HalfStudentT, b.scale(), 1),
        "HalfFlat": lambda b: b.free(pm.HalfFlat),
        "Exponential": lambda b: b.free(pm.Exponential, b.scale()),
        "Gamma": lambda b: b.free(pm.Gamma, b.scale(), b.scale()),
        "bare Gamma": lambda b: b.free(pm.Gamma, 2, 1, default_transform=None, typical="positive"),
        "InverseGamma": lambda b: b.free(pm.InverseGamma, b.scale(), b.scale()),
        "LogNormal": lambda b: b.free(pm.LogNormal, b.location(), b.scale()),
        "Weibull": lambda b: b.free(pm.Weibull, b.scale(), b.scale()),
        "Pareto": lambda b: b.free(pm.Pareto, b.scale(), 0.5),
        "Wald": lambda b: b.free(pm.Wald, b.scale(), 2.0),
        "softplus transform": lambda b: b.free(
            pm.Exponential, 1, default_transform=transforms.log_exp_m1
        ),
    },
    "unit": {
        "Beta": lambda b: b.free(pm.Beta, b.scale(), b.scale()),
        "unit Uniform": lambda b: b.free(pm.Uniform, 0, 1),
        "Kumaraswamy": lambda b: b.free(pm.Kumaraswamy, b.scale(), 2),
        "LogitNormal": lambda b: b.free(pm.LogitNormal, b.location(), 1),
        "Dirichlet": lambda b: b.free(pm.Dirichlet, b.positive(), inner=(b.n - 1,)),
    },
    "count": {
        "Poisson": lambda b: _counts(b, pm.Poisson, b.scale()),
        "int32 Poisson": lambda b: _counts(b, pm.Poisson, b.scale(), dtype="int32"),
        "Binomial": lambda b: _counts(b, pm.Binomial, 5 + b.count(), b.chance()),
        "NegativeBinomial": lambda b: _counts(b, pm.NegativeBinomial, b.scale(), b.scale()),
        "Geometric": lambda b: _counts(b, pm.Geometric, b.chance(), shift=1),
        "BetaBinomial": lambda b: _counts(b, pm.BetaBinomial, b.scale(), b.scale(), 6),
        "HyperGeometric": lambda b: _counts(b, pm.HyperGeometric, 20, 8, 6),
        "DiscreteWeibull": lambda b: _counts(b, pm.DiscreteWeibull, b.chance(), 0.8),
        "ZeroInflatedPoisson": lambda b: _counts(b, pm.ZeroInflatedPoisson, b.chance(), b.scale()),
        "Truncated": lambda b: _counts(b, pm.Truncated, pm.Poisson.dist(b.scale()), upper=7),
        "Multinomial": lambda b: _rows(b, 4)[:, 0],
        "imputed counts": lambda b: b.imputed(pm.Poisson, "count", b.positive()),
    },
    "label": {
        "Categorical": lambda b: b.free(pm.Categorical, b.weights(), typical="label"),
        "Categorical by row": lambda b: b.free(pm.Categorical, b.weights(b.n), typical="label"),
        "Categorical by logits": lambda b: b.free(
            pm.Categorical, logit_p=b.table(b.n, 3), typical="label"
        ),
        "Bernoulli": lambda b: b.free(pm.Bernoulli, b.chance(), typical="flag"),
        "Bernoulli by logits": lambda b: b.free(pm.Bernoulli, logit_p=b.real(), typical="flag"),
        "DiscreteUniform": lambda b: b.free(pm.DiscreteUniform, 0, 2, typical="label"),
        "one-hot": lambda b: _rows(b, 1).argmax(-1),
    },
}


def _selections(kind):
    """Ways to rearrange values, which keep their kind."""
    return {
        f"{kind} by label": lambda b: b.any(kind)[:3][b.label()],
        f"{kind} by data": lambda b: b.any(kind)[:2][b.fixed(b.numbers("flag"))],
        f"{kind} by count": lambda b: b.any(kind)[b.count().astype("int64") // 2],
        f"{kind} from the end": lambda b: b.any(kind)[-1 - b.label().astype("int64")],
        f"{kind} reversed": lambda b: b.any(kind)[::-1],
        f"{kind} rolled": lambda b: pt.roll(b.any(kind), 1),
        f"{kind} switched": lambda b: pt.switch(b.label(), b.any(kind, True), b.any(kind, True)),
        f"{kind} joined": lambda b: pt.concatenate([b.any(kind)[:2], b.any(kind)[2:]]),
    }


def _sparse(b):
    return b.fixed(b.numbers("real", (b.n, b.n)) * (b.rng.random((b.n, b.n)) < 0.25))


def _window(b):
    lag = b.free(pm.DiscreteUniform, 0, 5, shape=(), typical="label")
    return pt.specify_shape(b.table(b.n + 3)[lag : lag + b.n], b.n)


def _rounded(b):
    return b.pick(pt.floor, pt.ceil, pt.round, pt.trunc, pt.sign)(b.real())


def _bounded(b):
    return b.pick(pt.sin, pt.cos, pt.tanh, pt.arctan, pt.arcsinh, pt.erf)(b.real())


def _reduced(b):
    return b.pick(pt.sum, pt.mean, pt.max, pt.min, pt.prod, pt.std)(b.table(b.n, 2), axis=1)


FUNCTIONS = {
    "real": _selections("real")
    | {
        "sum": lambda b: b.real() + b.location(),
        "non-centred": lambda b: b.location() + b.scale() * b.real(),
        "ratio": lambda b: b.real() / b.scale(),
        "times an integer": lambda b: b.location() * b.any(b.pick("count", "label")),
        "shifted far": lambda b: b.real() + b.pick(-745, -40, 40, 720),
        "log": lambda b: b.pick(log, pt.log1p, pt.log2, pt.log10, pt.psi)(b.positive()),
        "logit": lambda b: b.pick(pm.math.logit, pm.math.probit)(b.unit()),
        "bounded": _bounded,
        "rounded": _rounded,
        "remainder": lambda b: b.real() % 1.5 + b.real() // 2,
        "angle": lambda b: pt.arctan2(b.real(), b.scale()),
        "power": lambda b: b.real() ** b.pick(2, 3, 4),
        "extreme": lambda b: b.pick(pt.maximum, pt.minimum)(b.real(), b.location()),
        "clipped": lambda b: pt.clip(b.real(), -1, b.scale()),
        "regression": lambda b: b.known("real", (b.n, 3)) @ b.table(3),
        "sparse product": lambda b: _sparse(b) @ b.real(),
        "matrix product": lambda b: (b.table(b.n, 2) @ b.table(2, 3))[:, 1],
        "batched product": lambda b: (b.table(b.n, 1, 2) @ b.table(b.n, 2, 1)).ravel(),
        "einsum": lambda b: pt.einsum("ij,ij->i", b.table(b.n, 2), b.table(b.n, 2)),
        "reduced": _reduced,
        "centred": lambda b: (x := b.real()) - x.mean(),
        "cumulative": lambda b: b.pick(pt.cumsum, pt.cumprod, pt.sort)(b.real()),
        "differences": lambda b: pt.diff(b.table(b.n + 1)),
        "two indices": lambda b: b.table(3, 3)[b.label(), b.label()],
        "row by label": lambda b: b.table(3, 2)[b.label()].sum(-1),
        "column by label": lambda b: b.table(2, 3)[:, b.label()][1],
        "own column": lambda b: b.table(b.n, 3)[np.arange(b.n), b.label()],
        "transposed": lambda b: b.table(2, b.n).T.reshape((2, b.n))[1],
        "diagonal": lambda b: pt.diagonal(pt.outer(b.real(), b.real())),
        "repeated": lambda b: b.pick(pt.repeat, pt.tile)(b.table(2), b.n)[: b.n],
        "set": lambda b: b.real()[1:3].set(b.table(2)),
        "incremented": lambda b: pt.zeros(b.n)[b.label()].inc(b.real()),
        "masked": lambda b: b.real()[np.arange(b.n) % 2 == 0].set(0.5),
        "change point": lambda b: pt.switch(np.arange(b.n) < b.count()[0], b.location(), 1.0),
        "window": _window,
        "solved": lambda b: pt.linalg.solve(b.covariance(b.n), b.real()),
        "table in a scan": lambda b: b.look_up(b.table(6), b.count().astype("int64")),
        "black box": lambda b: b.black_box(b.real()),
        "scan": lambda b: b.scan(lambda x, level: level / 2 + x, b.real()),
    },
    "positive": _selections("positive")
    | {
        "exp": lambda b: exp(b.real()),
        "exp by label": lambda b: exp(b.table(3)[b.label()]),
        "softplus": lambda b: pt.softplus(b.real()),
        "product": lambda b: b.positive() * b.scale(),
        "root": lambda b: pt.sqrt(b.positive()),
        "reciprocal": lambda b: 1 / b.positive(),
        "real power": lambda b: b.positive() ** b.location(),
        "hypotenuse": lambda b: pt.sqrt(b.real() ** 2 + b.scale() ** 2),
        "cosh": lambda b: pt.cosh(b.real()),
        "count plus": lambda b: b.count() + 0.5,
        "modulus": lambda b: abs(b.positive() * (1.5 + 1j * b.fixed(b.numbers("real")))),
    },
    "unit": _selections("unit")
    | {
        "sigmoid": lambda b: sigmoid(b.real()),
        "sigmoid by label": lambda b: sigmoid(b.table(3)[b.label()]),
        "sigmoid spelled out": lambda b: 1 / (1 + exp(-b.real())),
        "odds": lambda b: (odds := exp(b.real())) / (1 + odds),
        "probit link": lambda b: pm.math.invprobit(b.real()),
        "cloglog link": lambda b: 1 - exp(-exp(b.real())),
        "complement": lambda b: 1 - b.unit(),
        "both": lambda b: b.unit() * b.chance(),
        "at least once": lambda b: 1 - (1 - b.chance()) ** (b.count() + 1),
        "softmax": lambda b: softmax(b.real(), axis=0),
    },
    "count": {
        "count sum": lambda b: b.count() + b.label(),
        "count product": lambda b: b.count() * b.label(),
        "count halved": lambda b: b.count() // 2,
        "count distance": lambda b: abs(b.count().astype("int64") - 3),
        "count by label": lambda b: b.count()[b.label()],
        "running total": lambda b: pt.cumsum(b.label()),
    },
    "label": {
        "label remainder": lambda b: (b.count().astype("int64") - 2) % 3,
        "label clipped": lambda b: pt.clip(b.count().astype("int64"), 0, 2),
        "label compared": lambda b: (b.real() > 0).astype("int8"),
        "label logic": lambda b: (pt.eq(b.label(), 1) | ~(b.count() > 2)).astype("int64"),
        "label by label": lambda b: b.label()[b.label()],
        "label of the largest": lambda b: b.table(b.n, 3).argmax(1),
    },
}


def _observed(family, values, *kinds, **named):
    """A likelihood whose parameters come from the builder's methods with these names."""

    def observe(b):
        options = {key: getattr(b, k)() if isinstance(k, str) else k for key, k in named.items()}
        b.observe(family, values, *(getattr(b, kind)() for kind in kinds), **options)

    return observe


def _limited(family, base, values, *kinds, **limits):
    def observe(b):
        seen = np.clip(b.numbers(values), limits.get("lower"), limits.get("upper"))
        b.observe(family, seen, base.dist(*(getattr(b, kind)() for kind in kinds)), **limits)

    return observe


def _mixture(b):
    parts = [pm.Normal.dist(b.location(), 1), pm.Laplace.dist(0, b.scale()), pm.Normal.dist(0, 10)]
    b.observe(pm.Mixture, "outlying", b.weights(), parts)


def _ordinal(family):
    return lambda b: b.observe(family, "label", b.real(), b.ordered(2), compute_p=False)


def _in_rows(b, family, *parameters, **options):
    b.observe(family, b.numbers("real", (b.n, 2)), *parameters, **options)


def _tallies(b, family, parameter):
    b.observe(family, b.rng.multinomial(5, [0.2, 0.3, 0.5], b.n), 5, parameter)


LIKELIHOODS = {
    "seen Normal": _observed(pm.Normal, "outlying", "real", "scale"),
    "seen by precision": _observed(pm.Normal, "real", "real", tau="scale"),
    "seen StudentT": _observed(pm.StudentT, "outlying", "scale", mu="real", sigma="scale"),
    "seen Logistic": _observed(pm.Logistic, "outlying", "real", "scale"),
    "seen SkewNormal": _observed(pm.SkewNormal, "outlying", mu="real", alpha="location"),
    "seen ExGaussian": _observed(pm.ExGaussian, "real", "real", "scale", nu="scale"),
    "seen Moyal": _observed(pm.Moyal, "real", "real", "scale"),
    "seen AsymmetricLaplace": _observed(pm.AsymmetricLaplace, "real", "scale", "real", "scale"),
    "seen VonMises": _observed(pm.VonMises, "unit", "real", "scale"),
    "seen TruncatedNormal": _observed(pm.TruncatedNormal, "unit", "real", lower=0, upper=2),
    "seen LogNormal": _observed(pm.LogNormal, "positive", "real", "scale"),
    "seen Gamma": _observed(pm.Gamma, "positive", mu="positive", sigma="scale"),
    "seen Exponential": _observed(pm.Exponential, "positive", "positive"),
    "seen Weibull": _observed(pm.Weibull, "positive", "scale", "positive"),
    "seen Rice": _observed(pm.Rice, "positive", "positive", "scale"),
    "seen HurdleGamma": _observed(pm.HurdleGamma, "count", "chance", "scale", "positive"),
    "seen Beta": _observed(pm.Beta, "unit", mu="unit", nu="scale"),
    "seen Bernoulli": _observed(pm.Bernoulli, "flag", "unit"),
    "seen Bernoulli by logits": _observed(pm.Bernoulli, "flag", logit_p="real"),
    "seen Binomial": _observed(pm.Binomial, "count", n=6, p="unit"),
    "seen Binomial by logits": _observed(pm.Binomial, "count", n=6, logit_p="real"),
    "seen thinned": lambda b: b.observe(pm.Binomial, "flag", b.count() + 1, b.chance()),
    "seen Poisson": _observed(pm.Poisson, "count", "positive"),
    "seen NegativeBinomial": _observed(pm.NegativeBinomial, "count", "positive", "scale"),
    "seen BetaBinomial": _observed(pm.BetaBinomial, "count", "positive", "scale", n=6),
    "seen ZeroInflatedPoisson": _observed(pm.ZeroInflatedPoisson, "count", "chance", "positive"),
    "seen ZeroInflatedBinomial": _observed(pm.ZeroInflatedBinomial, "count", "unit", n=6, p="unit"),
    "seen HurdlePoisson": _observed(pm.HurdlePoisson, "count", "chance", "positive"),
    "seen Categorical": lambda b: b.observe(pm.Categorical, "label", b.weights(3)[b.label()]),
    "seen OrderedLogistic": _ordinal(pm.OrderedLogistic),
    "seen OrderedProbit": _ordinal(pm.OrderedProbit),
    "seen Multinomial": lambda b: _tallies(b, pm.Multinomial, b.weights(b.n)),
    "seen DirichletMultinomial": lambda b: _tallies(b, pm.DirichletMultinomial, exp(b.table(3))),
    "censored Normal": _limited(
        pm.Censored, pm.Normal, "real", "real", "scale", lower=-0.5, upper=0.5
    ),
    "censored Weibull": _limited(
        pm.Censored, pm.Weibull, "positive", "scale", "positive", upper=1.5
    ),
    "censored Poisson": _limited(pm.Censored, pm.Poisson, "count", "positive", upper=3),
    "truncated Logistic": _limited(pm.Truncated, pm.Logistic, "real", "real", lower=-1, upper=1),
    "truncated Gamma": _limited(pm.Truncated, pm.Gamma, "positive", "scale", "positive", lower=0.5),
    "seen Mixture": _mixture,
    "seen NormalMixture": lambda b: b.observe(
        pm.NormalMixture, "outlying", b.weights(), b.table(3)
    ),
    "seen MvNormal": lambda b: _in_rows(b, pm.MvNormal, b.table(3, 2)[b.label()], b.covariance(2)),
    "seen LKJ": lambda b: _in_rows(b, pm.MvNormal, b.table(2), chol=b.cholesky(2)),
    "seen MvStudentT": lambda b: _in_rows(
        b, pm.MvStudentT, 4, mu=b.table(2), scale=b.covariance(2)
    ),
}


def _far(b):
    """Real numbers, often so far out that an exponential of them overflows or vanishes."""
    return b.real() + b.pick(0, 0, -800, -45, 45, 800)


def _background(b):
    seen = b.known("outlying")
    inlier, outlier = (
        pm.logp(pm.Normal.dist(0, b.scale()), seen),
        pm.logp(pm.Normal.dist(0, 9), seen),
    )
    return log(exp(inlier) + exp(outlier))


def _gathered(b):
    return _far(b)[b.fixed(b.rng.integers(2, size=(b.n, 3)))]


def _with_zeros(b):
    return pt.switch(b.known("flag"), 0.0, log(b.positive()))


# Expressions that PyTensor rewrites, because as written they overflow or lose their digits.
_EXPRESSIONS = {
    "log of a sum of two": lambda b: log(exp(_far(b)) + exp(_far(b))),
    "log of a sum with data": lambda b: log(exp(_far(b)) + exp(b.known("outlying") * 3)),
    "logaddexp": lambda b: pm.math.logaddexp(_far(b), b.known("outlying") * 3),
    "fixed background": _background,
    "log of a sum": lambda b: log(exp(_far(b)).sum()),
    "logsumexp": lambda b: logsumexp(_far(b)[:, None] * b.known("positive", (3,)), axis=1),
    "gathered logsumexp": lambda b: logsumexp(_gathered(b), axis=1),
    "gathered sigmoid": lambda b: log(1 - sigmoid(_gathered(b))),
    "log softmax": lambda b: log(softmax(_far(b) * 30, axis=0)),
    "log softmax by label": lambda b: log(softmax(b.table(3) * 300, axis=0)[b.label()]),
    "log_softmax": lambda b: pm.math.log_softmax(b.table(b.n, 3) * 100, axis=1)[:, 0],
    "softmax spelled out": lambda b: log((e := exp(_far(b))) / e.sum()),
    "log sigmoid": lambda b: log(sigmoid(_far(b))),
    "log of one less sigmoid": lambda b: log(1 - sigmoid(_far(b))),
    "log1p of sigmoid": lambda b: pt.log1p(-sigmoid(_far(b))),
    "logit of sigmoid": lambda b: pm.math.logit(sigmoid(_far(b))),
    "log of one plus exp": lambda b: -log(1 + exp(_far(b))),
    "log of one plus": lambda b: log(1 + b.positive() * 1e-18) * 1e18,
    "log of one less exp": lambda b: log(1 - exp(-b.positive() * b.pick(1, 1e-18))),
    "log1mexp": lambda b: pt.log1mexp(-b.positive()),
    "logdiffexp": lambda b: pm.math.logdiffexp((x := _far(b)) + b.scale(), x),
    "exp less one": lambda b: -(exp(b.real() * 1e-18) - 1) * 1e18,
    "log of exp": lambda b: log(exp(_far(b))),
    "product of exps": lambda b: -exp((x := _far(b)) + 1) * exp(-x),
    "log erfc": lambda b: log(pt.erfc(_far(b))),
    "log of one less erf": lambda b: log(1 - pt.erf(b.real() + 7)),
    "log Bessel": lambda b: -log(pt.i0(b.positive() * b.pick(1, 900))),
    "normal tail": lambda b: pm.logcdf(pm.Normal.dist(_far(b), b.scale()), 0.0),
    "gamma tail": lambda b: pm.logcdf(pm.Gamma.dist(b.scale(), b.positive()), 1.0),
    "log factorial": lambda b: -pt.gammaln(b.count() + b.pick(1, 1020)),
    "unused branch": _with_zeros,
    "wall": lambda b: pt.switch(b.real() < b.scale() + 1, 0.0, -np.inf),
    "joint wall": lambda b: log((b.count() < 9).all()),
    "weighted": lambda b: b.known("count") * pm.logp(pm.Poisson.dist(b.positive()), 2),
    "neighbours": lambda b: 0.4 * pt.eq((z := b.label())[1:], z[:-1]),
    "quadratic form": lambda b: -((x := b.real()) @ _sparse(b) @ x),
}
SPELLINGS = {name: lambda b, f=f: b.potential(f(b)) for name, f in _EXPRESSIONS.items()}

# Ways in which values of the variable `v` that are quite usual become impossible.
WALLS = {
    "ceiling": lambda b, v: b.potential(pt.switch(v < b.pick(1.5, 4.5), 0.0, -np.inf)),
    "joint ceiling": lambda b, v: b.potential(
        pt.switch((v < b.pick(1.5, 4.5)).all(), 0.0, -np.inf)
    ),
    "invalid parameter": lambda b, v: b.observe(pm.Poisson, "count", b.pick(1.5, 4.5) - v),
    "outside a support": lambda b, v: b.observe(pm.Uniform, "unit", v - b.pick(1.5, 4.5), 1),
    "short table": lambda b, v: b.potential(b.table(b.pick(2, 5))[v.astype("int64")]),
}

# Those whose work grows with the square of the length, and those that read integers.
SQUARE = {"GP", "solved", "diagonal", "sparse product", "quadratic form", "ordered"}
OF_INTEGERS = {
    *(f"{kind} {how}" for kind in FUNCTIONS for how in ("by label", "by count", "switched")),
    *("times an integer", "two indices", "row by label", "column by label", "own column"),
    *("change point", "exp by label", "count plus", "sigmoid by label", "at least once"),
}
EVERYTHING = {
    name
    for group in (*PRIORS.values(), *FUNCTIONS.values(), LIKELIHOODS, SPELLINGS, WALLS)
    for name in group
}
