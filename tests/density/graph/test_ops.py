"""An op is a black box by what it does, whichever package it comes from."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from pytensor.link.jax.ops import JAXOp
from pytensor.tensor import fft, optimize

from pymc_latentslice import LatentSlice
from pymc_latentslice.density.graph.ops import black_box_names, has_numba, is_black_box
from tests.nets.adapter import Inside
from tests.support import UNCOMPILED, assert_moments, sample


def ode(x):
    solver = pm.ode.DifferentialEquation(
        lambda y, t, p: p[0] + 0 * y[0], [2.0], n_states=1, n_theta=1
    )
    return solver(y0=[0.0], theta=[x])[0, 0]


def root(x):
    guess = pt.dvector()
    solution, _ = optimize.root(guess - 2 * x, guess)
    return pytensor.graph.graph_replace(solution, {guess: pt.zeros(1)})[0]


@pytest.mark.parametrize(("double", "name"), [(ode, "DifferentialEquation"), (root, "RootOp")])
def test_solvers_are_spared_and_named(double, name):
    with pm.Model():
        pm.Normal("y", double(pm.Normal("x")), observed=3.0)
        step = LatentSlice()
        idata = sample(step, 1000, 300, chains=1)
    assert_moments(idata.posterior.x, 1.2, 0.2**0.5)
    assert f"except {name}" in step.describe()
    assert Inside(step).screened
    assert idata.sample_stats.latent_slice_evaluations.mean() < 10


def test_a_jax_function_is_a_black_box():
    op = object.__new__(JAXOp)  # a real one would need JAX
    assert is_black_box(op)
    assert not has_numba(op)


def test_an_array_routine_in_python_is_named_but_is_no_black_box():
    with pm.Model():
        pm.Normal("y", fft.rfft(pm.Normal("x", shape=(1, 4))), observed=np.zeros((1, 3, 2)))
        step = LatentSlice()
    assert "except RFFTOp" in step.describe()
    assert not Inside(step).black_boxes


def test_a_black_box_is_found_inside_a_package_inside_a_loop():
    x, op = pt.dscalar(), wrap_py([pt.dscalar], [pt.dscalar])(np.sin)
    package = OpFromGraph([x], [op(x)])
    path = pytensor.scan(package, outputs_info=[x], n_steps=2, return_updates=False)
    assert black_box_names(pytensor.graph.traversal.toposort([path])) == {str(op)}


def test_a_long_loop_costs_more_than_a_short_one():
    costs = []
    for steps in (10, 10_000):
        with pm.Model():
            x = pm.Normal("x", shape=2)
            path = pytensor.scan(pt.sin, outputs_info=[x], n_steps=steps, return_updates=False)
            pm.Normal("y", path[-1], observed=[0.0, 0.0])
            costs.append(Inside(LatentSlice(compile_kwargs=UNCOMPILED)).cost)
    assert costs[1] > 5 * costs[0]
