"""Keeping values of zero density away from ops that might crash or hang on them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.density.graph.loops import Loop
from pymc_latentslice.density.graph.model import ModelGraph, Term, rewrite_terms
from pymc_latentslice.density.graph.ops import is_black_box, nested
from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.density.rewrites.lengths import Lengths

_SAME_VALUES = (DimShuffle, Reshape, SpecifyShape, ScalarFromTensor, TensorFromScalar)


def guard(graph: ModelGraph, terms: list[Term], supports: Mapping[str, Support]) -> list[Term]:
    """Rewrite the terms so that no index or slice leaves its array.

    An index that is out of range makes the density NaN instead, unless some term is -inf.
    """
    facts = graph.facts
    ranges = {graph.unknowns[name]: support.outermost() for name, support in supports.items()}
    scope = _Guard(facts, set(graph.unknowns.values()), ranges)
    guarded = rewrite_terms(terms, scope.rule)
    for condition in scope.conditions:
        names = sorted(leaf.name for leaf in facts.leaves(condition) if leaf not in facts.data)
        alarm = pt.switch(condition, 0.0, np.nan)
        guarded.append(Term(f"an index computed from {', '.join(names)}", alarm, False))
    return guarded


class _Guard:
    """Makes a graph or a loop's body safe. Its values are unchanged while `conditions` hold.

    `unknowns` are the leaves that may take any value.
    """

    def __init__(
        self, facts: Facts, unknowns: set[Variable], ranges: Mapping[Variable, Support]
    ) -> None:
        self._facts, self._unknowns, self._ranges = facts, unknowns, ranges
        self._lengths = Lengths(facts, self._varies)
        self.conditions = self._lengths.conditions

    def rule(self, node: Apply) -> list[Variable]:
        if isinstance(node.op, Scan):
            return self._loop(node)
        if isinstance(node.op, internals.GATHERS + internals.SCATTERS):
            node = self._clipped(node)
        return self._lengths.fitted(node).outputs

    def _varies(self, variable: Variable) -> bool:
        return not self._unknowns.isdisjoint(self._facts.leaves(variable))

    def _clipped(self, node: Apply) -> Apply:
        array, safe = node.inputs[0], {}
        ragged = self._lengths.is_ragged(array)
        indices = [(axis, i) for axis, i in integer_indices(node) if ragged or self._varies(i)]
        if ragged:
            array = self._lengths.not_empty(array, [axis for axis, _ in indices])
        for axis, index in indices:
            shape = self._facts.shape(array)
            least, most = _range(index, self._ranges, self._facts)
            if not shape or least < -shape[axis] or most >= shape[axis]:
                length = shape[axis] if shape else array.shape[axis]
                wanted = pt.as_tensor(index)
                inside = pt.clip(wanted.astype("int64"), -length, length - 1).astype(index.dtype)
                self.conditions.append(pt.eq(inside, wanted))
                safe[index] = inside if index is wanted else pt.scalar_from_tensor(inside)
                self._lengths.alike(inside, wanted)
        inputs = [array, *(safe.get(operand, operand) for operand in node.inputs[1:])]
        return node if inputs == node.inputs else node.clone_with_new_inputs(inputs)

    def _loop(self, node: Apply) -> list[Variable]:
        """Guard a loop's body. An extra output says whether each step's conditions held."""
        outputs = node.outputs
        if self._varies(outputs[0]):
            loop = Loop(node)
            given = {inner: v for inner, v in loop.sources.items() if inner not in loop.states}
            unknowns = {*loop.states, *(inner for inner, v in given.items() if self._varies(v))}
            ranges = {
                inner: Support(*_range(v, self._ranges, self._facts))
                for inner, v in given.items()
                if "int" in getattr(v, "dtype", "")
            }
            scope = _Guard(Facts(), unknowns, ranges)
            body = rebuild(loop.outputs, scope.rule)
            if body != loop.outputs:
                held = pt.all([pt.all(condition) for condition in scope.conditions])
                outputs, reports = loop.rebuilt(body, [held] if scope.conditions else [])
                self.conditions += reports
        self._lengths.fitted(outputs[0].owner)
        return outputs


def integer_indices(node: Apply) -> list[tuple[int, Variable]]:
    """The indices of a gather or scatter that are neither slices nor masks, with their axes."""
    found, axis = [], 0
    for entry in internals.numpy_index(node, internals.index_inputs(node)):
        dtype = getattr(entry, "dtype", "")
        if "int" in str(dtype) and isinstance(entry, Variable):
            found.append((axis, entry))
        if dtype == "bool":
            axis += entry.ndim
        elif getattr(entry, "data", entry) is not None:
            axis += 1
    return found


def unknown_indices(node: Apply, facts: Facts) -> list[tuple[int, Variable]]:
    return [(axis, index) for axis, index in integer_indices(node) if not facts.known(index)]


def _range(
    variable: Variable, ranges: Mapping[Variable, Support], facts: Facts, depth: int = 12
) -> tuple[float, float]:
    """Bounds on an index, found for the few usual ways of computing one from labels."""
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
    if any(is_black_box(n.op) or isinstance(internals.core_op(n.op), Scan) for n in nested([node])):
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
    """The *screens*: groups of terms that must be finite before the whole density is safe.

    They are evaluated in this order, ahead of the loops and black-box Ops that they protect. A
    value that the prior rules out is thus rejected before it reaches such an op.
    """
    depths = opaque_depths(graph, [term.logp for term in terms])
    stages: dict[int, list[Term]] = {}
    for term, depth in zip(terms, depths, strict=True):
        if depth < max(depths) and (term.is_prior or depth == 0):
            stages.setdefault(depth, []).append(term)
    return [stages[depth] for depth in sorted(stages)]
