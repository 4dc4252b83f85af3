"""The machine computes what NumPy and SciPy do, on one number or on many, at any magnitude."""

import numpy as np
import pytest
from scipy import special

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import Circuit
from pymc_latentslice.density.circuit.store import MOVING
from pymc_latentslice.density.circuit.tape import Tape

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
EDGES = [0, 1, -1, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.7, 709.8, -745, -746, 1.7e308]


def compute(op, rows, is_folded=False):
    """The result for each row, from the machine or from constant folding."""
    circuit = Circuit()
    columns = circuit.read(MOVING, 0, rows.T.shape, np.nan, np.nan).T
    nodes = circuit.make(op, circuit.constant(rows) if is_folded else columns)
    return Tape(circuit, nodes)(rows.T.ravel().astype(float), np.zeros(1))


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


@pytest.mark.parametrize("op", [*range(ops.ADD, ops.SHARE), *range(ops.SUM, ops.DOT)])
def test_loops_agree_with_single_numbers(op):
    arity = 3 if op == ops.SWITCH or op >= ops.SUM else 1 if op == ops.ABS else 2
    values = [0, 1, -1, 2.5, np.inf, -np.inf, np.nan] if op >= ops.SUM else [*EDGES, 2.5]
    rows = np.random.default_rng(op).choice(np.array(values), (200, arity))
    np.testing.assert_array_equal(compute(op, rows), [compute(op, row[None])[0] for row in rows])
    np.testing.assert_array_equal(compute(op, rows), compute(op, rows, is_folded=True))


@pytest.mark.parametrize("op", range(ops.ADD, ops.GAMMALN))
def test_values_lie_within_their_bounds(op):
    rng, circuit = np.random.default_rng(op), Circuit()
    arity = 3 if op == ops.SWITCH else 1 if op == ops.ABS or ops.EXP <= op != ops.POW else 2
    ends = np.sort(rng.choice([-np.inf, -1e300, -2, -1, 0, 0.5, 1, 3, np.inf], (3, 3000, arity)), 0)
    if op == ops.SHARE:  # whose second operand is the largest
        ends[1, :, 0] = ends[1].min(1)
        ends[0] = ends[:2].min(0)
    nodes = circuit.make(op, circuit.read(MOVING, 0, ends[1].shape, ends[0], ends[2]))
    values, low, high = compute(op, ends[1]), circuit.low[nodes], circuit.high[nodes]
    assert (((low <= values) & (values <= high)) | np.isnan(low)).all()


def test_nan_has_no_mass_and_does_not_hide_the_impossible():
    rows = np.array(
        [[0, np.nan, 1], [-np.inf, np.nan, 2], [np.nan, -np.inf, -np.inf], [900, 900, 0]]
    )
    np.testing.assert_array_equal(compute(ops.TOP, rows), [1, 2, -np.inf, 900])
    shares = compute(ops.SHARE, np.c_[rows[1], [2, 2, 2]])
    assert shares.tolist() == [0, 0, 1] and np.signbit(shares).tolist() == [False, True, False]
    np.testing.assert_array_equal(compute(ops.TOTAL, rows), [np.nan, -np.inf, -np.inf, 1800])


def test_a_choice_beyond_the_table_is_nan():
    rows = np.array([[index, 10, 20] for index in (0, 1, 2, -1, np.nan, 1e300)])
    np.testing.assert_array_equal(compute(ops.SELECT, rows), [10, 20, *[np.nan] * 4])
