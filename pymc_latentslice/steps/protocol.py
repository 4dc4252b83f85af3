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

COUNTS = ("evaluations", "failures", "nans", "transitions")


@dataclass_state
class State(StepMethodState):
    tune: bool
    _run: Any


class FailingStats(dict[str, Any]):
    """The stats of a chain that has failed since warm-up. The progress bar shows how often."""

    def __init__(self, stats: dict[str, Any], so_far: int) -> None:
        super().__init__(stats)
        self.so_far = so_far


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

    def __init_subclass__(cls) -> None:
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
        """The start of a chain, before PyMC 6.3."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """The start of a chain. The lengths go unused, so that all versions tune alike."""
        self.set_rng(rng)

    def _progressbar_fields(self) -> list[str]:
        """This step's own names, since PyMC keeps only one of the fields that share a name."""
        return [f"{stat}@{id(self):x}" for stat in self.stat_names[:2]]

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        column = _WorkColumn(Column("Evals", no_wrap=True))  # PyMC merges equal headers
        return [column], {field: [0] * n_chains for field in self._progressbar_fields()}

    def _make_progressbar_update_functions(self) -> tuple[Any, ...]:
        (evaluations, failures), stat = self._progressbar_fields(), self.stat_names[0]

        def update(stats: dict[str, Any]) -> dict[str, Any]:
            failed = stats.so_far if isinstance(stats, FailingStats) else 0
            return {evaluations: stats[stat], failures: failed, "failing": failed > 0}

        return (update,)
