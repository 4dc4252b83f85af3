"""The modes that a chain knows of, each with its chart, and the approximation that they make."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.fit import fit_student
from pymc_latentslice.sampling.approximation.maps.chart import distinct, plain_work
from pymc_latentslice.sampling.approximation.modes.finding import Expedition
from pymc_latentslice.sampling.approximation.modes.mode import Mode, label, reweigh, separated
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.kernels.ellipse import Student
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.kernels.transport import COMPONENT, Approximation

MAX_SIZE = 128
# In two looks: the climbs, and the evaluations that the second look may bring the total to.
CLIMBS, FIRST_CLIMBS, MOST_EVALUATIONS = 24, 8, 6000
# In nominal nanoseconds: the work that may go into evaluations while only one mode is in sight.
IDLE_WORK = 3e6
EVEN_SHARE = 0.1  # of the candidates go evenly to all modes, in case warm-up misjudged one
MAX_DRAWS = 800


@dataclass(eq=False)
class Atlas:
    modes: list[Mode] = field(default_factory=list)  # empty while the plain fit will do
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the modes' angles
    climbs: int = 0  # for the next look
    is_rugged: bool = False
    errors: list[str] = field(default_factory=list)  # the first that a far point raised

    @property
    def is_learning(self) -> bool:
        """Whether another fit is likely to give a better map."""
        return any(mode.weight > 0.1 and not mode.chart.settled for mode in self.modes)

    def look_around(self, chain: Chain, fit: Student) -> bool:
        """Search for modes, and return whether the chain had to be moved to a heavier one.

        It sets `climbs` for a later look, if one is due, so that a short warm-up pays less.
        """
        size, first = chain.x.size, self.climbs == 0
        # Weighing a mode takes its curvature, which would slow a large compiled model too much.
        affordable = chain.is_costly or size <= 32 or size**2 * chain.cost < 10 * IDLE_WORK
        if not fit.dof or size > MAX_SIZE or not affordable:
            return False
        climbs = self.climbs or _first_climbs(chain)
        before, guide = chain.tally[EVALUATIONS], self.modes[0].fit if self.modes[1:] else fit
        patient = chain.is_costly or not first
        expedition = Expedition(chain, self._far_densities(chain), guide, climbs, patient)
        modes, astray = expedition.find(self.modes, not first, self.is_rugged)
        self.is_rugged, self.centres = expedition.is_rugged, chain.centres()
        if modes[1:] or astray:
            self.modes = modes
        elif self.modes[1:]:
            self.modes = []

        if not (self.is_rugged or (first and (chain.is_costly or modes[1:]))):
            self.climbs = 0
        elif first:
            each = max(chain.tally[EVALUATIONS] - before, 1) / climbs
            self.climbs = int(np.clip(MOST_EVALUATIONS / each - climbs, 4, CLIMBS - FIRST_CLIMBS))
        if astray:
            chain.x[:], chain.logp[0] = modes[0].fit.location, np.nan
        return astray

    def hold_turns(self, chain: Chain) -> None:
        """A turn that followed the draws would leave a lighter mode outside, or cut it in two."""
        if self.modes[1:]:
            chain.turn_to(self.centres)

    def refit(
        self, chain: Chain, fit: Student, draws: np.ndarray, heights: np.ndarray, allowance: float
    ) -> None:
        """Learn from draws, whose `fit` is given and whose log densities are `heights` or NaN.

        `allowance` is the work that fitting maps may take.
        """
        size = chain.x.size
        wanted = self.modes or chain.is_costly or allowance > plain_work(size)
        if not fit.dof or size > MAX_SIZE or not wanted:
            return
        thinned = slice(None, None, 1 + (len(draws) - 1) // MAX_DRAWS)
        draws, heights = draws[thinned], heights[thinned].copy()
        if chain.shifts:
            changes = chain.log_densities(draws[-16:]) - heights[-16:]
            if not np.nanstd(np.append(changes, 0)) < 1:  # no one map suits such conditionals
                allowance = 0
            if not self.modes[1:] and not allowance:
                self.modes = []
                return
            heights[:] = np.nan
        unknown = np.isnan(heights)
        heights[unknown] = chain.log_densities(draws[unknown])
        draws, heights = draws[np.isfinite(heights)], heights[np.isfinite(heights)]
        if not len(draws):
            return

        self.modes = separated(self.modes or [Mode.of(fit)], draws, heights, chain.log_densities)
        labels, far_densities = label(self.modes, draws), self._far_densities(chain)
        reweigh(self.modes, labels)
        for k, mode in enumerate(self.modes):
            own, chart = labels == k, mode.chart
            if len(self.modes) == 1:
                mode.fit = fit
            elif distinct(draws[own]) > 10 + 2 * size:
                mode.fit = fit_student(draws[own], [mode.fit]) or mode.fit
            if chain.shifts:
                chart.scouts.clear()
            share = allowance / len(self.modes)
            chart.improve(mode.fit, draws[own], heights[own], far_densities, chain.rng, share)
        if not (chain.is_costly or self.modes[1:] or self.modes[0].chart.map.spines):
            self.modes = []

    def approximation(self) -> Approximation | None:
        return approximation_of(self.modes) if self.modes else None

    def _far_densities(self, chain: Chain) -> functools.partial[np.ndarray]:
        return functools.partial(chain.far_log_densities, errors=self.errors)


def _first_climbs(chain: Chain) -> int:
    usual = 12 * (chain.x.size + 1)  # evaluations in a climb
    if chain.is_costly:
        return int(np.clip(MOST_EVALUATIONS / 5 / usual, 4, FIRST_CLIMBS))
    return int(np.clip(IDLE_WORK / chain.cost / usual, 4, CLIMBS))


def approximation_of(modes: Sequence[Mode]) -> Approximation:
    maps, size = [mode.chart.map for mode in modes], modes[0].fit.location.size
    weights = np.array([mode.weight for mode in modes])
    frames = np.array([[map.frame, np.linalg.inv(map.frame)] for map in maps])
    components = np.zeros(len(modes), COMPONENT)
    components["dof"] = dofs = np.array([mode.chart.dof for mode in modes])
    components["squared_scale"] = [mode.chart.squared_scale for mode in modes]
    components["log_constant"] = (
        np.linalg.slogdet(frames[:, 0])[1]
        + special.gammaln((dofs + size) / 2)
        - special.gammaln(dofs / 2)
        - size / 2 * np.log(np.pi * dofs * components["squared_scale"])
    )
    components["stop"] = np.cumsum([len(map.terms) for map in maps])
    components["start"][1:] = components["stop"][:-1]
    return Approximation(
        (1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE / len(modes),
        components,
        np.array([map.coordinates for map in maps]),
        np.ascontiguousarray(frames),
        np.concatenate([map.terms for map in maps]),
    )
