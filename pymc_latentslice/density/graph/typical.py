"""A typical value of a variable under its prior, as an expression in its parents."""

import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.mixture import _BaseMixtureRV
from pytensor.graph import Variable
from pytensor.tensor.random.basic import MultinomialRV

from pymc_latentslice.density.graph.checks import resolve_checks
from pymc_latentslice.density.graph.model import ModelGraph


def typical_value(graph: ModelGraph, unknown: Variable) -> Variable | None:
    """PyMC's support point, in the shape of `unknown`, or None if the prior has none."""
    draw = graph.given_parents(graph.random_variable(unknown.name))
    try:
        if isinstance(draw.owner.op, MultinomialRV):  # whose support point has no fixed shape
            total, shares = draw.owner.op.dist_params(draw.owner)
            typical = total[..., None] * shares
        else:
            typical = support_point(draw)
    except NotImplementedError:
        return None
    (typical,) = resolve_checks(graph.translate([typical]), enforce=False)
    is_known = graph.facts.leaves(typical) <= {*graph.unknowns.values(), *graph.data}
    return pt.broadcast_to(typical, unknown.type.shape) if is_known else None


def is_mixture(graph: ModelGraph, name: str) -> bool:
    """Whether this unknown has a mixture prior, as a zero-inflated count does."""
    return isinstance(graph.random_variable(name).owner.op, _BaseMixtureRV)
