"""Restarting a chain from many places, to learn whether its posterior has traps.

A *scout* is a short run from another start, which ends as soon as it reaches a known basin. On an
easy posterior that takes a few draws. One that comes to rest elsewhere has found a new basin.
"""

import itertools

import numpy as np

from pymc_latentslice.sampling.approximation.modes.finding import ENOUGH_ARRIVALS
from pymc_latentslice.sampling.chains.chain import Bindable, ModelChain
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.tempering.basins import Basin

# The draws that describe a basin, if the chain mixes well. A scout is first judged after an eighth
# as many, may be called trapped after half as many, and is given up after so many times as many.
BASIN_DRAWS, MOST_BASIN_LENGTHS = 32, 4
LEAST_SCOUTS, MOST_SCOUTS, SCOUTS_AT_ONCE = 3, 48, 4
# While the best basin is in doubt, scouting may cost this many times as much.
ALARM = 6
# A start that is impossible as a whole is taken in parts, with at most this many evaluations.
MOST_PARTS = 24
# What Python spends on a scout besides its draws, in nominal nanoseconds.
SCOUT_WORK = 1e6


class Scouts:
    """They move the chain, with a copy of its plan. `slowness` lengthens all their runs."""

    def __init__(self, chain: ModelChain, plan: Bindable, slowness: float) -> None:
        self.chain, self._plan, self._length = chain, plan, int(BASIN_DRAWS * slowness)
        before = chain.tally[EVALUATIONS]
        self.home = Basin(chain, chain.extra_draws(plan, self._length))
        self._evaluations_per_draw = max((chain.tally[EVALUATIONS] - before) / self._length, 1)
        self.basins = [self.home]

    @property
    def contenders(self) -> list[Basin]:
        """The basins that may have mass, highest first."""
        left = [b for b in self.basins if not any(other.outweighs(b) for other in self.basins)]
        return sorted(left, key=lambda basin: -basin.logps.mean())

    @property
    def is_in_doubt(self) -> bool:
        """Whether modes compete, or the best was so hard to find that there may be a better one."""
        best, *rivals = self.contenders
        trapped = sum(basin.arrivals for basin in self.basins) - best.arrivals
        return bool(rivals) or best.arrivals < min(trapped, ENOUGH_ARRIVALS)

    @property
    def _is_unsettled(self) -> bool:
        return len(self.basins) > 1 and self.contenders[0].arrivals < ENOUGH_ARRIVALS

    def send_from_prior(self, draws: float, work: float) -> None:
        """Send scouts until they have cost as much as so many draws, each of which takes `work`."""
        chain, before = self.chain, self.chain.tally[EVALUATIONS]
        batches = (chain.prior_draws(SCOUTS_AT_ONCE) for _ in itertools.count())
        starts = itertools.islice(itertools.chain.from_iterable(batches), MOST_SCOUTS)
        for sent, start in enumerate(starts, 1):
            is_wild = sent % 3 == 0
            self.send(self._possible_part(start if is_wild else self._tamed(start)), is_wild)
            spent = (chain.tally[EVALUATIONS] - before) / self._evaluations_per_draw
            allowed = draws * (ALARM if self._is_unsettled else 1)
            if sent >= LEAST_SCOUTS and spent + sent * SCOUT_WORK / work > allowed:
                break
            if len(self.contenders) > 1 and self.contenders[0].arrivals >= ENOUGH_ARRIVALS:
                break  # only a ladder can weigh them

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
        limit = chain.tally[EVALUATIONS] + 2 * longest * self._evaluations_per_draw
        chain.jump_to(chain.wrap_angles(start))
        length = self._length // 16
        run = Basin(chain, chain.extra_draws(self._plan, length))
        while length < longest and chain.tally[EVALUATIONS] < limit:
            earlier, run = run, Basin(chain, chain.extra_draws(self._plan, length))
            length *= 2
            if known := next((b for b in self.basins if b.is_met_by(run)), None):
                known.arrivals += 1
                return known
            if (
                2 * length < self._length
                or run.logps.mean() > earlier.logps.mean() + run.logps.std()
            ):
                continue
            if any(basin.outweighs(run) for basin in self.basins):
                self.basins += [] if is_wild else [run]
                return run
            if length >= longest:
                return self._confirmed(run)
        return None

    def _confirmed(self, run: Basin) -> Basin:
        """A slow chain may pass for two basins, so its rivals get another run before it counts."""
        for place, basin in enumerate(self.basins):
            if len(basin.draws) < len(run.draws) and not run.outweighs(basin):
                self.chain.jump_to(basin.draws[-1])
                more = self.chain.extra_draws(self._plan, 2 * len(run.draws))
                longer = Basin(self.chain, np.vstack([basin.draws, more]), basin.arrivals)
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
        # An element without a proper prior is scattered about its value.
        scattered = x + (3 + np.abs(x)) * chain.rng.standard_normal(x.size)
        draw = np.where(np.isfinite(draw), draw, np.where(chain.are_integers, x, scattered))
        parts = [np.arange(x.size), *(np.r_[span] for span in chain.spans.values())]
        for part in itertools.islice(parts, MOST_PARTS + len(chain.spans)):
            for values in (draw[part], np.sort(draw[part]))[: 1 + (0 < part.size < x.size)]:
                trial = x.copy()
                trial[part] = values
                if chain.is_possible(trial):
                    x = trial
                    break
            else:
                parts += np.array_split(part, 2) if 1 < part.size < x.size else []
                continue
            if part.size == x.size:
                break
        return x
