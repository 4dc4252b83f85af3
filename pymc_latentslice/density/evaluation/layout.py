"""Laying out a graph's inputs in flat arrays, so that all densities have one signature.

`x` holds the *moved* variables, which are those that the step samples. `given` holds what the step
conditions on: the other unknowns, the data, and costly expressions of them. Those expressions are
loop invariants, so they are *hoisted*: stored, and recomputed only when their inputs change.
"""

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle

from pymc_latentslice.density.circuit import store
from pymc_latentslice.density.circuit.circuit import Circuit, Nodes, Unsupported
from pymc_latentslice.density.circuit.ideal import ANY_REAL
from pymc_latentslice.density.circuit.lowering import Lowering
from pymc_latentslice.density.circuit.scalars import as_type, limits
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.backend import INTERPRETED, PyTensorProgram
from pymc_latentslice.density.evaluation.cost import cost
from pymc_latentslice.density.evaluation.staged import Program
from pymc_latentslice.density.graph.facts import Dims, fits_a_float, rebuild
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.jit.routine import VERSION

X, GIVEN = range(2)
# In the units of `cost`, the first is the least that is worth computing only once per draw, and the
# second the least that is worth a program of its own.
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
    """A program whose output fills `span` of `given`, and goes stale when a source changes."""

    sources: frozenset[Variable]
    program: Program
    span: slice


class Layout:
    """Slots for the moved variables, for the `leaves` that are read, and for what is hoisted."""

    def __init__(
        self,
        graph: ModelGraph,
        supports: Mapping[str, Support],
        leaves: Collection[Variable],
        compile_kwargs: Mapping[str, Any],
    ) -> None:
        self.graph, self._supports, self.compile_kwargs = graph, supports, compile_kwargs
        self.sizes = [0, VERSION + 1]
        self.slots: dict[Variable, Slot] = {}
        fixed = [v for v in (*graph.unknowns.values(), *graph.data) if not graph.moves(v)]
        for leaf in (*graph.moved, *filter(leaves.__contains__, fixed)):
            self._allocate(leaf)
        self.leaves = list(self.slots)
        self.hoisted: list[Hoisted] = []

    def compile_all(self, outputs: Sequence[Variable]) -> Sequence[Program]:
        """A program for each output, after hoisting from them what is worth it."""
        groups = self._worth_hoisting(outputs)
        if of_data := groups.pop(frozenset(), None):
            self.hoist(of_data)
        # A tape already skips whatever the moved variables do not affect, so it needs no more
        # hoisting.
        if not self.compile_kwargs and (tapes := self._tapes(outputs, list(self.slots))):
            return tapes
        for group in groups.values():
            self.hoist(group)
        return [self.compile(output, self.compile_kwargs) for output in outputs]

    def compile(
        self,
        output: Variable,
        compile_kwargs: Mapping[str, Any],
        stored: Sequence[Variable] | None = None,
    ) -> Program:
        """Compile `output`, reading the `stored` variables (by default all) from their slots."""
        stored = stored or list(self.slots)
        our_choice = not compile_kwargs or compile_kwargs is INTERPRETED
        if our_choice and (tapes := self._tapes([output], stored)):
            return tapes[0]
        inputs = [pt.dvector("x"), pt.dvector("given")]
        reads = {variable: self._read(variable, inputs) for variable in stored}
        return PyTensorProgram(inputs, rebuild([output], replace=reads)[0], compile_kwargs)

    def cost(self, output: Variable) -> float:
        return cost(toposort([output], blockers=list(self.slots)), self.graph.facts)

    def lowering(self, stored: Iterable[Variable] | None = None, ideal: bool = False) -> Lowering:
        """Into a new circuit that reads the `stored` variables, or else all, from their slots."""
        into = Circuit(self.graph.arithmetic.signed_zeros, ideal)
        leaves = {v: self._nodes(v, into) for v in (self.slots if stored is None else stored)}
        return Lowering(into, self.graph.facts, leaves)

    def _tapes(self, outputs: Sequence[Variable], stored: Sequence[Variable]) -> list[Tape] | None:
        with contextlib.suppress(Unsupported):
            lower = self.lowering(stored)
            return [Tape(lower.circuit, nodes) for nodes in [*map(lower, outputs)]]
        return None

    def _nodes(self, variable: Variable, into: Circuit) -> Nodes:
        """The variable's input nodes, bounded so that checks that must hold are dropped."""
        slot, is_unknown = self.slots[variable], self.graph.unknowns.get(variable.name) is variable
        if is_unknown and variable.name in self._supports:
            ends = self._supports[variable.name].least, self._supports[variable.name].most
        elif variable.dtype.startswith("float"):
            ends = (-ANY_REAL, ANY_REAL) if is_unknown else (np.nan, np.nan)
        else:
            ends = limits(variable.dtype)
        stage = store.MOVING if slot.array == X else store.GIVEN
        return as_type(into, into.read(stage, slot.start, slot.shape, *ends), variable.dtype)

    def _allocate(self, variable: Variable) -> Slot:
        array = X if variable in self.graph.moved else GIVEN
        slot = Slot(array, self.sizes[array], self.graph.facts.dims(variable))
        self.slots[variable], self.sizes[array] = slot, slot.span.stop
        return slot

    def hoist(self, group: list[Variable]) -> None:
        """Give these expressions consecutive slots, which chains keep up to date."""
        sources = frozenset().union(*map(self.graph.facts.leaves, group))
        options = INTERPRETED if sources <= self.graph.data.keys() else self.compile_kwargs
        flat = pt.concatenate([variable.astype("float64").ravel() for variable in group])
        program, start = self.compile(flat, options, self.leaves), self.sizes[GIVEN]
        for variable in group:
            self._allocate(variable)
        self.hoisted.append(Hoisted(sources, program, slice(start, self.sizes[GIVEN])))

    def _read(self, variable: Variable, inputs: Sequence[Variable]) -> Variable:
        slot = self.slots[variable]
        flat = inputs[slot.array]
        value = flat[slot.span] if slot.shape else flat[slot.start]
        value = value.reshape(slot.shape) if len(slot.shape) > 1 else value
        return pt.specify_shape(value.astype(variable.dtype), slot.shape)

    def _worth_hoisting(
        self, outputs: Sequence[Variable]
    ) -> dict[frozenset[Variable] | None, list[Variable]]:
        """The largest loop-invariant expressions, grouped by the unknowns that they depend on."""
        graph, facts = self.graph, self.graph.facts
        frontier: dict[Variable, None] = {}
        stack, seen = list(outputs), set(self.slots)
        while stack:
            variable = stack.pop()
            if variable in seen or isinstance(variable, Constant) or variable.owner is None:
                continue
            seen.add(variable)
            is_view = isinstance(variable.owner.op, DimShuffle | Alloc)
            if graph.moves(variable) or is_view or not self.can_store(variable):
                stack.extend(variable.owner.inputs)
            elif facts.leaves(variable):
                frontier[variable] = None

        groups: dict[frozenset[Variable] | None, list[Variable]] = {}
        for variable in frontier:
            unknowns = facts.leaves(variable).difference(graph.data)
            apart = not unknowns or cost(toposort([variable]), facts) >= HEAVY
            groups.setdefault(unknowns if apart else None, []).append(variable)
        return {
            key: group
            for key, group in groups.items()
            if key == frozenset() or cost(toposort(group), facts) >= WORTH_HOISTING
        }

    def can_store(self, variable: Variable) -> bool:
        """Whether a slot of floats would hold it exactly."""
        facts = self.graph.facts
        if type(variable.type) is not pt.TensorType or facts.shape(variable) is None:
            return False
        if variable.dtype.endswith("int64"):
            above = (v for node in toposort([variable]) for v in node.inputs)
            whole = [v for v in above if isinstance(v, pt.TensorConstant) and "int" in v.dtype]
            return all(fits_a_float(constant.data) for constant in whole)
        return not variable.dtype.startswith("complex")
