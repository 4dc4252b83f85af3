"""Restarting a chain from many places, to learn whether its posterior has traps.

A *scout* is a short run from another start, which ends as soon as it reaches a known basin. On an
easy posterior that takes a few draws. One that comes to rest elsewhere has found a new basin.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from pymc_latentslice.jit.binding import Bound, bind
from pymc_latentslice.sampling.approximation.modes.history import (
    ENOUGH_ARRIVALS,
    is_hard_to_find,
)
from pymc_latentslice.sampling.chains.chain import Bindable, ModelChain
from pymc_latentslice.sampling.kernels.composition import in_turn
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.penalties import PENALTY
from pymc_latentslice.sampling.tempering.basins import Basin
from pymc_latentslice.sampling.tempering.symmetry import gain_of_exchange

# The draws that describe a basin, if the chain mixes well. A scout is first judged after an eighth
# as many, may be called trapped after half as many, and is given up after so many times as many.
BASIN_DRAWS, MOST_BASIN_LENGTHS = 32, 4
FEW_SCOUTS, MOST_SCOUTS, SCOUTS_AT_ONCE = 8, 48, 4
# While the scouts are few, or the best basin is in doubt, they may cost this many times as much.
ALARM = 4
LEAST_VISITS = 2  # that show a way into a basin
# Three components have six labellings, so a sixth of the pairs of runs end in the same one.
LEAST_REPEATS = 0.1
# A prior that leaves other labellings less than this share of the mass was meant to fix the labels.
RIVAL_LABELLING = 0.05
# A start that is impossible as a whole is taken in parts, with at most this many evaluations.
MOST_PARTS = 24
# What Python spends on a scout besides its draws, in nominal nanoseconds.
SCOUT_WORK = 1e6


class _InTurn(NamedTuple):
    plans: tuple[Bindable, ...]

    def bind(self, chain: ModelChain) -> Bound:
        return bind(in_turn, [plan.bind(chain) for plan in self.plans], 1)


class Plans(NamedTuple):
    """Copies of a chain's plan."""

    steady: Bindable  # as it is, which shows where the chain itself can go
    adaptive: Bindable
    local: Bindable  # adaptive too, and without what knows where the chain's own mode is


class Scouts:
    """They move the chain, and `slowness` lengthens all their runs."""

    def __init__(self, chain: ModelChain, plans: Plans, slowness: int) -> None:
        self.chain, self._plans = chain, plans
        self._length = BASIN_DRAWS * slowness
        before = chain.tally[EVALUATIONS]
        self.home = Basin(chain, chain.extra_draws(plans.steady, self._length))
        self._evaluations_per_draw = max((chain.tally[EVALUATIONS] - before) / self._length, 1)
        self.basins = [self.home]
        self._all_moves, before = _InTurn((plans.adaptive, plans.local)), chain.tally[EVALUATIONS]
        chain.extra_draws(self._all_moves, 2)
        # A scout whose log density is still rising is given up after so many evaluations,
        # unless it is already high enough to matter.
        self._most_for_a_climb = (chain.tally[EVALUATIONS] - before) * self._length

    @property
    def contenders(self) -> list[Basin]:
        """The basins that may have mass, highest first."""
        left = [b for b in self.basins if not any(other.outweighs(b) for other in self.basins)]
        return sorted(left, key=lambda basin: -basin.logps.mean())

    @property
    def is_in_doubt(self) -> bool:
        """Whether the best basins were so hard to find that there may be a better one."""
        most = self._most_arrivals
        return is_hard_to_find(most, sum(basin.arrivals for basin in self.basins) - most)

    @property
    def _most_arrivals(self) -> int:
        return max(basin.arrivals for basin in self.contenders)

    @property
    def _is_unsettled(self) -> bool:
        return len(self.basins) > 1 and self._most_arrivals < ENOUGH_ARRIVALS

    def send_from_prior(self, draws: float, work: float) -> None:
        """Send scouts until they have cost as much as so many draws, each of which takes `work`."""
        chain, before = self.chain, self.chain.tally[EVALUATIONS]
        batches = (chain.prior_draws(SCOUTS_AT_ONCE) for _ in itertools.count())
        starts = itertools.islice(itertools.chain.from_iterable(batches), MOST_SCOUTS)
        for sent, start in enumerate(starts, 1):
            is_wild, best = sent % 3 == 0, self.contenders[0]
            self.send(self._possible_part(start if is_wild else self._tamed(start)), is_wild)
            if best not in self.contenders:  # the new best basin needs a whole budget to confirm it
                before = chain.tally[EVALUATIONS]
            spent = (chain.tally[EVALUATIONS] - before) / self._evaluations_per_draw
            allowed = draws * (ALARM if self._is_unsettled or sent < FEW_SCOUTS else 1)
            if spent + sent * SCOUT_WORK / work > allowed:
                break
        self._tell_labellings_apart()
        self._split_basins()

    def _tell_labellings_apart(self) -> None:
        """Labellings are modes of their own if they differ in mass, and another rivals the chain's.

        They must be few enough to list, which shows in how often two runs ended in the same one.
        """
        best = self.contenders[0]
        if not best.images or best.share_of_repeats() < LEAST_REPEATS:
            return
        differs = np.any([best.sets_apart(image) for image in best.images], axis=0)
        gain = gain_of_exchange(best, differs)
        has_rival = gain != 0 and gain > np.log(RIVAL_LABELLING)
        if not (has_rival or any(image.outweighs(best) for image in best.images)):
            return
        best.arrivals -= len(best.images)
        for basin in self.basins:
            basin.is_labelled = True
        for image in best.images:
            self.send(image.draws[-1])

    def _split_basins(self) -> None:
        """Steps are long in early warm-up, so a run may cross a gap that later ones cannot."""
        waiting = self.contenders
        while waiting and len(self.basins) < MOST_SCOUTS:
            if parts := (basin := waiting.pop()).split():
                self.basins[self.basins.index(basin)], other = parts
                self.basins.append(other)
                self.home = parts[0] if basin is self.home else self.home
                waiting += parts

    def send_from_labels(self) -> None:
        """One scout for each value of a label that many terms read."""
        self.chain.jump_to(self.home.draws[-1])
        for start in self.chain.starts_given_labels(self.home.draws.std(0)):
            self.send(start, is_wild=True)

    def draws_of(self, basin: Basin, count: int) -> np.ndarray:
        """Its draws, and those of a new run from it that are nearer to no other contender."""
        self.chain.jump_to(basin.draws[-1])
        run = Basin(self.chain, self.chain.extra_draws(self._all_moves, count))
        basins = self.contenders
        return np.vstack([basin.draws, run.draws[_nearest(basins, run) == basins.index(basin)]])

    def are_joined_by(self, plan: Bindable) -> bool:
        """Whether short runs with this plan lead, one way or the other, between all contenders."""
        basins, links = self.contenders, []
        for basin in basins:
            self.chain.jump_to(basin.draws[-1])
            run = Basin(self.chain, self.chain.extra_draws(plan, 2 * BASIN_DRAWS))
            is_inside = np.any([other.strays(run) == 0 for other in basins], axis=0)
            visits = np.bincount(_nearest(basins, run)[is_inside], minlength=len(basins))
            links.append(visits >= LEAST_VISITS)
        return bool(csgraph.connected_components(np.array(links), directed=False)[0] == 1)

    def send_from_strays(self, draws: np.ndarray, count: int) -> set[Basin]:
        """The basins that some of `draws` lead to. Those furthest from the best basin are tried."""
        strays = self.contenders[0].strays(Basin(self.chain, draws))
        furthest = np.argsort(-strays, kind="stable")[:count]
        spread = np.linspace(0, len(draws) - 1, count // 2).astype(int)
        found = (self.send(draws[i]) for i in np.union1d(furthest, spread))
        return {basin for basin in found if basin is not None}

    def send(self, start: np.ndarray, is_wild: bool = False) -> Basin | None:
        """The basin in which a run from `start` ends, or None if it does not come to rest.

        A wild start may lie where no chain would ever go, so a trap that it falls into is ignored.
        """
        chain, longest = self.chain, MOST_BASIN_LENGTHS * self._length
        chain.jump_to(chain.wrap_angles(start))
        length, limit = self._length // 16, chain.tally[EVALUATIONS] + self._most_for_a_climb
        runs = [Basin(chain, chain.extra_draws(self._plans.local, length))]
        while length < longest:
            has_settled = 2 * length >= self._length  # then the other moves may try too
            plan = self._all_moves if has_settled else self._plans.local
            runs.append(Basin(chain, chain.extra_draws(plan, length)))
            length, (earlier, run) = 2 * length, runs[-2:]
            run.is_labelled = self.home.is_labelled
            if known := next((basin for basin in self.basins if basin.is_met_by(run)), None):
                known.arrivals += 1
                known.approaches += runs
                known.images += [] if known.holds(run) else [run]
                return known
            is_rising = _is_rising(earlier, run)
            is_low = any(basin.outweighs(run) for basin in self.basins)
            if is_low and is_rising and chain.tally[EVALUATIONS] > limit:
                break
            if (is_rising and (is_low or length < longest)) or 2 * length < self._length:
                continue
            if is_low:
                self.basins += [] if is_wild else [run]
                return run
            if length == longest:
                return self._confirmed(run)
        return None

    def _confirmed(self, run: Basin) -> Basin:
        """A slow chain may pass for two basins, so its rivals get another run before it counts."""
        for place, basin in enumerate(self.basins):
            if len(basin.draws) < len(run.draws) and not run.outweighs(basin):
                self.chain.jump_to(basin.draws[-1])
                more = self.chain.extra_draws(self._plans.steady, len(run.draws))
                longer = replace(basin, draws=np.vstack([basin.draws, more]))
                self.basins[place] = longer
                self.home = longer if basin is self.home else self.home
                if longer.is_met_by(run):
                    longer.arrivals += 1
                    return longer
        self.basins.append(run)
        return run

    def _tamed(self, draw: np.ndarray) -> np.ndarray:
        """Vague priors give starts from which the way back is long, and tells us nothing."""
        centre, sds = self.home.draws.mean(0), self.home.draws.std(0)
        reach = np.where(self.chain.are_integers, np.inf, 3 + 2 * np.abs(centre) + 10 * sds)
        return np.clip(draw, centre - reach, centre + reach)

    def _possible_part(self, draw: np.ndarray) -> np.ndarray:
        """A state from home, with as much of `draw` put in its place as the model allows."""
        chain, x = self.chain, self.home.draws[-1].copy()
        least = chain.log_density_at(x) - PENALTY  # or a scout might take a flat penalty for a trap
        # An element without a proper prior is scattered about its value.
        scattered = x + (3 + np.abs(x)) * chain.rng.standard_normal(x.size)
        draw = np.where(np.isfinite(draw), draw, np.where(chain.are_integers, x, scattered))
        parts = [np.arange(x.size), *(np.r_[span] for span in chain.spans.values())]
        for part in itertools.islice(parts, MOST_PARTS + len(chain.spans)):
            for values in (draw[part], np.sort(draw[part]))[: 1 + (0 < part.size < x.size)]:
                trial = x.copy()
                trial[part] = values
                if chain.is_within_bounds(trial) and chain.log_density_at(trial) > least:
                    x = trial
                    break
            else:
                parts += np.array_split(part, 2) if 1 < part.size < x.size else []
                continue
            if part.size == x.size:
                break
        return x


def _nearest(basins: list[Basin], run: Basin) -> np.ndarray:
    """For each draw of `run`, the place of the basin that it strays least from, or is nearest."""
    keys = [basin.distances(run) for basin in basins], [basin.strays(run) for basin in basins]
    return np.lexsort(keys, axis=0)[0]


def _is_rising(earlier: Basin, later: Basin) -> bool:
    return bool(later.logps.mean() > earlier.logps.mean() + later.logps.std())
