"""Each op that the circuit knows gives what PyMC's backend does, and the check can tell if not."""

import functools
from collections import Counter

import numpy as np
import pytest
from pytensor.graph.traversal import toposort

from pymc_latentslice.density.circuit import lowering, operations, scalars
from pymc_latentslice.density.evaluation import backend
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.arithmetic import Arithmetic
from pymc_latentslice.density.graph.internals import Backend
from tests.nets import op_cases
from tests.nets.op_cases import some
from tests.nets.ops import Trial, in_python, users_backend

tensor_cases = functools.cache(op_cases.tensor_cases)


def assert_right(trials, **options):
    counts = Counter()
    for trial in trials:
        found, wrong = trial.check(**options)
        assert not wrong, "\n".join(wrong)
        counts += found
    assert counts["cases refused by a tape"] <= counts["cases"] / 5
    assert counts["values of a tape"] > counts["cases"]


def test_every_op_in_the_tables_has_a_case():
    # Versions of PyTensor name these differently.
    assert op_cases.SCALAR_NAMES - op_cases.scalar_ops().keys() < {
        f"{prefix}{name}" for prefix in ("", "Scalar") for name in ("Maximum", "Minimum")
    }
    outputs = [case.build(*case.operands) for case, *_ in op_cases.by_name(tensor_cases()).values()]
    tried = [node.op for node in toposort(outputs)]
    for kind in (kind for kinds, _ in lowering._RULES for kind in kinds):
        assert any(isinstance(op, kind) for op in tried), kind
    assert lowering._MATRIX_RULES.keys() <= {type(internals.core_op(op)).__name__ for op in tried}


def test_every_scalar_op_with_the_users_backend():
    """On types drawn at random, in one loop for each number of operands."""
    rng, by_arity = np.random.default_rng(0), {}
    for name in op_cases.scalar_ops():
        for case in some(op_cases.scalar_cases(name), 1, rng):
            by_arity.setdefault(len(case.operands), []).append(case)
    with users_backend():
        assert_right(Trial(cases, elementwise=True) for cases in by_arity.values())


def test_every_scalar_op_in_python():
    rng = np.random.default_rng(1)
    with in_python():
        chosen = (some(op_cases.scalar_cases(name), 5, rng) for name in op_cases.scalar_ops())
        assert_right(Trial(cases, elementwise=True) for cases in chosen)


def test_every_tensor_op_in_python():
    """Compiling each of these takes seconds, which the long form spends."""
    rng = np.random.default_rng(0)
    with in_python():
        assert_right(
            Trial(some(cases, 3, rng)) for cases in op_cases.by_name(tensor_cases()).values()
        )


def test_every_context_in_python():
    with in_python():
        assert_right(Trial([case], in_context=True) for case in op_cases.context_cases())


@functools.cache
def in_context(name):
    return Trial(op_cases.by_name(op_cases.context_cases())[name], in_context=True)


def wrong_routes(name):
    """Each seed folds other entries."""
    with users_backend():
        return [line for seed in range(4) for line in in_context(name).check(seed=seed)[1]]


@pytest.mark.parametrize("name", ["scaled sum of comparisons", "running sum of comparisons"])
def test_ignoring_how_the_backend_adds_comparisons_is_caught(monkeypatch, name):
    assert not wrong_routes(name)
    with users_backend():
        theirs = internals.default_backend()
    if theirs is Backend.NUMBA:
        monkeypatch.setattr(Arithmetic, "spell_out", lambda self, expressions: expressions)
    else:  # these mostly keep to the declared type, so the fault would be to count
        monkeypatch.setattr(Arithmetic, "_sums_count", True)
        other = Backend.NUMBA if theirs is Backend.C else Backend.C
        monkeypatch.setattr(internals, "default_backend", lambda: other)
    assert wrong_routes(name)


def test_reals_kept_whole_in_an_array_of_integers_are_caught(monkeypatch):
    assert not wrong_routes("reals set into integers")
    monkeypatch.setattr(lowering, "cast", lambda circuit, nodes, source, dtype: nodes)
    assert wrong_routes("reals set into integers")


def test_a_negation_that_loses_the_sign_of_zero_is_caught(monkeypatch):
    assert not wrong_routes("angle of a negation")
    monkeypatch.setitem(scalars._SPELLED, "Neg", lambda f, a: f(operations.SUB, 0.0, a))
    assert wrong_routes("angle of a negation")


def test_a_shortcut_that_loses_the_sign_of_zero_is_caught(monkeypatch):
    assert not wrong_routes("angle of a product")
    monkeypatch.setattr(Arithmetic, "spell_out", lambda self, expressions: expressions)
    assert wrong_routes("angle of a product")


def test_a_fallback_that_counts_where_pymc_does_not_is_caught(monkeypatch):
    with in_python():
        name = "scaled sum of comparisons"
        trial = Trial(op_cases.by_name(op_cases.context_cases())[name], in_context=True)
        assert not trial.check(fallback="NUMBA")[1]
        monkeypatch.setattr(backend, "as_declared", lambda outputs, for_numba: outputs)
        assert trial.check(fallback="NUMBA")[1]
