"""Reading a Gaussian prior off the model."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Variable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import MvNormalRV, NormalRV

from pymc_latentslice.density.graph.distributions import distribution_of, untransposed
from pymc_latentslice.density.graph.facts import Facts, rebuild
from pymc_latentslice.density.graph.internals import core_op, has_dims
from pymc_latentslice.density.graph.model import ModelGraph


class GaussianPrior(NamedTuple):
    mean: Variable
    factors: Variable  # lower Cholesky factors, one for each run of elements
    runs: np.ndarray


def gaussian_prior(graph: ModelGraph, name: str) -> GaussianPrior:
    model, variable = graph.model, graph.random_variable(name)
    draw, core = untransposed(variable), distribution_of(variable)
    transformed = model.rvs_to_transforms.get(variable) is not None
    if not isinstance(core, NormalRV | MvNormalRV) or transformed:
        raise ValueError(
            f"'{variable.name}' does not have an untransformed Normal or MvNormal prior, "
            "which EllipticalLatentSlice needs. Use LatentSlice for it."
        )
    parameters = model.replace_rvs_by_values(draw.owner.inputs[-2:])
    if has_dims(variable):
        if core.ndim_supp and variable.type.dims[-1] != draw.type.dims[-1]:
            raise ValueError(
                f"EllipticalLatentSlice needs the core dimension of '{variable.name}' to come last."
            )
        batch = variable.type.dims[: variable.type.ndim - core.ndim_supp]
        cores = draw.owner.op.core_dims[0] if core.ndim_supp else ((), ())
        parameters = [
            p.expand_dims([d for d in batch if d not in p.dims]).transpose(*batch, *dims)
            for p, dims in zip(parameters, cores, strict=True)
        ]
    mean, spread = graph.stabilise(graph.translate(parameters))
    graph.refuse_random(variable.name, mean, spread)
    if graph.moves(mean) or graph.moves(spread):
        raise ValueError(
            f"The prior of '{variable.name}' depends on another variable of the same "
            "EllipticalLatentSlice. Pass blocked=False, or use LatentSlice."
        )
    shape = graph.unknowns[name].type.shape
    if isinstance(core, NormalRV):
        run, factors = 1, pt.broadcast_to(pt.switch(spread > 0, spread, np.nan), shape)
    else:
        run = shape[-1]
        factors = pt.broadcast_to(_cholesky(spread, graph.facts), (*shape, run))
    runs = np.full(graph.facts.size(graph.unknowns[name]) // max(run, 1), run)
    mean = pt.broadcast_to(mean, shape)
    return GaussianPrior(mean.astype("float64").ravel(), factors.astype("float64").ravel(), runs)


def solve_for_inverse(node: Apply) -> list[Variable] | None:
    """A rule for `rebuild`: a singular matrix has an inverse of NaN."""
    if type(core_op(node.op)).__name__ != "MatrixInverse":
        return None
    (matrix,) = node.inputs
    length = matrix.type.shape[-1] or matrix.shape[-1]
    return [pt.linalg.solve(matrix, pt.eye(length, dtype=matrix.dtype), b_ndim=2)]


def _cholesky(cov: Variable, facts: Facts) -> Variable:
    """The Cholesky factor of `cov`, reusing the user's own factor if there is one.

    PyMC multiplies such a factor out, which squares its condition number.
    """
    found = pt.linalg.cholesky(rebuild([cov], solve_for_inverse)[0])
    while cov.owner and isinstance(cov.owner.op, DimShuffle) and cov.owner.op.is_left_expand_dims:
        (cov,) = cov.owner.inputs
    if not (cov.owner and isinstance(core_op(cov.owner.op), Dot)):
        return found
    left, right = cov.owner.inputs
    if facts.shape(left) is None or not facts.shape(left) == facts.shape(right) == facts.shape(cov):
        return found
    is_factor = pt.eq(pt.tril(left), right.mT).all() & pt.eq(left, right.mT).all()
    return pt.switch(is_factor & (pt.diagonal(left, 0, -2, -1) > 0).all(), left, found)
