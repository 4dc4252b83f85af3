"""Each of PyMC's distributions with unknown parameters, beside a density that owes it nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


class Prior(NamedTuple):
    """Quadrature runs over `span`, which holds all but 1e-5 of the prior, in a coordinate u."""

    make: Callable
    value: Callable  # of u
    log_density: Callable  # of u, but for a constant
    span: tuple


def _log_sech(u):
    return -np.logaddexp(u, -u)


# Tails this heavy leave a peak that is only rounding nothing to overcome.
REAL = Prior(lambda name: pm.Cauchy(name, 0, 10), lambda u: 10 * np.sinh(u), _log_sech, (-12, 12))
POSITIVE = Prior(
    lambda name: pm.HalfCauchy(name, 10), lambda u: 10 * np.exp(u), _log_sech, (-20, 13)
)
SHARE = Prior(
    lambda name: pm.Uniform(name), special.expit, lambda u: 2 * _log_sech(u / 2), (-18, 18)
)
COUNT = Prior(lambda name: pm.DiscreteUniform(name, 0, 1000), None, None, (0, 1000))


class Law(NamedTuple):
    """A reference. It needs cdfs only if PyMC can truncate or censor the distribution."""

    logp: Callable
    logcdf: Callable = None
    logsf: Callable = None


class Family(NamedTuple):
    """`arguments` gives PyMC's, and `law` the reference, from the unknown parameters."""

    unknowns: list  # each one's prior and true value
    arguments: Callable
    law: Callable
    event: tuple = ()  # the shape of one row


def scipy(family, *shapes, **options):
    """As a frozen distribution, which is slow to make."""
    logp = getattr(family, "logpdf", None) or family.logpmf
    methods = logp, family.logcdf, family.logsf
    return Law(*(lambda y, method=method: method(y, *shapes, **options) for method in methods))


def counts(logp, most):
    """A law on 0, ..., most, whose tails are added up."""

    def tail(y, inside):
        return np.logaddexp.reduce(
            [np.where(inside(k, y), logp(k), -np.inf) for k in range(most + 1)]
        )

    return Law(logp, lambda y: tail(y, np.less_equal), lambda y: tail(y, np.greater))


def by_survival(logp, logsf):
    return Law(logp, lambda y: np.log(-np.expm1(logsf(y))), logsf)


def mixture(weight, first, second):
    def mixed(one, other):
        return lambda y: np.logaddexp(np.log(weight) + one(y), np.log1p(-weight) + other(y))

    return Law(*map(mixed, first, second))


ZERO = Law(
    lambda y: np.log(1.0 * (y == 0)),
    lambda y: np.log(1.0 * (y >= 0)),
    lambda y: np.log(1.0 * (y < 0)),
)


def above_zero(law):
    return by_survival(
        lambda y: np.where(y > 0, law.logp(y) - law.logsf(0), -np.inf),
        lambda y: np.minimum(law.logsf(y) - law.logsf(0), 0),
    )


def hurdle(weight, law):
    return mixture(weight, above_zero(law), ZERO)


def log_rising(a, n):
    """log(a (a + 1) ... (a + n - 1)), without the log gammas that would cancel."""
    return sum(np.where(j < n, np.log(a + j), 0) for j in range(int(np.max(n))))


def polya(shapes, cells, total):
    """The Dirichlet-multinomial."""
    ways = special.gammaln(total + 1) - sum(special.gammaln(cell + 1) for cell in cells)
    return ways + sum(map(log_rising, shapes, cells)) - log_rising(sum(shapes), total)


def negative_binomial(mu, alpha):
    def logp(y):
        powers = y * np.log(mu / (mu + alpha)) - alpha * np.log1p(mu / alpha)
        return log_rising(alpha, y) - special.gammaln(y + 1) + powers

    return scipy(stats.nbinom, alpha, alpha / (mu + alpha))._replace(logp=logp)


def discrete_weibull(q, beta):
    def logsf(y):
        return np.log(q) * (y + 1.0) ** beta

    return by_survival(lambda y: logsf(y - 1) + np.log(-np.expm1(logsf(y) - logsf(y - 1))), logsf)


def kumaraswamy(a, b):
    def logp(y):
        return np.log(a * b) + (a - 1) * np.log(y) + (b - 1) * np.log1p(-(y**a))

    return by_survival(logp, lambda y: b * np.log1p(-(y**a)))


def ex_gaussian(mu, nu):
    """PyMC defines it to be a normal when nu is small."""
    pairs = zip(scipy(stats.exponnorm, nu, mu), scipy(stats.norm, mu), strict=True)
    return Law(*(lambda y, f=f, g=g: np.where(nu > 0.05, f(y), g(y)) for f, g in pairs))


def transformed(function, law):
    """The law of y, when an increasing function of it has this one. The Jacobian is a constant."""
    return Law(*(lambda y, method=method: method(function(y)) for method in law))


def skew_t(a, b):
    """Jones and Faddy's, of which a function is a beta."""

    def share(y):
        return (1 + y / np.sqrt(a + b + y * y)) / 2

    return transformed(share, scipy(stats.beta, a, b))._replace(
        logp=lambda y: (
            stats.beta.logpdf(share(y), a, b) + np.log(a + b) - 1.5 * np.log(a + b + y * y)
        )
    )


def ordinal(family, eta, gap):
    """Three classes, with cut points at 0 and `gap`."""
    below, above = family.logcdf(-eta), family.logsf(gap - eta)
    # In logarithms, since a truncated likelihood has mass where the probabilities underflow.
    wider = np.where(eta < 0, family.logsf(-eta), family.logcdf(gap - eta))
    between = wider + np.log(-np.expm1(np.where(eta < 0, above, below) - wider))
    return np.array([below, between, above])


def classes(logs):
    return counts(lambda y: sum(np.where(y == k, log, 0) for k, log in enumerate(logs)), 2)


def tallies(logs):
    return Law(lambda y: sum(y[:, k] * log for k, log in enumerate(logs)))


def gaussian(covariance, mu, sigma):
    """Rows, flattened, with mean mu and covariance sigma^2 times this one."""
    standard = stats.multivariate_normal(cov=covariance)

    def logp(y):
        z = (y.reshape(len(y), -1) - mu[..., None]) / sigma[..., None]
        return standard.logpdf(z).reshape(z.shape[:-1]) - len(covariance) * np.log(sigma)

    return Law(logp)


def bivariate_t(nu, sigma):
    def logp(y):
        squares = (y @ np.linalg.inv(PAIR) * y).sum(-1) / sigma**2
        return -2 * np.log(sigma) - (nu / 2 + 1) * np.log1p(squares / nu)

    return Law(logp)


def series(step):
    """Each row is a series of three, whose start does not depend on the parameters."""
    return Law(lambda y: sum(step(y[:, t - 1], y[:, t]) for t in (1, 2)))


def walk(law):
    return series(lambda before, after: law.logp(after - before))


def garch(omega, alpha):
    def logp(y):
        second = omega + alpha * y[:, 0] ** 2 + 0.2
        third = omega + alpha * y[:, 1] ** 2 + 0.2 * second
        return stats.norm.logpdf(y[:, 1], 0, second**0.5) + stats.norm.logpdf(
            y[:, 2], 0, third**0.5
        )

    return Law(logp)


def dirichlet(a, b):
    """By breaking a stick twice."""
    return Law(
        lambda y: (
            stats.beta.logpdf(y[:, 0], a, 2 * b) + stats.beta.logpdf(y[:, 1] / (1 - y[:, 0]), b, b)
        )
    )


def log_logistic(mu, s, size):
    return pt.exp(pm.Logistic.dist(mu, s, size=size))


PAIR = np.array([[1.0, 0.5], [0.5, 2.0]])
PATH = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
LOCATION_SCALE = [(REAL, 1.0), (POSITIVE, 2.0)]
TWO_SHAPES = [(POSITIVE, 2.0), (POSITIVE, 5.0)]
SHARE_SCALE = [(SHARE, 0.7), (POSITIVE, 3.0)]
SCALE, CHANCE = [(POSITIVE, 3.0)], [(SHARE, 0.3)]


def named(*names, **fixed):
    return lambda *values: dict(zip(names, values, strict=True)) | fixed


def located(family, *names):
    return Family(LOCATION_SCALE, named(*names), lambda mu, s: scipy(family, mu, s))


def started(arguments, in_pairs=False):
    def with_start(*values):
        start = pm.MvNormal.dist(np.zeros(2), PAIR) if in_pairs else pm.Normal.dist()
        return arguments(*values) | {"init_dist": start}

    return with_start


FAMILIES = {
    "AsymmetricLaplace": Family(
        TWO_SHAPES,
        named("kappa", "b", mu=0),
        lambda k, b: scipy(stats.laplace_asymmetric, k, 0, 1 / b),
    ),
    "Beta": Family(TWO_SHAPES, named("alpha", "beta"), lambda a, b: scipy(stats.beta, a, b)),
    "Cauchy": located(stats.cauchy, "alpha", "beta"),
    "ChiSquared": Family(SCALE, named("nu"), lambda nu: scipy(stats.chi2, nu)),
    "CustomDist": Family(
        [(REAL, 1.0), (POSITIVE, 0.5)],
        lambda mu, s: {"inputs": (mu, s), "dist": log_logistic},
        lambda mu, s: transformed(np.log, scipy(stats.logistic, mu, s)),
    ),
    "ExGaussian": Family(LOCATION_SCALE, named("mu", "nu", sigma=1), ex_gaussian),
    "Exponential": Family(SCALE, named("lam"), lambda lam: scipy(stats.expon, 0, 1 / lam)),
    "Gamma": Family(
        TWO_SHAPES, named("alpha", "beta"), lambda a, b: scipy(stats.gamma, a, 0, 1 / b)
    ),
    "Gumbel": located(stats.gumbel_r, "mu", "beta"),
    "HalfCauchy": Family(SCALE, named("beta"), lambda s: scipy(stats.halfcauchy, 0, s)),
    "HalfNormal": Family(SCALE, named("sigma"), lambda s: scipy(stats.halfnorm, 0, s)),
    "HalfStudentT": Family(
        TWO_SHAPES, named("sigma", "nu"), lambda s, nu: Law(lambda y: stats.t.logpdf(y, nu, 0, s))
    ),
    "InverseGamma": Family(
        TWO_SHAPES, named("alpha", "beta"), lambda a, b: scipy(stats.invgamma, a, 0, b)
    ),
    "Kumaraswamy": Family(TWO_SHAPES, named("a", "b"), kumaraswamy),
    "Laplace": located(stats.laplace, "mu", "b"),
    "LogNormal": Family(
        LOCATION_SCALE,
        named("mu", "sigma"),
        lambda mu, s: transformed(np.log, scipy(stats.norm, mu, s)),
    ),
    "Logistic": located(stats.logistic, "mu", "s"),
    "LogitNormal": Family(
        LOCATION_SCALE,
        named("mu", "sigma"),
        lambda mu, s: transformed(special.logit, scipy(stats.norm, mu, s)),
    ),
    "Moyal": located(stats.moyal, "mu", "sigma"),
    "Normal": located(stats.norm, "mu", "sigma"),
    "Pareto": Family(SCALE, named("alpha", m=1), lambda a: scipy(stats.pareto, a)),
    "Rice": Family(TWO_SHAPES, named("sigma", "nu"), lambda s, nu: scipy(stats.rice, nu / s, 0, s)),
    "SkewNormal": Family(
        LOCATION_SCALE, named("alpha", "sigma", mu=0), lambda a, s: scipy(stats.skewnorm, a, 0, s)
    ),
    "SkewStudentT": Family(TWO_SHAPES, named("a", "b", mu=0, sigma=1), skew_t),
    "StudentT": Family(
        [(REAL, 1.0), (POSITIVE, 10.0)],
        named("mu", "nu", sigma=1),
        lambda mu, nu: scipy(stats.t, nu, mu),
    ),
    "Triangular": Family(CHANCE, named("c", lower=0, upper=1), lambda c: scipy(stats.triang, c)),
    "TruncatedNormal": Family(
        LOCATION_SCALE,
        named("mu", "sigma", lower=0),
        lambda mu, s: above_zero(scipy(stats.norm, mu, s)),
    ),
    "Uniform": Family(SCALE, named("upper", lower=0), lambda upper: scipy(stats.uniform, 0, upper)),
    "VonMises": Family(SCALE, named("kappa", mu=1), lambda kappa: scipy(stats.vonmises, kappa, 1)),
    "Wald": Family(
        TWO_SHAPES, named("mu", "lam"), lambda mu, lam: scipy(stats.invgauss, mu / lam, 0, lam)
    ),
    "Weibull": Family(
        TWO_SHAPES, named("alpha", "beta"), lambda a, b: scipy(stats.weibull_min, a, 0, b)
    ),
    "Bernoulli": Family(CHANCE, named("p"), lambda p: scipy(stats.bernoulli, p)),
    "BetaBinomial": Family(
        [(SHARE, 0.3), (POSITIVE, 500.0)],
        lambda p, k: {"n": 10, "alpha": p * k, "beta": (1 - p) * k},
        lambda p, k: counts(lambda y: polya([p * k, (1 - p) * k], [y, 10 - y], 10), 10),
    ),
    "Binomial": Family(CHANCE, named("p", n=20), lambda p: scipy(stats.binom, 20, p)),
    "Categorical": Family(
        CHANCE,
        lambda p: {"p": pt.stack([p, (1 - p) / 2, (1 - p) / 2])},
        lambda p: classes(np.log([p, (1 - p) / 2, (1 - p) / 2])),
    ),
    "DiscreteUniform": Family(
        [(COUNT, 400)], named("upper", lower=0), lambda upper: scipy(stats.randint, 0, upper + 1)
    ),
    "DiscreteWeibull": Family(
        [(SHARE, 0.9), (POSITIVE, 1.5)], named("q", "beta"), discrete_weibull
    ),
    "Geometric": Family(CHANCE, named("p"), lambda p: scipy(stats.geom, p)),
    "HyperGeometric": Family(
        [(COUNT, 400)],
        named("k", N=1000, n=10),
        lambda k: counts(scipy(stats.hypergeom, 1000, k, 10).logp, 10),
    ),
    "NegativeBinomial": Family(
        [(POSITIVE, 3.0), (POSITIVE, 50.0)], named("mu", "alpha"), negative_binomial
    ),
    "OrderedLogistic": Family(
        LOCATION_SCALE,
        lambda eta, gap: {"eta": eta, "cutpoints": pt.stack([0, gap])},
        lambda eta, gap: classes(ordinal(stats.logistic, eta, gap)),
    ),
    "OrderedProbit": Family(
        LOCATION_SCALE,
        lambda eta, gap: {"eta": eta, "cutpoints": pt.stack([0, gap])},
        lambda eta, gap: classes(ordinal(stats.norm, eta, gap)),
    ),
    "Poisson": Family(SCALE, named("mu"), lambda mu: scipy(stats.poisson, mu)),
    "HurdleGamma": Family(
        SHARE_SCALE, named("psi", "alpha", beta=1), lambda w, a: hurdle(w, scipy(stats.gamma, a))
    ),
    "HurdleLogNormal": Family(
        SHARE_SCALE, named("psi", "sigma", mu=0), lambda w, s: hurdle(w, scipy(stats.lognorm, s))
    ),
    "HurdleNegativeBinomial": Family(
        TWO_SHAPES,
        named("mu", "alpha", psi=0.7),
        lambda mu, a: hurdle(0.7, negative_binomial(mu, a)),
    ),
    "HurdlePoisson": Family(
        SHARE_SCALE, named("psi", "mu"), lambda w, mu: hurdle(w, scipy(stats.poisson, mu))
    ),
    "Mixture": Family(
        SHARE_SCALE,
        lambda w, a: {
            "w": pt.stack([w, 1 - w]),
            "comp_dists": [pm.Gamma.dist(a, 1), pm.Exponential.dist(2)],
        },
        lambda w, a: mixture(w, scipy(stats.gamma, a), scipy(stats.expon, 0, 0.5)),
    ),
    "NormalMixture": Family(
        [(SHARE, 0.7), (REAL, 3.0)],
        lambda w, mu: {"w": pt.stack([w, 1 - w]), "mu": pt.stack([mu, 0]), "sigma": 1},
        lambda w, mu: mixture(w, scipy(stats.norm, mu), scipy(stats.norm)),
    ),
    "ZeroInflatedBinomial": Family(
        [(SHARE, 0.7), (SHARE, 0.3)],
        named("psi", "p", n=10),
        lambda w, p: mixture(w, scipy(stats.binom, 10, p), ZERO),
    ),
    "ZeroInflatedNegativeBinomial": Family(
        SHARE_SCALE,
        named("psi", "alpha", mu=4),
        lambda w, a: mixture(w, negative_binomial(4, a), ZERO),
    ),
    "ZeroInflatedPoisson": Family(
        SHARE_SCALE, named("psi", "mu"), lambda w, mu: mixture(w, scipy(stats.poisson, mu), ZERO)
    ),
    "CAR": Family(
        LOCATION_SCALE,
        lambda mu, s: {"mu": mu * np.ones(3), "W": PATH, "alpha": 0.5, "tau": s**-2},
        lambda mu, s: gaussian(np.linalg.inv(np.diag(PATH.sum(0)) - PATH / 2), mu, s),
        (3,),
    ),
    "Dirichlet": Family(TWO_SHAPES, lambda a, b: {"a": pt.stack([a, b, b])}, dirichlet, (3,)),
    "DirichletMultinomial": Family(
        TWO_SHAPES,
        lambda a, b: {"n": 6, "a": pt.stack([a, b, b])},
        lambda a, b: Law(lambda y: polya([a, b, b], y.T, 6)),
        (3,),
    ),
    "KroneckerNormal": Family(
        LOCATION_SCALE,
        lambda mu, s: {"mu": mu * np.ones(4), "chols": [s * np.linalg.cholesky(PAIR), np.eye(2)]},
        lambda mu, s: gaussian(np.kron(PAIR, np.eye(2)), mu, s),
        (4,),
    ),
    "MatrixNormal": Family(
        LOCATION_SCALE,
        lambda mu, s: {"mu": mu * np.ones((2, 2)), "rowcov": s**2 * PAIR, "colcov": np.eye(2)},
        lambda mu, s: gaussian(np.kron(PAIR, np.eye(2)), mu, s),
        (2, 2),
    ),
    "Multinomial": Family(
        CHANCE,
        lambda p: {"n": 6, "p": pt.stack([p, (1 - p) / 2, (1 - p) / 2])},
        lambda p: tallies(np.log([p, 1 - p, 1 - p])),
        (3,),
    ),
    "MvNormal": Family(
        LOCATION_SCALE,
        lambda mu, s: {"mu": mu * np.ones(2), "cov": s**2 * PAIR},
        lambda mu, s: gaussian(PAIR, mu, s),
        (2,),
    ),
    "MvStudentT": Family(
        TWO_SHAPES,
        lambda s, nu: {"nu": nu, "mu": np.zeros(2), "scale": s**2 * PAIR},
        lambda s, nu: bivariate_t(nu, s),
        (2,),
    ),
    "OrderedMultinomial": Family(
        LOCATION_SCALE,
        lambda eta, gap: {"n": 6, "eta": eta, "cutpoints": pt.stack([0, gap])},
        lambda eta, gap: tallies(ordinal(stats.logistic, eta, gap)),
        (3,),
    ),
    "StickBreakingWeights": Family(
        SCALE,
        named("alpha", K=2),
        lambda a: Law(lambda y: 2 * np.log(a) + a * np.log(y[:, 2])),
        (3,),
    ),
    "Wishart": Family(
        SCALE,
        lambda s: {"nu": 4, "V": s * PAIR},
        lambda s: Law(lambda y: -4 * np.log(s) - (y * np.linalg.inv(PAIR)).sum((1, 2)) / (2 * s)),
        (2, 2),
    ),
    "ZeroSumNormal": Family(
        SCALE,
        named("sigma"),
        lambda s: Law(lambda y: -2 * np.log(s) - (y * y).sum(1) / (2 * s * s)),
        (3,),
    ),
    "AR": Family(
        [(REAL, 0.5), (POSITIVE, 2.0)],
        started(lambda rho, s: {"rho": pt.stack([rho]), "sigma": s}),
        lambda rho, s: series(lambda x, y: stats.norm.logpdf(y, rho * x, s)),
        (3,),
    ),
    "EulerMaruyama": Family(
        LOCATION_SCALE,
        started(
            lambda a, s: {"dt": 1.0, "sde_fn": lambda x, a, s: (-a * x, s), "sde_pars": (a, s)}
        ),
        lambda a, s: series(lambda x, y: stats.norm.logpdf(y, x - a * x, s)),
        (3,),
    ),
    "GARCH11": Family(
        [(POSITIVE, 1.0), (SHARE, 0.3)],
        named("omega", "alpha_1", beta_1=0.2, initial_vol=1.0),
        garch,
        (3,),
    ),
    "GaussianRandomWalk": Family(
        LOCATION_SCALE,
        started(named("mu", "sigma")),
        lambda mu, s: walk(scipy(stats.norm, mu, s)),
        (3,),
    ),
    "MvGaussianRandomWalk": Family(
        LOCATION_SCALE,
        started(lambda mu, s: {"mu": mu * np.ones(2), "cov": s**2 * PAIR}, in_pairs=True),
        lambda mu, s: walk(gaussian(PAIR, mu, s)),
        (3, 2),
    ),
    "MvStudentTRandomWalk": Family(
        TWO_SHAPES,
        started(lambda s, nu: {"nu": nu, "mu": np.zeros(2), "scale": s**2 * PAIR}, in_pairs=True),
        lambda s, nu: walk(bivariate_t(nu, s)),
        (3, 2),
    ),
    "RandomWalk": Family(
        TWO_SHAPES,
        started(lambda s, nu: {"innovation_dist": pm.StudentT.dist(nu, sigma=s)}),
        lambda s, nu: walk(scipy(stats.t, nu, 0, s)),
        (3,),
    ),
}

EXCLUDED = {
    **dict.fromkeys(
        ["Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"], "a base class"
    ),
    **dict.fromkeys(["Censored", "Truncated"], "a form that every other distribution is put in"),
    **dict.fromkeys(["Flat", "HalfFlat", "Interpolated"], "no parameter can be unknown"),
    **dict.fromkeys(["LKJCholeskyCov", "WishartBartlett"], "it makes a prior from several parts"),
    "DensityDist": "another name for CustomDist",
    "Lognormal": "another name for LogNormal",
    "DiracDelta": "one row fixes its parameter",
    "ICAR": "an improper prior, from which no data can be drawn",
    "LKJCorr": "a prior, whose value is a vector in one version of PyMC and a matrix in the other",
    "PolyaGamma": "it needs the optional polyagamma package, and SciPy has no reference",
    "Simulator": "its density is random, which the steps refuse",
}
