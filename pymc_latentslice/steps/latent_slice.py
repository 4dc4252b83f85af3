"""The step for continuous variables."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence

from pymc_latentslice.density.evaluation.density import Density, safe_terms
from pymc_latentslice.density.graph.counts import is_discrete
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.box import box_draw
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.warmup.continuous import ContinuousWarmup
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.steps.arguments import positive_number, tempering_choice
from pymc_latentslice.steps.base import Step
from pymc_latentslice.steps.diagnosis.describe import TUNED


@dataclass(frozen=True, eq=False)
class _Box:
    """The plan of the published kernel."""

    widths: np.ndarray
    rate: float
    transitions: int

    def bind(self, chain: Block) -> Bound:
        return bind(box_draw, chain.target, chain.state, self.widths, self.rate, self.transitions)


class LatentSlice(Step[Conditional]):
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
    ...     idata = pm.sample(step=LatentSlice())
    """

    name = "latent_slice"

    def __init__(
        self,
        vars: Any = None,
        *,
        rate: float | None = None,
        transitions: int | None = None,
        tempered: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        self._rate = None if rate is None else positive_number("rate", rate)
        tempered = tempering_choice(tempered, "" if rate is None else "rate")
        super().__init__(vars, transitions, model, rng, initial_point, compile_kwargs, tempered)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        if is_discrete(var):
            return Competence.INCOMPATIBLE
        return Competence.COMPATIBLE if has_grad else Competence.PREFERRED

    def _compile(self, graph: ModelGraph) -> Density:
        tuned = self._rate is None
        terms = graph.terms() + (graph.turns() if tuned else [])
        return Density(graph, safe_terms(graph, terms), self._compile_kwargs, structured=tuned)

    def _new_tuner(self, chain: Conditional) -> Tuner:
        if self._rate is None:
            return ContinuousWarmup.untuned(chain, MOVES, self._transitions)
        widths = chain.rng.gamma(2, 1 / self._rate, chain.x.size)
        return Tuner(_Box(widths, self._rate, transitions=self._transitions or 1))

    def _kernel_name(self, sites: np.recarray) -> str:
        return TUNED if self._rate is None else f"published box, rate {self._rate:g}"
