"""The bridge from PyTensor graphs to functions that compiled kernels can call."""

import contextlib
import inspect
import itertools
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import cloudpickle
import numba
import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import TensorType

from pymc_latentslice.graph import internals
from pymc_latentslice.graph.facts import perform, rebuild
from pymc_latentslice.kernels.target import DENSITY_SIGNATURE

# For graphs that are evaluated a few times at most: stable, and quick to build.
INTERPRETED = {"mode": Mode(linker="py", optimizer="stabilize")}


class Program:
    """A function from the three flat arrays (x, reals, integers) to one vector."""

    def __init__(
        self, inputs: Sequence[Variable], output: Variable, compile_kwargs: Mapping[str, Any]
    ) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        options["mode"] = get_mode(options.get("mode") or "NUMBA")
        outputs = rebuild([output.astype("float64").ravel()], _tame)
        uses_numba = isinstance(options["mode"].linker, NumbaLinker)
        # Otherwise PyTensor 2 runs the C compiler just to fold constants.
        no_c = uses_numba or compile_kwargs is INTERPRETED
        with _quiet(), pytensor.config.change_flags(**({"cxx": ""} if no_c else {})):
            self._function = pytensor.function(list(inputs), outputs, **options)
            if not self._link() and uses_numba:
                self._function = pytensor.function(list(inputs), outputs, **options | INTERPRETED)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        if self._entry is not None:
            return self._entry(arrays)[0]
        with np.errstate(all="ignore"):
            return np.asarray(self._function(*arrays)[0])

    @property
    def compiled(self) -> bool:
        return self._entry is not None

    def for_kernels(self) -> Any:
        if self._dispatcher is None:
            self._dispatcher = callback(self)
        return self._dispatcher

    def _link(self) -> bool:
        """Compile PyTensor's numba function for the kernels' signature, if there is one."""
        self._dispatcher = self._entry = None
        if not isinstance(self._function.maker.linker, NumbaLinker):
            return False
        inner = dispatcher = self._function.vm.jit_fn
        if not inspect.getfullargspec(inner.py_func).varargs:  # PyTensor could not cache it
            dispatcher = numba.njit(lambda arrays: inner(*arrays))
        try:
            self._entry = dispatcher.compile(DENSITY_SIGNATURE)
        except Exception:  # numba reports what it cannot compile or pickle in many ways
            return False
        self._dispatcher = dispatcher
        return True

    # The rewritten graph travels, so that another process computes exactly the same numbers.
    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._function)

    def __setstate__(self, state: bytes) -> None:
        with _quiet():
            self._function = cloudpickle.loads(state)
            self._link()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        warnings.simplefilter("ignore", numba.NumbaWarning)
        yield


_callbacks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_keys = itertools.count()


def _call_back(key: int, arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    return np.array(_callbacks[key](*arrays), dtype=np.float64)


def callback(function: Callable[..., np.ndarray]) -> Any:
    """A numba function that calls back into Python. The caller keeps `function` alive."""
    key = next(_keys)
    _callbacks[key] = function

    def call(arrays: Any) -> tuple[np.ndarray]:
        with numba.objmode(values="float64[:]"):
            values = _call_back(key, arrays)
        return (values,)

    return numba.njit(DENSITY_SIGNATURE)(call)


class _Tamed(Op):
    """A user's Python Op that gets private inputs, and whose outputs have the declared types."""

    def __init__(self, node: Apply) -> None:
        self.node = node.op.make_node(*(operand.type() for operand in node.inputs))

    def __str__(self) -> str:
        return str(self.node.op)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [out.type() for out in self.node.outputs])

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        results = perform(self.node, [np.array(value) for value in inputs])
        for cell, out, result in zip(storage, node.outputs, results, strict=True):
            cell[0] = np.array(result, dtype=out.dtype)


def _tame(node: Apply) -> list[Variable] | None:
    kind = type(node.op)
    registries = (dispatch.numba_funcify, dispatch.numba_funcify_and_cache_key)
    has_numba = any(r.dispatch(kind) is not r.dispatch(object) for r in registries)
    dense = all(type(v.type) is TensorType for v in (*node.inputs, *node.outputs))
    if has_numba or not dense or not internals.is_foreign(node.op) or kind.perform is Op.perform:
        return None
    return _Tamed(node).make_node(*node.inputs).outputs
