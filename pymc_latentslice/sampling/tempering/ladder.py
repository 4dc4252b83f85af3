"""Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022).

A *ladder* is a row of chains, its *rungs*, whose densities lead from the posterior to a reference
that is easy to explore (`density/rewrites/tempering.py`). In each *round* every rung makes a draw,
and then neighbours may swap states: the even pairs in one round, and the odd pairs in the next.

The *barrier* is the sum of the pairs' rejection rates, and hardly depends on the number of rungs. A
*round trip* is completed whenever a state from the reference's end arrives at the posterior's.

The variables of other steps keep the values that they had when the ladder was built. So the rungs'
densities never change, and the ladder is valid whatever those steps do.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from pymc_latentslice.density.rewrites.tempering import Reference, tempering_inputs
from pymc_latentslice.sampling.chains.chain import ModelChain, Point
from pymc_latentslice.sampling.kernels.target import (
    EVALUATIONS,
    INFINITIES,
    INVALID_TERMS,
    NANS,
    WIDE_NANS,
)
from pymc_latentslice.sampling.moves import MOVES
from pymc_latentslice.sampling.warmup.calendar import CALENDAR
from pymc_latentslice.sampling.warmup.record import LadderRecord
from pymc_latentslice.sampling.warmup.scheduler import Warmup

# The lowest inverse temperature. It melts a barrier of a hundred million nats, and costs no rungs
# where the reference has long since taken over.
HOTTEST = 1e-8
FIRST_RUNGS, LEAST_RUNGS, MOST_RUNGS = 14, 3, 48
# Round trips are cheapest when about half of the swaps are rejected.
REJECTION = 0.5


@dataclass(eq=False)
class Rung:
    power: float  # the inverse temperature
    chain: Any  # a `ModelChain`, or in a copy its snapshot
    tuner: Warmup
    is_from_reference: bool = False  # whether its state was at that end since it was at the other

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"chain": self.snapshot()}

    def snapshot(self) -> Any:
        return self.chain if isinstance(self.chain, tuple) else self.chain.snapshot()

    def draw(self, is_tuning: bool) -> None:
        chain, before = self.chain, self.chain.x.copy()
        if is_tuning:
            self.tuner.advance(chain)
        else:
            chain.draw(self.tuner.plan)
        if chain.tally[INVALID_TERMS]:  # as a step does, undo the draw and give up the colouring
            chain.tally[INVALID_TERMS] = 0
            chain.uncolour()
            chain.reload(chain.snapshot().values, before)


@dataclass(eq=False)
class Ladder:
    """The first rung has the posterior. The counts are those since the rungs were last spaced."""

    reference: Reference
    others: Point  # the values of all variables, of which the rungs use those of other steps
    rungs: list[Rung] = field(default_factory=list)
    is_tuning: bool = True
    rounds: int = 0
    spaced_at: int = 0
    rejections: np.ndarray = field(default_factory=lambda: np.zeros(0))  # summed, for each pair
    round_trips: int = 0
    error: str = ""  # the first that the model raised on a hot rung

    @classmethod
    def built(
        cls, chain: ModelChain, tuner: Warmup, reference: Reference, starts: Sequence[np.ndarray]
    ) -> Self:
        """A ladder for the posterior that `chain` samples. Its rungs take the `starts` in turn."""
        ladder = cls(reference, chain.snapshot().values)
        for place, power in enumerate(np.geomspace(1, HOTTEST, FIRST_RUNGS)):
            rung = chain.tempered_twin()
            ladder._load(rung, power, starts[place % len(starts)])
            ladder.rungs.append(Rung(power, rung, type(tuner).for_rung(rung, MOVES)))
        ladder._reset_counts()
        return ladder

    def _load(self, chain: ModelChain, power: float, x: np.ndarray) -> None:
        inputs = tempering_inputs(chain.density.graph, chain.spans, power, self.reference)
        chain.reload({**self.others, **inputs}, x)

    def follow(self, main: ModelChain) -> bool:
        """Give the rungs new chains if `main` has one, and return whether they can go on."""
        for rung in self.rungs:
            old = rung.chain
            if not isinstance(old, tuple) and old.rng is main.rng and not old.data_changed():
                break
            snapshot, rung.chain = rung.snapshot(), main.tempered_twin()
            if not rung.chain.restore(snapshot):
                return False
        return True

    def run(self, main: ModelChain, rounds: int) -> np.ndarray:
        """Return the posterior rung's states. The evaluations are charged to `main`."""
        states = np.empty((rounds, main.x.size))
        for state in states:
            review = CALENDAR.get(self.rounds)
            if self.is_tuning and self.rounds and review and not review.optional:
                self._space(main)
            self._draw()
            self._swap()
            state[:] = self.rungs[0].chain.x
        for rung in self.rungs:
            _charge(rung.chain, main)
        return states

    def _draw(self) -> None:
        for place, rung in enumerate(self.rungs):
            try:
                rung.draw(self.is_tuning)
            except SystemError:  # it may hide Ctrl-C
                raise
            except Exception as error:
                if not place:
                    raise
                # A user's Op may fail far from the posterior. The ladder then ends here.
                self.error = self.error or repr(error)
                del self.rungs[place:]
                self._reset_counts()
                return

    def _swap(self) -> None:
        for pair in range(self.rounds % 2, len(self.rungs) - 1, 2):
            cold, hot = self.rungs[pair : pair + 2]
            chance, is_made = exchange(cold.chain, hot.chain)
            self.rejections[pair] += 1 - chance
            if is_made:
                flags = hot.is_from_reference, cold.is_from_reference
                cold.is_from_reference, hot.is_from_reference = flags
        self.round_trips += self.rungs[0].is_from_reference
        self.rungs[-1].is_from_reference, self.rungs[0].is_from_reference = True, False
        self.rounds += 1

    def _space(self, main: ModelChain) -> None:
        """Choose the number of rungs from the barrier, and give all pairs one rejection rate.

        If the rungs are too few for the whole barrier, the ladder ends short of the reference.
        """
        if len(self.rungs) < 2:
            return
        old, logs = self.rungs, np.log([rung.power for rung in self.rungs])
        barriers = np.r_[0, np.cumsum(self._rejection_rates() + 1e-9)]
        count = int(np.clip(np.ceil(barriers[-1] / REJECTION) + 1, LEAST_RUNGS, MOST_RUNGS))
        wanted = np.linspace(0, min(barriers[-1], REJECTION * (count - 1)), count)
        nearest = np.abs(wanted[:, None] - barriers).argmin(1)
        self.rungs = []
        for place, log in enumerate(np.interp(wanted, barriers, logs)):
            like, power = old[nearest[place]], float(np.exp(log))
            if place and nearest[place] == nearest[place - 1]:
                chain, tuner = main.tempered_twin(), copy.deepcopy(like.tuner)
            else:
                chain, tuner = like.chain, like.tuner
            self._load(chain, power, like.chain.x.copy())
            self.rungs.append(Rung(power, chain, tuner, like.is_from_reference))
        for rung in old:
            _charge(rung.chain, main)
        self._reset_counts()

    def _reset_counts(self) -> None:
        self.rejections = np.zeros(len(self.rungs) - 1)
        self.spaced_at, self.round_trips = self.rounds, 0

    def _rejection_rates(self) -> np.ndarray:
        return np.minimum(self.rejections / max((self.rounds - self.spaced_at) / 2, 1), 1)

    def finish(self) -> None:
        """Stop all adaptation. The rungs keep the cheap plans of warm-up, since rounds are many."""
        self.is_tuning = False
        for rung in self.rungs:
            rung.tuner.freeze()

    @property
    def work(self) -> float:
        """Of one round, in nominal nanoseconds."""
        return sum(rung.tuner.work(rung.chain) for rung in self.rungs)

    def record(self) -> LadderRecord:
        barrier, rounds = float(self._rejection_rates().sum()), self.rounds - self.spaced_at
        return LadderRecord(len(self.rungs), barrier, self.round_trips, rounds)


def exchange(one: ModelChain, other: ModelChain) -> tuple[float, bool]:
    """Propose that two chains swap states. Returns the chance of that, and whether they did."""
    for_one, for_other = one.wrap_angles(other.x).copy(), other.wrap_angles(one.x).copy()
    logps = one.log_density_at(for_one), other.log_density_at(for_other)
    log_ratio = sum(logps) - one.current_log_density() - other.current_log_density()
    chance = float(np.exp(min(log_ratio, 0))) if min(logps) > -np.inf else 0.0
    if is_made := one.rng.random() < chance:
        one.jump_to(for_one, logps[0])
        other.jump_to(for_other, logps[1])
    return chance, is_made


def _charge(rung: ModelChain, main: ModelChain) -> None:
    """Valid densities overflow far out, so a rung's NaNs are counted and raise no warning."""
    main.tally[EVALUATIONS] += rung.tally[EVALUATIONS]
    main.tally[WIDE_NANS] += rung.tally[[NANS, WIDE_NANS, INFINITIES]].sum()
    rung.tally.fill(0)
