"""The step for integers and categories."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence

from pymc_latentslice.density.evaluation.density import Density, safe_terms
from pymc_latentslice.density.factors.rules import TOO_LARGE
from pymc_latentslice.density.graph.counts import is_discrete
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.walker import MAX_WINDOW
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.moves.discrete.sweep import Sweep
from pymc_latentslice.sampling.warmup.discrete import DiscreteWarmup
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.steps.arguments import owning_step, tempering_choice, whole_number
from pymc_latentslice.steps.base import Step
from pymc_latentslice.steps.counts import remove_transform
from pymc_latentslice.steps.diagnosis.describe import fallback, sites_of, sweep_name

# The step warns if at least this many elements of a variable must be updated one at a time.
MANY_SITES = 1000


class WalkerDiscrete(Step[Conditional]):
    """Walker's sampler for integer and categorical variables, with no proposal to choose.

    Elements that the model's graph proves conditionally independent move at once. By default a
    small support is enumerated, and a large one is sliced at a cost logarithmic in its width.

    Parameters
    ----------
    vars : variable or list of variables, optional
        By default, all discrete free variables.
    k : int, optional
        The paper's window length, at least 2. Giving it selects equation 2, with no tuning.
    transitions : int, optional
        Sweeps over all elements per draw. By default 1 if `k` is given, otherwise chosen in
        warm-up.
    tempered : bool, optional
        True forces parallel tempering, and False forbids it. By default warm-up uses it only where
        it finds modes that the other moves do not cross.
    model, rng, initial_point, blocked : optional
        As for PyMC's own steps.
    compile_kwargs : dict, optional
        If given, PyTensor compiles the density, with these arguments to ``pytensor.function``.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=WalkerDiscrete())  # PyMC gives the rest to NUTS
    """

    name = "walker_discrete"
    discrete = True

    def __init__(
        self,
        vars: Any = None,
        *,
        k: int | None = None,
        transitions: int | None = None,
        tempered: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._k = 0 if k is None else whole_number("k", k, 2)
        tempered = tempering_choice(tempered, "" if k is None else "k")
        super().__init__(vars, transitions, model, rng, initial_point, compile_kwargs, tempered)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        if not is_discrete(var) or owning_step(var):
            return Competence.INCOMPATIBLE
        # This is the last moment before PyMC makes the starting points and the other steps.
        if model := pm.Model.get_context(error_if_none=False):
            remove_transform(model, var)
        return Competence.IDEAL

    def _compile(self, graph: ModelGraph) -> Density:
        density = Density(
            graph, safe_terms(graph, graph.terms()), self._compile_kwargs, structured=True
        )
        for name in (value.name for value in graph.moved):
            support, reason = density.supports[name], fallback(density, name)
            if min(self._k, (support.most - support.least).max(initial=0)) > MAX_WINDOW:
                raise ValueError(
                    f"k={self._k} would enumerate over {MAX_WINDOW:,} values of '{name}' in each "
                    "transition. Leave k out, and wide windows cost only their logarithm."
                )
            alone = sites_of(density, name)[2].sum()
            if alone >= MANY_SITES or TOO_LARGE in reason:
                warnings.warn(
                    f"WalkerDiscrete falls back to one element at a time for {alone:,} elements "
                    f"of '{name}', which is slow. The cause: {reason}.",
                    stacklevel=4,
                )
        return density

    def _new_tuner(self, chain: Conditional) -> Tuner:
        if not self._k:
            return DiscreteWarmup.untuned(chain, MOVES, self._transitions)
        sweep = replace(Sweep.untuned(chain), k=self._k)
        return Tuner(Plan.of(chain, [sweep], self._transitions or 1))

    def _kernel_name(self, sites: np.recarray) -> str:
        return sweep_name(sites, self._k)
