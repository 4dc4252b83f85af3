"""The parts of PyTensor's graph API that are private, or differ between its versions 2 and 3."""

import enum
import inspect
from collections.abc import Sequence
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor import config
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import get_default_mode
from pytensor.graph import Apply, Op, Variable, ancestors, clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter, out2in
from pytensor.link.c.basic import CLinker, OpWiseCLinker
from pytensor.link.numba.linker import NumbaLinker
from pytensor.tensor import subtensor
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.rewriting import local_dimshuffle_rv_lift
from pytensor.tensor.rewriting import special
from pytensor.tensor.sort import ArgSortOp, SortOp


def _present(*names: str) -> tuple[type, ...]:
    return tuple(getattr(subtensor, name) for name in names if hasattr(subtensor, name))


GATHERS = _present("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
SCATTERS = _present("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")
SOLVERS = tuple(
    type(solve(pt.matrix(), pt.vector()).owner.op.core_op)
    for solve in (pt.linalg.solve, pt.linalg.solve_triangular)
)
# Ops that only package a graph. Others of their kind stay whole, for their stable implementations.
PACKAGES = (OpFromGraph, Einsum)


class Backend(enum.Enum):
    C, NUMBA, PYTHON = range(3)


def default_backend() -> Backend:
    """What PyMC compiles with: numba in PyMC 6, and in PyMC 5 C, if there is a compiler."""
    linker = get_default_mode().linker
    if isinstance(linker, NumbaLinker):
        return Backend.NUMBA
    runs_c = isinstance(linker, CLinker | OpWiseCLinker) or getattr(linker, "c_thunks", False)
    return Backend.C if runs_c and config.cxx else Backend.PYTHON


def is_fused(op: Any) -> bool:
    """Whether the op's inner graph is run as one loop, with no arrays for what it passes on."""
    return isinstance(op, ps.Composite) or type(op).__name__ == "FusedElemwise"


def index_inputs(node: Apply) -> list[Variable]:
    return list(node.inputs[2:] if isinstance(node.op, SCATTERS) else node.inputs[1:])


def numpy_index(node: Apply, operands: Sequence[Any]) -> tuple[Any, ...]:
    """The index of a gather or scatter, with `operands` standing for its `index_inputs`."""
    layout = getattr(node.op, "idx_list", None)
    if not layout or type(node.op).__name__.endswith("1"):
        return tuple(operands)
    return tuple(subtensor.indices_from_subtensor(list(operands), layout))


def axis_of(node: Apply) -> Any:
    """The axis that an op works along: a number, a tuple, None for all, or a variable."""
    if isinstance(node.op, SortOp | ArgSortOp) and len(node.inputs) == 2:
        return node.inputs[1]
    return node.op.axis if hasattr(node.op, "axis") else node.inputs[0]


def joined(node: Apply) -> list[Variable]:
    """The tensors that a Join joins."""
    return list(node.inputs if hasattr(node.op, "axis") else node.inputs[1:])


def infer_shape(node: Apply, input_shapes: list[Any]) -> list[Any]:
    if len(inspect.signature(node.op.infer_shape).parameters) == 3:
        return node.op.infer_shape(None, node, input_shapes)
    return node.op.infer_shape(node, input_shapes)


def inner_graph(op: Op) -> Any:
    return op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph


def expand(node: Apply) -> list[Variable]:
    """The inner graph of an OpFromGraph, applied to the node's inputs."""
    graph = inner_graph(node.op)
    return clone_replace(list(graph.outputs), dict(zip(graph.inputs, node.inputs, strict=True)))


def stabilise(outputs: Sequence[Variable]) -> list[Variable]:
    """A copy with the rewrites by which PyTensor keeps a graph from overflowing."""
    phases = ("ShapeOpt", "canonicalize", "stabilize", "specialize")
    between = [(in2out(_broadcast_first), 1.4)]  # after canonicalize, and before stabilize
    # A softmax that is spelled out, as in the simplex transform, is lost once it is broadcast.
    if softmax := getattr(special, "local_softmax_stabilize", None):
        between.append((in2out(softmax), 0.5))
    with config.change_flags(cxx=""):  # or PyTensor 2 runs the C compiler to fold constants
        copy = clone_replace(list(outputs))
        return list(rewrite_graph(copy, include=phases, clone=False, extra_rewrites=between))


@node_rewriter([DimShuffle])
def _broadcast_first(fgraph: Any, node: Apply) -> list[Variable] | None:
    """exp(x)[None] as exp(x[None]), so that a log of it can cancel.

    PyTensor does so only if nothing else reads exp(x), and a parameter check usually does.
    Only for a single number: the exp of a vector may be part of a softmax, which must stay whole.
    """
    source = node.inputs[0].owner
    if not source or not all(node.inputs[0].type.broadcastable):
        return None
    if isinstance(core_op(source.op), ps.Exp | ps.Sigmoid | ps.Softplus):
        return [source.op(node.op(*source.inputs))]
    return None


def core_op(op: Op) -> Any:
    if isinstance(op, Blockwise):
        return op.core_op
    return op.scalar_op if isinstance(op, Elemwise) else op


def function_op_by_value(op: Op) -> tuple[Any, ...]:
    """How to pickle the Op that `wrap_py` makes, with its function inside."""
    private = op._FromFunctionOp__fn, op._FromFunctionOp__infer_shape
    return type(op), (private[0], op.itypes, op.otypes, private[1])


def has_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def with_dims(tensor: Variable, like: Variable) -> Variable:
    """`tensor` as a stand-in for `like`, which may be a `pymc.dims` variable."""
    if not has_dims(like):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor  # importing it warns in PyTensor 2

    return xtensor_from_tensor(tensor, dims=like.type.dims)


def without_dims(outputs: list[Variable]) -> list[Variable]:
    """The same graph in plain tensor ops. Its draws come out as `pymc` would spell them."""
    if not any(map(has_dims, ancestors(outputs))):
        return outputs
    plain = clone_replace([out.values if has_dims(out) else out for out in outputs])
    plain = rewrite_graph(plain, include=(), custom_rewrite=in2out(_open_draw), clone=False)
    untransposed = out2in(_transpose_before_clipping, local_dimshuffle_rv_lift)
    return list(
        rewrite_graph(plain, include=("lower_xtensor",), custom_rewrite=untransposed, clone=False)
    )


@node_rewriter([OpFromGraph])
def _open_draw(fgraph: Any, node: Apply) -> list[Variable] | None:
    """The graph inside a Censored or CustomDist of `pymc.dims`, if that defines its density."""
    is_defining = getattr(node.op, "inline_logprob", False) and has_dims(node.outputs[0])
    return expand(node) if is_defining else None


@node_rewriter([DimShuffle])
def _transpose_before_clipping(fgraph: Any, node: Apply) -> list[Variable] | None:
    clip = node.inputs[0].owner
    if not clip or not isinstance(core_op(clip.op), ps.Clip):
        return None
    transposed = {operand: node.op(operand) for operand in clip.inputs}  # a repeat stays one
    return [clip.op(*map(transposed.get, clip.inputs))]


def float_op(kind: type) -> Any:
    """An instance of a scalar op whose result is a float."""
    configurable = "name" in inspect.signature(kind).parameters
    return kind(ps.upgrade_to_float, name=kind.__name__) if configurable else kind()
