"""Keeping impossible values away from whatever they could harm."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.graph import internals
from pymc_latentslice.graph.facts import Facts, rebuild
from pymc_latentslice.graph.model import ModelGraph, Term
from pymc_latentslice.graph.supports import Support

# Beyond this, differences of log gammas are rounding noise, which can beat the true mode.
LARGEST_GAMMA_ARGUMENT = 1e12
_SAME_VALUES = (DimShuffle, Reshape, SpecifyShape, ScalarFromTensor, TensorFromScalar)


def is_check(node: Apply) -> bool:
    """Whether the node is one of PyMC's parameter checks, which stand for -inf."""
    return isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf


def resolve_checks(outputs: Sequence[Variable], enforce: bool) -> list[Variable]:
    """Turn parameter checks into -inf, or drop them, as PyMC does when it compiles."""

    def resolve(node: Apply) -> list[Variable] | None:
        if not is_check(node):
            return None
        logp, *conditions = node.inputs
        if not enforce:
            return [logp]
        return [pt.switch(pt.all(conditions), logp, -np.inf).astype(logp.dtype)]

    return rebuild(outputs, resolve)


def guard(graph: ModelGraph, terms: list[Term], supports: Mapping[str, Support]) -> list[Term]:
    """Rewrite the terms so that no index leaves its array and no log gamma is noise.

    Either mishap makes the density NaN instead, unless some term is -inf.
    """
    facts = graph.facts
    ranges = {graph.unknowns[name]: support.outermost() for name, support in supports.items()}
    alarms: list[Variable] = []

    def clipped(node: Apply) -> list[Variable] | None:
        array, safe = node.inputs[0], {}
        for axis, index in unknown_indices(node, facts):
            shape = facts.shape(array)
            least, most = _range(index, ranges, facts)
            if not shape or least < -shape[axis] or most >= shape[axis]:
                length = shape[axis] if shape else array.shape[axis]
                wanted = pt.as_tensor(index)
                inside = pt.clip(wanted.astype("int64"), -length, length - 1).astype(index.dtype)
                alarms.append(pt.switch(pt.eq(inside, wanted), 0.0, np.nan))
                safe[index] = inside if index is wanted else pt.scalar_from_tensor(inside)
        inputs = [array, *(safe.get(operand, operand) for operand in node.inputs[1:])]
        return node.clone_with_new_inputs(inputs).outputs if safe else None

    def rule(node: Apply) -> list[Variable] | None:
        if isinstance(node.op, internals.GATHERS + internals.SCATTERS):
            return clipped(node)
        if isinstance(internals.core_op(node.op), ps.GammaLn):
            (argument,) = node.inputs
            if any(v.dtype.startswith("float") for v in facts.leaves(argument) & {*graph.moved}):
                return [pt.switch(argument > LARGEST_GAMMA_ARGUMENT, np.nan, node.outputs[0])]
        return None

    logps = rebuild([term.logp for term in terms], rule)
    guarded = [replace(term, logp=logp) for term, logp in zip(terms, logps, strict=True)]
    for alarm in alarms:
        names = sorted(leaf.name for leaf in facts.leaves(alarm) if leaf not in facts.data)
        guarded.append(Term(f"an index computed from {', '.join(names)}", alarm, False))
    return guarded


def unknown_indices(node: Apply, facts: Facts) -> list[tuple[int, Variable]]:
    """The integer indices of a gather or scatter that depend on unknowns, with their axes."""
    found, axis = [], 0
    for entry in internals.numpy_index(node, internals.index_inputs(node)):
        dtype = getattr(entry, "dtype", "")
        if "int" in str(dtype) and isinstance(entry, Variable) and not facts.known(entry):
            found.append((axis, entry))
        if dtype == "bool":
            axis += entry.ndim
        elif getattr(entry, "data", entry) is not None:
            axis += 1
    return found


def _range(
    variable: Variable, ranges: Mapping[Variable, Support], facts: Facts, depth: int = 12
) -> tuple[float, float]:
    """Bounds on an index, for the few ways in which labels usually become one."""
    if variable in ranges:
        return ranges[variable].least, ranges[variable].most
    if variable.dtype == "bool":
        return 0, 1
    node = variable.owner
    if not facts.leaves(variable):
        value: Any = np.asarray(facts.value(variable), float)
        return value.min(initial=np.inf), value.max(initial=-np.inf)
    if node is not None and depth:
        scalar_op = node.op.scalar_op if isinstance(node.op, Elemwise) else None
        widened = isinstance(scalar_op, ps.Cast) and variable.dtype == "int64"
        if widened or isinstance(node.op, _SAME_VALUES + internals.GATHERS):
            return _range(node.inputs[0], ranges, facts, depth - 1)
        if isinstance(scalar_op, ps.Clip) and "int" in variable.dtype:
            lower, upper = (_range(end, ranges, facts, depth - 1) for end in node.inputs[1:])
            return min(*lower, *upper), max(*lower, *upper)
    return -np.inf, np.inf


def is_opaque(node: Apply, graph: ModelGraph) -> bool:
    """Whether the node might raise, hang or read out of bounds when given an impossible value."""
    if internals.is_foreign(node.op) or isinstance(internals.core_op(node.op), Scan):
        return True
    if isinstance(node.op, CheckAndRaise):
        return not is_check(node) and any(map(graph.moves, node.inputs[1:]))
    facts = graph.facts
    fixed_in = all(facts.shape(operand) is not None for operand in node.inputs)
    return fixed_in and any(facts.shape(out) is None for out in node.outputs)


def opaque_depths(graph: ModelGraph, outputs: Collection[Variable]) -> list[int]:
    """For each output, the longest chain of opaque ops between it and a moved variable."""
    depths: dict[Variable, int] = {}
    for node in toposort(outputs):
        depth = max((depths.get(operand, 0) for operand in node.inputs), default=0)
        depth += graph.moves(node.outputs[0]) and is_opaque(node, graph)
        depths.update(dict.fromkeys(node.outputs, depth))
    return [depths.get(out, 0) for out in outputs]


def screens(graph: ModelGraph, terms: list[Term]) -> list[list[Term]]:
    """Groups of terms that must be finite, in this order, before the whole density is safe."""
    depths = opaque_depths(graph, [term.logp for term in terms])
    stages: dict[int, list[Term]] = {}
    for term, depth in zip(terms, depths, strict=True):
        if depth < max(depths) and (term.is_prior or depth == 0):
            stages.setdefault(depth, []).append(term)
    return [stages[depth] for depth in sorted(stages)]
