"""The base class of all steps, which converts between PyMC's points and a chain's state."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.jit.checkup import require_compiler
from pymc_latentslice.jit.compiling import announcing
from pymc_latentslice.sampling.chains.chain import ModelChain, Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.tempering.explorer import Explorer
from pymc_latentslice.sampling.warmup.record import TemperingRecord
from pymc_latentslice.sampling.warmup.scheduler import Tuner, Warmup
from pymc_latentslice.steps import counts
from pymc_latentslice.steps.arguments import value_variables, whole_number
from pymc_latentslice.steps.diagnosis import messages
from pymc_latentslice.steps.diagnosis.describe import TUNED, Description, rows_of, table
from pymc_latentslice.steps.diagnosis.report import report
from pymc_latentslice.steps.diagnosis.start import Start, Starter, log_density_at_start
from pymc_latentslice.steps.protocol import ProtocolStep, Stats
from pymc_latentslice.steps.records import Inbox
from pymc_latentslice.steps.run import Run

C = TypeVar("C", bound=ModelChain)


class Step(ProtocolStep, Generic[C]):
    """A subclass compiles a density and gives each chain a tuner, whose plan makes the draws."""

    discrete: ClassVar[bool | None] = False  # None for a step that takes both kinds
    _starter: Starter | None = None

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
        tempered: bool | None = False,
    ) -> None:
        require_compiler(type(self).__name__)
        self._model = pm.modelcontext(model)
        self.vars = self._select(vars, self._model)
        self._transitions = (
            None if transitions is None else whole_number("transitions", transitions, 1)
        )
        self._tempered = tempered
        self._compile_kwargs = dict(compile_kwargs or {})
        self.rng, self._inbox = get_random_generator(rng), Inbox()
        for variable in self._model.free_RVs:
            counts.remove_transform(self._model, variable, initial_point)
        self._density = self._compile(self._graph_at(initial_point))
        # Compile the kernels now, so that forked workers inherit them.
        with announcing(f"the kernels of {type(self).__name__}, once for this installation"):
            chain = self._new_chain(np.random.default_rng(0))
            self._new_tuner(chain).plan.bind(chain)
        self.reset_tuning()

    @classmethod
    def _select(cls, variables: Any, model: pm.Model) -> list[Variable]:
        return value_variables(cls.__name__, variables, model, cls.discrete)

    def _graph_at(self, point: Point | None) -> ModelGraph:
        point = self._model.initial_point(random_seed=0) if point is None else point
        return ModelGraph(self._model, self.vars, point)

    @abstractmethod
    def _compile(self, graph: ModelGraph) -> Any:
        """Build the `Density`, or whatever else this step's chains are made from."""

    def _new_chain(self, rng: np.random.Generator) -> C:
        return cast(C, Conditional(self._density, rng))

    @abstractmethod
    def _new_tuner(self, chain: C) -> Tuner:
        """The adaptation state of a new chain, before it has learned anything."""

    def _kernel_name(self, sites: np.recarray) -> str:
        return TUNED

    def _load_start(self, chain: Any, point: Point) -> float:
        """Put a start into the chain, and return its log density."""
        chain.load(point)
        return log_density_at_start(chain)

    def _refuse_infinity(self, chain: Any) -> None:
        messages.refuse_infinity(chain)

    def describe_warmup(self) -> Description:
        """Report what warm-up decided in each chain of the latest run.

        For each chain it lists what was summed out, the modes and their weights, each move's share
        of the work and its yield, what each search cost, and what is still slow or frozen. It works
        after ``pm.sample`` on any number of cores, and after `sample_on`.

        Returns
        -------
        str
            Tables that display as they print.
        """
        return report(type(self).__name__, self._inbox.records)

    def describe(self) -> Description:
        """Tabulate each variable's support, kernel and colours, and what forced any fallback.

        Returns
        -------
        str
            A table that displays as it prints.
        """
        if self._density.outdated({}):
            self._density = self._compile(self._graph_at(None))
        return self._describe()

    def _describe(self) -> Description:
        return table(type(self).__name__, rows_of(self._density, self._kernel_name).values())

    def reset_tuning(self) -> None:
        self.tune, self._run = True, Run()

    def step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        if not (names := self._density.graph.typed_as_floats):
            return self._step_within_turns(point)
        moved = [value.name for value in self.vars]
        if self._run.tuner is not None:
            counts.refuse_fractions(point, names.keys() - moved)
        result, stats = self._step_within_turns(counts.with_integers(point, names))
        return counts.with_floats(result, point, names, moved), stats

    def _step_within_turns(
        self, point: Point
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        if not (centres := self._density.graph.centres):
            return self._step(point)
        result, stats = self._step(self._run.turns.enter(point, centres))
        moved = stats[0][self.stat_names[-1]] > 0  # warm-up may skip draws
        self._run.turns.leave(result, centres, follow=self.tune and moved)
        return result, stats

    def _step(self, point: Point) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        run = self._run
        try:
            chain, point = self._chain_at(point)
            run.chain = chain
            if chain is None:
                return dict(point), [dict.fromkeys(self.stat_names, 0) | {"warning": None}]
            transitions = self._draw(chain)
        except BaseException as error:
            run.chain = None  # it may hold a rejected candidate
            if _hides_interruption(error):
                raise KeyboardInterrupt from None
            raise

        evaluations, failures, nans, wide_nans, infinities, spoiled = chain.tally.tolist()
        chain.tally.fill(0)
        if spoiled:
            return self._retry_one_at_a_time(chain, point, evaluations)
        result = chain.store(point)
        if infinities:
            self._refuse_infinity(chain)
        counted = evaluations, failures, nans + wide_nans + infinities, transitions
        stats: dict[str, Any] = dict(zip(self.stat_names, counted, strict=True), warning=None)
        if not self.tune and (message := self._warning(chain, result, failures, nans, infinities)):
            stats["warning"] = _sampler_warning(message)
        if run.audit.failures or run.audit.is_news:
            news = self._inbox.post(self.rng, run.audit.record) if run.audit.is_news else None
            stats, run.audit.is_news = Stats(stats, run.audit.failures, news), False
        return result, [stats]

    def _warning(self, chain: C, point: Point, *mishaps: int) -> str:
        run = self._run
        assert run.tuner is not None
        message = run.audit.of_mishaps(chain, *mishaps) or run.audit.of_the_chain(
            chain, run.tuner, point
        )
        if run.suspect_start and not message:
            run.suspect_start = False
            return self._starts().if_still_penalised(point)
        return message

    def _draw(self, chain: C) -> int:
        """Make one draw, and return the number of transitions that it took."""
        run, tuner = self._run, self._run.tuner
        assert tuner is not None
        if run.tuning and not self.tune:
            self._finish_warmup(chain, tuner)
        run.tuning = self.tune
        if not self.tune:
            chain.draw(tuner.plan)
            transitions = tuner.plan.transitions
        else:
            if run.explorer and isinstance(tuner, Warmup):
                run.explorer.before_draw(chain, tuner)
            transitions = tuner.advance(chain)
        if run.explorer and transitions:
            run.explorer.after_draw(chain)
        return transitions

    def _finish_warmup(self, chain: C, tuner: Tuner) -> None:
        explorer, tempering = self._run.explorer, TemperingRecord()
        if explorer and isinstance(tuner, Warmup):
            explorer.finish(chain, tuner)
            tempering = explorer.record
        tuner.finish(chain)
        self._run.audit.note(tuner.record(chain)._replace(tempering=tempering))

    def _chain_at(self, point: Point) -> tuple[C | None, Point]:
        """The chain loaded with `point`, and that point after any repair of an impossible start.

        If the chain is None, the returned point is used as the draw.
        """
        chain: Any = self._run.chain
        # A snapshot is restored only when it is needed, since PyMC also sets states that it is
        # about to reset.
        if isinstance(chain, tuple):
            chain = self._resume(chain)
        if chain is None or chain.rng is not self.rng or chain.data_changed():
            return self._start(point)
        chain.load(point)
        return chain, point

    def _resume(self, snapshot: Any) -> C | None:
        if self._density.outdated(snapshot.values):
            return None
        chain = self._new_chain(self.rng)
        return chain if chain.restore(snapshot) else None

    def _start(self, point: Point) -> tuple[C | None, Point]:
        """Start a chain at `point`, with the current data."""
        if self._density.outdated(point):
            self._density = self._compile(self._graph_at(point))
        if self._density.size == 0:
            return None, point
        run, chain = self._run, self._new_chain(self.rng)
        start = self._enter(chain, point)
        if not start.ready:
            run.waits += 1
            return None, start.point
        if chain.x.size != run.size:
            run.tuner, run.size = self._new_tuner(chain), chain.x.size
            run.explorer = None if self._tempered is False else Explorer(bool(self._tempered))
        run.waits, run.suspect_start = 0, start.suspect
        return chain, start.point

    def _enter(self, chain: C, point: Point) -> Start:
        load = functools.partial(self._load_start, chain)
        start = self._starts().start(point, load, self.rng, self._run.waits, self.tune)
        chain.tally[EVALUATIONS] += start.evaluations
        return start

    def _starts(self) -> Starter:
        graph = self._density.graph
        if self._starter is None or self._starter.graph is not graph:
            self._starter = Starter(graph, self._density.terms, self._compile_kwargs)
        return self._starter

    def _retry_one_at_a_time(
        self, chain: C, point: Point, evaluations: int
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Redo a draw in which a proviso of the colouring failed, one site at a time.

        The chain never updates several sites simultaneously again.
        """
        chain.uncolour()
        self._load_start(chain, point)
        chain.tally[EVALUATIONS] = evaluations
        result, (stats,) = self._step(point)
        stats["warning"] = _sampler_warning(messages.uncoloured(chain))
        return result, [stats]


def _hides_interruption(error: BaseException) -> bool:
    """Whether this is Ctrl-C, which becomes a SystemError while numba converts a value."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause is not error and isinstance(cause, KeyboardInterrupt)


def _sampler_warning(message: str) -> SamplerWarning:
    return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
