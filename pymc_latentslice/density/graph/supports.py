"""Bounds on integer variables that hold whatever the other unknowns are.

The bounds need not be tight, since the prior gives -inf to impossible values inside them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.discrete import DiscreteUniformRV, DiscreteWeibullRV
from pymc.distributions.distribution import DiracDeltaRV, PartialObservedRV
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.multivariate import DirichletMultinomialRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random import basic as rv
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.counts import is_discrete
from pymc_latentslice.density.graph.distributions import before_truncation, censoring
from pymc_latentslice.density.graph.facts import Dims, Facts, rebuild
from pymc_latentslice.density.graph.loops import Loop
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.ops import black_box_names

# Integers are held in float64, which is exact up to this size.
LARGEST_INTEGER = 2.0**53 - 1
LARGEST_IN_FLOAT32 = 2.0**24


@dataclass(frozen=True)
class Support:
    least: Any = -np.inf
    most: Any = np.inf
    labels: bool = False  # whether neighbouring values may be unrelated
    unordered: bool = False  # whether they surely are
    rows: np.ndarray | None = None  # the lengths of runs of elements that keep their total
    one_hot: bool = False

    def outermost(self) -> "Support":
        """The same bounds for every element."""
        least, most = np.asarray(self.least, float), np.asarray(self.most, float)
        least, most = least.min(initial=np.inf), most.max(initial=-np.inf)
        return Support(least, most, self.labels, self.unordered)

    def __str__(self) -> str:
        if self.rows is not None:
            return "one-hot rows" if self.one_hot else "rows with fixed totals"
        outer = self.outermost()
        least = f"{outer.least:.0f}" if outer.least > -LARGEST_INTEGER else "-inf"
        most = f"{outer.most:.0f}" if outer.most < LARGEST_INTEGER else "inf"
        return f"{least}..{most}"


def supports_in(graph: ModelGraph, terms: Sequence[Term]) -> dict[str, Support]:
    """The supports of the integer variables that are moved, or that `terms` depend on."""
    read = frozenset(graph.moved).union(*(graph.facts.leaves(term.logp) for term in terms))
    names = [n for n, v in graph.unknowns.items() if v in read and not v.dtype.startswith("float")]
    graph.supports |= {
        name: support_of(graph, name) for name in names if name not in graph.supports
    }
    return {name: graph.supports[name] for name in names}


def support_of(graph: ModelGraph, name: str) -> Support:
    """The support of an integer value variable, with bounds in the variable's shape."""
    value = graph.unknowns[name]
    (draw,) = graph.translate([graph.random_variable(name)])
    if value in graph.moved and black_box_names(toposort([draw])):
        draw = _with_measured_weights(graph, graph.random_variable(name))
    support = _support(draw, graph.facts)
    limits: Any = np.iinfo(value.dtype) if value.dtype != "bool" else None
    least, most = (limits.min, limits.max) if limits else (0, 1)
    exact = LARGEST_IN_FLOAT32 if graph.typed_as_floats.get(name) == "float32" else LARGEST_INTEGER
    least, most = max(least, -exact), min(most, exact)
    return replace(
        support,
        least=np.broadcast_to(np.ceil(np.maximum(support.least, least)), value.type.shape),
        most=np.broadcast_to(np.floor(np.minimum(support.most, most)), value.type.shape),
    )


def _with_measured_weights(graph: ModelGraph, variable: Variable) -> Variable:
    """The variable's draw, with a fixed shape for category weights that come from a user's Op."""
    (draw,) = graph.translate([graph.given_parents(variable)])
    weights = [p for node in toposort([draw]) if (p := _weights(node)) is not None]
    return graph.tables.pin([draw], weights)[0]


def _weights(node: Apply) -> Variable | None:
    if type(node.op).__name__ == "DiscreteMarkovChainRV":  # from pymc-extras, which is optional
        return node.inputs[0]
    return node.inputs[-1] if isinstance(node.op, rv.CategoricalRV) else None


def _support(draw: Variable, facts: Facts) -> Support:
    def bound(parameter: Variable, otherwise: float) -> Any:
        return np.asarray(facts.value(parameter), float) if facts.known(parameter) else otherwise

    node = draw.owner
    if node is None or facts.known(draw):
        return Support(bound(draw, -np.inf), bound(draw, np.inf))
    op, inputs = node.op, node.inputs
    if isinstance(op, SpecifyShape):
        return _support(inputs[0], facts)
    if isinstance(op, DimShuffle):
        return _support(inputs[0], facts).outermost()
    if isinstance(op, rv.BernoulliRV):
        return Support(0, 1)
    if (weights := _weights(node)) is not None:
        shape = facts.shape(weights)
        return Support(0, shape[-1] - 1, labels=True, unordered=True) if shape else Support(0)
    if isinstance(op, rv.PoissonRV | rv.NegBinomialRV | DiscreteWeibullRV):
        return Support(0)
    if isinstance(op, rv.GeometricRV):
        return Support(1)
    if isinstance(op, rv.BinomialRV | rv.BetaBinomialRV):
        return Support(0, bound(op.dist_params(node)[0], np.inf))
    if isinstance(op, rv.HyperGeometricRV):
        return Support(0, bound(inputs[-1], np.inf))
    if isinstance(op, DiscreteUniformRV):
        return Support(bound(inputs[-2], -np.inf), bound(inputs[-1], np.inf), labels=True)
    if isinstance(op, DiracDeltaRV):
        return Support(bound(inputs[-1], -np.inf), bound(inputs[-1], np.inf))
    if isinstance(op, TruncatedRV):
        lower, upper = bound(inputs[-2], np.nan), bound(inputs[-1], np.nan)
        base = _support(before_truncation(node), facts)
        return replace(base, least=np.fmax(base.least, lower), most=np.fmin(base.most, upper))
    if censored := censoring(node):
        base, lower, upper = (_support(part, facts) for part in censored)
        least = np.fmin(np.fmax(base.least, lower.least), upper.least)
        most = np.fmax(np.fmin(base.most, upper.most), lower.most)
        if isinstance(op, CensoredRV):  # unlike a plain clip, it forbids bounds that cross
            least, most = np.fmax(least, lower.least), np.fmin(most, upper.most)
        return Support(least, most, base.labels, base.unordered)
    if isinstance(op, _BaseMixtureRV):
        parts = [_support(part, facts) for part in inputs[2:]]
        whole = _union(parts)
        same_total = all(p.rows is not None and np.all(p.most == whole.most) for p in parts)
        return _fixed_totals(facts.dims(draw), whole.most) if same_total else whole
    if isinstance(op, rv.MultinomialRV | DirichletMultinomialRV):
        return _fixed_totals(facts.dims(draw), bound(op.dist_params(node)[0], np.inf))
    if isinstance(op, PartialObservedRV):
        whole = _support(inputs[0], facts)
        if whole.rows is None:
            return whole.outermost()
        missing = np.broadcast_to(facts.value(inputs[1]), facts.dims(inputs[0])).sum(-1).ravel()
        return replace(whole.outermost(), rows=missing[missing > 0])
    if isinstance(op, CustomSymbolicDistRV):
        # With a logp of the user's own, the draws say nothing about the support.
        return _support(_definition(draw, facts), facts) if op.inline_logprob else Support()
    return _derived(draw, facts) if is_discrete(draw) else Support()


def _definition(draw: Variable, facts: Facts) -> Variable:
    """The graph inside a CustomDist. Parameters that are not known keep only their shapes."""
    inputs = list(draw.owner.inputs)
    for i, v in enumerate(inputs):
        if isinstance(v.type, pt.TensorType) and not facts.known(v):
            inputs[i] = pt.tensor(dtype=v.dtype, shape=facts.shape(v) or v.type.shape)
    inner = internals.expand(draw.owner.clone_with_new_inputs(inputs))[draw.index]
    return rebuild([inner], facts.fold_shape)[0]


def _derived(draw: Variable, facts: Facts) -> Support:
    """The support of what a CustomDist computes from the draws of other distributions."""
    node, core = draw.owner, internals.core_op(draw.owner.op)

    def outer(variables: Sequence[Variable]) -> list[Support]:
        return [_support(variable, facts).outermost() for variable in variables]

    if isinstance(node.op, Scan):
        loop = Loop(node)
        return _support(loop.one_step(facts)[loop.result(draw)], facts).outermost()
    if isinstance(node.op, (Reshape, *internals.GATHERS)):
        return _union(outer(node.inputs[:1]))
    if isinstance(node.op, Join | MakeVector):
        return _union(outer(internals.joined(node) if isinstance(node.op, Join) else node.inputs))
    if isinstance(core, ps.Switch):
        return _union(outer(node.inputs[1:]))
    if draw.dtype in ("int64", "float64") and isinstance(core, ps.Add | ps.Sub | ps.Neg | ps.Cast):
        parts = outer(node.inputs)
        if isinstance(core, ps.Sub | ps.Neg):
            parts[-1] = replace(parts[-1], least=-parts[-1].most, most=-parts[-1].least)
        least, most = sum(p.least for p in parts), sum(p.most for p in parts)
        return Support(np.floor(least), np.ceil(most), any(p.labels for p in parts))
    return Support()


def _fixed_totals(shape: Dims, totals: Any) -> Support:
    totals, rows = np.asarray(totals), np.full(math.prod(shape[:-1]), shape[-1])
    one_hot = bool((totals == 1).all())
    return Support(
        0, totals[..., None], labels=one_hot, unordered=one_hot, rows=rows, one_hot=one_hot
    )


def _union(parts: list[Support]) -> Support:
    outer = [part.outermost() for part in parts]
    least, most = min(part.least for part in outer), max(part.most for part in outer)
    return Support(least, most, any(p.labels for p in outer), all(p.unordered for p in outer))
