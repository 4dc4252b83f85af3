"""A user's Python Op without a gradient, and interruptions."""

import signal
import subprocess
import sys
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Apply, Op

from pymc_latentslice import EllipticalLatentSlice, LatentSlice, WalkerDiscrete
from tests.support import UNCOMPILED, assert_mean, assert_moments, sample


class BlackBox(Op):
    """With no gradient and no `infer_shape`. Its function can be swapped after compilation."""

    def __init__(self, function, otypes=(pt.dscalar,)):
        self.function, self.outputs, self.calls = function, otypes, 0

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [kind() for kind in self.outputs])

    def perform(self, node, inputs, storage):
        self.calls += 1
        results = self.function(*inputs)
        for cell, result in zip(storage, results if len(storage) > 1 else [results], strict=True):
            cell[0] = result


class SolverError(Exception):
    def __init__(self, code, where):
        super().__init__(f"code {code} at {where}")


def double(x):
    return 2 * float(x)


def assert_posterior(x):
    """Of x ~ N(0, 1), given that 2x + N(0, 1) came out as 3."""
    assert_moments(x, 1.2, 0.2**0.5)


@pytest.fixture(scope="module")
def shared():
    op = BlackBox(double)
    op.lock = threading.Lock()  # which cannot be pickled
    with pm.Model() as model:
        mean = op(pm.Normal("x"))
        pm.Normal("y", mean, 2**0.5, observed=3.0)
        pm.Potential("again", -((mean - 3) ** 2) / 4)
        steps = {kind: kind() for kind in (LatentSlice, EllipticalLatentSlice)}
        steps["uncompiled"] = LatentSlice(compile_kwargs=UNCOMPILED)
    return SimpleNamespace(op=op, model=model, steps=steps, step=steps[LatentSlice])


@pytest.fixture
def box(shared):
    shared.op.function, shared.op.calls = double, 0
    with shared.model:
        yield shared


def after(calls, op, error):
    def function(x):
        if op.calls > calls:
            raise error
        return double(x)

    return function


@pytest.mark.parametrize("kind", [LatentSlice, EllipticalLatentSlice, "uncompiled"])
def test_gives_the_posterior_and_counts_every_call(box, kind):
    step = box.steps[kind]
    idata = sample(step, 500, 100, discard_tuned_samples=False)
    assert_posterior(idata.posterior.x)
    groups = idata.warmup_sample_stats, idata.sample_stats
    assert sum(int(group[step.stat_names[0]].sum()) for group in groups) == box.op.calls


def test_the_rest_stays_compiled(box):
    assert "except BlackBox" in box.step.describe()


@pytest.mark.parametrize("kind", [LatentSlice, EllipticalLatentSlice, "uncompiled"])
@pytest.mark.parametrize("calls", [0, 10, 400])
@pytest.mark.filterwarnings("ignore:.*extra error message")  # from PyTensor 2's interpreter
def test_its_exceptions_come_out_as_themselves(box, kind, calls):
    error = SolverError(7, "t=3")
    box.op.function = after(calls, box.op, error)
    with pytest.raises(SolverError) as caught:
        sample(box.steps[kind])
    assert caught.value is error


def test_a_step_is_sound_after_an_exception(box):
    step, point = LatentSlice(rate=0.01, transitions=50, rng=1), {"x": np.array(1.0)}
    point, _ = step.step(point)
    box.op.function = after(box.op.calls + 100, box.op, SolverError(1, 2))
    with pytest.raises(SolverError):
        step.step(point)
    asked = []
    box.op.function = lambda x: asked.append(x) or double(x)
    step.step(point)
    assert asked[0] == point["x"]


@pytest.mark.parametrize(
    ("result", "message"),
    [(np.zeros(2), r"BlackBox returned shape \(2,\)"), (None, "BlackBox returned no value")],
)
def test_a_result_of_the_wrong_type_is_named(box, result, message):
    box.op.function = lambda x: result
    with pytest.raises(TypeError, match=message):
        sample(box.step)


def test_may_overwrite_its_input(box):
    def careless(x):
        result = double(x)
        x[...] = 99
        return result

    box.op.function = careless
    assert_posterior(sample(box.step, 500, 100).posterior.x)


def test_one_that_never_repeats_itself_is_reported(box, logged):
    box.op.function = lambda x: double(x) + box.op.calls
    idata = sample(box.step, 20, 0, chains=1)
    assert idata.sample_stats.latent_slice_failures.sum() > 0
    assert any("'x' shrank to nothing" in message for message in logged())


def test_ctrl_c_in_the_op_keeps_the_draws(box):
    whole = sample(box.step, 300, 50, chains=1).posterior.x.values
    box.op.function = after(2 * box.op.calls - 100, box.op, KeyboardInterrupt())
    kept = sample(box.step, 300, 50, chains=1).posterior.x.values
    assert 0 < kept.size < 300
    np.testing.assert_array_equal(kept, whole[:, : kept.size])


def test_ctrl_c_between_draws_keeps_them(box):
    def interrupt(trace, draw):
        if draw.draw_idx == 79:
            raise KeyboardInterrupt

    assert sample(box.step, 300, 50, chains=1, callback=interrupt).posterior.x.shape == (1, 30)


def test_a_signal_during_compiled_code_is_a_keyboard_interrupt(box, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupted(x):
        if box.op.calls > 20:
            signal.raise_signal(signal.SIGINT)
        return double(x)

    box.op.function, point = interrupted, {"x": np.array(1.0)}
    box.step.reset_tuning()
    with pytest.raises(KeyboardInterrupt):
        for _ in range(100):
            point, _ = box.step.step(point)


def several_outputs(x):
    op = BlackBox(lambda x: ([float(x)] * 3, 2), (pt.dvector, pt.dscalar))
    repeated, factor = op(x)
    return repeated.mean() * factor


def wrapped(x):
    return wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(double)(x)


def vectorised(x):
    return pt.vectorize(BlackBox(double), signature="()->()")(pt.stack([x, x])).mean()


def in_a_scan(x):
    op = BlackBox(lambda x: 2**0.5 * float(x))
    return pytensor.scan(op, outputs_info=[x], n_steps=2, return_updates=False)[-1]


@pytest.mark.parametrize("form", [several_outputs, wrapped, vectorised, in_a_scan])
def test_other_forms_work_without_warnings(form):
    with pm.Model():
        pm.Normal("y", form(pm.Normal("x")), observed=3.0)
        with warnings.catch_warnings(action="error"):
            step = LatentSlice(transitions=2)
            idata = sample(step, 500, 100)
    assert_posterior(idata.posterior.x)
    assert "except" in step.describe()


def test_sees_only_integers_that_the_prior_allows():
    table = dict(enumerate(np.log([0.1, 0.2, 0.3, 0.4])))
    with pm.Model():
        n = pm.Poisson("n", 1.0)
        pm.Potential("cap", pt.switch(n <= 3, pt.gammaln(n + 1), -np.inf))
        pm.Potential("lookup", BlackBox(lambda n: table[int(n)])(n))
        n = sample(WalkerDiscrete(), 500, 100).posterior.n.values
    assert_mean(n[..., None] == np.arange(4), [0.1, 0.2, 0.3, 0.4])


SCRIPT = """
import pymc as pm, pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pymc_latentslice import LatentSlice

@wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
def double(x):
    return 2 * float(x)

if __name__ == "__main__":
    with pm.Model():
        pm.Normal("y", double(pm.Normal("x")), observed=3.0)
        options = dict(tune=50, chains=2, step=LatentSlice(), random_seed=1, quiet=True)
        here, there = (pm.sample(50, cores=n, mp_ctx="spawn", **options) for n in (1, 2))
    assert (here.posterior.x == there.posterior.x).all()
"""


def test_spawned_workers_are_quiet_and_make_the_same_draws(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True)
    # A cold cache makes the parent say what it compiles.
    said = [line for line in run.stderr.splitlines() if not line.startswith("Compiling ")]
    assert (run.returncode, said) == (0, [])


def test_beside_random_effects_that_move_as_one_colour():
    with pm.Model():
        pm.Normal("y", BlackBox(double)(pm.Normal("x")), observed=3.0)
        pm.Normal("effects", shape=400)
        idata = sample(LatentSlice(), 1500, 300)
    assert_posterior(idata.posterior.x)
    assert idata.sample_stats.latent_slice_failures.sum() == 0
