"""Making linear algebra return NaN instead of raising an error.

A wide slice interval can reach values at which a matrix is singular or has overflowed.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.gaussian import solve_for_inverse
from pymc_latentslice.density.graph.model import ModelGraph, Term, rewrite_terms
from pymc_latentslice.density.graph.ops import is_black_box

# These are listed by name, because their modules differ between versions of PyTensor. Cholesky and
# Solve already return NaN.
_NEED_FINITE = ("Det", "SLogDet", "Eig", "Eigh", "SVD", "MatrixPinv")


def guard_matrices(graph: ModelGraph, terms: list[Term]) -> list[Term]:
    """Rewrite the terms so that a singular or overflowed matrix makes the density NaN."""
    alarms: list[Term] = []

    def rule(node: Apply) -> list[Variable] | None:
        kind = type(internals.core_op(node.op)).__name__
        if kind not in (*_NEED_FINITE, "MatrixInverse") or is_black_box(node.op):
            return None
        matrix, *others = node.inputs
        if not graph.moves(matrix):
            return None
        if kind == "MatrixInverse":
            return solve_for_inverse(node)
        finite = abs(matrix) < np.inf
        names = sorted(leaf.name for leaf in graph.facts.leaves(matrix) & {*graph.moved})
        alarm = pt.switch(finite, 0.0, np.nan)
        alarms.append(Term(f"a matrix computed from {', '.join(names)}", alarm, False))
        return node.clone_with_new_inputs([pt.switch(finite, matrix, 0), *others]).outputs

    return rewrite_terms(terms, rule) + alarms
