"""PyMC's protocol for a sampler, in all supported versions: chains, state, stats, progress bar."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from pymc.stats.convergence import SamplerWarning
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator
from rich.progress import ProgressColumn, Task
from rich.table import Column
from rich.text import Text

from pymc_latentslice.steps.records import Inbox, Letter, deliver

COUNTS = ("evaluations", "failures", "nans", "transitions")


@dataclass_state
class State(StepMethodState):
    tune: bool
    _run: Any


class Stats(dict[str, Any]):
    """A draw's stats, with extra data for the user's process that a trace does not store.

    The extra data are the number of failures since warm-up, for the progress bar, and the chain's
    warm-up record if it has changed.
    """

    def __init__(self, stats: dict[str, Any], so_far: int, news: Letter | None) -> None:
        super().__init__(stats)
        self.so_far, self.news = so_far, news

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (dict(self), self.so_far, self.news)


def _arrived(stats: dict[str, Any], so_far: int, news: Letter | None) -> Stats:
    if news is not None:
        deliver(news)
    return Stats(stats, so_far, None)


class _WorkColumn(ProgressColumn):
    """One narrow column for all these steps, since PyMC's own leave little of an 80-column line."""

    def render(self, task: Task) -> Text:
        evaluations, failures = (
            sum(count for field, count in task.fields.items() if f"_{kind}@" in field)
            for kind in COUNTS[:2]
        )
        return Text(f"{evaluations}, {failures} failed" if failures else str(evaluations))


class ProtocolStep(BlockedStep):
    """Subclasses give a `name`, which prefixes their stats."""

    name: ClassVar[str]
    stat_names: ClassVar[list[str]]
    _state_class = State
    _inbox: Inbox

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls):
            cls.stat_names = [f"{cls.name}_{count}" for count in COUNTS]
            cls.stats_dtypes_shapes = {
                **{stat: (np.int64, []) for stat in cls.stat_names},
                "warning": (SamplerWarning, None),
            }

    @abstractmethod
    def reset_tuning(self) -> None:
        """Forget everything about the previous chain."""

    def set_rng(self, rng: Any) -> None:
        """Start a chain. PyMC calls this before version 6.3."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain. The lengths are ignored, so that tuning is the same in every PyMC."""
        self.set_rng(rng)

    def _progressbar_fields(self) -> list[str]:
        """Field names unique to this step, since PyMC keeps only one field of each name."""
        return [f"{stat}@{id(self):x}" for stat in self.stat_names[:2]]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        self._inbox.clear()  # PyMC has no other hook at the start of a run in the user's process
        column = _WorkColumn(Column("Evals", no_wrap=True))  # PyMC merges equal headers
        return [column], {field: [0] * n_chains for field in self._progressbar_fields()}

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:
        (evaluations, failures), stat = self._progressbar_fields(), self.stat_names[0]

        def update(stats: dict[str, Any]) -> dict[str, Any]:
            failed = stats.so_far if isinstance(stats, Stats) else 0
            return {evaluations: stats[stat], failures: failed, "failing": failed > 0}

        return (update,)
