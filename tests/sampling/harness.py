"""One invariance test for every kernel.

Many independent chains start from exact draws of the target and of the auxiliary state, and make
several transitions that carry that state. If the kernel is invariant, their ends are again exact
and independent, so the null distribution is known and no effective sample size is estimated.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
from scipy import stats

from pymc_latentslice.density.factors.sites import SITE, Colours
from pymc_latentslice.jit.routine import SIGNATURE, Routine, evaluate
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.kernels.target import Target
from tests.support import FALSE_ALARM

CHAINS, TRANSITIONS = 20_000, 4


@dataclass
class Problem:
    """A target given by its additive terms, and the terms that read each site of each colour."""

    terms: Callable
    draw: Callable  # (rng, n) -> exact draws, one per row
    colours: list[list[tuple[int, list[int]]]]
    screen: Callable | None = None

    def __post_init__(self):
        terms = numba.njit(self.terms)
        jit = numba.njit(SIGNATURE)
        self.total = jit(lambda arrays: (np.array([terms(arrays[0]).sum()]),))
        self.entries = jit(lambda arrays: (np.append(terms(arrays[0]), 1.0),))
        # A wrong one, since no move may need the right one.
        self.gradient = jit(lambda a: (np.append(np.cos(3 * a[0]) - a[0], terms(a[0]).sum()),))
        screen = self.screen and numba.njit(self.screen)
        self.prior = screen and jit(lambda arrays: (np.array([screen(arrays[0])]),))

    def chain(self, colours=None, seed=0):
        rng = np.random.default_rng(seed)
        x = self.draw(rng, 1)[0].astype(float)
        routines = [f and Routine(f, np.zeros(0)) for f in (self.total, self.entries, self.prior)]
        target = Target.of(*routines, x.size, rng)
        chain = Block(target, x, colours or self.coloured(), {"x": slice(0, x.size)}, cost=100.0)
        chain.gradient = Routine(self.gradient, np.zeros(0))
        return chain

    def log_densities(self, points):
        return [evaluate(Routine(self.total, np.zeros(0)), x)[0] for x in points]

    def coloured(self, length=1, **fields):
        members = [site for colour in self.colours for site in colour]
        sites = np.zeros(len(members), SITE).view(np.recarray)
        counts = np.array([len(terms) for _, terms in members], int)
        sites.start, sites.length = [start for start, _ in members], length
        sites.first_term, sites.last_term = np.cumsum(counts) - counts, np.cumsum(counts)
        for name, value in fields.items():
            sites[name] = value
        starts = np.cumsum([0, *map(len, self.colours)])
        return Colours(sites, starts, np.array([t for _, terms in members for t in terms], int))


def run_chains(problem, chain, transition, restart=lambda: None):
    """`transition()` moves `chain`, and `restart()` draws its auxiliary state afresh."""
    starts = problem.draw(chain.rng, CHAINS).astype(float)
    ends = np.empty_like(starts)
    for start, end in zip(starts, ends, strict=True):
        chain.x[:] = start
        for block in getattr(chain, "blocks", [chain]):
            block.logp[0] = np.nan
        restart()
        for _ in range(TRANSITIONS):
            transition()
        end[:] = chain.x
    return starts, ends


def p_value(problem, ends, seed=1):
    """Rank tests against fresh exact draws: each coordinate, neighbours' products, the density."""
    exact = problem.draw(np.random.default_rng(seed), 5 * len(ends)).astype(float)
    centre = np.median(exact, axis=0) + 0.1

    def statistics(points):
        logp = problem.log_densities(points)
        offsets = points - centre
        return np.column_stack([points, offsets * np.roll(offsets, 1, axis=1), np.round(logp, 9)])

    found = stats.ks_2samp(statistics(ends), statistics(exact), method="asymp").pvalue
    return found.min() * len(found)


def is_invariant(problem, chain, *kernel, least_moved=0.2):
    starts, ends = run_chains(problem, chain, *kernel)
    moved = (starts != ends).mean(0).min()
    assert moved >= least_moved, "a kernel that stands still is invariant, and useless"
    remembered = chain.logp[0]
    assert np.isnan(remembered) or np.isclose(remembered, chain.log_density())
    return p_value(problem, ends) > FALSE_ALARM
