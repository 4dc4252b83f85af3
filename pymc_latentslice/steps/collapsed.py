"""The step that samples discrete and continuous variables together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_latentslice.density.evaluation.density import safe_terms
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.marginal.joint import Joint
from pymc_latentslice.sampling.chains.chain import Point
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.penalties import PENALTY
from pymc_latentslice.sampling.warmup.joint import JointWarmup
from pymc_latentslice.steps.arguments import tempering_choice
from pymc_latentslice.steps.base import Step
from pymc_latentslice.steps.diagnosis import messages
from pymc_latentslice.steps.diagnosis.describe import Description
from pymc_latentslice.steps.diagnosis.start import log_density_at_start
from pymc_latentslice.steps.diagnosis.sums import describe_sums, warn_if_too_large


class CollapsedSlice(Step[JointChain]):
    """Sample discrete and continuous variables together, summing out the integers that can be.

    Write the model with its latent states explicit, as in BUGS. The continuous variables move on
    the density with labels, hidden chains and counts summed out, and those are then drawn exactly.
    Other integers get Walker's moves. Each draw is from the joint posterior of all variables.

    Parameters
    ----------
    vars : variable or list of variables, optional
        By default, all free variables.
    transitions : int, optional
        Rounds per draw, each of which moves every variable. By default chosen in warm-up.
    tempered : bool, optional
        True forces parallel tempering, and False forbids it. By default warm-up uses it only where
        it finds modes that the other moves do not cross.
    model, rng, initial_point, blocked : optional
        As for PyMC's own steps.
    compile_kwargs : dict, optional
        If given, PyTensor compiles all but the sums, with these arguments to
        ``pytensor.function``.

    Examples
    --------
    >>> with model:
    ...     step = CollapsedSlice()
    ...     idata = pm.sample(step=step)
    >>> step.describe()  # what was summed, and how
    """

    name = "collapsed_slice"
    discrete = None

    def __init__(
        self,
        vars: Any = None,
        *,
        transitions: int | None = None,
        tempered: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        tempered = tempering_choice(tempered)
        super().__init__(vars, transitions, model, rng, initial_point, compile_kwargs, tempered)

    def _compile(self, graph: ModelGraph) -> Joint:
        joint = Joint(graph, safe_terms(graph, graph.terms() + graph.turns()), self._compile_kwargs)
        warn_if_too_large(joint)
        return joint

    def _new_chain(self, rng: np.random.Generator) -> JointChain:
        return JointChain(self._density, rng)

    def _new_tuner(self, chain: JointChain) -> JointWarmup:
        return JointWarmup.untuned(chain, MOVES, self._transitions)

    def _load_start(self, chain: JointChain, point: Point) -> float:
        for block in chain.blocks:
            block.forget()
        chain.load(point)
        logp = 0.0
        if (integers := chain.integers) is not None:
            integers.load(point)
            if (logp := log_density_at_start(integers)) <= -PENALTY:
                with integers.exploring():
                    logp = integers.logp[0] if chain.repair_by_redrawing() else logp
            point = integers.store(point)
        if chain.reals is None or not np.isfinite(logp):
            return logp
        chain.reals.forget()
        chain.reals.load(point)
        return max(logp, log_density_at_start(chain.reals), key=abs)

    def _refuse_infinity(self, chain: JointChain) -> None:
        for block in chain.blocks:
            if not np.isnan(block.target.infinite_point).all():
                messages.refuse_infinity(block)
                block.target.infinite_point[:] = np.nan

    def _describe(self) -> Description:
        joint, chain = self._density, self._run.chain
        found = joint.expected
        if isinstance(chain, JointChain) and chain.density is joint and chain.windows is not None:
            found = chain.elimination
        return describe_sums(type(self).__name__, joint, found)
