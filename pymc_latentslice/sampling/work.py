"""How much work a draw may do."""

import math
from typing import NamedTuple

# In the nominal nanoseconds of a density's cost: half what PyMC spends on recording a draw, and
# the most that a draw spends on a cheap density.
FREE_WORK, MOST_WORK = 1e4, 1e6
FIXED_WORK = 1e5  # all else that a kept draw costs, with its draw of warm-up
SITE_WORK = 15.0  # what a sweep spends on each site of a colour, per evaluation
# About what pm.Slice spends on one element.
EVALUATIONS_PER_ELEMENT = 8


class Budget(NamedTuple):
    """Limits on the evaluations in one draw."""

    least: float
    most: float

    @classmethod
    def of(cls, cost: float, size: int, colours: int, shifts: bool) -> "Budget":
        most = EVALUATIONS_PER_ELEMENT * max(colours, min(size, 64))
        cost += SITE_WORK * size / colours
        free = 3 * FREE_WORK if shifts else FREE_WORK  # other steps take their time too
        return cls(free / cost, max(most, MOST_WORK / cost))

    @property
    def for_warmup(self) -> "Budget":
        """Draws that will be thrown away deserve less."""
        return Budget(self.least / 3, self.most / 2)

    def clip(self, evaluations: float) -> float:
        return min(max(evaluations, self.least), self.most)


def useful_progress(others: float, unit: float) -> float:
    """How far to move in a conditional, when a unit of progress and all else take this much work.

    Progress g earns the joint chain about 1 - exp(-g), since the next alternation undoes the rest.
    """
    return (2 * others / unit) ** 0.5


def worthy_progress(sunk: float, unit: float) -> float:
    """The same for a kept draw, when one of warm-up took the work `sunk`.

    Progress g is worth tanh(g / 2) of an independent draw, so a costly warm-up raises the cost of
    kept draws only by its logarithm.
    """
    return math.asinh((sunk + FIXED_WORK) / unit + 2)
