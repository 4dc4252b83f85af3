"""Calling a user's black-box Python Ops (*foreign* ops) from compiled code."""

import hashlib
import itertools
import weakref
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise

from pymc_latentslice.density.graph.facts import perform, rebuild
from pymc_latentslice.density.graph.loops import Loop
from pymc_latentslice.density.graph.ops import black_box_names, has_numba, is_black_box
from pymc_latentslice.jit.sources import source_key


def tame(node: Apply) -> list[Variable] | None:
    """A rule for `rebuild`: wrap each black box that only Python can run."""
    if isinstance(node.op, Scan) and black_box_names([node]):
        loop = Loop(node)
        return loop.rebuilt(rebuild(loop.outputs, tame))[0]
    if not is_black_box(node.op) or type(node.op).perform is Op.perform:
        return None
    dense = all(type(v.type) is TensorType for v in (*node.inputs, *node.outputs))
    if has_numba(node.op) or not dense or isinstance(node.op, Elemwise):
        return None
    if isinstance(node.op, Blockwise):
        core = _Tamed(node.op._create_dummy_core_node(node.inputs))
        node = Blockwise(core, signature=node.op.signature).make_node(*node.inputs)
    return _Tamed(node).make_node(*node.inputs).outputs


class _Tamed(Op):
    """Wraps a user's Op, so that it gets copies of its inputs and returns its declared types."""

    # PyMC copies an Op's node for the potentials. Equal props let PyTensor merge the copies.
    __props__ = ("op", "itypes", "otypes")

    def __init__(self, node: Apply) -> None:
        self.op = node.op
        self.itypes = tuple(operand.type for operand in node.inputs)
        self.otypes = tuple(out.type for out in node.outputs)
        self._node = Apply(node.op, [t() for t in self.itypes], [t() for t in self.otypes])

    def __str__(self) -> str:
        return str(self.op)

    def perform(self, node: Apply, inputs: Sequence[Any], storage: list[list[Any]]) -> None:
        for cell, result in zip(storage, self.run(inputs), strict=True):
            cell[0] = result

    def run(self, inputs: Sequence[Any]) -> tuple[np.ndarray, ...]:
        results = perform(self._node, [np.array(value) for value in inputs])
        return tuple(map(self._as_declared, results, self.otypes))

    def _as_declared(self, result: Any, declared: TensorType) -> np.ndarray:
        # Compiled code trusts the declared shape, and would read beyond a shorter array.
        if result is None:
            raise TypeError(f"{self} returned no value.")
        array = np.array(result, dtype=declared.dtype, order="C")
        lengths = zip(declared.shape, array.shape, strict=False)
        if array.ndim != declared.ndim or any(want not in (None, n) for want, n in lengths):
            raise TypeError(f"{self} returned shape {array.shape}, but declares {declared.shape}.")
        return array


_ops: weakref.WeakValueDictionary[int, _Tamed] = weakref.WeakValueDictionary()
_keys = itertools.count()
_SOURCE = source_key(__file__)


def _run(key: int, inputs: tuple[Any, ...]) -> tuple[np.ndarray, ...]:
    return _ops[key].run(inputs)


@dispatch.register_funcify_and_cache_key(_Tamed)
def _for_numba(op: _Tamed, node: Apply, **_: Any) -> tuple[Any, str]:
    """The compiled code holds a number in place of the Op, which numba would have to pickle.

    So it is also right for any other Op with that number and those types, and can be cached.
    """
    key = next(_keys)
    _ops[key] = op
    returned = numba.types.Tuple([dispatch.get_numba_type(t, layout="C") for t in op.otypes])

    @numba.njit
    def several(*inputs: Any) -> Any:
        with numba.objmode(outputs=returned):
            outputs = _run(key, inputs)
        return outputs

    @numba.njit
    def single(*inputs: Any) -> Any:
        return several(*inputs)[0]

    identity = hashlib.sha256(f"{_SOURCE} {key} {returned}".encode()).hexdigest()
    return single if len(op.otypes) == 1 else several, identity
