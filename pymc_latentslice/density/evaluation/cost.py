"""A rough cost of evaluating a graph. It is counted, not timed, so that a seed fixes the draws."""

import math
from collections.abc import Iterable

import pytensor.scalar as ps
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts
from pymc_latentslice.density.graph.loops import Loop
from pymc_latentslice.density.graph.ops import is_black_box

# Costs are in nominal nanoseconds. A user's Op is assumed to be so slow that only the number of
# calls to it matters.
FOREIGN, LOOP, CALL = 1e6, 2e4, 3.0
_ARITHMETIC = (ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Abs, ps.Sqr, ps.Pow, ps.TrueDiv, ps.Cast)
_LOGIC = (ps.LogicalComparison, ps.BinaryBitOp, ps.UnaryBitOp, ps.Switch, ps.Clip, ps.Second)


def cost(nodes: Iterable[Apply], facts: Facts) -> float:
    return sum(_node_cost(node, facts) for node in nodes if facts.leaves(node.outputs[0]))


def _loop_cost(node: Apply, facts: Facts) -> float:
    loop = Loop(node)
    steps = int(facts.value(loop.steps)) if facts.known(loop.steps) else 1
    return steps * cost(toposort(loop.one_step(facts), blockers=node.inputs), facts)


def _node_cost(node: Apply, facts: Facts) -> float:
    core = internals.core_op(node.op)
    if is_black_box(node.op):
        return FOREIGN
    if isinstance(core, Scan):
        return max(LOOP, _loop_cost(node, facts)) if core is node.op else LOOP
    if isinstance(node.op, DimShuffle):
        return 0.0
    sizes = [math.prod(facts.shape(v) or ()) for v in (*node.inputs, *node.outputs)]
    if isinstance(node.op, Elemwise):
        each = 0.15 if isinstance(core, _ARITHMETIC + _LOGIC) else 6.0
        return CALL + each * sizes[-1]
    if isinstance(core, Dot):
        return CALL + 0.15 * sizes[-1] * (facts.shape(node.inputs[0]) or (1,))[-1]
    if isinstance(node.op, Blockwise):  # mostly linear algebra
        length = (facts.shape(node.inputs[0]) or (1,))[-1]
        return 100 * CALL + 0.2 * sizes[-1] * length
    return CALL + 0.3 * (sizes[-1] if isinstance(node.op, internals.GATHERS) else max(sizes))
