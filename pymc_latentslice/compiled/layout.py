"""Laying out a graph's inputs in flat arrays, so that all densities have one signature.

`x` holds the moved variables. `given` holds the other unknowns, the data, and
costly expressions of them, which are recomputed only when their inputs change.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle

from pymc_latentslice.compiled.backend import INTERPRETED, Program
from pymc_latentslice.compiled.cost import cost
from pymc_latentslice.graph.facts import Dims, rebuild
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.kernels.routine import VERSION

X, GIVEN = range(2)
# In the units of `cost`: worth computing once per draw, and worth a program of its own.
WORTH_HOISTING, HEAVY = 1000, 20_000


@dataclass(frozen=True)
class Slot:
    array: int
    start: int
    shape: Dims

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))

    def view(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        return arrays[self.array][self.span].reshape(self.shape)


@dataclass(frozen=True)
class Hoisted:
    """A program whose output fills `slots`, and goes stale when one of its `sources` changes."""

    sources: frozenset[Variable]
    program: Program
    slots: list[Slot]


class Layout:
    """Slots for what `outputs` read, and for each of `kept`, side by side in `given`."""

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Sequence[Variable],
        kept: Sequence[Variable],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.graph = graph
        self._inputs = [pt.dvector("x"), pt.dvector("given")]
        self.sizes = [0, VERSION + 1]
        self.slots: dict[Variable, Slot] = {}
        needed = frozenset().union(*map(graph.facts.leaves, (*outputs, *kept)))
        fixed = [v for v in (*graph.unknowns.values(), *graph.data) if not graph.moves(v)]
        for leaf in (*graph.moved, *filter(needed.__contains__, fixed)):
            self._allocate(leaf)
        self.leaves = list(self.slots)

        self.hoisted = []
        for group in [[variable] for variable in kept] + self._worth_hoisting(outputs):
            sources = frozenset().union(*map(graph.facts.leaves, group))
            options = INTERPRETED if sources <= graph.data.keys() else compile_kwargs
            flat = pt.concatenate([v.astype("float64").ravel() for v in group])
            program = self.compile(flat, options, self.leaves)
            self.hoisted.append(Hoisted(sources, program, [self._allocate(v) for v in group]))

    def compile(
        self,
        output: Variable,
        compile_kwargs: Mapping[str, Any],
        stored: Sequence[Variable] | None = None,
    ) -> Program:
        """Compile `output`, reading the `stored` variables (by default all) from their slots."""
        reads = {variable: self._read(variable) for variable in stored or self.slots}
        return Program(self._inputs, rebuild([output], replace=reads)[0], compile_kwargs)

    def cost(self, output: Variable) -> float:
        return cost(toposort([output], blockers=list(self.slots)), self.graph.facts)

    def _allocate(self, variable: Variable) -> Slot:
        array = X if variable in self.graph.moved else GIVEN
        slot = self.slots[variable] = Slot(
            array, self.sizes[array], self.graph.facts.dims(variable)
        )
        self.sizes[array] = slot.span.stop
        return slot

    def _read(self, variable: Variable) -> Variable:
        slot = self.slots[variable]
        flat = self._inputs[slot.array]
        value = flat[slot.span] if slot.shape else flat[slot.start]
        value = value.reshape(slot.shape) if len(slot.shape) > 1 else value
        return pt.specify_shape(value.astype(variable.dtype), slot.shape)

    def _worth_hoisting(self, outputs: Sequence[Variable]) -> list[list[Variable]]:
        """The largest expressions that no moved variable affects, grouped by what they need."""
        graph, facts = self.graph, self.graph.facts
        frontier: dict[Variable, None] = {}
        stack, seen = list(outputs), set()
        while stack:
            variable = stack.pop()
            if variable in seen or isinstance(variable, Constant) or variable.owner is None:
                continue
            seen.add(variable)
            storable = type(variable.type) is pt.TensorType and facts.shape(variable) is not None
            is_view = isinstance(variable.owner.op, DimShuffle | Alloc)
            if graph.moves(variable) or is_view or not storable:
                stack.extend(variable.owner.inputs)
            elif facts.leaves(variable):
                frontier[variable] = None

        groups: dict[frozenset[Variable] | None, list[Variable]] = {}
        for variable in frontier:
            unknowns = facts.leaves(variable).difference(graph.data)
            apart = not unknowns or cost(toposort([variable]), facts) >= HEAVY
            groups.setdefault(unknowns if apart else None, []).append(variable)
        return [
            group
            for key, group in groups.items()
            if key == frozenset() or cost(toposort(group), facts) >= WORTH_HOISTING
        ]
