"""A model's log density as a plain PyTensor graph with fixed shapes."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Apply, Variable, graph_inputs
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot
from scipy import sparse

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.angles import centre_names, one_turn
from pymc_latentslice.density.graph.arithmetic import Arithmetic
from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.counts import is_discrete, refuse_fractional_bounds
from pymc_latentslice.density.graph.facts import Facts, Rule, fits_a_float, rebuild
from pymc_latentslice.density.graph.priors import Prior
from pymc_latentslice.density.graph.tables import Tables

INVERSE_TEMPERATURE = "the inverse temperature"


@dataclass(frozen=True)
class Term:
    name: str
    logp: Variable
    is_prior: bool


def rewrite_terms(terms: Sequence[Term], rule: Rule) -> list[Term]:
    logps = rebuild([term.logp for term in terms], rule)
    return [replace(term, logp=logp) for term, logp in zip(terms, logps, strict=True)]


def as_integers(values: Any) -> np.ndarray:
    """The nearest integers that floats can tell apart."""
    return np.asarray(np.rint(np.clip(np.nan_to_num(values), -(2.0**53), 2.0**53)), np.int64)


def _term_count(model: pm.Model) -> int:
    return len(model.basic_RVs) + len(model.potentials)


class ModelGraph:
    """Expressions of a model in terms of placeholders for its value variables and its data.

    The placeholder of an integer has an integer dtype, even if PyMC types the variable as a float.
    Those that it does are listed in `typed_as_floats`, with PyMC's dtype.
    """

    def __init__(
        self, model: pm.Model, moved: Sequence[Variable], point: Mapping[str, np.ndarray]
    ) -> None:
        self.model, self._term_count = model, _term_count(model)
        self.facts = Facts()
        self.arithmetic = Arithmetic(model, self.facts)
        self.supports: dict[str, Any] = {}  # those worked out so far
        self.data: dict[Variable, SharedVariable] = {}
        self._stand_ins: dict[Variable, Variable] = {}
        self.typed_as_floats = {
            value.name: value.dtype
            for value in model.value_vars
            if value.dtype.startswith("float") and is_discrete(model.values_to_rvs[value])
        }
        self.unknowns = {
            value.name: self._placeholder(value, np.shape(point[value.name]))
            for value in model.value_vars
        }
        self.moved = [self.unknowns[value.name] for value in moved]
        self._moved = frozenset(self.moved)
        start = {unknown: np.array(point[name]) for name, unknown in self.unknowns.items()}
        start |= {self.unknowns[name]: as_integers(point[name]) for name in self.typed_as_floats}
        self.tables = Tables(self.facts, start, self.moved)
        self.centres = centre_names(model, moved)
        for angle, name in self.centres.items():
            self.unknowns[name] = pt.TensorType("float64", np.shape(point[angle]))(name)
        for name in (value.name for value in moved if value.name in self.typed_as_floats):
            (draw,) = self.translate([self.random_variable(name)])
            refuse_fractional_bounds(name, draw, self.facts)

    def moving(self, moved: Sequence[Variable]) -> "ModelGraph":
        """The same graph, as seen by a step for only some of its moved variables."""
        view = copy.copy(self)
        view.moved, view._moved = list(moved), frozenset(moved)
        return view

    def with_tempering_inputs(self, shapes: Mapping[str, tuple[int, ...]]) -> "ModelGraph":
        """The same graph, with the inverse temperature and arrays of these shapes as inputs."""
        view, shapes = copy.copy(self), {INVERSE_TEMPERATURE: (), **shapes}
        inputs = {name: pt.TensorType("float64", shape)(name) for name, shape in shapes.items()}
        view.unknowns = self.unknowns | inputs
        return view

    def outdated(self, point: Mapping[str, np.ndarray]) -> bool:
        """Whether the model has grown, or `pm.set_data` has changed what an analysis relied on."""
        if _term_count(self.model) != self._term_count:
            return True
        for placeholder, shared in self.data.items():
            old, new = self.facts.data[placeholder], shared.get_value(borrow=True)
            relied_on = placeholder in self.facts.consulted or not fits_a_float(new)
            if old.shape != new.shape or (relied_on and _differ(old, new)):
                return True
        unknowns = self.unknowns.items()
        return any(np.shape(point[name]) != v.type.shape for name, v in unknowns if name in point)

    @cached_property
    def prior(self) -> Prior:
        return Prior(self.model, {v.name: self.random_variable(v.name) for v in self.moved})

    def moves(self, variable: Variable) -> bool:
        """Whether `variable` depends on what this step samples."""
        return not self._moved.isdisjoint(self.facts.leaves(variable))

    def any_from_others(self, unknowns: Iterable[Variable]) -> bool:
        """Whether another step moves any of these. In a tempered density they all stand still."""
        if INVERSE_TEMPERATURE in self.unknowns:
            return False
        return any(v not in self._moved and v.name not in self.centres.values() for v in unknowns)

    def moving_nodes(self, outputs: Sequence[Variable]) -> list[Apply]:
        return [node for node in toposort(outputs) if self.moves(node.outputs[0])]

    def random_variable(self, name: str) -> Variable:
        value = next(value for value in self.model.value_vars if value.name == name)
        return self.model.values_to_rvs[value]

    def given_parents(self, variable: Variable) -> Variable:
        """The draw of a random variable, with its parents' values in place of their draws."""
        node = variable.owner
        given = node.clone_with_new_inputs(self.model.replace_rvs_by_values(node.inputs))
        return given.outputs[variable.index]

    def translate(self, expressions: Sequence[Variable]) -> list[Variable]:
        for leaf in graph_inputs(expressions):
            is_data = isinstance(leaf, SharedVariable) and hasattr(leaf.type, "shape")
            if is_data and leaf not in self._stand_ins:
                self._adopt(leaf)
        lowered = internals.without_dims(rebuild(expressions, replace=self._stand_ins))
        return rebuild(self.tables.pin(self.arithmetic.spell_out(lowered)), self._simplify)

    def terms(self, without: Sequence[Variable] = ()) -> list[Term]:
        """The terms that involve the moved variables, less the priors of the RVs `without`.

        They are numerically stabilised now, as PyMC's are, since splitting them later would hide
        the patterns that need it.
        """
        model = self.model
        sources = [v for v in (*model.basic_RVs, *model.potentials) if v not in without]
        logps = self.translate(model.logp(sources, sum=False)) if sources else []
        found = {s: logp for s, logp in zip(sources, logps, strict=True) if self.moves(logp)}
        for source, logp in found.items():
            self.refuse_random(source.name, logp)
        logps = self.stabilise(list(found.values()))
        return [
            Term(source.name, logp, source in model.free_RVs)
            for source, logp in zip(found, logps, strict=True)
        ]

    def turns(self) -> list[Term]:
        """Terms that keep each angle within half a turn of its centre, so that it has a mean."""
        unknowns = self.unknowns
        return [
            Term(f"the turn of {angle}", one_turn(unknowns[angle], unknowns[name]), True)
            for angle, name in self.centres.items()
        ]

    def stabilise(self, expressions: list[Variable]) -> list[Variable]:
        if not self.model.check_bounds:
            expressions = resolve_checks(expressions, enforce=False)
        return rebuild(internals.stabilise(expressions), self._simplify) if expressions else []

    def refuse_random(self, name: str, *parts: Variable) -> None:
        """Raise unless these parts of the density of `name` depend on unknowns and data alone."""
        inputs = {*self.unknowns.values(), *self.data}
        if not all(self.facts.leaves(part) <= inputs for part in parts):
            raise ValueError(
                f"The log density of '{name}' is random, as with a minibatch or a "
                "simulator. A slice sampler needs the same value each time it asks."
            )

    def _placeholder(self, source: Variable, shape: tuple[int, ...]) -> Variable:
        retyped = source.name in self.typed_as_floats and not isinstance(source, SharedVariable)
        placeholder = pt.TensorType("int64" if retyped else source.dtype, shape)(source.name)
        self._stand_ins[source] = internals.with_dims(placeholder.astype(source.dtype), like=source)
        return placeholder

    def _adopt(self, shared: SharedVariable) -> None:
        value = shared.get_value()
        if sparse.issparse(value) or not fits_a_float(value):  # no flat array can hold these
            make = shared.type.make_constant if sparse.issparse(value) else pt.constant
            placeholder = make(value)
            self._stand_ins[shared] = internals.with_dims(placeholder, like=shared)
            self.facts.consulted.add(placeholder)
        else:
            placeholder = self._placeholder(shared, value.shape)
        self.facts.data[placeholder], self.data[placeholder] = value, shared

    def _simplify(self, node: Apply) -> list[Variable] | None:
        if type(node.op) in internals.PACKAGES:
            return rebuild(internals.expand(node), self._simplify)
        is_product = isinstance(node.op, Blockwise) and isinstance(node.op.core_op, Dot)
        if is_product and node.outputs[0].ndim == 2:
            return [node.op.core_op(*node.inputs)]
        if isinstance(internals.core_op(node.op), ps.Cast) and node.outputs[0].dtype == "int64":
            return self._integer_behind(node.inputs[0])
        if isinstance(node.op, Elemwise):
            return self._pin_shapes(node)
        return self.facts.fold_shape(node)

    def _integer_behind(self, variable: Variable) -> list[Variable] | None:
        """The integer unknown that was cast to this float, whose bounds are known for indexing."""
        node = variable.owner
        if node and isinstance(internals.core_op(node.op), ps.Cast):
            (source,) = node.inputs
            if source.name in self.typed_as_floats and source is self.unknowns[source.name]:
                return [source] if variable.dtype == self.typed_as_floats[source.name] else None
        return None

    def _pin_shapes(self, node: Apply) -> list[Variable] | None:
        """Infer an unknown shape, such as that of a user's Op's result, from the other operands."""
        shapes = [self.facts.shape(operand) for operand in node.inputs]
        fixed = [shape for shape in shapes if shape is not None]
        if not fixed or len(fixed) == len(shapes):
            return None
        demanded, inputs = np.broadcast_shapes(*fixed), list(node.inputs)
        for i, operand in enumerate(inputs):
            pairs = zip(operand.type.shape, demanded, strict=True)
            lengths = [own or (n if n > 1 else None) for own, n in pairs]
            if shapes[i] is None and None not in lengths:
                inputs[i] = pt.specify_shape(operand, lengths)
        return node.clone_with_new_inputs(inputs).outputs


def _differ(old: Any, new: Any) -> bool:
    return bool((old != new).nnz) if sparse.issparse(old) else old.tobytes() != new.tobytes()
