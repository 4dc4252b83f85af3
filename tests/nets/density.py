"""The density net: on a random model, what the kernels see is PyMC's own density.

Wherever `model.compile_logp()` is finite the two differ by a constant and rounding. In the bulk
they must also agree on what is impossible; in the tails PyMC may underflow where a step does not.
"""

import contextlib
import functools
import math
import warnings
from collections import Counter

import numpy as np
import pymc as pm
import pytensor
from scipy import special

from pymc_latentslice.density.rewrites.rounding import ROUNDINGS
from tests.density.factors.analysis import Interpreter
from tests.nets import random_models
from tests.nets.adapter import insides, sparing_the_compiler
from tests.nets.arrangements import IN_PYTHON, OWNERS, is_real

FAR = (8, 20, 38, 90, 400, 730, 1e4, 1e9)
MOST_STATES = 128


class Mismatch(AssertionError):
    pass


def check_model(seed, numba=False, owners=OWNERS, wanted=()):
    """Raise `Mismatch`, or return counts of what was compared and of the vocabulary used."""
    rng = np.random.default_rng(seed)
    flags = {"floatX": "float32" if rng.random() < 0.12 else "float64", "cxx": ""}
    with (
        pytensor.config.change_flags(**flags),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
        contextlib.nullcontext() if numba else sparing_the_compiler(),
    ):
        case = next(case for case in (Case(rng, wanted) for _ in range(50)) if case.start)
        return case.check({"mode": "NUMBA"} if numba else None, owners)


class Case:
    def __init__(self, rng, wanted):
        self.rng, self.builder, self.counts = rng, random_models.Builder(rng, wanted), Counter()
        with pm.Model(check_bounds=rng.random() > 0.05) as self.model:
            self.builder.build()
            self._logp = self.model.compile_logp(mode=IN_PYTHON)
        self.unknowns, self._truths = self.builder.unknowns, {}
        self._precision = 1e-5 if self.builder.single else 1e-10
        self.start = self._possible(lambda: self._varied({}, self.unknowns, far=False))

    def check(self, compile_kwargs, owners):
        step = self._step(compile_kwargs, owners)
        self.counts.update(["models", type(step).__name__, *self.builder.used])
        for inside in insides(step, self.start):
            self.counts[inside.evaluator] += 1
            if inside.summed:
                self._check_sum(inside)
                continue
            self._check_around(inside, self.start, far=False)
            others = [name for name in self.unknowns if name not in inside.spans]
            for far in (False, True) if others else ():
                if base := self._possible(lambda: self._varied(self.start, others, far)):  # noqa: B023
                    self._check_around(inside, base, far)
        if self._new_data() and np.isfinite(self.truth(self.start)):
            for inside in insides(step, self.start):
                if not inside.summed:
                    self._check_around(inside, self.start, far=False)
        return self.counts

    def truth(self, point):
        key = tuple(point[name].tobytes() for name in self.unknowns)
        if key not in self._truths:
            try:
                self._truths[key] = float(self._logp(point))
            except (IndexError, ValueError, AssertionError, ArithmeticError):
                self._truths[key] = np.nan
        return self._truths[key]

    def _step(self, compile_kwargs, owners):
        """A step for some of the variables. The rest belong to other steps."""
        values = [unknown.value for unknown in self.unknowns.values()]
        options = [(kind, [v for v in values if owns(v)]) for kind, owns in owners.items()]
        options = [option for option in options if option[1]]
        # Reals alone come up often enough.
        options += [option for option in options if not all(map(is_real, option[1]))] * 2
        kind, mine = self.builder.pick(*options)
        if self.rng.random() < 0.4:
            mine = [v for v in mine if self.rng.random() < 0.5] or mine[:1]
        return kind(mine, model=self.model, initial_point=self.start, compile_kwargs=compile_kwargs)

    def _check_around(self, inside, base, far):
        """Compare changes of the step's own variables, with all the others as in `base`."""
        for tail in (False, False, False, True, True, True, True, True):
            point = self._varied(base, inside.spans, tail)
            if inside.allows(point):
                found = inside.total(point), inside.total(base)
                self._compare("total", found, point, base, far or tail)
            elif self.model.check_bounds and np.isfinite(self.truth(point)):
                raise Mismatch(f"the support leaves out {point}")
        distant = self._possible(lambda: inside.clipped(self._varied(base, inside.spans, True)))
        colours = inside.colours()
        for tail, origin in ((False, base), (True, base), (True, distant)) if colours else ():
            if origin and (before := inside.entries(origin)) is not None:
                self._check_colour(inside, self.builder.pick(*colours), origin, before, far or tail)

    def _check_colour(self, inside, colour, origin, before, far):
        """With a whole colour changed at once, each site's terms change as its conditional does."""
        candidate = inside.clipped(self._varied(origin, inside.spans, far, everywhere=True))
        after = inside.entries(inside.mixed(origin, candidate, [span for span, _ in colour]))
        for span, terms in (
            (self.builder.pick(*colour) for _ in range(4)) if after is not None else ()
        ):
            found = [
                -np.inf if (v[terms] == -np.inf).any() else v[terms].sum() for v in (after, before)
            ]
            self._compare("terms", found, inside.mixed(origin, candidate, [span]), origin, far)

    def _check_sum(self, inside):
        """With integers summed out, the density is the sum of PyMC's over their values."""
        sizes = [len(values) for _, values in inside.summed]
        if math.prod(sizes) <= MOST_STATES:
            what, groups = "sum", [inside.summed]
        elif inside.apart and sum(sizes) <= MOST_STATES:  # only so many share parts of their tables
            what, groups = "long sum", [[site] for site in inside.summed]
        else:
            return

        def summed(point):
            """Each group in turn is summed, and left at its best values."""
            excess = 0.0
            for sites in groups:
                states = list(inside.states(point, sites))
                logps = np.array([self.truth(state) for state in states])
                logps[np.isnan(logps)] = -np.inf
                if not np.isfinite(best := logps.max()):
                    return best
                point, excess = states[logps.argmax()], excess + special.logsumexp(logps - best)
            return best + excess

        # Far out a scale may round to 0, and its failed check then ties all sites together.
        tails = len(groups) == 1
        for far in (False, tails, tails) if inside.spans else ():
            point = self._varied(self.start, inside.spans, far)
            if len(groups) == 1 or np.isfinite(self.truth(point)):  # or one site may hide the rest
                found = inside.total(point), inside.total(self.start)
                self._compare(what, found, point, self.start, far, summed)

    def _compare(self, what, found, point, base, far, truth=None):
        truth = truth or self.truth
        true = truth(point), truth(base)
        if not np.isfinite(true[0]):
            if far or true[0] > 0 or not self.model.check_bounds:
                return
            agrees, what = not np.isfinite(found[0]), f"impossible {what}"
        else:
            miss = abs((found[0] - found[1]) - (true[0] - true[1]))
            miss -= self._precision * max(10, *np.abs(true))
            agrees = miss <= 0 or miss <= self._rounding(truth, point) + self._rounding(truth, base)
        if not agrees:
            noise = self._log_gamma_noise(point) + self._log_gamma_noise(base)
            if miss <= noise if np.isfinite([*found, *true]).all() else noise > 1:
                self.counts["left out for a huge log gamma"] += 1
                return
        if not agrees:
            raise Mismatch(
                f"{what}: from {found[1]} to {found[0]}, but in PyMC from {true[1]} to {true[0]}"
                f"\nfrom {base}\nto {point}\nwith {sorted(self.builder.used)}"
            )
        self.counts[f"{what} in the tails" if far else what] += 1

    def _log_gamma_noise(self, point):
        """How far PyMC's log gammas may be rounded, in all rows. Steps round them down that far."""
        inputs = {unknown.value: point[name] for name, unknown in self.unknowns.items()}
        arguments = Interpreter(self._gamma_arguments)(inputs)
        if pytensor.config.floatX == "float32" and any(np.any(a > 1e3) for a in arguments):
            return np.inf  # PyMC's own are noise by now, where the steps' are not
        sizes = [np.nanmax(special.gammaln(np.maximum(a, 2.0)), initial=0) for a in arguments]
        rows = max(map(np.size, [*arguments, *point.values()]))
        return 2 * ROUNDINGS * np.finfo(float).eps * max(rows, *random_models.LENGTHS) * sum(sizes)

    @functools.cached_property
    def _gamma_arguments(self):
        nodes = pytensor.graph.traversal.toposort([self.model.logp()])
        return [node.inputs[0] for node in nodes if node.op == pytensor.tensor.gammaln]

    def _rounding(self, truth, point):
        """How rough PyMC's own value is near the point. Second differences leave out its slope."""
        reals = {name: value for name, value in point.items() if value.dtype.kind == "f"}
        bends = []
        for size in np.geomspace(self._precision / 30, self._precision**0.5, 6):
            nudges = {name: v * self.rng.normal(0, size, v.shape) for name, v in reals.items()}
            sides = [
                truth(
                    point | {n: np.asarray(v + sign * nudges[n], v.dtype) for n, v in reals.items()}
                )
                for sign in (-1, 1)
            ]
            bends.append(abs(sum(sides) - 2 * truth(point)))
        return 4 * max(bends) if np.isfinite(bends).all() else np.inf

    def _varied(self, base, names, far, everywhere=False):
        """New values for some of the named variables, of which with `far` a few are extreme."""
        rng, point, names = self.rng, dict(base), list(names)
        if base and not everywhere:
            names = [name for name in names if rng.random() < 0.5] or [self.builder.pick(*names)]
        for name in names:
            value = self.unknowns[name].draw()
            chosen = rng.random(value.shape) < self.builder.pick(0.3, 1.0)
            if value.dtype.kind == "f":
                size = self.builder.pick(*FAR) if far else 0
                sign = self.builder.pick(-1, 1, rng.choice([-1, 1], value.shape))
                value = value + chosen * sign * size * rng.uniform(1, 1.1, value.shape)
            elif base and value.ndim < 2 and rng.random() < (0.6 if far else 0.2):
                value = value + chosen * self.builder.pick(*((30, 1022, 10**5) if far else (-1, 2)))
            point[name] = np.asarray(value).astype(self.unknowns[name].value.dtype)
        return point

    def _possible(self, propose):
        points = (propose() for _ in range(6))
        return next((point for point in points if np.isfinite(self.truth(point))), None)

    def _new_data(self):
        for shared in self.builder.data:
            value = shared.get_value()
            shared.set_value(value[::-1].copy() if value.ndim else value)
        self._truths.clear()
        return bool(self.builder.data)
