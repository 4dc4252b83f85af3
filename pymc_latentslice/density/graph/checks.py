"""PyMC's checks on the parameters of a distribution."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, Variable

from pymc_latentslice.density.graph.loops import rebuild_through_loops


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

    return rebuild_through_loops(outputs, resolve)
