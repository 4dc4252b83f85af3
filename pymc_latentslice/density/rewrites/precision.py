"""Double precision for densities that single precision would turn into noise.

In float32 a log gamma of a million is wrong by about 1. So a negative binomial has false peaks at
large shapes, far higher than its true mode, and wide moves find them.
"""

from dataclasses import replace

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.checks import is_check
from pymc_latentslice.density.graph.model import ModelGraph, Term, rewrite_terms
from pymc_latentslice.density.graph.ops import is_black_box


def widen(graph: ModelGraph, terms: list[Term]) -> list[Term]:
    """Use float64 for the arithmetic around any log gamma of moved float32 variables.

    Values that are not computed from such a log gamma stay as they are, wherever they are used.
    """
    reals = {v for v in graph.moved if v.dtype == "float32"}
    unrounded: dict[Variable, Variable] = {}
    mended: set[Variable] = set()

    def moves(node: Apply) -> bool:
        return not reals.isdisjoint(graph.facts.leaves(node.outputs[0]))

    def is_noisy(node: Apply) -> bool:
        is_gamma = isinstance(internals.core_op(node.op), ps.GammaLn)
        return is_gamma and moves(node)

    def wide(variable: Variable) -> Variable:
        if variable in unrounded:
            return unrounded[variable]
        return variable.astype("float64") if variable.dtype == "float32" else variable

    def rule(node: Apply) -> list[Variable]:
        outputs, follows = node.outputs, is_noisy(node) or not mended.isdisjoint(node.inputs)
        if _is_arithmetic(node) and moves(node):
            result = _applied(node.op, list(map(wide, node.inputs)))
            outputs = [result.astype(outputs[0].dtype)] if follows else outputs
            unrounded[outputs[0]] = result
        mended.update(outputs if follows else ())
        return outputs

    if not any(map(is_noisy, toposort([term.logp for term in terms]))):
        return terms
    terms = rewrite_terms(terms, rule)
    return [replace(t, logp=wide(t.logp)) if t.logp in mended else t for t in terms]


def _applied(op: Op, inputs: list[Variable]) -> Variable:
    """Apply `op` to widened inputs. Sums and casts are rebuilt, or they would round again."""
    if isinstance(op, Sum):
        return pt.sum(inputs[0], op.axis)
    if isinstance(internals.core_op(op), ps.Cast):
        return inputs[0].astype("float64")
    return op(*inputs)


def _is_arithmetic(node: Apply) -> bool:
    simple = isinstance(node.op, Elemwise | DimShuffle | Sum) and not is_black_box(node.op)
    return (simple or is_check(node)) and [v.dtype[:5] for v in node.outputs] == ["float"]
