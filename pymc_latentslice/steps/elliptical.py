"""The step for variables with a Gaussian prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_latentslice.density.evaluation.density import Density, safe_terms
from pymc_latentslice.density.graph.gaussian import gaussian_prior
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.moves.continuous.prior_ellipse import (
    BrokenPriorError,
    GaussianChain,
    PriorEllipse,
)
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.warmup.scheduler import Tuner, Warmup
from pymc_latentslice.steps.arguments import as_list, positive_number
from pymc_latentslice.steps.base import Step
from pymc_latentslice.steps.diagnosis import messages
from pymc_latentslice.steps.earlier_releases import retired_names


class EllipticalLatentSlice(Step[Conditional]):
    """Elliptical slice sampling with a latent slice on the angle (the paper's section 4.3).

    The ellipses follow the variables' own Gaussian prior, however ill-conditioned, and its
    hyperparameters as other steps move them. It is fastest where the data are weak.

    Parameters
    ----------
    vars : variable or list of variables, optional
        Variables with a Normal or MvNormal prior, or the result of ``pm.gp.Latent.prior``.
        By default, all continuous free variables.
    rate : float, optional
        The paper's lambda: windows on the angle have a mean width of ``2 / rate`` radians.
        Giving it selects the published kernel, with no tuning.
    transitions : int, optional
        Transitions per draw. By default 1 if `rate` is given, otherwise chosen in warm-up.
    model, rng, initial_point, blocked : optional
        As for PyMC's own steps.
    compile_kwargs : dict, optional
        If given, PyTensor compiles the density, with these arguments to ``pytensor.function``.

    Examples
    --------
    >>> with model:
    ...     f = pm.gp.Latent(cov_func=cov).prior("f", X)
    ...     pm.Poisson("y", pm.math.exp(f), observed=counts)
    ...     idata = pm.sample(step=EllipticalLatentSlice([f]))
    """

    name = "elliptical_latent_slice"

    def __init__(
        self,
        vars: Any = None,
        *,
        rate: float | None = None,
        transitions: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._rate = 0.0 if rate is None else positive_number("rate", rate)
        super().__init__(vars, transitions, model, rng, initial_point, compile_kwargs)

    @classmethod
    def _select(cls, variables: Any, model: pm.Model) -> list[Variable]:
        if variables is not None:  # a reparametrised GP is a Deterministic of white noise
            variables = [
                model.named_vars.get(f"{v.name}_rotated_", v) if v in model.deterministics else v
                for v in as_list(variables)
            ]
        return super()._select(variables, model)

    def _compile(self, graph: ModelGraph) -> Density:
        names = [value.name for value in graph.moved]
        means, factors, runs = zip(*(gaussian_prior(graph, name) for name in names), strict=True)
        likelihood = graph.terms(without=[graph.random_variable(name) for name in names])
        density = Density(
            graph, safe_terms(graph, likelihood), self._compile_kwargs, kept=[*means, *factors]
        )
        spans = [density.layout.slots[variable].span for variable in (*means, *factors)]
        self._means = slice(spans[0].start, spans[len(means) - 1].stop)
        self._factors = slice(self._means.stop, spans[-1].stop)
        self._runs = np.concatenate(runs)
        return density

    def _new_chain(self, rng: np.random.Generator) -> Conditional:
        return GaussianChain(self._density, rng, self._means, self._factors, self._runs)

    def _new_tuner(self, chain: Conditional) -> Tuner:
        if not self._rate:
            return Warmup.untuned(chain, MOVES, self._transitions)
        move = PriorEllipse(chain.rng.gamma(2, 1 / self._rate, 1), self._rate)
        return Tuner(Plan.of(chain, [move], self._transitions or 1))

    def _draw(self, chain: Conditional) -> int:
        try:
            return super()._draw(chain)
        except BrokenPriorError:
            raise SamplingError(messages.broken_prior(chain)) from None

    def _kernel_name(self, sites: np.recarray) -> str:
        return f"published ellipse, rate {self._rate:g}" if self._rate else "tuned ellipse"


__getattr__ = retired_names(__name__, "_Ellipses")
