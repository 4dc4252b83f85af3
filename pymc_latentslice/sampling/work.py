"""How much work a draw or a search may do.

Work is counted in nominal nanoseconds, from the operations in a density. It is never timed, so a
seed fixes the result.
"""

import math
from typing import NamedTuple

from pymc_latentslice.sampling.chains.block import Block

# About half of what PyMC spends on recording a draw. A draw may as well do this much.
FREE_WORK = 1e4
# All else that a kept draw costs, together with its draw of warm-up.
FIXED_WORK = 1e5
# A guess at what other steps spend on a draw.
OTHER_STEPS_WORK = 3e5
# The most that one block spends on a draw, unless a few sweeps over it cost more.
MOST_BLOCK_WORK = 1e6
# The same for a rung of a ladder, which does better to swap often.
MOST_RUNG_WORK = 3e4
# The most that a draw spends on alternating between two blocks.
MOST_JOINT_WORK = 1.5e7
# The most that a kept draw spends on the rounds of a ladder, unless one round costs more.
MOST_LADDER_WORK = 2e7
# What a search may always spend, since nobody would notice it.
SEARCH_WORK = 2e7
# What a sweep spends on each site of a colour in each evaluation, besides the density.
SITE_WORK = 15.0
# About what pm.Slice spends on one element.
EVALUATIONS_PER_ELEMENT = 8


def evaluation_work(chain: Block) -> float:
    """Of one evaluation in a sweep, which serves a whole colour."""
    return chain.cost + SITE_WORK * chain.x.size / max(chain.colour_count, 1)


class Budget(NamedTuple):
    """Limits on the evaluations in one draw."""

    least: float
    most: float

    @classmethod
    def of(cls, chain: Block, most_work: float = MOST_BLOCK_WORK) -> "Budget":
        sweeps = EVALUATIONS_PER_ELEMENT * max(chain.colour_count, min(chain.x.size, 64))
        free = 3 * FREE_WORK if chain.is_within_gibbs else FREE_WORK  # others take their time too
        each = evaluation_work(chain)
        return cls(free / each, max(sweeps, most_work / each))

    @property
    def for_warmup(self) -> "Budget":
        """Draws that will be thrown away deserve less."""
        return Budget(self.least / 3, self.most / 2)

    def clip(self, evaluations: float) -> float:
        return min(max(evaluations, self.least), self.most)


def useful_progress(others: float, unit: float) -> float:
    """How far to move in a conditional, when all else and a unit of progress take this much work.

    Progress g earns the joint chain about 1 - exp(-g), since the next alternation undoes the rest.
    This is close to the g that earns most for the total work.
    """
    return (2 * others / unit) ** 0.5


def worthy_progress(sunk: float, unit: float) -> float:
    """The same for a kept draw, when a draw of warm-up took the work `sunk`.

    Progress g is worth tanh(g / 2) of an independent draw, so a costly warm-up raises the cost of
    kept draws only by its logarithm.
    """
    return math.asinh((sunk + FIXED_WORK) / unit + 2)
