"""The modes that a chain knows of, and the mixture that approximates the posterior with them.

Each mode has an approximation of its own: a transport map, and the Student-t that it bends.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_latentslice.sampling.approximation.fit import fit_student
from pymc_latentslice.sampling.approximation.maps.mode_approximation import distinct, plain_work
from pymc_latentslice.sampling.approximation.modes.finding import ModeSearch
from pymc_latentslice.sampling.approximation.modes.history import SearchHistory
from pymc_latentslice.sampling.approximation.modes.mode import (
    Laplace,
    Mode,
    label,
    reweigh,
    separated,
    squared_radii,
)
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.ellipse import Student, student_log_density
from pymc_latentslice.sampling.kernels.target import EVALUATIONS
from pymc_latentslice.sampling.kernels.transport import COMPONENT, Approximation

MAX_SIZE = 128
# The search for modes has two stages. These are the most optimiser runs in all, the most in the
# first stage of a costly model, and the total number of evaluations that the second stage aims at.
CLIMBS, FIRST_CLIMBS, MOST_EVALUATIONS = 24, 8, 6000
# The work allowed for the search while only one mode is known, in nominal nanoseconds.
IDLE_WORK = 3e6
# This share of proposals is split evenly among the modes, in case warm-up misjudged a weight.
EVEN_SHARE = 0.1
MAX_DRAWS = 800
# For so few elements a map takes a fraction of a second, so it is fitted whenever a tail needs it.
# That is when the density at some draw is further above the fit than is usual, by so many nats and
# so many more for each element.
FEW_ELEMENTS, UNCOVERED, UNCOVERED_PER_ELEMENT = 8, 1.5, 0.25


@dataclass(eq=False)
class ModeMixture:
    # This is empty while a single Student-t is a good enough approximation.
    modes: list[Mode] = field(default_factory=list)
    centres: np.ndarray = field(default_factory=lambda: np.zeros(0))  # of the modes' angles
    climbs: int = 0  # optimiser runs in the next search
    of_labels: list[Laplace] = field(default_factory=list)  # the modes given each value of a label
    history: SearchHistory = field(default_factory=SearchHistory)
    errors: list[str] = field(default_factory=list)  # the first error raised at a distant point

    @property
    def is_learning(self) -> bool:
        """Whether another fit is likely to give a better map."""
        return any(mode.weight > 0.1 and not mode.approximation.settled for mode in self.modes)

    def is_in_doubt(self, logp: float) -> bool:
        """Climbs with each value of a label leave no doubt."""
        return not self.of_labels and self.history.is_in_doubt(logp)

    def search_for_modes(self, chain: Block, fit: Student, states: np.ndarray) -> bool:
        """Search for modes, and return whether the chain had to be moved to one with more mass.

        If a second search is needed, this sets `climbs` for it. Putting it off makes a short
        warm-up cheaper. `states` are points from which to climb, besides draws of the prior.
        """
        size, first = chain.x.size, self.climbs == 0
        # Estimating a mode's mass needs its Hessian, which would slow a large compiled model too
        # much.
        affordable = chain.is_costly or size <= 32 or size**2 * chain.cost < 10 * IDLE_WORK
        if not fit.dof or size > MAX_SIZE or not affordable:
            return False
        if first:
            self.of_labels = chain.modes_given_labels(fit)
        climbs = self.climbs or _first_run_count(chain)
        before, guide = chain.tally[EVALUATIONS], self.modes[0].fit if self.modes[1:] else fit
        patient = chain.is_costly or not first
        search = ModeSearch(chain, self._far_densities(chain), guide, climbs, patient)
        history = self.history
        modes, astray = search.find(
            self.modes, self.of_labels, states, not first, history.is_rugged
        )
        history.note(search.ends, are_patient=chain.is_costly)
        history.was_astray, self.centres = astray, chain.centres()
        history.has_rivals |= search.is_rugged or len(modes) > 1
        history.is_rugged = search.is_rugged or self.is_in_doubt(search.logp)
        if modes[1:] or astray:
            self.modes = modes
        elif self.modes[1:]:
            self.modes = []

        # With so much data, more climbs would take minutes, so they need a reason.
        is_large = chain.is_costly and not chain.has_black_box
        is_sure = is_large and not (modes[1:] or astray)
        if is_sure or not (history.is_rugged or (first and (chain.is_costly or modes[1:]))):
            self.climbs = 0
        elif first:
            each = max(chain.tally[EVALUATIONS] - before, 1) / climbs
            self.climbs = int(np.clip(MOST_EVALUATIONS / each - climbs, 4, CLIMBS - FIRST_CLIMBS))
        if astray:
            chain.x[:], chain.logp[0] = modes[0].fit.location, np.nan
        return astray

    def fix_angle_centres(self, chain: Block) -> None:
        """Keep each angle's principal interval where the search put it, if there are several modes.

        An interval centred on the draws could leave out a minor mode, or cut it in two.
        """
        if self.modes[1:]:
            chain.recentre_angles(self.centres)

    def refit(
        self, chain: Block, fit: Student, draws: np.ndarray, logps: np.ndarray, allowance: float
    ) -> None:
        """Update each mode's weight and transport map from draws, to which `fit` was fitted.

        `logps` has the log density of each draw, or NaN where it is unknown. `allowance` is the
        work that fitting the maps may take.
        """
        size = chain.x.size
        wanted = self.modes or chain.is_costly or allowance > plain_work(size)
        if not fit.dof or size > MAX_SIZE or not (wanted or size <= FEW_ELEMENTS):
            return
        thinned = slice(None, None, 1 + (len(draws) - 1) // MAX_DRAWS)
        draws, logps = draws[thinned], logps[thinned].copy()
        is_steady = True
        if chain.is_within_gibbs:
            changes = chain.log_densities(draws[-16:]) - logps[-16:]
            # The other variables may change this conditional too much for one map to fit it.
            if not (is_steady := bool(np.nanstd(np.append(changes, 0)) < 1)):
                allowance = 0
                if not self.modes[1:]:
                    self.modes = []
                    return
            logps[:] = np.nan
        unknown = np.isnan(logps)
        logps[unknown] = chain.log_densities(draws[unknown])
        draws, logps = draws[np.isfinite(logps)], logps[np.isfinite(logps)]
        if not len(draws):
            return
        is_alone = is_steady and len(self.modes) < 2
        if is_alone and size <= FEW_ELEMENTS and _hides_a_tail(fit, draws, logps):
            allowance = np.inf
        elif not wanted:
            return

        self.modes = separated(self.modes or [Mode.of(fit)], draws, logps, chain.log_densities)
        labels, far_densities = label(self.modes, draws), self._far_densities(chain)
        reweigh(self.modes, labels)
        for k, mode in enumerate(self.modes):
            own, shape = labels == k, mode.approximation
            if len(self.modes) == 1:
                mode.fit = fit
            elif distinct(draws[own]) > 10 + 2 * size:
                mode.fit = fit_student(draws[own], [mode.fit]) or mode.fit
            if chain.is_within_gibbs:
                shape.ridge_points.clear()
            share = allowance / len(self.modes)
            shape.improve(mode.fit, draws[own], logps[own], far_densities, chain.rng, share)
        if not (chain.is_costly or self.modes[1:] or self.modes[0].approximation.map.spines):
            self.modes = []

    def approximation(self) -> Approximation | None:
        return approximation_of(self.modes) if self.modes else None

    def _far_densities(self, chain: Block) -> functools.partial[np.ndarray]:
        return functools.partial(chain.far_log_densities, errors=self.errors)


def _hides_a_tail(fit: Student, draws: np.ndarray, logps: np.ndarray) -> bool:
    """Whether the posterior has mass where `fit` has next to none, as a bent tail has.

    Moves that follow the fit enter such a place seldom, and stay long. The bulk mixes well all
    the same, so neither the jumps of warm-up nor the effective sample size would show it.
    """
    size = draws.shape[1]
    ratios = logps - student_log_density(squared_radii(fit, draws), fit.dof, size)
    return bool(ratios.max() > np.median(ratios) + UNCOVERED + UNCOVERED_PER_ELEMENT * size)


def _first_run_count(chain: Block) -> int:
    usual = 12 * (chain.x.size + 1)  # evaluations in a climb
    if chain.is_costly:
        return int(np.clip(MOST_EVALUATIONS / 5 / usual, 4, FIRST_CLIMBS))
    return int(np.clip(IDLE_WORK / chain.cost / usual, 4, CLIMBS))


def approximation_of(modes: Sequence[Mode]) -> Approximation:
    maps, size = [mode.approximation.map for mode in modes], modes[0].fit.location.size
    weights = np.array([mode.weight for mode in modes])
    frames = np.array([[map.frame, np.linalg.inv(map.frame)] for map in maps])
    components = np.zeros(len(modes), COMPONENT)
    components["dof"] = dofs = np.array([mode.approximation.dof for mode in modes])
    components["squared_scale"] = [mode.approximation.squared_scale for mode in modes]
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
