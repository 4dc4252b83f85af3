"""The step for continuous variables."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence

from pymc_latentslice.compiled.conditional import Conditional, Point
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.diagnosis import messages
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.kernels.box import box_draw
from pymc_latentslice.kernels.compiling import bind
from pymc_latentslice.kernels.mixture import mixed_draw
from pymc_latentslice.kernels.target import EVALUATIONS
from pymc_latentslice.steps.arguments import is_discrete, positive_number
from pymc_latentslice.steps.base import Step
from pymc_latentslice.tuning.plan import Chain
from pymc_latentslice.tuning.warmup import Warmup

ENORMOUS = 1e25


class LatentSlice(Step):
    """Latent slice sampling for a block of continuous variables. It needs no gradient.

    By default warm-up learns the posterior's location, scale and correlation, and chooses a
    mixture of moves and the number of them that makes draws nearly independent.

    Parameters
    ----------
    vars : variable or list of variables, optional
        By default, all continuous free variables.
    rate : float, optional
        The paper's lambda: windows have a mean width of ``2 / rate`` on the unconstrained scale.
        Giving it selects the block algorithm of the paper's section 5, with no tuning.
    transitions : int, optional
        Transitions per draw. By default 1 if `rate` is given, otherwise chosen in warm-up.
    model, rng, initial_point, blocked : optional
        As for PyMC's own steps.
    compile_kwargs : dict, optional
        If given, PyTensor compiles the density, with these arguments to ``pytensor.function``.

    Examples
    --------
    >>> with model:
    ...     idata = pm.sample(step=LatentSlice())
    """

    name = "latent_slice"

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
        self._rate = None if rate is None else positive_number("rate", rate)
        super().__init__(vars, transitions, model, rng, initial_point, compile_kwargs)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        if is_discrete(var):
            return Competence.INCOMPATIBLE
        return Competence.COMPATIBLE if has_grad else Competence.PREFERRED

    def _settle(self, chain: Conditional) -> None:
        if self._rate is None and self._learned["warmup"].count:
            with chain.exploring():
                self._learned["warmup"].finish(self._for_warmup(chain))

    def _compile(self, graph: ModelGraph) -> Density:
        return Density(graph, graph.terms(), self._compile_kwargs, structured=self._rate is None)

    def _begin(self, chain: Conditional) -> dict[str, Any]:
        if self._rate is None:
            return {"warmup": Warmup.untuned(chain.x.size, self._transitions)}
        return {"widths": chain.rng.gamma(2, 1 / self._rate, chain.x.size)}

    def _bind(self, chain: Conditional) -> tuple[Callable[[], None], int]:
        if self._rate is None:
            plan = self._learned["warmup"].plan
            plan = plan if self.tune else plan._replace(gain=0.0)
            return bind(mixed_draw, chain.target, chain.x, chain.colours, *plan), plan.transitions
        widths, transitions = self._learned["widths"], self._transitions or 1
        return bind(box_draw, chain.target, chain.x, widths, self._rate, transitions), transitions

    def _warm_up(self, chain: Conditional) -> None:
        if self._rate is not None:
            self._draw(chain)
            return
        warmup = self._learned["warmup"]
        if warmup.count == 0:
            with chain.exploring():
                warmup.begin(self._for_warmup(chain))
            self._kernel = None
        elif not warmup.plan.gain:
            warmup.resume()
            self._kernel = None
        self._made = 0
        if not warmup.resting:
            self._draw(chain)
        if warmup.observe(chain.x):
            with chain.exploring():
                warmup.replan(self._for_warmup(chain))
            self._kernel = None
        warmup.spent += int(chain.tally[EVALUATIONS])

    def _for_warmup(self, chain: Conditional) -> Chain:
        single = any(value.dtype == "float32" for value in self.vars)
        return Chain(
            x=chain.x,
            log_densities=chain.log_densities,
            draw=lambda plan: bind(mixed_draw, chain.target, chain.x, chain.colours, *plan)(),
            variables=list(chain.spans().values()),
            colours=len(chain.colours.starts) - 1,
            cost=chain.density.cost,
            precision=float(np.finfo(np.float32 if single else np.float64).eps),
            shifts=chain.shifts,
        )

    def _review(self, chain: Conditional) -> str | None:
        return messages.improper(chain) if np.abs(chain.x).max(initial=0) > ENORMOUS else ""

    def _kernel_name(self, sites: np.recarray) -> str:
        return "tuned mixture" if self._rate is None else f"published box, rate {self._rate:g}"
