"""The calendar, the measure of mixing, and the choice of shares, without any model."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import signal

from pymc_latentslice.jit.binding import bind
from pymc_latentslice.jit.compiling import kernel
from pymc_latentslice.sampling import mixing
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.moves import Axes, Elements, Ellipse, Wide
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.calendar import CALENDAR, draws_until_review
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.warmup.scheduler import Warmup
from pymc_latentslice.sampling.warmup.shares import Merit, least_shares, moves_per_draw
from pymc_latentslice.sampling.work import Budget
from tests.sampling import problems

ELLIPSE, AXES, ELEMENTS, WIDE = range(4)


def test_the_calendar_has_no_long_gap_and_no_rising_gain():
    draws = sorted(CALENDAR)
    assert draws[-1] > 10**8
    assert all(0 < draws_until_review(draw) <= max(16, 1.51 * draw) for draw in draws[:-1])
    assert (np.diff([CALENDAR[draw].gain for draw in draws]) <= 0).all()


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_jumps_and_autocorrelation_agree_on_an_autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(20_000, 50))
    series, exact = (
        signal.lfilter([1], [1, -correlation], noise, axis=0),
        (1 + correlation) / (1 - correlation),
    )
    # The sum stops at a correlation of 0.05, and so leaves out up to 5% of itself.
    assert mixing.autocorrelation_times(series).mean() == pytest.approx(exact, rel=0.06)
    jumps = mixing.jumps_of(np.diff(series, axis=0), series.var(0)).mean()
    assert jumps == pytest.approx(1 - correlation, rel=0.02)
    if correlation:
        assert mixing.time_of(mixing.progress_of(jumps)) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("best", [ELLIPSE, AXES, ELEMENTS])
def test_the_best_move_gets_most_evaluations_and_robust_ones_always_get_some(best):
    progress, cost = np.full((4, 3), 0.001), np.array([2.0, 10, 10, 10])
    progress[best] = 1.0
    merit = Merit(progress, cost, np.ones(3))
    least = least_shares(merit, [Ellipse(), Axes(), Elements(), Wide()])
    spent = cost * moves_per_draw(merit, np.ones(4, bool), least, 2.0, Budget(0, 1000))
    assert spent[best] > 0.6 * spent.sum()
    assert (spent[[AXES, ELEMENTS, WIDE]] > 0.039 * spent.sum()).all()
    capped = cost * moves_per_draw(merit, np.ones(4, bool), least, 1e6, Budget(0, 1000))
    assert capped.sum() == pytest.approx(1000)


@kernel
def autoregress(target, x, correlation, evaluations):
    """Leaves independent standard normals invariant, and pretends to have taken so much work."""
    for j in range(x.size):
        x[j] = correlation * x[j] + np.sqrt(1 - correlation**2) * target.rng.standard_normal()
    target.tally[EVALUATIONS] += evaluations


@dataclass(frozen=True, eq=False)
class Quick(Move):
    name, correlation, evaluations = "quick", 0.5, 1000

    def usual_evaluations(self, chain, geometry):
        return 1

    def bind(self, chain, geometry, gain):
        return bind(autoregress, chain.target, chain.x, self.correlation, self.evaluations)


class Slow(Quick):
    name, correlation, least_share = "slow", 0.99, 0.1


class Costly(Quick):
    evaluations = 10**6


class Fruitless(Quick):
    name, search_cost = "fruitless", 10**8

    def is_usable(self, geometry):
        return False

    def searched(self, chain, survey):
        chain.tally[EVALUATIONS] += self.search_cost
        return self


class CheapAndFruitless(Fruitless):
    name, search_cost = "cheap", 10


def warmed_up(*moves):
    chain = problems.skewed().chain()
    warmup = Warmup.untuned(chain, moves, None)
    for _ in range(700):
        warmup.advance(chain)
    warmup.finish(chain)
    return warmup.block_record(chain)


def test_work_goes_where_it_earns_and_a_least_share_is_kept():
    record = warmed_up(Slow, Quick)
    slow, quick = record.moves
    assert slow.work_share == pytest.approx(0.1)
    assert quick.progress_share > 0.99
    # Three moves make the progress of 2 that a draw aims at.
    assert 2.5 < quick.per_draw < 5 and record.autocorrelation_time < 1.5


def test_a_costly_search_stops_when_it_gains_nothing():
    searches = warmed_up(Costly, Fruitless, CheapAndFruitless).searches
    assert [s.draw for s in searches if s.name == "fruitless"] == [0, 40]
    assert [s.draw for s in searches if s.name == "cheap"] == [0, 40, 100, 250]
    assert not any(search.found for search in searches)


def test_a_draw_makes_each_move_its_mean_number_of_times_rounded_up_or_down():
    class Pace(Quick):
        sets_pace, evaluations = True, 1

    chain = problems.skewed().chain()
    plan = replace(Plan.of(chain, [Pace(), Quick()], transitions=3), shares=np.array([1, 0.45]))
    made = []
    for _ in range(2000):
        chain.tally[:] = 0
        chain.draw(plan)
        made.append(divmod(chain.tally[EVALUATIONS], 1000))
    others, paces = np.transpose(made)
    assert set(paces) == {3} and set(others) == {1, 2}
    assert others.mean() == pytest.approx(1.35, abs=4 * 0.48 / np.sqrt(2000))
