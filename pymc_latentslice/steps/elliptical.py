"""The step for variables with a Gaussian prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pytensor.graph import Variable

from pymc_latentslice.compiled.conditional import Conditional, Point
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.diagnosis import messages
from pymc_latentslice.graph.gaussian import gaussian_prior
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.kernels.compiling import bind
from pymc_latentslice.kernels.ellipse import Gaussian, prior_draw
from pymc_latentslice.steps.arguments import as_list, positive_number
from pymc_latentslice.steps.repeated import RepeatedStep
from pymc_latentslice.tuning.budget import Budget


class EllipticalLatentSlice(RepeatedStep):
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
        self._published = rate is not None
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
        density = Density(graph, likelihood, self._compile_kwargs, kept=[*means, *factors])
        spans = [density.layout.slots[variable].span for variable in (*means, *factors)]
        self._means = slice(spans[0].start, spans[len(means) - 1].stop)
        self._factors = slice(self._means.stop, spans[-1].stop)
        self._runs = np.concatenate(runs)
        return density

    def _begin(self, chain: Conditional) -> dict[str, Any]:
        width = chain.rng.gamma(2, 1 / self._rate) if self._published else 1.0
        return {"repeats": self._new_repeats(), "width": np.array([width])}

    def _bind(self, chain: Conditional) -> tuple[Callable[[], None], int]:
        given, transitions = chain.given, self._learned["repeats"].transitions
        prior = Gaussian(given[self._means], given[self._factors], self._runs)
        settings = self._learned["width"], self._rate, self._gain(), transitions
        kernel = bind(prior_draw, chain.target, chain.x, prior, *settings)

        def draw() -> None:
            if not kernel():
                raise SamplingError(messages.broken_prior(chain))

        return draw, transitions

    def _budget(self, chain: Conditional) -> Budget:
        # A draw from the prior serves about four evaluations.
        prior_cost = (10 * chain.x.size + 0.1 * (self._runs**2).sum()) / 4
        return Budget.of(chain.density.cost + prior_cost, chain.x.size, 1, chain.shifts)

    def _kernel_name(self, sites: np.recarray) -> str:
        return f"published ellipse, rate {self._rate:g}" if self._published else "tuned ellipse"
