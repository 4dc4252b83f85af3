"""What the three steps share: from PyMC's point to a kernel and back."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_latentslice.compiled.conditional import Conditional, Point
from pymc_latentslice.compiled.density import Density
from pymc_latentslice.diagnosis import messages
from pymc_latentslice.diagnosis.describe import Description, describe
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.kernels.compiling import announcing, require_compiler
from pymc_latentslice.kernels.target import EVALUATIONS
from pymc_latentslice.steps.arguments import value_variables, whole_number
from pymc_latentslice.steps.memory import Memory
from pymc_latentslice.steps.protocol import FailingStats, ProtocolStep


class Step(ProtocolStep):
    """Subclasses say what to compile, what to learn and which kernel makes a draw.

    `_learned` holds all that a subclass carries between draws, as plain data or dataclasses. It
    is empty until the first draw, because only then are the shapes certain.
    """

    discrete: ClassVar[bool] = False
    _kernel: tuple[Callable[[], None], int] | None
    _made: int  # the transitions in the latest draw

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        model = pm.modelcontext(kwargs.get("model"))
        return super().__new__(cls, cls._select(vars, model), **kwargs)

    def __init__(
        self,
        vars: Any,
        transitions: int | None,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        require_compiler(type(self).__name__)
        self._model = pm.modelcontext(model)
        self.vars = self._select(vars, self._model)
        self._transitions = (
            None if transitions is None else whole_number("transitions", transitions, 1)
        )
        self._compile_kwargs = dict(compile_kwargs or {})
        self.rng = get_random_generator(rng)
        self._density = self._compile(self._graph_at(initial_point))
        self.tune = True
        # Compile the kernel now, so that forked workers inherit it.
        with announcing(f"the kernels of {type(self).__name__}, once for this installation"):
            chain = Conditional(self._density, np.random.default_rng(0))
            self._learned = self._begin(chain)
            self._bind(chain)
            chain.log_densities(np.empty((0, chain.x.size)))
        self.reset_tuning()

    @classmethod
    def _select(cls, variables: Any, model: pm.Model) -> list[Variable]:
        return value_variables(cls.__name__, variables, model, cls.discrete)

    def _graph_at(self, point: Point | None) -> ModelGraph:
        point = self._model.initial_point(random_seed=0) if point is None else point
        return ModelGraph(self._model, self.vars, point)

    @abstractmethod
    def _compile(self, graph: ModelGraph) -> Density: ...

    @abstractmethod
    def _begin(self, chain: Conditional) -> dict[str, Any]:
        """What a new chain carries, before it has learned anything."""

    @abstractmethod
    def _bind(self, chain: Conditional) -> tuple[Callable[[], None], int]:
        """The kernel that makes one draw with the present settings, and its transitions."""

    @abstractmethod
    def _warm_up(self, chain: Conditional) -> None:
        """Make one draw of warm-up, and learn from it."""

    @abstractmethod
    def _kernel_name(self, sites: np.recarray) -> str: ...

    def _settle(self, chain: Conditional) -> None:
        """Fix what warm-up learned. This starts the first kept draw, so it may move the chain."""

    def _review(self, chain: Conditional) -> str | None:
        """A warning about the chain as a whole, asked after warm-up until it is not None.

        An empty string says that all is well.
        """
        return ""

    def describe(self) -> Description:
        """Tabulate each variable's support, kernel and colours, and what forced any fallback.

        Returns
        -------
        str
            A table that displays as it prints.
        """
        if self._density.outdated({}):
            self._density = self._compile(self._graph_at(None))
        return describe(type(self).__name__, self._density, self._kernel_name)

    def reset_tuning(self) -> None:
        self.tune, self._memory = True, Memory()

    @property
    def _memory(self) -> Memory:
        chain = vars(self).get("_chain")
        snapshot = self._carried.snapshot if chain is None else chain.snapshot()
        return replace(self._carried, learned=self._learned, snapshot=snapshot)

    @_memory.setter
    def _memory(self, memory: Memory) -> None:
        self._carried, self._learned = memory, memory.learned
        self._kernel = None
        self.__dict__.pop("_chain", None)

    @cached_property
    def _chain(self) -> Conditional | None:
        """Resumed only when needed: PyMC also sets states that it is about to reset."""
        snapshot, self._carried.snapshot = self._carried.snapshot, None
        if snapshot is None or self._density.outdated(snapshot.values):
            return None
        chain = Conditional(self._density, self.rng)
        return chain if chain.restore(snapshot) else None

    def __getstate__(self) -> dict[str, Any]:
        state = vars(self) | {"_carried": self._memory, "_kernel": None}
        return {key: value for key, value in state.items() if key != "_chain"}

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        try:
            chain = self._chain
            if chain is None or chain.rng is not self.rng or chain.data_changed():
                chain = self._chain = self._open(point)
                if chain is None:
                    return dict(point), [dict.fromkeys(self.stat_names, 0) | {"warning": None}]
            chain.load(point)
            if self.tune != self._carried.tuning:
                if not self.tune:
                    self._settle(chain)
                self._carried.tuning, self._kernel = self.tune, None
            if self.tune:
                self._warm_up(chain)
            else:
                self._draw(chain)
        except BaseException as error:
            self._chain = None  # it may hold a rejected candidate
            if _hides_interruption(error):
                raise KeyboardInterrupt from None
            raise

        evaluations, failures, nans, wide_nans, infinities, spoiled = chain.tally.tolist()
        chain.tally.fill(0)
        if spoiled:
            return self._retry_one_at_a_time(chain, point, evaluations)
        if infinities:
            messages.refuse_infinity(chain)
        counts = evaluations, failures, nans + wide_nans + infinities, self._made
        stats: dict[str, Any] = dict(zip(self.stat_names, counts, strict=True))
        stats["warning"] = None if self.tune else self._warning(chain, failures, nans, infinities)
        if self._carried.failures:
            stats = FailingStats(stats, self._carried.failures)
        return chain.store(point), [stats]

    def _draw(self, chain: Conditional) -> None:
        if self._kernel is None:
            self._kernel = self._bind(chain)
        kernel, self._made = self._kernel
        kernel()

    def _open(self, point: Point) -> Conditional | None:
        """Start on `point` with the present data. None means that this draw moves nothing."""
        if self._density.outdated(point):
            self._density = self._compile(self._graph_at(point))
        if self._density.size == 0:
            return None
        chain, self._kernel = Conditional(self._density, self.rng), None
        problem = messages.enter(chain, point)
        if problem is None:
            if chain.x.size != self._carried.size:
                self._learned, self._carried.size = self._begin(chain), chain.x.size
            return chain
        if self._carried.waited or self._density.supports.keys() <= chain.spans().keys():
            raise SamplingError(problem())
        self._carried.waited = True  # the step for those other integers may mend the start
        return None

    def _retry_one_at_a_time(
        self, chain: Conditional, point: Point, evaluations: int
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Discard a draw in which a proviso of the colouring failed, and never colour again."""
        chain.uncolour()
        if problem := messages.enter(chain, point):  # the draw may have begun by mending `point`
            raise SamplingError(problem())
        chain.tally[EVALUATIONS], self._kernel = evaluations, None
        result, (stats,) = self.step(point)
        stats["warning"] = _sampler_warning(messages.uncoloured(chain))
        return result, [stats]

    def _warning(
        self, chain: Conditional, failures: int, nans: int, infinities: int
    ) -> SamplerWarning | None:
        """Each warning is given once per chain, but the count of failures at each tenfold rise."""
        carried, warned = self._carried, self._carried.warned
        carried.draws += 1
        if failures or nans or infinities:
            self._carried.failures += failures
            for count, message in (
                (failures, messages.stayed_put),
                (nans, messages.met_nan),
                (infinities, messages.met_pole),
            ):
                if count and message.__name__ not in warned:
                    warned.add(message.__name__)
                    return _sampler_warning(message(chain))
        if carried.failures >= max(10 * carried.reported, 10, carried.draws / 100):
            carried.reported = carried.failures
            return _sampler_warning(messages.often_stayed(chain, carried.failures, carried.draws))
        if "review" not in warned and (review := self._review(chain)) is not None:
            warned.add("review")
            return _sampler_warning(review) if review else None
        return None


def _hides_interruption(error: BaseException) -> bool:
    """Ctrl-C comes out as a SystemError if it strikes while numba is converting a value."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause is not error and isinstance(cause, KeyboardInterrupt)


def _sampler_warning(message: str) -> SamplerWarning:
    return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
