"""Which ops run in Python, and which are black boxes, whose cost and dangers no graph shows."""

import warnings
from collections.abc import Iterable, Iterator

import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic as dispatch
from pytensor.scan.op import Scan
from pytensor.tensor.optimize import ScipyWrapperOp
from pytensor.tensor.reshape import JoinDims, SplitDims

from pymc_latentslice.density.graph.internals import core_op, inner_graph

# Array routines, such as an FFT: whether compiled or not, their cost follows from their shapes.
_ROUTINES = (
    *(f"pytensor.{name}" for name in ("tensor", "xtensor", "sparse", "scalar", "printing")),
    *(f"pymc.{name}" for name in ("distributions", "logprob", "math", "variational")),
)
_LIBRARIES = ("pytensor", "pymc", "pymc_extras", "pymc_latentslice")


def is_black_box(op: Op) -> bool:
    """Whether the op is a black box: a solver, a wrapped function, or a user's own code."""
    core = core_op(op)
    module = type(core).__module__
    if isinstance(core, ScipyWrapperOp):
        return True
    if isinstance(core, OpFromGraph) or module.startswith(_ROUTINES):
        return False
    return module.partition(".")[0] not in _LIBRARIES or not has_numba(op)


def has_numba(op: Op) -> bool:
    """Whether PyTensor's numba backend has code for this kind of op."""
    core = core_op(op)
    if isinstance(core, JoinDims | SplitDims) or getattr(core, "nfunc_spec", None):
        return True  # they become a reshape, or a call to NumPy or SciPy that numba knows
    default = ps.ScalarOp if isinstance(core, ps.ScalarOp) else object
    registries = (dispatch.numba_funcify, dispatch.numba_funcify_and_cache_key)
    return any(r.dispatch(type(core)) is not r.dispatch(default) for r in registries)


def runs_in_python(node: Apply) -> bool:
    if not has_numba(node.op):
        return True
    if not isinstance(node.op, ScipyWrapperOp):
        return False
    with warnings.catch_warnings(action="ignore"):  # only some of a solver's methods are compiled
        return dispatch.numba_funcify_and_cache_key(node.op, node=node)[1] is None


def nested(nodes: Iterable[Apply]) -> Iterator[Apply]:
    """The nodes, and all those inside their loops and packaged graphs."""
    for node in nodes:
        yield node
        if isinstance(core := core_op(node.op), Scan | OpFromGraph):
            yield from nested(inner_graph(core).apply_nodes)


def name_of(op: Op) -> str:
    """As the op prints, unless that spells out long settings, such as all the times of an ODE."""
    core = core_op(op)
    return str(core) if len(str(core)) <= 50 else type(core).__name__


def black_box_names(nodes: Iterable[Apply]) -> set[str]:
    return {name_of(node.op) for node in nested(nodes) if is_black_box(node.op)}


def python_names(nodes: Iterable[Apply]) -> set[str]:
    return {name_of(node.op) for node in nested(nodes) if runs_in_python(node)}
