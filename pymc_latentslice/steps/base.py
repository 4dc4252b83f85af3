"""What all steps share: from PyMC's point to a kernel and back."""

import functools
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.jit.checkup import require_compiler
from pymc_latentslice.jit.compiling import announcing
from pymc_latentslice.sampling.chains.conditional import Conditional, Point, Snapshot
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.sampling.warmup.sweeps import Sweeps
from pymc_latentslice.steps import counts
from pymc_latentslice.steps.arguments import value_variables, whole_number
from pymc_latentslice.steps.diagnosis import messages
from pymc_latentslice.steps.diagnosis.describe import TUNED, Description, rows_of, table
from pymc_latentslice.steps.diagnosis.rounding import DRAWS_PER_CHECK, shaped_by_rounding
from pymc_latentslice.steps.diagnosis.start import Start, Starter, log_density_at_start
from pymc_latentslice.steps.diagnosis.stuck import stuck_variables
from pymc_latentslice.steps.protocol import FailingStats, ProtocolStep
from pymc_latentslice.steps.run import Run

DRAWS_BEFORE_REVIEW = 50
AnyChain = Any  # a `Conditional`, or something that offers a step the same


class Step(ProtocolStep):
    """Subclasses say what to compile, and give a chain its tuner, whose plan makes each draw."""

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
    ) -> None:
        require_compiler(type(self).__name__)
        self._model = pm.modelcontext(model)
        self.vars = self._select(vars, self._model)
        self._transitions = (
            None if transitions is None else whole_number("transitions", transitions, 1)
        )
        self._compile_kwargs = dict(compile_kwargs or {})
        self.rng = get_random_generator(rng)
        for variable in self._model.free_RVs:
            counts.remove_transform(self._model, variable, initial_point)
        self._density = self._compile(self._graph_at(initial_point))
        # Compile the kernels now, so that forked workers inherit them.
        with announcing(f"the kernels of {type(self).__name__}, once for this installation"):
            chain = self._new_chain(np.random.default_rng(0))
            chain.kernel(self._new_tuner(chain).plan)
        self.reset_tuning()

    @classmethod
    def _select(cls, variables: Any, model: pm.Model) -> list[Variable]:
        return value_variables(cls.__name__, variables, model, cls.discrete)

    def _graph_at(self, point: Point | None) -> ModelGraph:
        point = self._model.initial_point(random_seed=0) if point is None else point
        return ModelGraph(self._model, self.vars, point)

    @abstractmethod
    def _compile(self, graph: ModelGraph) -> Any:
        """A `Density`, or whatever else this step's chains are made from."""

    def _new_chain(self, rng: np.random.Generator) -> AnyChain:
        return Conditional(self._density, rng)

    @abstractmethod
    def _new_tuner(self, chain: AnyChain) -> Tuner:
        """What a new chain carries, before it has learned anything."""

    def _kernel_name(self, sites: np.recarray) -> str:
        return TUNED

    def _load_start(self, chain: AnyChain, point: Point) -> float:
        """Put a start into the chain, and return its log density."""
        chain.load(point)
        return log_density_at_start(chain)

    def _refuse_infinity(self, chain: AnyChain) -> None:
        messages.refuse_infinity(chain)

    def _if_stuck(self, integers: Conditional, sweep: Sweeps) -> str | None:
        """A review of integers, which waits until they have had their chances to move."""
        record, tuner = self._run.record, self._run.tuner
        assert tuner is not None
        record.watch.see(integers.x)
        if record.draws < DRAWS_BEFORE_REVIEW:
            return None
        stuck = stuck_variables(integers, record.watch, sweep)
        return messages.stuck(integers, stuck, sweep.k, tuner.count) if stuck else ""

    def _review(self, chain: AnyChain) -> str | None:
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
        names = self.stat_names
        stats: dict[str, Any] = {
            names[0]: evaluations,
            names[1]: failures,
            names[2]: nans + wide_nans + infinities,
            names[3]: transitions,
            "warning": None if self.tune else self._warning(chain, failures, nans, infinities),
        }
        if not self.tune and stats["warning"] is None:
            stats["warning"] = self._if_digits_are_lost(result)
        if run.suspect_start and not self.tune and stats["warning"] is None:
            run.suspect_start = False
            if message := self._starts().if_still_penalised(result):
                stats["warning"] = _sampler_warning(message)
        if run.record.failures:
            stats = FailingStats(stats, run.record.failures)
        return result, [stats]

    def _draw(self, chain: Conditional) -> int:
        """Make one draw, and return its transitions."""
        run, tuner = self._run, self._run.tuner
        assert tuner is not None
        if run.tuning and not self.tune:
            tuner.finish(chain)
        run.tuning = self.tune
        tuner.plan.before_draw(chain)
        if self.tune:
            return tuner.advance(chain)
        chain.draw(tuner.plan)
        return tuner.plan.transitions

    def _chain_at(self, point: Point) -> tuple[Conditional | None, Point]:
        """The loaded chain, and `point` as mended. With no chain, that point is the draw."""
        chain = self._run.chain
        if isinstance(chain, tuple):  # only now: PyMC also sets states that it is about to reset
            chain = self._resume(chain)
        if chain is None or chain.rng is not self.rng or chain.data_changed():
            return self._start(point)
        chain.load(point)
        return chain, point

    def _resume(self, snapshot: Snapshot) -> Conditional | None:
        if self._density.outdated(snapshot.values):
            return None
        chain = self._new_chain(self.rng)
        return chain if chain.restore(snapshot) else None

    def _start(self, point: Point) -> tuple[Conditional | None, Point]:
        """Start on `point` with the present data."""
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
        run.waits, run.suspect_start = 0, start.suspect
        return chain, start.point

    def _enter(self, chain: AnyChain, point: Point) -> Start:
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
        self, chain: Conditional, point: Point, evaluations: int
    ) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Discard a draw in which a proviso of the colouring failed, and never colour again."""
        chain.uncolour()
        self._load_start(chain, point)
        chain.tally[EVALUATIONS] = evaluations
        result, (stats,) = self._step(point)
        stats["warning"] = _sampler_warning(messages.uncoloured(chain))
        return result, [stats]

    def _warning(
        self, chain: Conditional, failures: int, nans: int, infinities: int
    ) -> SamplerWarning | None:
        """Each warning is given once per chain, but the count of failures at each tenfold rise."""
        record = self._run.record
        record.draws += 1
        if failures or nans or infinities:
            record.failures += failures
            for count, message in (
                (failures, messages.stayed_put),
                (nans, messages.met_nan),
                (infinities, messages.met_pole),
            ):
                if count and message.__name__ not in record.warned:
                    record.warned.add(message.__name__)
                    return _sampler_warning(message(chain))
        if record.failures and record.failures >= max(10 * record.reported, 10, record.draws / 100):
            record.reported = record.failures
            return _sampler_warning(messages.often_stayed(chain, record.failures, record.draws))
        if "review" not in record.warned and (review := self._review(chain)) is not None:
            record.warned.add("review")
            return _sampler_warning(review) if review else None
        return None

    def _if_digits_are_lost(self, point: Point) -> SamplerWarning | None:
        record = self._run.record
        if record.draws % DRAWS_PER_CHECK or "lost_digits" in record.warned:
            return None
        record.allowances = record.allowances or {}
        if not (terms := shaped_by_rounding(self._density, point, record.allowances)):
            return None
        record.warned.add("lost_digits")
        return _sampler_warning(messages.lost_digits(terms))


def _hides_interruption(error: BaseException) -> bool:
    """Ctrl-C comes out as a SystemError if it strikes while numba is converting a value."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    return cause is not error and isinstance(cause, KeyboardInterrupt)


def _sampler_warning(message: str) -> SamplerWarning:
    return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
