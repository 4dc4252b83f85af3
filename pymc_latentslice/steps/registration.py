"""Letting a bare `pm.sample()` choose these steps."""

from pymc.step_methods import STEP_METHODS

from pymc_latentslice.steps.latent_slice import LatentSlice
from pymc_latentslice.steps.walker import WalkerDiscrete

_STEPS = (WalkerDiscrete, LatentSlice)


def register() -> None:
    """Make ``pm.sample()`` choose these steps wherever it cannot use NUTS.

    Discrete variables go to `WalkerDiscrete`, and continuous ones without a gradient to
    `LatentSlice`. This also reaches libraries that call ``pm.sample`` themselves. It lasts for
    the process, or until `unregister`.
    """
    unregister()
    STEP_METHODS[:0] = _STEPS  # ties go to the earlier entry


def unregister() -> None:
    """Undo `register`."""
    STEP_METHODS[:] = [method for method in STEP_METHODS if method not in _STEPS]
