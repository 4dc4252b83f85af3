"""An integer variable's prior given its parents, as a law to propose from.

Where it differs from the model's density, that costs acceptance alone.
"""

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.distributions.discrete import DiscreteUniformRV, DiscreteWeibullRV
from pymc.distributions.distribution import DiracDeltaRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.multivariate import DirichletMultinomialRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Apply, Op, Variable
from pytensor.graph.traversal import toposort
from pytensor.ifelse import IfElse
from pytensor.scan.op import Scan
from pytensor.tensor.random import basic as rv
from scipy import stats

from pymc_latentslice.density.graph.distributions import before_truncation, censoring
from pymc_latentslice.density.graph.facts import perform, rebuild
from pymc_latentslice.density.graph.laws import (
    Categories,
    Censored,
    Law,
    Mixture,
    Named,
    Rows,
    Truncated,
    Weibull,
)
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.ops import is_foreign
from pymc_latentslice.density.graph.priors import unpacked, value_of

NODE_WORK, LAW_WORK = 1.2e4, 1e5  # nominal nanoseconds

_NAMED: dict[type, Callable[..., Law]] = {
    rv.BernoulliRV: lambda p: Named(stats.binom, 1, 1, p),
    rv.BinomialRV: functools.partial(Named, stats.binom, 1),
    rv.BetaBinomialRV: functools.partial(Named, stats.betabinom, 1),
    rv.PoissonRV: functools.partial(Named, stats.poisson, 0),
    rv.NegBinomialRV: functools.partial(Named, stats.nbinom, 0),
    rv.GeometricRV: functools.partial(Named, stats.geom, 0),
    rv.HyperGeometricRV: lambda good, bad, n: Named(stats.hypergeom, 3, good + bad, good, n),
    DiscreteUniformRV: lambda least, most: Named(stats.randint, 2, least, most + 1),
    DiracDeltaRV: lambda value: Named(stats.randint, 2, value, value + 1),
}
_LAWS: dict[type, Callable[..., Law]] = {
    **_NAMED,
    rv.CategoricalRV: Categories,
    rv.MultinomialRV: Rows,
    DirichletMultinomialRV: functools.partial(Rows, dirichlet=True),
    DiscreteWeibullRV: Weibull,
}


@dataclass
class _Form:
    """A law, before its parameters have values."""

    make: Callable[..., Law]  # from those values, and then the laws of its parts
    parameters: list[Variable]
    parts: list["_Form"] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.parameters = rebuild(self.parameters, unpacked)

    def law(self, known: Mapping[Variable, Any]) -> Law:
        values = [np.asarray(value_of(parameter, known), float) for parameter in self.parameters]
        return self.make(*values, *(part.law(known) for part in self.parts))

    def all(self) -> list["_Form"]:
        return [self, *(form for part in self.parts for form in part.all())]


class PriorLaw:
    """Raises `NotImplementedError` for a prior that has none. Its parameters are interpreted."""

    def __init__(self, graph: ModelGraph, unknown: Variable) -> None:
        (draw,) = graph.translate([graph.given_parents(graph.random_variable(unknown.name))])
        self._data, self._form = graph.data, _form(draw)
        forms = self._form.all()
        self._nodes = list(toposort([v for form in forms for v in form.parameters]))
        if not all(map(_can_interpret, self._nodes)):
            raise NotImplementedError
        self._black_boxes = {node for node in self._nodes if is_foreign(node.op)}
        outputs = (node.outputs[0] for node in self._black_boxes)
        self.black_box_inputs = frozenset().union(*map(graph.facts.leaves, outputs))
        self.cost = NODE_WORK * len(self._nodes) + LAW_WORK * len(forms)

    def given(self, values: Mapping[Variable, np.ndarray]) -> Law:
        known: dict[Variable, Any] = {k: v.get_value(borrow=True) for k, v in self._data.items()}
        known |= values
        for node in self._nodes:
            inputs = [value_of(variable, known) for variable in node.inputs]
            if node in self._black_boxes:  # which may overwrite its inputs
                results = [*map(np.asarray, perform(node, copy.deepcopy(inputs)))]
            elif isinstance(node.op, IfElse):
                results = (
                    inputs[1 : 1 + len(node.outputs)] if inputs[0] else inputs[-len(node.outputs) :]
                )
            else:
                results = perform(node, inputs)
            known.update(zip(node.outputs, results, strict=True))
        return self._form.law(known)


def is_mixture(graph: ModelGraph, unknown: Variable) -> bool:
    return isinstance(graph.random_variable(unknown.name).owner.op, _BaseMixtureRV)


def _form(draw: Variable) -> _Form:
    if draw.owner is None:
        raise NotImplementedError
    op, inputs = draw.owner.op, draw.owner.inputs
    if isinstance(op, TruncatedRV):
        return _Form(Truncated, inputs[-2:], [_form(before_truncation(draw.owner))])
    if (parts := censoring(draw.owner)) and (base := _form(parts[0])).make in _NAMED.values():
        return _Form(Censored, list(parts[1:]), [base])
    if isinstance(op, _BaseMixtureRV):
        mixture = functools.partial(Mixture, of_rows=op.ndim_supp > 0)
        return _Form(mixture, inputs[1:2], [*map(_form, inputs[2:])])
    for kind, make in _LAWS.items():
        if isinstance(op, kind):
            return _Form(make, list(draw.owner.op.dist_params(draw.owner)))
    raise NotImplementedError


def _can_interpret(node: Apply) -> bool:
    has_code = type(node.op).perform is not Op.perform or isinstance(node.op, IfElse)
    return has_code and not isinstance(node.op, Scan)
