"""The shapes of tables that come from a user's Op, which seldom declares them.

Labels that index such a table need its shape, for their support and their colours. So the Op is
run at the initial point, and from then on it is held to the shape that it returned there.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.density.graph.ops import is_black_box, name_of


class Tables:
    """`start` has the initial value of each unknown, and `moved` lists those of this step."""

    def __init__(
        self, facts: Facts, start: Mapping[Variable, Any], moved: Sequence[Variable]
    ) -> None:
        self._facts, self._start = facts, start
        self._integers = {v for v in start if not v.dtype.startswith("float")}
        self._labels = self._integers.intersection(moved)

    def pin(self, outputs: Sequence[Variable], tables: Sequence[Variable] = ()) -> list[Variable]:
        """The same graph, with fixed shapes for these `tables` and for all that labels index."""
        facts = self._facts
        indexed = [
            node.inputs[0]
            for node in (toposort(outputs) if self._labels else ())
            if isinstance(node.op, internals.GATHERS)
            and any(self._labels & facts.leaves(index) for index in node.inputs[1:])
        ]
        shapeless = [table for table in (*tables, *indexed) if facts.shape(table) is None]
        pinned: dict[Variable, Variable] = {}
        for node in toposort(shapeless):
            if is_black_box(node.op) and None in map(facts.shape, node.outputs):
                pinned |= self._measure(node)
        return rebuild(outputs, replace=pinned) if pinned else list(outputs)

    def _measure(self, node: Apply) -> dict[Variable, Variable]:
        facts = self._facts
        leaves = facts.leaves(node.outputs[0])
        if leaves & self._integers:  # an integer may well be a length
            return {}
        trial = Facts()
        trial.data = {**facts.data, **self._start}
        try:
            shapes = {out: np.shape(trial.value(out)) for out in node.outputs}
        except Exception:  # sampling will meet it again, and say so
            return {}
        facts.consulted |= leaves & facts.data.keys()
        pinned = {}
        for out, shape in shapes.items():
            if facts.shape(out) is None and len(shape) == out.ndim:
                message = (
                    f"{name_of(node.op)} returned shape {shape} at the initial point, and now "
                    "another. Labels index its result, so pad that to one length."
                )
                same = pt.all(pt.eq(out.shape, shape))
                pinned[out] = pt.specify_shape(CheckAndRaise(ValueError, message)(out, same), shape)
        return pinned
