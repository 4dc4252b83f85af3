"""Interval bounds in exact arithmetic, without overflow, underflow or rounding to a limit."""

import numpy as np

from pymc_latentslice.density.circuit import operations as ops
from pymc_latentslice.density.circuit.circuit import ANY_REAL, FIXED, Circuit, Nodes
from pymc_latentslice.density.circuit.ranges import Bounds

ABOVE_ZERO, BELOW_ONE = np.finfo(float).tiny, np.nextafter(1.0, 0.0)
_FINITE, _POSITIVE = (-ANY_REAL, ANY_REAL), (ABOVE_ZERO, ANY_REAL)
# The range of each op: on any numbers, and where the first operand is positive.
_OF_NUMBERS = {
    **dict.fromkeys([ops.EXP, ops.SOFTPLUS], _POSITIVE),
    **dict.fromkeys([ops.ERF, ops.TANH], (-BELOW_ONE, BELOW_ONE)),
    **dict.fromkeys([ops.SIN, ops.COS], (-1.0, 1.0)),
    ops.SIGMOID: (ABOVE_ZERO, BELOW_ONE),
    ops.ERFC: (ABOVE_ZERO, 2 * BELOW_ONE),
}
_OF_POSITIVES = {
    **dict.fromkeys([ops.SQRT, ops.POW, ops.LOG1P, ops.EXPM1, ops.SINGLE], _POSITIVE),
    **dict.fromkeys([ops.LOG, ops.GAMMALN], _FINITE),
}


class IdealCircuit(Circuit):
    """A circuit whose bounds assume exact arithmetic.

    It can prove that a distribution's parameters are valid, but is not meant for evaluation.
    """

    def __init__(self) -> None:
        super().__init__(regular=False)
        self._addends: dict[int, list[int]] = {}

    def make(self, op: int, operands: Nodes) -> Nodes:
        first, nodes = self.size, super().make(op, operands)
        rows, flat = operands.reshape(-1, operands.shape[-1]), nodes.ravel()
        fresh = (flat >= first) & (self.stage[flat] != FIXED)
        fresh &= np.isfinite(self.low[rows]).all(1) & np.isfinite(self.high[rows]).all(1)
        rows, flat = rows[fresh], flat[fresh]
        with np.errstate(all="ignore"):
            least, most = self._exact_bounds(op, rows)
        low, high = np.fmax(self.low[flat], least), np.fmin(self.high[flat], most)
        self.low[flat] = np.where(high > -ANY_REAL, np.maximum(low, -ANY_REAL), low)
        self.high[flat] = np.where(low < ANY_REAL, np.minimum(high, ANY_REAL), high)
        if op == ops.ADD:
            self._addends.update(zip(flat.tolist(), rows.tolist(), strict=True))
        return nodes

    def _exact_bounds(self, op: int, rows: Nodes) -> Bounds:
        """Bounds on the result, for finite operands. NaN means that no further bound is known."""
        low, high = self.low[rows], self.high[rows]
        least, most = np.full((2, len(rows)), np.nan)
        if op in _OF_NUMBERS:
            least[:], most[:] = _OF_NUMBERS[op]
        if op in _OF_POSITIVES:
            least[low[:, 0] > 0], most[low[:, 0] > 0] = _OF_POSITIVES[op]
        if op == ops.EXP:
            most[high[:, 0] <= 0] = 1.0
        if op == ops.DIV:
            corners = [a[:, 0] / b[:, 1] for a in (low, high) for b in (low, high)]
            least, most = np.where(low[:, 1] > 0, [np.min(corners, 0), np.max(corners, 0)], np.nan)
            most = np.fmin(most, [self._ratio_bound(*row) for row in rows.tolist()])
        if op == ops.MUL:
            least[rows[:, 0] == rows[:, 1]] = 0.0
        if op in (ops.MUL, ops.DIV):
            least = np.where((low > 0).all(1), np.fmax(least, ABOVE_ZERO), least)
        return least, most

    def _ratio_bound(self, part: int, whole: int) -> float:
        """An upper bound for a / (a + b), which is below 1 if a and b are positive.

        Separate bounds on the numerator and the denominator would not show this.
        """
        addends = self._addends.get(whole, [])
        return BELOW_ONE if part in addends and (self.low[addends] > 0).all() else np.nan
