"""Deciding whether a chain needs tempering, and giving it as much as it needs.

Each stage is dearer than the last, and is reached only if that left a doubt:

1. Scouts restart the chain from draws of the prior.
2. A ladder whose reference is as wide as the prior searches for modes.
3. If several modes have mass, the chain learns to jump between them.
4. If those jumps fail, a ladder whose reference just covers the modes weighs them. It is kept if it
   takes the chain to more than one, and then it swaps states with the chain after every draw.
"""

import copy
from dataclasses import dataclass, field

import numpy as np

from pymc_latentslice.density.rewrites.tempering import Reference
from pymc_latentslice.sampling import mixing
from pymc_latentslice.sampling.chains.chain import ModelChain
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.tempering.basins import Basin
from pymc_latentslice.sampling.tempering.ladder import Ladder, exchange
from pymc_latentslice.sampling.tempering.scouts import Plans, Scouts
from pymc_latentslice.sampling.warmup.calendar import EXPLORATION
from pymc_latentslice.sampling.warmup.record import SearchRecord, TemperingRecord
from pymc_latentslice.sampling.warmup.scheduler import Warmup, reproducible
from pymc_latentslice.sampling.work import MOST_LADDER_WORK, SEARCH_WORK

# Scouts may cost as much as this many draws, unless they find a trap. A black box gets scouts only
# if its climbs have failed. They then take the climbs' place, and its draws are short.
SCOUTING_DRAWS, BLIND_DRAWS = 100, 500
SCOUT_GAIN = 0.3  # their scales must grow fast enough to bring them back from far away
# A ladder's first rounds are no evidence. It makes a short run, and a long one if that leaves a
# doubt: a trial has seen only one basin, or a forced search has made too few round trips.
SETTLING_ROUNDS, SHORT_RUN, LONG_RUN = 100, 250, 625
ENOUGH_ROUND_TRIPS = 10
STRAYS = 8  # the states of a ladder from which scouts are sent
PRIOR_DRAWS = 64
JUMP_DRAWS = 250  # in each basin, from which the jumps between them are learned
# A kept draw aims at this many round trips. With fewer than the second number, a ladder is useless.
ROUND_TRIPS_PER_DRAW, LEAST_ROUND_TRIPS_PER_DRAW = 0.4, 0.01


@dataclass(eq=False)
class Explorer:
    """`is_forced` keeps a ladder whether it is needed or not."""

    is_forced: bool
    is_done: bool = False
    ladder: Ladder | None = None
    rounds: int = 1  # in a draw
    record: TemperingRecord = field(default_factory=TemperingRecord)

    def before_draw(self, chain: ModelChain, tuner: Warmup) -> None:
        """Call it before each draw of warm-up."""
        if tuner.count >= EXPLORATION and not self.is_done:
            self._explore(chain, tuner)
        if self.ladder is not None:
            chain.expect_other_updates()

    def after_draw(self, chain: ModelChain) -> None:
        """Call it after every draw, when any summed integers are up to date."""
        if self.ladder is None:
            return
        if not self.ladder.follow(chain):
            self.ladder, self.is_done = None, False
            return
        self.ladder.run(chain, self.rounds)
        with chain.exploring():
            exchange(chain, self.ladder.rungs[0].chain)

    def finish(self, chain: ModelChain, tuner: Warmup) -> None:
        """Call it before the tuner's own `finish`."""
        if self.is_forced and not self.is_done:
            self._explore(chain, tuner)
        if self.ladder is None or not self.ladder.follow(chain):
            return
        chain.expect_other_updates()
        self.ladder.finish()
        # Round trips do not prove that the posterior's rung mixes, so that is measured too.
        draws = Basin(self.ladder.rungs[0].chain, self.ladder.run(chain, SHORT_RUN))
        with reproducible():
            time = float(mixing.cautious_times(draws.invariants).max())
        found = self.ladder.record()
        rate = found.round_trips / found.rounds
        wanted = max(ROUND_TRIPS_PER_DRAW / rate, time / 2) if rate else 1
        self.rounds = int(np.ceil(min(wanted, MOST_LADDER_WORK / self.ladder.work)))
        self.record = self.record._replace(
            ladder=found,
            rounds_per_draw=self.rounds,
            autocorrelation_time=max(time / self.rounds, 1),
            is_blocked=rate * self.rounds < LEAST_ROUND_TRIPS_PER_DRAW,
            error=self.record.error or self.ladder.error,
        )

    def _explore(self, chain: ModelChain, tuner: Warmup) -> None:
        self.is_done, is_in_doubt = True, tuner.is_in_doubt(chain)
        is_worth_scouting = tuner.needs_scouts(chain)
        if not (self.is_forced or is_in_doubt or is_worth_scouting):
            return
        with chain.exploring(), reproducible():
            scouts, before = _scouts(chain, tuner), chain.tally[EVALUATIONS]
            if is_worth_scouting:
                scouts.send_from_labels()
                work = tuner.work(chain)
                allowed = BLIND_DRAWS if chain.is_costly else SCOUTING_DRAWS
                scouts.send_from_prior(max(allowed, 2 * SEARCH_WORK / work), work)
                self._note(chain, tuner, "restarts from the prior", before, len(scouts.basins) > 1)
            draws = scouts.contenders[0].draws
            if self.is_forced or is_in_doubt or scouts.is_in_doubt:
                scouts, draws = self._search(chain, tuner, scouts)
            _settle(chain, tuner, scouts)
            basins, can_jump = len(scouts.contenders), _can_jump(chain, tuner, scouts)
            self.record = self.record._replace(basins=basins, is_jumped=can_jump and basins > 1)
            if self.is_forced or not can_jump:
                self._try_a_ladder(chain, tuner, scouts, draws)
            _settle(chain, tuner, scouts)

    def _search(
        self, chain: ModelChain, tuner: Warmup, scouts: Scouts
    ) -> tuple[Scouts, np.ndarray]:
        """Returns scouts that know of all that the ladder found, and its draws of the posterior."""
        before, starts = chain.tally[EVALUATIONS], [b.draws[-1] for b in scouts.contenders]
        ladder = Ladder.built(chain, tuner, _as_wide_as_the_prior(chain, scouts), starts)
        draws = ladder.run(chain, SHORT_RUN)[SETTLING_ROUNDS:]
        if self.is_forced and ladder.round_trips < ENOUGH_ROUND_TRIPS:
            draws = np.vstack([draws, ladder.run(chain, LONG_RUN - SHORT_RUN)])
        self.record = self.record._replace(ladder=ladder.record(), error=ladder.error)
        if tuner.knows_its_modes:  # then its own jumps between them are cheaper than a ladder
            chain.jump_to(chain.wrap_angles(draws[-1]))
            tuner.start_afresh(chain, draws)
            scouts = _scouts(chain, tuner)
        scouts.send_from_strays(draws, STRAYS)
        is_news = scouts.contenders != [scouts.home]
        self._note(chain, tuner, "tempering toward the prior", before, is_news)
        return scouts, draws

    def _try_a_ladder(
        self, chain: ModelChain, tuner: Warmup, scouts: Scouts, draws: np.ndarray
    ) -> None:
        before, rivals = chain.tally[EVALUATIONS], scouts.contenders
        reference = _covering(chain, np.vstack([draws, *(basin.draws for basin in rivals)]))
        ladder = Ladder.built(chain, tuner, reference, [basin.draws[-1] for basin in rivals])
        ladder.run(chain, SETTLING_ROUNDS)
        for rounds in (SHORT_RUN, LONG_RUN):
            draws = ladder.run(chain, rounds - ladder.rounds)
            if is_needed := self.is_forced or len(scouts.send_from_strays(draws, STRAYS)) > 1:
                self.ladder = ladder
                break
        self._note(chain, tuner, "tempering between modes", before, is_needed)
        found = ladder.record()
        self.record = self.record._replace(
            ladder=found, basins=len(scouts.contenders), is_blocked=not found.round_trips
        )

    def _note(self, chain: ModelChain, tuner: Warmup, name: str, before: int, found: bool) -> None:
        search = SearchRecord(name, tuner.count, int(chain.tally[EVALUATIONS] - before), found)
        self.record = self.record._replace(searches=(*self.record.searches, search))


def _scouts(chain: ModelChain, tuner: Warmup) -> Scouts:
    blocks = tuner.record(chain).blocks  # there are none if all is summed out
    time = blocks[-1].autocorrelation_time if blocks else 1.0
    settings = (0.0, False), (SCOUT_GAIN, False), (SCOUT_GAIN, True)
    plans = Plans(*(copy.deepcopy(tuner.plan_with(*each)) for each in settings))
    return Scouts(chain, plans, round(np.clip(np.nan_to_num(time, nan=6) / 3, 1, 3)))


def _settle(chain: ModelChain, tuner: Warmup, scouts: Scouts) -> None:
    """Put the chain back at home. If that has proved to have no mass, move home to the best."""
    has_moved = scouts.home not in scouts.contenders
    if has_moved:
        scouts.home = scouts.contenders[0]
    chain.jump_to(chain.wrap_angles(scouts.home.draws[-1]))
    if has_moved:
        tuner.start_afresh(chain, scouts.home.draws)


def _can_jump(chain: ModelChain, tuner: Warmup, scouts: Scouts) -> bool:
    """Whether the chain's own moves reach every basin with mass, once they have learned of them."""
    if len(scouts.contenders) == 1:
        return True
    modes = [scouts.draws_of(basin, JUMP_DRAWS) for basin in scouts.contenders]
    may_join = tuner.learn_to_jump(chain, modes)
    if may_join and scouts.are_joined_by(tuner.plan_with(0.0)):
        return True
    tuner.learn_to_jump(chain, [])
    return False


def _as_wide_as_the_prior(chain: ModelChain, scouts: Scouts) -> Reference:
    known = np.vstack([basin.draws for basin in scouts.basins])
    low, high = np.quantile(chain.prior_draws(PRIOR_DRAWS), [0.05, 0.95], 0)
    # Where the prior is improper or gives no draws, reach far beyond what is known.
    reach = 30 * (1 + np.abs(known).max(0))
    is_drawn = np.abs(high - low) < 1e100
    ends = np.where(is_drawn, [low, high], [known[0] - reach, known[0] + reach])
    return _covering(chain, np.vstack([known, ends]))


def _covering(chain: ModelChain, points: np.ndarray) -> Reference:
    """The points lie within two scales of its location. A label is uniform."""
    low, high = points.min(0), points.max(0)
    scale = np.maximum((high - low) / 4, np.where(chain.are_integers, 0.5, 1e-300))
    return Reference((low + high) / 2, np.where(chain.are_labels, np.inf, scale))
