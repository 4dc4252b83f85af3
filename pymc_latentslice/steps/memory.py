"""What a chain carries between draws, in a form that PyMC can copy and compare."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymc.step_methods.state import equal_dataclass_values

from pymc_latentslice.compiled.conditional import Snapshot


@dataclass(eq=False)
class Memory:
    learned: dict[str, Any] = field(default_factory=dict)
    size: int = 0  # the number of elements that `learned` describes
    snapshot: Snapshot | None = None
    warned: set[str] = field(default_factory=set)
    tuning: bool = True  # whether the latest draw was one of warm-up
    draws: int = 0  # since the end of warm-up
    failures: int = 0  # in those draws
    reported: int = 0  # the failures in the latest warning that counted them
    waited: bool = False  # whether other steps have had their turn to mend the start

    def __eq__(self, other: object) -> bool:
        return bool(equal_dataclass_values(_comparable(self), _comparable(other)))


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
