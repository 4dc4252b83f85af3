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
import pytensor.tensor as pt
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph import Variable
from pytensor.link.numba.linker import NumbaLinker

from pymc_latentslice.density.evaluation.black_boxes import tame
from pymc_latentslice.density.graph.arithmetic import as_declared
from pymc_latentslice.density.graph.facts import rebuild
from pymc_latentslice.jit.compiling import announcing, cached
from pymc_latentslice.jit.routine import SIGNATURE, Routine

# For graphs that are evaluated a few times at most: stable, and quick to build.
INTERPRETED = {"mode": Mode(linker="py", optimizer="stabilize")}


class PyTensorProgram:
    """A function from the flat arrays `x` and `given` to one vector."""

    _dispatcher: Any
    _entry: Any

    def __init__(
        self, inputs: Sequence[Variable], output: Variable, compile_kwargs: Mapping[str, Any]
    ) -> None:
        options = {"on_unused_input": "ignore", "trust_input": True, **compile_kwargs}
        options["mode"] = get_mode(options.get("mode") or "NUMBA")
        inputs = [*inputs, pt.lvector("code"), pt.dvector("memory")]
        uses_numba = isinstance(options["mode"].linker, NumbaLinker)
        outputs = rebuild(as_declared([output.astype("float64").ravel()], uses_numba), tame)
        # Otherwise PyTensor 2 runs the C compiler just to fold constants.
        no_c = uses_numba or compile_kwargs is INTERPRETED
        with (
            announcing("the model's density"),
            _compiling(),
            pytensor.config.change_flags(**({"cxx": ""} if no_c else {})),
        ):
            self._function = pytensor.function(inputs, outputs, **options)
            if not self._link() and uses_numba:
                self._function = pytensor.function(inputs, outputs, **options | INTERPRETED)

    def __call__(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        arrays = x, *Routine(None, given)[1:]
        if self._entry is not None:
            return self._entry(arrays)[0]
        with np.errstate(all="ignore"):
            return np.asarray(self._function(*arrays)[0])

    @property
    def compiled(self) -> bool:
        return self._entry is not None

    def routine(self, given: np.ndarray) -> Routine:
        return Routine(self._dispatcher, given) if self.compiled else callback(self, given)

    def _link(self) -> bool:
        """Compile PyTensor's numba function for the kernels' signature, if there is one."""
        self._dispatcher = self._entry = None
        if not isinstance(self._function.maker.linker, NumbaLinker):
            return False
        inner = dispatcher = self._function.vm.jit_fn
        if not inspect.getfullargspec(inner.py_func).varargs:  # PyTensor could not cache it
            dispatcher = numba.njit(lambda arrays: inner(*arrays))
        try:
            self._entry = dispatcher.compile(SIGNATURE)
        except Exception:  # numba reports what it cannot compile or pickle in many ways
            return False
        self._dispatcher = dispatcher
        return True

    # The rewritten graph travels, so that another process computes exactly the same numbers.
    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self._function)

    def __setstate__(self, state: bytes) -> None:
        with _compiling():
            self._function = cloudpickle.loads(state)
            self._link()


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """Compile without fastmath, and without the usual compiler warnings.

    With fastmath, freshly compiled code rounds differently from cached code, so a seed would not
    fix the draws.
    """
    with warnings.catch_warnings(), pytensor.config.change_flags(numba__fastmath=False):
        warnings.filterwarnings("ignore", "Numba will use object mode|Loop fusion failed")
        warnings.simplefilter("ignore", numba.NumbaWarning)
        yield


_callbacks: weakref.WeakValueDictionary[int, "_Code"] = weakref.WeakValueDictionary()
_keys = itertools.count()


class _Code(np.ndarray):
    """A routine's code: the key of its Python function, which lives for as long as this does."""

    function: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _in_python(key: int, x: np.ndarray, given: np.ndarray) -> np.ndarray:
    return np.array(_callbacks[key].function(x, given), dtype=np.float64)


@cached
def _call_back(arguments: Any) -> tuple[np.ndarray]:
    x, given, code, _ = arguments
    key = code[0]
    with numba.objmode(values="float64[:]"):
        values = _in_python(key, x, given)
    return (values,)


def callback(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray], given: np.ndarray
) -> Routine:
    """A routine that calls a Python function of `x` and `given`."""
    code = _Code(1, np.int64)
    code[0], code.function = next(_keys), function
    _callbacks[int(code[0])] = code
    _call_back.compile(SIGNATURE)
    return Routine(_call_back, given, np.frombuffer(code.data, np.int64))
