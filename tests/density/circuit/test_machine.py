"""The machine computes what NumPy and SciPy do, on one number or on many, at any magnitude."""

import numpy as np
import pytest
from scipy import special

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.machine import compute

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EDGES = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.7, 709.8, -745, -746, 1.7e308]


def numbers():
    rng = np.random.default_rng(0)
    wide = rng.choice([-1, 1], 3000) * 10 ** rng.uniform(-320, 308, 3000)
    near_one = 1 + rng.normal(size=1000) * 10 ** rng.uniform(-16, 0, 1000)
    return np.concatenate([EDGES, wide, near_one, -near_one, rng.uniform(-750, 750, 3000)])


@pytest.mark.parametrize(
    ("op", "exact"),
    [
        (ops.EXP, np.exp),
        (ops.LOG, np.log),
        (ops.LOG1P, np.log1p),
        (ops.SIGMOID, special.expit),
        (ops.SOFTPLUS, lambda a: np.logaddexp(0, a)),
    ],
)
def test_exponentials_are_exact_but_for_rounding(op, exact):
    a = numbers()
    np.testing.assert_allclose(compute(op, a[:, None]), exact(a), rtol=7e-16, atol=1e-308)
    alone = [compute(op, np.array([[edge]], float))[0] for edge in EDGES]
    np.testing.assert_allclose(alone, exact(np.array(EDGES, float)), rtol=7e-16, atol=1e-308)


@pytest.mark.parametrize("op", range(ops.COPY, ops.EXP))
def test_loops_agree_with_single_numbers(op):
    rows = np.random.default_rng(op).choice(np.array([*EDGES, 2.5]), (400, 3))
    np.testing.assert_array_equal(compute(op, rows), [compute(op, row[None])[0] for row in rows])


def test_nan_has_no_mass_and_does_not_hide_the_impossible():
    rows = np.array(
        [[0, np.nan, 1], [-np.inf, np.nan, 2], [np.nan, -np.inf, -np.inf], [900, 900, 0]]
    )
    masses = [np.logaddexp(0, 1), 2, -np.inf, 900 + np.log(2)]
    np.testing.assert_allclose(compute(ops.LOG_MASS, rows), masses, rtol=1e-15)
    np.testing.assert_array_equal(compute(ops.TOTAL, rows), [np.nan, -np.inf, -np.inf, 1800])


def test_a_choice_beyond_the_table_is_nan():
    rows = np.array([[index, 10, 20] for index in (0, 1, 2, -1, np.nan, 1e300)])
    np.testing.assert_array_equal(compute(ops.SELECT, rows), [10, 20, *[np.nan] * 4])
