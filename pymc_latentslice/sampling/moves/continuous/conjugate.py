"""Drawing Dirichlet rows and beta variables from their conjugate law, given all the integers.

On PyMC's transformed scale, a row of probabilities p has the log density sum(a * log(p)), so its
gradients at two fixed points give `a`. That is only a proposal, with a Metropolis-Hastings
correction, so conjugacy needs no proof. Summed integers are drawn for the move and then forgotten,
which is data augmentation.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pymc_latentslice.jit.binding import Bound, bind, run
from pymc_latentslice.jit.compiling import allocating_kernel, lean
from pymc_latentslice.jit.routine import Routine, evaluate
from pymc_latentslice.sampling.chains.block import SIMPLEX, Block
from pymc_latentslice.sampling.kernels.target import EVALUATIONS, State, Target, copy_into
from pymc_latentslice.sampling.moves.move import Geometry, Move, Survey

# A variable counts as conjugate if the log acceptance ratio is this near 0 in so many trial moves.
PROBES, MOST_MISMATCH = 3, 0.3
FIRST_MOVES = 80  # with which warm-up starts, since they reach the posterior soonest


@lean
def _log_density(a: np.ndarray, row: np.ndarray, kind: int) -> float:
    last = 0.0
    for value in row:
        last += kind * value
    top = last
    for value in row:
        top = max(top, value)
    mass, weighted, count = np.exp(last - top), a[row.size] * last, a[row.size]
    for j in range(row.size):
        mass, weighted, count = mass + np.exp(row[j] - top), weighted + a[j] * row[j], count + a[j]
    return weighted - count * (top + np.log(mass))


@lean
def _concentrations(a: np.ndarray, at_zero: np.ndarray, at_one: float, kind: int) -> bool:
    """Solve for the Dirichlet parameters `a`, and return whether they are valid.

    `at_zero` is the gradient at 0. `at_one` is its first entry when the first element is 1.
    """
    n, last = at_zero.size, np.exp(float(kind))
    even, uneven = (1 + kind) / (n + 1), (np.e + kind * last) / (np.e + last + n - 1)
    total = left = (at_zero[0] - at_one) / (uneven - even)
    for j in range(n):
        a[j] = at_zero[j] + total * even
        left -= a[j]
    a[n] = left / (1 - kind * n)
    proper = 0 < a[n] < np.inf
    for j in range(n):
        a[j] -= kind * a[n]
        proper &= a[j] > 0
    return proper


@lean
def _draw(rng: np.random.Generator, a: np.ndarray, row: np.ndarray, kind: int) -> None:
    """Draw a Dirichlet row from gamma variates, on the log scale so that none underflows."""
    last = total = 0.0
    for j in range(row.size + 1):
        last = np.log(rng.standard_gamma(a[j] + 1)) - rng.standard_exponential() / a[j]
        total += last
        if j < row.size:
            row[j] = last
    for j in range(row.size):
        row[j] -= total / (row.size + 1) if kind == SIMPLEX else last


@allocating_kernel
def conjugate_move(
    target: Target,
    state: State,
    draw_integers: int,
    total: Routine,
    gradient: Routine,
    rows: np.ndarray,
    workspace: np.ndarray,
    mismatch: np.ndarray,
) -> None:
    """Leaves the log of the acceptance ratio in `mismatch`, which is 0 for conjugate rows."""
    run(draw_integers)
    x, candidate, at_zero, a = state.x, target.candidate, workspace[0], workspace[1]
    target.tally[EVALUATIONS] += 4
    mismatch[0] = np.nan
    copy_into(candidate, x)
    for r in range(len(rows)):
        for j in range(rows[r, 1]):
            candidate[rows[r, 0] + j] = 0.0
    copy_into(at_zero, evaluate(gradient, candidate)[: x.size])
    for r in range(len(rows)):
        candidate[rows[r, 0]] = 1.0
    at_one, ratio = evaluate(gradient, candidate), 0.0
    for r in range(len(rows)):
        start, stop, kind = rows[r, 0], rows[r, 0] + rows[r, 1], rows[r, 2]
        if not _concentrations(a, at_zero[start:stop], at_one[start], kind):
            return
        _draw(target.rng, a, candidate[start:stop], kind)
        ratio += _log_density(a, x[start:stop], kind) - _log_density(a, candidate[start:stop], kind)
    ratio -= evaluate(total, x)[0]
    mismatch[0] = ratio = ratio + evaluate(total, candidate)[0]
    if -target.rng.standard_exponential() < ratio < np.inf:
        copy_into(x, candidate)
        state.logp[0] = np.nan


@dataclass(frozen=True, eq=False)
class Conjugate(Move[Block]):
    name = "conjugate proposal"
    first_count, follows_density = 3.0, True

    variables: tuple[str, ...] = ()  # those that have proved conjugate

    @classmethod
    def untuned(cls, chain: Block) -> Self | None:
        return None if chain.complete_data is None else cls()

    def is_usable(self, geometry: Geometry) -> bool:
        return bool(self.variables)

    def searched(self, chain: Block, survey: Survey) -> Self | None:
        """Find the conjugate variables, and move toward the posterior with them."""
        if survey.draw:
            return None
        move, mismatch = self, np.zeros(1)
        for name in chain.complete_data.rows:
            trial = replace(move, variables=(*move.variables, name))
            kernel = trial._bind(chain, mismatch)
            for _ in range(PROBES):
                kernel()
                if not abs(mismatch[0]) < MOST_MISMATCH:
                    break
            else:
                move = trial
        if move.variables:
            kernel = move._bind(chain, mismatch)
            for _ in range(FIRST_MOVES):
                kernel()
        return move

    def usual_evaluations(self, chain: Block, geometry: Geometry) -> float:
        return 5

    def work(self, chain: Block, geometry: Geometry, evaluations: float) -> float:
        return evaluations * chain.cost + max(chain.complete_data.cost - 5 * chain.cost, 0)

    def bind(self, chain: Block, geometry: Geometry, gain: float) -> Bound:
        return self._bind(chain, np.zeros(1))

    def _bind(self, chain: Block, mismatch: np.ndarray) -> Bound:
        found, workspace = chain.complete_data, np.empty((2, chain.x.size + 1))
        rows = np.vstack([np.zeros((0, 3), np.int64), *(found.rows[n] for n in self.variables)])
        routines = found.draw_integers, found.total, found.gradient
        return bind(conjugate_move, chain.target, chain.state, *routines, rows, workspace, mismatch)
