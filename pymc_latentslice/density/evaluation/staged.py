"""A tape that also reads the results of another program, such as one with a user's Op."""

import numpy as np

from pymc_latentslice.density.circuit.machine import machine
from pymc_latentslice.density.circuit.tape import Tape
from pymc_latentslice.density.evaluation.backend import PyTensorProgram, callback
from pymc_latentslice.jit.routine import Routine


class Staged:
    """Runs `first`, appends its results to `x`, and runs the tape on the longer array."""

    compiled: bool

    def __init__(self, first: "Program", tape: Tape) -> None:
        self._first, self._tape, self.compiled = first, tape, first.compiled

    def __call__(self, x: np.ndarray, given: np.ndarray) -> np.ndarray:
        return self._tape(np.append(x, self._first(x, given)), given)

    def routine(self, given: np.ndarray) -> Routine:
        second, run = self._tape.routine(given), machine()

        def both(x: np.ndarray, given: np.ndarray) -> np.ndarray:
            return run((np.append(x, self._first(x, given)), *second[1:]))[0]

        return callback(both, given)


Program = Tape | PyTensorProgram | Staged
