"""What the three steps share: from PyMC's point to a kernel and back."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numba
import numpy as np
import pymc as pm
from pymc.exceptions import SamplingError
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_latentslice.graph.conditional import Conditional, Point
from pymc_latentslice.graph.density import Density
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.steps import diagnosis
from pymc_latentslice.steps.arguments import value_variables, whole_number
from pymc_latentslice.steps.describe import Description, describe
from pymc_latentslice.steps.protocol import ProtocolStep


def bind(kernel: Any, *arguments: Any) -> Callable[[], Any]:
    """`kernel(*arguments)`, with the arguments' types worked out once and not at each draw."""
    return functools.partial(kernel.compile(tuple(map(numba.typeof, arguments))), *arguments)


class Step(ProtocolStep):
    """Subclasses say what to compile, what to learn and which kernel makes a draw.

    `learned` holds all that a chain carries between draws, as plain data. It is empty until the
    first draw, because only then are the shapes certain.
    """

    discrete: ClassVar[bool] = False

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
        self._model = pm.modelcontext(model)
        self.vars = self._select(vars, self._model)
        self._transitions = (
            None if transitions is None else whole_number("transitions", transitions, 1)
        )
        self._compile_kwargs = dict(compile_kwargs or {})
        self.rng = get_random_generator(rng)
        point = self._model.initial_point(random_seed=0) if initial_point is None else initial_point
        self._density = self._compile(ModelGraph(self._model, self.vars, point))
        self.tune = True
        # Compile the kernel now, so that forked workers inherit it.
        chain = Conditional(self._density, np.random.default_rng(0))
        self._learned = self._begin(chain)
        self._bind(chain)
        chain.log_densities(np.empty((0, chain.x.size)))
        self.reset_tuning()

    @classmethod
    def _select(cls, variables: Any, model: pm.Model) -> list[Variable]:
        return value_variables(cls.__name__, variables, model, cls.discrete)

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
        return describe(type(self).__name__, self._density, self._kernel_name)

    def reset_tuning(self) -> None:
        self.tune = True
        self.learned = {}

    def stop_tuning(self) -> None:
        self.tune, self._kernel = False, None

    @property
    def learned(self) -> dict[str, Any]:
        return self._learned

    @learned.setter
    def learned(self, learned: dict[str, Any]) -> None:
        self._learned = learned
        self._chain: Conditional | None = None
        self._kernel: tuple[Callable[[], None], int] | None = None
        self._waited = False
        self._warned: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_chain": None, "_kernel": None}

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        chain = self._chain
        if chain is None or chain.rng is not self.rng or chain.data_changed():
            chain = self._chain = self._open(point)
            if chain is None:
                return dict(point), [dict.fromkeys(self.stat_names, 0) | {"warning": None}]
        chain.load(point)
        if self.tune:
            self._warm_up(chain)
        else:
            self._draw(chain)

        evaluations, failures, nans, wide_nans, infinities, spoiled = chain.tally.tolist()
        chain.tally.fill(0)
        if spoiled:
            return self._retry_one_at_a_time(chain, point)
        if infinities:
            diagnosis.refuse_infinity(chain)
        counts = evaluations, failures, nans + wide_nans + infinities, self._made
        stats: dict[str, Any] = dict(zip(self.stat_names, counts, strict=True))
        stats["warning"] = None if self.tune else self._warning(chain, failures, nans)
        return chain.store(point), [stats]

    def _draw(self, chain: Conditional) -> None:
        if self._kernel is None:
            self._kernel = self._bind(chain)
        kernel, self._made = self._kernel
        kernel()

    def _open(self, point: Point) -> Conditional | None:
        """Start on `point` with the present data. None means: let the other steps go first."""
        if self._density.outdated(point):
            size = self._density.size
            self._density = self._compile(ModelGraph(self._model, self.vars, point))
            self._learned = self._learned if self._density.size == size else {}
        chain, self._kernel = Conditional(self._density, self.rng), None
        problem = diagnosis.enter(chain, point)
        if problem is None:
            self._learned = self._learned or self._begin(chain)
            return chain
        if self._waited or self._density.supports.keys() <= chain.spans().keys():
            raise SamplingError(problem())
        self._waited = True  # the step for those other integers may mend the start
        return None

    def _retry_one_at_a_time(
        self, chain: Conditional, point: Point
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Discard a draw in which a proviso of the colouring failed, and never colour again."""
        chain.uncolour()
        self._kernel = None
        result, (stats,) = self.step(point)
        return result, [stats | {"warning": _sampler_warning(diagnosis.uncoloured(chain))}]

    def _warning(self, chain: Conditional, failures: int, nans: int) -> SamplerWarning | None:
        """Each warning is given once per chain."""
        if failures and "failures" not in self._warned:
            self._warned.add("failures")
            return _sampler_warning(diagnosis.stayed_put(chain))
        if nans and "nans" not in self._warned:
            self._warned.add("nans")
            return _sampler_warning(diagnosis.met_nan(chain))
        if "review" not in self._warned and (message := self._review(chain)) is not None:
            self._warned.add("review")
            return _sampler_warning(message) if message else None
        return None


def _sampler_warning(message: str) -> SamplerWarning:
    return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
