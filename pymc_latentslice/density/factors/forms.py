"""Finding the linear combinations (*forms*) of moved elements that a density depends on.

The margins of a contingency table are an example.

Forms only suggest directions for moves, so missing one can slow mixing but cannot bias the draws.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from scipy import sparse

from pymc_latentslice.density.factors.rules import COPYING, Link, NoRule, links, numbered
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import is_black_box

MAX_COEFFICIENTS = 500_000


class Forms(NamedTuple):
    matrix: sparse.csr_array  # (form, element); the smallest coefficient of each row is 1 in size
    equated: np.ndarray  # for each form, whether the model tests it for equality
    sources: np.ndarray  # for each form, a label of the expression that it is an entry of


def linear_forms(graph: ModelGraph, terms: Sequence[Term]) -> Forms:
    """Find the forms, using the current data.

    The data are not recorded as consulted, since correctness does not depend on the result.
    """
    facts = Facts()
    facts.data = {leaf: shared.get_value(borrow=True) for leaf, shared in graph.data.items()}
    ends = np.cumsum([facts.size(variable) for variable in graph.moved])
    identity = sparse.eye_array(ends[-1], format="csr")
    linear = {v: identity[e - facts.size(v) : e] for v, e in zip(graph.moved, ends, strict=True)}

    def unpack(node: Apply) -> list[Variable] | None:
        if isinstance(node.op, OpFromGraph) and not is_black_box(node.op):
            return rebuild(internals.expand(node), unpack)
        return facts.fold_shape(node)

    read: dict[Variable, sparse.csr_array] = {}
    equated = []
    logps = rebuild([term.logp for term in terms], unpack)
    nodes = list(toposort(logps))
    binding = _always_binding(logps, nodes, facts)
    for node in nodes:
        operands = [operand for operand in node.inputs if operand in linear]
        if not operands:
            continue
        with contextlib.suppress(NoRule):
            moving = [v for v in node.inputs if not facts.leaves(v).isdisjoint(graph.moved)]
            if len(moving) == len(operands) or isinstance(node.op, CheckAndRaise):
                parts = _maps(node, facts)
                result = sum(_product(m, linear[v]) for v, m in parts if v in linear)
                if isinstance(result, int):  # a sum of nothing
                    continue
                if not isinstance(internals.core_op(node.op), ps.EQ | ps.NEQ):
                    linear[node.outputs[0]] = result
                elif node.outputs[0] not in binding:
                    read[node.outputs[0]] = result
                else:
                    equated.append(result)
                continue
        read |= {operand: linear[operand] for operand in operands}
    blocks = [*equated, *read.values(), identity[:0]]
    rows, kept = _normalised(sparse.vstack(blocks, "csr"))
    sources = np.repeat(np.arange(len(blocks)), [block.shape[0] for block in blocks])[kept]
    hashes = np.abs(rows @ np.random.default_rng(0).random(rows.shape[1])).round(9)
    distinct = np.sort(np.unique(hashes, return_index=True)[1])
    return Forms(rows[distinct], sources[distinct] < len(equated), sources[distinct])


def _always_binding(logps: list[Variable], nodes: list[Apply], facts: Facts) -> set[Variable]:
    """The expressions that the density reads other than through a choice between two densities.

    A test that makes such a choice, as at a censoring point, is no constraint. Nor is a test within
    one branch, such as a binomial's `k == n` for the case that its probability is 1.
    """
    found = set(logps)
    for node in reversed(nodes):
        is_switch = isinstance(internals.core_op(node.op), ps.Switch)
        is_choice = is_switch and not any(map(facts.known, node.inputs[1:]))
        if not is_choice and not found.isdisjoint(node.outputs):
            found.update(node.inputs)
    return found


def _normalised(rows: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The rows that read several elements, and their places."""
    rows.data[~np.isfinite(rows.data) | (np.abs(rows.data) < 1e-12)] = 0
    rows.eliminate_zeros()
    kept = np.flatnonzero(np.diff(rows.indptr) > 1)
    rows = rows[kept]
    rows.data /= np.repeat(
        np.minimum.reduceat(np.abs(rows.data), rows.indptr[:-1]), np.diff(rows.indptr)
    )
    return rows, kept


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    _refuse_many(np.diff(right.indptr)[left.indices].sum())
    return left @ right


def _refuse_many(coefficients: int) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise NoRule


def _maps(node: Apply, facts: Facts) -> Iterator[tuple[Variable, sparse.csr_array]]:
    """For a linear op, the (output entry, input entry) matrix of each operand."""
    out, core = node.outputs[0], internals.core_op(node.op)
    if len(node.outputs) > 1 or None in map(facts.shape, (out, *node.inputs)):
        raise NoRule
    _refuse_many(facts.size(out))
    if isinstance(node.op, Elemwise | CheckAndRaise):
        for operand, weight in zip(node.inputs, _weights(node, facts), strict=False):
            yield operand, _matrix(Link(operand, numbered(facts.dims(operand))), out, facts, weight)
    elif isinstance(node.op, Dot | Blockwise) and isinstance(core, Dot):
        yield _dotted(node, facts)
    elif isinstance(node.op, CumOp) and node.op.mode == "add":
        shape, axis = facts.dims(out), (node.op.axis or 0) % out.ndim
        _refuse_many(facts.size(out) * shape[axis] // 2)
        yield node.inputs[0], _along(np.tri(shape[axis]), shape, axis)
    elif isinstance(node.op, (Sum, *COPYING)):
        indexed = isinstance(node.op, internals.GATHERS + internals.SCATTERS)
        if indexed and not all(map(facts.known, internals.index_inputs(node))):
            raise NoRule
        for link in links(node, facts)[0]:
            yield link.source, _matrix(link, out, facts)
    else:
        raise NoRule


def _weights(node: Apply, facts: Facts) -> list[Any]:
    core, known = internals.core_op(node.op), list(map(facts.known, node.inputs))

    def value(i: int) -> np.ndarray:
        return np.asarray(facts.value(node.inputs[i]), float)

    if isinstance(node.op, CheckAndRaise) or isinstance(core, ps.Cast | ps.Identity):
        return [1]
    if isinstance(core, ps.Add):
        return [1] * len(known)
    if isinstance(core, ps.Sub | ps.EQ | ps.NEQ):
        return [1, -1]
    if isinstance(core, ps.Neg):
        return [-1]
    if isinstance(core, ps.Mul) and known.count(False) == 1:
        return [np.prod(np.broadcast_arrays(*map(value, np.flatnonzero(known).tolist())), 0)] * len(
            known
        )
    if isinstance(core, ps.TrueDiv) and known[1] and value(1).all():
        return [1 / value(1)]
    if isinstance(core, ps.Switch) and known[0]:
        return [0, value(0) != 0, value(0) == 0]
    raise NoRule


def _dotted(node: Apply, facts: Facts) -> tuple[Variable, sparse.csr_array]:
    left, right = node.inputs
    fixed, operand = (left, right) if facts.known(left) else (right, left)
    if not facts.known(fixed) or min(left.ndim, right.ndim) < 2:
        raise NoRule
    if math.prod(facts.dims(fixed)[:-2]) != 1:
        raise NoRule
    matrix = np.asarray(facts.value(fixed), float).reshape(facts.dims(fixed)[-2:])
    matrix, axis = (matrix, -2) if fixed is left else (matrix.T, -1)
    _refuse_many(int(np.count_nonzero(matrix) * facts.size(operand) // max(matrix.shape[1], 1)))
    return operand, _along(matrix, facts.dims(operand), operand.ndim + axis)


def _along(matrix: np.ndarray, shape: Sequence[int], axis: int) -> sparse.csr_array:
    before, after = (sparse.eye_array(math.prod(s)) for s in (shape[:axis], shape[axis + 1 :]))
    return sparse.csr_array(sparse.kron(sparse.kron(before, sparse.csr_array(matrix)), after))


def _matrix(link: Link, out: Variable, facts: Facts, weight: Any = 1) -> sparse.csr_array:
    shape, source = facts.dims(out), facts.dims(link.source)
    groups = np.broadcast_to(link.groups, shape) if link.targets is None else link.groups
    targets = numbered(shape) if link.targets is None else link.targets
    pools = numbered(source, link.pooled)
    weights = np.broadcast_to(weight, groups.shape).astype(float).ravel()
    routes = sparse.csr_array(
        (weights, (targets.ravel(), groups.ravel())), shape=(facts.size(out), pools.size)
    )
    if not link.pooled:
        return routes
    members = np.broadcast_to(pools, source).ravel()
    pairs = np.ones(members.size), (members, np.arange(members.size))
    return routes @ sparse.csr_array(pairs, shape=(pools.size, members.size))
