"""All that a step carries from one draw of a chain to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import equal_dataclass_values

from pymc_latentslice.sampling.chains.conditional import Conditional, Snapshot
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.steps.angles import Turns
from pymc_latentslice.steps.diagnosis.stuck import Watch


@dataclass
class Record:
    """What has happened since the end of warm-up, and what the user has been told of it."""

    draws: int = 0
    failures: int = 0
    reported: int = 0  # the failures in the latest warning that counted them
    warned: set[str] = field(default_factory=set)
    watch: Watch = field(default_factory=Watch)
    allowances: dict[str, float] | None = None  # the least that each term was rounded down by


@dataclass(eq=False)
class Run:
    """PyMC can copy, pickle and compare it. In a copy the chain is a `Snapshot`."""

    chain: Conditional | Snapshot | None = None
    tuner: Tuner | None = None  # made at the first draw, since only then are the shapes certain
    size: int = 0  # the number of elements that the tuner describes
    tuning: bool = True  # whether the latest draw was one of warm-up
    waits: int = 0  # draws for which it has waited for other steps to mend the start
    suspect_start: bool = False  # whether the chain began on what may be a penalty
    record: Record = field(default_factory=Record)
    turns: Turns = field(default_factory=Turns)

    def __getstate__(self) -> dict[str, Any]:
        chain = self.chain if isinstance(self.chain, tuple | None) else self.chain.snapshot()
        return vars(self) | {"chain": chain}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Run):
            return False
        states = (_comparable(run.__getstate__()) for run in (self, other))
        return bool(equal_dataclass_values(*states))


def _comparable(value: Any) -> Any:
    """The contents of `value` as lists, dicts and arrays, which is all that PyMC looks into."""
    if isinstance(value, dict):
        return {key: _comparable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    if isinstance(value, float):
        return np.array(value)  # so that NaN equals NaN
    if hasattr(value, "__dataclass_fields__"):
        return [type(value), _comparable(vars(value))]
    return value
