"""All that a step carries from one draw of a chain to the next."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import equal_dataclass_values

from pymc_latentslice.sampling.chains.chain import ModelChain
from pymc_latentslice.sampling.tempering.explorer import Explorer
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.steps.angles import Turns
from pymc_latentslice.steps.audit import Audit
from pymc_latentslice.steps.earlier_releases import retired_names


@dataclass(eq=False)
class Run:
    """A chain's sampler state, which PyMC can copy, pickle and compare.

    In a copy, `chain` is replaced by its snapshot.
    """

    chain: ModelChain | tuple[Any, ...] | None = None
    tuner: Tuner | None = None  # made at the first draw, since only then are the shapes certain
    explorer: Explorer | None = None  # unless tempering is ruled out
    size: int = 0  # the number of elements that the tuner describes
    tuning: bool = True  # whether the latest draw was one of warm-up
    waits: int = 0  # draws for which it has waited for other steps to mend the start
    suspect_start: bool = False  # whether the chain began on what may be a penalty
    audit: Audit = field(default_factory=Audit)
    turns: Turns = field(default_factory=Turns)

    def __getstate__(self) -> dict[str, Any]:
        chain = self.chain if isinstance(self.chain, tuple | None) else self.chain.snapshot()
        return vars(self) | {"chain": chain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a state. One from an earlier release is kept, but its chain starts afresh."""
        vars(self).update(vars(Run()) | (state if "audit" in state else {"earlier": state}))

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
        return [type(value), _comparable(value.__getstate__() or {})]
    return value


__getattr__ = retired_names(__name__, "Record")
