"""A tape gives the values of the graph that it was lowered from."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_latentslice.density.circuit.circuit import BLOCK, Circuit, Unsupported
from pymc_latentslice.density.circuit.ideal import ANY_REAL
from pymc_latentslice.density.circuit.lowering import Lowering
from pymc_latentslice.density.circuit.store import GIVEN, MOVING
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.jit.routine import VERSION, evaluate

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
COUNTS = np.random.default_rng(1).poisson(1, 12 * BLOCK)


def square(x):
    root = x[:9].reshape((3, 3))
    return root @ root.T + np.eye(3)


def counts(x):
    return COUNTS[: x.type.shape[0]]


def normals(x):
    """With x[0] as their sd, which may be negative."""
    return pt.switch(x[0] > 0, -0.5 * (x / x[0]) ** 2 - 0.9 - pt.log(x[0]), -np.inf)


# Of a moved vector x, and a given vector z of integers in -3..2.
GRAPHS = {
    "rounding": lambda x, z: [pt.floor(3 * x), pt.ceil(x), pt.trunc(x), pt.round(x), pt.sign(x)],
    "division": lambda x, z: [z // 2, z % 2, x % -0.3, x // 0.3, 1 / x, abs(x) ** z],
    "angles": lambda x, z: [pt.sin(x), pt.tan(x), pt.arccos(x), pt.arctan(x), pt.arctan2(x, z)],
    "hyperbolic": lambda x, z: [pt.tanh(x), pt.sinh(x), pt.cosh(x), pt.arcsinh(x), pt.expm1(x)],
    "logs": lambda x, z: [pt.log2(x), pt.log10(x), pt.exp2(x), pt.log1mexp(-abs(x))],
    "errors": lambda x, z: [pt.erf(x), pt.erfc(x), pt.erfcx(x), pt.i0(x), pt.psi(abs(x))],
    "gammas": lambda x, z: [pt.gammaln(z), pt.gammainc(2.0, abs(x)), pt.gammaincc(abs(x), 2.0)],
    "beta": lambda x, z: [pt.betainc(2.0, 3.0, pt.sigmoid(x))],
    "logic": lambda x, z: [(x > 0) & (z <= 0), (x < 0) | ~(z >= 1), (x > 0) ^ pt.neq(z, 1)],
    "not numbers": lambda x, z: [pt.isnan(pt.log(x)), pt.isinf(x / z), pt.log(x) * (z > 5)],
    "extremes": lambda x, z: [pt.minimum(x, z), pt.maximum(pt.sqrt(x), z), pt.clip(x, -1, z)],
    "casts": lambda x, z: [(3 * x).astype("int64"), z.astype("bool"), x.astype("float32")],
    "wrapping": lambda x, z: [
        z.astype("int8") * np.int8(100),
        abs(z).astype("uint8") * np.uint8(99),
    ],
    "reductions": lambda x, z: [x.sum(), x.max(), x.min(), x[:9].prod(), z.all(), (z > 1).any()],
    "axes": lambda x, z: [(m := x.reshape((3, -1))).sum(0), m.sum(1), m.max(0), m.T[::-2]],
    "running": lambda x, z: [x[:12].cumsum(), x[:12].reshape((3, 4)).cumprod(1)],
    "softmax": lambda x, z: [
        pt.special.softmax(x.reshape((3, -1)), axis=0),
        pt.special.log_softmax(x.reshape((3, -1)), axis=1),
    ],
    "choices": lambda x, z: [x[:3][z], square(x)[z], square(x)[z, z[::-1]], square(x)[1:, z[0]]],
    "scatters": lambda x, z: [x[counts(x)].inc(x), x[1::2].set(z[::2]), x[counts(x)] * z],
    "joins": lambda x, z: [pt.stack([x, z], 1), pt.repeat(x, 2), pt.diagonal(square(x))],
    "products": lambda x, z: [
        np.arange(63.0).reshape(7, 9) @ x[:9],
        x[:6].reshape((2, 3)) @ z.reshape((3, -1)).astype("float64"),
        x[:12].reshape((2, 2, 3)) @ square(x),
    ],
    "factors": lambda x, z: [
        pt.linalg.cholesky(square(x)),
        pt.linalg.cholesky(square(x), lower=False),
        pt.linalg.solve_triangular(square(x), x[:6].reshape((3, 2)), lower=False),
        pt.linalg.solve_triangular(square(x), x[:6].reshape((2, 3)), lower=True, b_ndim=1),
    ],
    "one number for all": lambda x, z: [x + z[0], x[1] - x, x - x[2], x[3] * x, x[0] + 0 * z],
    "two numbers": lambda x, z: [pt.switch(z, x[0], x[1]), pt.switch(x > 0, z[0], -np.inf)],
    "shared parts": lambda x, z: [
        normals(x).sum(),
        (x[0] - x**2).sum(),
        (pt.exp(x) + x[counts(x) % 2] - z[0]).sum(),
        pt.switch(z[0] > 0, -np.inf, x**2).sum(),
        pt.switch(x[counts(x) % 2] > -1, x**2 - 1, -np.inf).sum(),
    ],
    "settled by data": lambda x, z: [pt.switch(counts(x), counts(x) * pt.exp(x), z) + x[0] * z],
}


def lowered(graph, size):
    x, z = pt.tensor(shape=(size,)), pt.tensor(shape=(size,), dtype="int64")
    outputs, circuit = graph(x, z), Circuit()
    leaves = {
        x: circuit.read(MOVING, 0, (size,), -ANY_REAL, ANY_REAL),
        z: circuit.read(GIVEN, VERSION + 1, (size,), -3, 2),
    }
    facts = Facts()
    lower, outputs = Lowering(circuit, facts, leaves), rebuild(outputs, facts.fold_shape)
    tape = Tape(circuit, np.concatenate([np.ravel(lower(out)) for out in outputs]))
    return tape, pytensor.function([x, z], outputs, "FAST_COMPILE", on_unused_input="ignore")


@pytest.mark.parametrize("size", [12, 300, 3 * BLOCK + 6])
@pytest.mark.parametrize("name", GRAPHS)
def test_values(name, size):
    tape, truth = lowered(GRAPHS[name], size)
    rng, given = np.random.default_rng(0), np.zeros(1 + size)
    routine = tape.routine(given)
    for trial in range(4):
        x = rng.normal(size=size)
        if trial % 2 == 0:  # otherwise what was prepared from z is used again
            given[:] = trial, *rng.integers(-3, 3, size)
        expected = np.concatenate(
            [np.ravel(v) for v in truth(x, given[1:].astype(int))], dtype=float
        )
        np.testing.assert_allclose(evaluate(routine, x), expected, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize(
    "graph",
    [
        lambda x, z: [pt.sort(x)],
        lambda x, z: [x[z > 0]],
        lambda x, z: [z & 5],
        lambda x, z: [x * 1j],
    ],
)
def test_what_it_cannot_express_is_refused(graph):
    with pytest.raises(Unsupported):
        lowered(graph, 12)


def test_rows_that_are_alike_share_their_work():
    def cost(rows):
        return lowered(lambda x, z: [pt.softplus(x[0] * COUNTS[:rows]).sum()], 3)[0].cost

    assert cost(6000) < 2 * cost(600)


def test_what_entries_share_is_added_once():
    def cost(graph):
        return lowered(lambda x, z: [graph(x).sum()], 3000)[0].cost

    assert cost(normals) < 1.1 * cost(lambda x: -0.5 * (x / x[0]) ** 2)


@pytest.mark.parametrize("gaps", [lambda x: x[1:] - x[0], lambda x: abs(x[1:]) - 2.0**50])
def test_a_sum_of_exact_differences_stays_exact(gaps):
    tape, _ = lowered(lambda x, z: [gaps(x).sum()], 400)
    x = 2.0**50 + np.append(0, COUNTS[:399])
    assert tape(x, np.zeros(401)) == COUNTS[:399].sum()
