"""PyMC models with exact draws, on which every discrete and joint move finds something to do."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from pymc_latentslice import CollapsedSlice, WalkerDiscrete
from pymc_latentslice.density.marginal.options import Windows
from pymc_latentslice.jit.binding import bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling.chains.noncentred import noncentred
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.moves.discrete.blocks import BlockMove
from pymc_latentslice.sampling.moves.joint.scan import GibbsScan
from pymc_latentslice.sampling.warmup.scheduler import survey_of
from tests.sampling.harness import p_value, run_chains


@dataclass
class ModelProblem:
    model: pm.Model
    step: object
    draw: Callable  # (rng, n) -> exact draws of the chain's x, one per row

    def chain(self):
        chain = self.step._new_chain(np.random.default_rng(0))
        chain.load(self.model.initial_point())
        return chain

    def log_densities(self, points):
        """Any statistic of the whole state would do. This one shows a count that lags behind."""
        return np.cos(points.sum(1) / 5) + np.log1p(np.abs(points).var(1))


def drawn_from(rng, n, states, logp):
    return rng.choice(states, n, p=special.softmax(logp))


@functools.cache
def integers():
    """Parts of a total, a fixed difference, change points, and labels with their descendants."""
    rates, weights = np.array([1.0, 2, 4, 0.5, 3]), np.array([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7]])
    with pm.Model() as model:
        parts = pm.Poisson("parts", rates, initval=[1, 1, 2, 1, 2])
        pm.DiracDelta("total", parts.sum(), observed=7)
        pair = pm.Binomial("pair", 8, [0.3, 0.4], initval=[3, 4])
        pm.DiracDelta("difference", pair[1] - pair[0], observed=1)
        points = pm.DiscreteUniform("points", 0, 15, shape=2, initval=[3, 9])
        pm.Potential("order", pt.switch(points[0] < points[1], -0.15 * points[1], -np.inf))
        z = pm.Bernoulli("z", 0.3, shape=2)
        count = pm.ZeroInflatedPoisson("count", 0.7, 2 + 40 * z)
        pm.Multinomial("row", pm.Binomial("left", count, 0.6)[0], pt.as_tensor(weights)[z[0]])
        step = WalkerDiscrete()

    def draw(rng, n):
        first, ordered = np.arange(8), np.transpose(np.triu_indices(16, 1))
        logp = stats.binom.logpmf(first, 8, 0.3) + stats.binom.logpmf(first + 1, 8, 0.4)
        z = rng.binomial(1, 0.3, (n, 2))
        count = rng.poisson(2 + 40 * z) * rng.binomial(1, 0.7, (n, 2))
        left = rng.binomial(count, 0.6)
        return np.hstack(
            [
                rng.multinomial(7, rates / rates.sum(), n),
                drawn_from(rng, n, np.c_[first, first + 1], logp),
                drawn_from(rng, n, ordered, -0.15 * ordered[:, 1]),
                *(z, count, left, rng.multinomial(left[:, 0], weights[z[:, 0]])),
            ]
        )

    return ModelProblem(model, step, draw)


@functools.cache
def counts_and_rates():
    """Two generations of counts and a label, all driven by the parameters."""
    with pm.Model() as model:
        log_rate, logit = pm.Normal("log_rate", 3, 0.7), pm.Normal("logit")
        z = pm.Bernoulli("z", logit_p=logit)
        count = pm.NegativeBinomial("count", mu=pt.exp(log_rate + z / 2), alpha=30, shape=2)
        pm.Binomial("left", count[0], logit_p=logit)
        step = CollapsedSlice()

    def draw(rng, n):
        log_rate, logit = rng.normal(3, 0.7, n), rng.normal(size=n)
        z = rng.binomial(1, special.expit(logit))
        count = rng.negative_binomial(30, 30 / (30 + np.exp(log_rate + z / 2)), (2, n))
        left = rng.binomial(count[0], special.expit(logit))
        return np.column_stack([z, *count, left, log_rate, logit])

    return ModelProblem(model, step, draw)


def taught(problem, chain, kind):
    """The plan of a move that has learned all it can, from draws that are rather wrong."""
    warmup = problem.step._new_tuner(chain)
    plan, draws = warmup.plan, problem.draw(np.random.default_rng(2), 100)
    if hasattr(chain, "blocks"):  # windows that the counts are often outside
        windows = Windows(np.array([8.0, 12.0, 0.0]), np.array([22.0, 30.0, 9.0]))
        plan = plan.with_move(replace(plan.move(GibbsScan), windows=windows))
        chain.use_windows(windows)
        assert chain.elimination.summed.all()
    move, survey = plan.move(kind), survey_of(chain, plan, 0)
    if isinstance(move, BlockMove):  # all its candidates, and not only those that pay
        move = replace(move, blocks=move.candidates(chain, survey))
    else:
        move = move.searched(chain, survey) or move
    move = move.after_window(chain, plan.geometry, draws * 0.9)
    assert move.is_usable(plan.geometry), "give one of the models here something for it to do"
    return plan.with_move(move).with_geometry(reach=10.0).only(kind)


def invariance_p_value(problem, kind, sabotage=lambda: None):
    chain = problem.chain()
    plan = taught(problem, chain, kind)
    sabotage()  # only now, since a pilot run might drop a broken move
    kernel = plan.bind(chain)

    def hand_over():
        for passing in (getattr(chain, "to_integers", None), getattr(chain, "to_reals", None)):
            if passing is not None:
                passing()

    starts, ends = run_chains(problem, chain, kernel, hand_over)
    assert (starts != ends).any(1).mean() > 0.2, (
        "a kernel that stands still is invariant, and useless"
    )
    return p_value(problem, ends)


@kernel
def set_to_zero(values):
    for j in range(values.size):
        values[j] = 0.0 if values[j] > -np.inf else -np.inf


def without_jacobian(chain, followers, anchors):
    """A broken `noncentred`, whose ranks claim to have the density of the integers themselves."""
    space, *converters = noncentred(chain, followers, anchors)
    forget = bind(set_to_zero, space.log_weights)
    return space, *(bind(in_turn, [convert, forget], 1) for convert in converters)
