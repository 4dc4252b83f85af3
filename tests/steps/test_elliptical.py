"""EllipticalLatentSlice against the closed form of Gaussian models."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import SamplingError
from scipy import linalg, stats

from pymc_latentslice import EllipticalLatentSlice, LatentSlice
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample

MEAN = np.array([1.0, -2.0, 0.5])
COV = np.array([[1.0, 0.8, -0.3], [0.8, 2.0, 0.2], [-0.3, 0.2, 0.5]])
CHOL = np.linalg.cholesky(COV)
SIGMAS = np.array([0.5, 1.0, 2.0])


def closed_form(mean, cov, y, noise):
    gain = np.linalg.solve(cov + noise**2 * np.eye(len(y)), cov).T
    return mean + gain @ (y - mean), cov - gain @ cov


def assert_gaussian(draws, mean, cov):
    centred = np.reshape(np.asarray(draws), (*draws.shape[:2], -1)) - mean
    rows, columns = np.triu_indices(len(mean))
    assert_mean(centred, 0)
    assert_mean(centred[..., rows] * centred[..., columns], cov[rows, columns])


def test_every_parametrisation():
    priors = {
        "sigma": (pm.Normal.dist(MEAN, SIGMAS), MEAN, np.diag(SIGMAS**2)),
        "precision": (pm.Normal.dist(2, tau=4), [2], [[0.25]]),
        "grid": (
            pm.Normal.dist(MEAN, [[1], [0.5]]),
            np.tile(MEAN, 2),
            np.diag(np.repeat([1, 0.25], 3)),
        ),
        "cov": (pm.MvNormal.dist(MEAN, COV), MEAN, COV),
        "tau": (pm.MvNormal.dist(MEAN, tau=np.linalg.inv(COV)), MEAN, COV),
        "lower": (pm.MvNormal.dist(1.0, chol=CHOL), np.ones(3), COV),
        "upper": (pm.MvNormal.dist(MEAN, chol=CHOL.T, lower=False), MEAN, COV),
        "product": (pm.MvNormal.dist(MEAN, pt.dot(CHOL.T, CHOL)), MEAN, CHOL.T @ CHOL),
        "rows": (pm.MvNormal.dist(MEAN, COV, size=2), np.tile(MEAN, 2), np.kron(np.eye(2), COV)),
        "batch": (
            pm.MvNormal.dist([MEAN, -MEAN], np.array([COV, COV[::-1, ::-1] / 4])),
            np.r_[MEAN, -MEAN],
            linalg.block_diag(COV, COV[::-1, ::-1] / 4),
        ),
    }
    mean = np.concatenate([mean for _, mean, _ in priors.values()])
    cov = linalg.block_diag(*(cov for _, _, cov in priors.values()))
    y = mean + 2 * np.cos(np.arange(len(mean)))
    with pm.Model() as model:
        parts = [model.register_rv(dist, name).ravel() for name, (dist, _, _) in priors.items()]
        pm.Normal("y", pt.concatenate(parts), 2.0, observed=y)
        posterior = sample(EllipticalLatentSlice(), 2000, 200).posterior
    draws = np.dstack([posterior[name].values.reshape(2, 2000, -1) for name in priors])
    assert_gaussian(draws, *closed_form(mean, cov, y, 2.0))


def squared_exponential(x, length):
    return np.exp(-(np.subtract.outer(x, x) ** 2) / (2 * length**2)) + 1e-6 * np.eye(len(x))


def latent_gp(x, length, reparameterize, level=0.0):
    gp = pm.gp.Latent(
        mean_func=pm.gp.mean.Constant(level), cov_func=pm.gp.cov.ExpQuad(1, ls=length)
    )
    return gp.prior("f", x[:, None], reparameterize=reparameterize)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_a_nearly_singular_gp_with_and_without_rate(reparameterize):
    x = np.linspace(0, 1, 20)
    y = 2 + np.sin(5 * x)
    with pm.Model():
        f = latent_gp(x, 0.3, reparameterize, level=1.5)
        pm.Normal("y", f, 0.7, observed=y)
        tuned = sample(EllipticalLatentSlice([f]), 1000, 200)
        published = sample(EllipticalLatentSlice(f, rate=0.5), 8000, 200)
    for idata in (tuned, published):
        assert_gaussian(
            idata.posterior.f, *closed_form(1.5 + 0 * x, squared_exponential(x, 0.3), y, 0.7)
        )
    assert (published.sample_stats.elliptical_latent_slice_transitions == 1).all()


@pytest.mark.parametrize("reparameterize", [True, False])
def test_sampled_hyperparameters_against_quadrature(reparameterize):
    x, y = np.arange(4.0), np.array([1.9, 2.3, 0.2, -0.4])
    with pm.Model():
        length, level = pm.Uniform("length", 0.3, 1.5), pm.Normal("level")
        f = latent_gp(x, length, reparameterize, level)
        pm.Normal("y", f, 0.6, observed=y)
        step = [EllipticalLatentSlice([f]), LatentSlice([length, level])]
        posterior = sample(step, 2500, 300).posterior

    lengths = 0.3 + 1.2 * (np.arange(200) + 0.5) / 200
    covs = [squared_exponential(x, length) + 1 for length in lengths]  # the level, integrated out
    weights = [stats.multivariate_normal.pdf(y, cov=cov + 0.36 * np.eye(4)) for cov in covs]
    weights /= np.sum(weights)
    means, spreads = map(np.array, zip(*(closed_form(0, c, y, 0.6) for c in covs), strict=True))
    assert_mean(posterior.length, weights @ lengths)
    assert_mean(posterior.f, weights @ means)
    assert_mean(posterior.f**2, weights @ (means**2 + spreads.diagonal(0, 1, 2)))
    assert_mean(posterior.f * posterior.length, (weights * lengths) @ means)


@pytest.mark.parametrize("reparameterize", [True, False])
def test_factorises_only_when_the_covariances_own_parameters_move(reparameterize, monkeypatch):
    x, factorised = np.linspace(0, 1, 60), []
    cholesky = type(pt.linalg.cholesky(pt.matrix()).owner.op.core_op)
    perform = cholesky.perform
    monkeypatch.setattr(cholesky, "perform", lambda *a: factorised.append(1) or perform(*a))
    with pm.Model() as model:
        f = latent_gp(x, pm.LogNormal("length", -1), reparameterize, pm.Normal("level"))
        pm.Normal("y", f, pm.LogNormal("noise"), observed=np.sin(x))
        step = EllipticalLatentSlice([f], transitions=3, compile_kwargs=UNCOMPILED)
    point, counts = model.initial_point(), []
    for moved in (None, None, "noise_log__", "level", "length_log__", None):
        factorised.clear()
        point, _ = step.step(point | ({moved: point[moved] + 0.1} if moved else {}))
        counts.append(len(factorised))
    assert counts == [1, 0, 0, 0, 1, 0]


def test_a_cholesky_factor_is_used_as_it_is():
    """Multiplying this one out loses its second column to rounding."""
    with pm.Model():
        chol = pm.Data("chol", np.array([[1, 0], [1, 1e-9]]))
        pm.MvNormal("f", np.zeros(2), chol=chol)
        f = sample(EllipticalLatentSlice(), 500, 50).posterior.f.values
    assert_moments(f[..., 1] - f[..., 0], 0, 1e-9)


def test_a_prior_that_depends_on_the_same_steps_variable():
    with pm.Model():
        pm.Normal("y", pm.Normal("f", pm.Normal("m")), observed=3.0)
        with pytest.raises(ValueError, match=r"'f' depends on another .* blocked=False"):
            EllipticalLatentSlice()
        posterior = sample(EllipticalLatentSlice(blocked=False), 1000, 100).posterior
    assert_gaussian(np.dstack([posterior.m, posterior.f]), [1, 2], (np.eye(2) + 1) / 3)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.StudentT("f", 3),
        lambda: pm.HalfNormal("f"),
        lambda: pm.LogNormal("f", default_transform=None),
        lambda: pm.TruncatedNormal("f", lower=0, default_transform=None),
        lambda: pm.Normal("f", [0, 1], transform=pm.distributions.transforms.ordered),
        lambda: pm.MvStudentT("f", 3, mu=MEAN, scale=COV),
        lambda: pm.gp.TP(scale_func=pm.gp.cov.ExpQuad(1, 1), nu=3).prior("f", MEAN[:, None]),
    ],
)
def test_any_other_prior_is_refused(prior):
    with pm.Model(), pytest.raises(ValueError, match=r"'f\w*' does not have .* Use LatentSlice"):
        EllipticalLatentSlice([prior()])


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("f", 0, [1, -1]),
        lambda: pm.Normal("f", 0, [1, 0]),
        lambda: pm.Normal("f", [0, np.nan], initval=[0, 0]),
        lambda: pm.MvNormal("f", np.zeros(2), np.array([[1.0, 2], [2, 1]])),
        lambda: pm.MvNormal("f", np.zeros(2), tau=np.ones((2, 2))),
    ],
)
def test_invalid_parameters_are_refused(prior):
    with pm.Model(), pytest.raises(SamplingError, match="Gaussian prior of 'f'"):
        prior()
        sample(EllipticalLatentSlice())
