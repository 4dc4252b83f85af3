"""The summed density and the redraw of a random graph, against enumeration of all its states."""

import itertools
from collections import Counter
from unittest import mock

import numpy as np
import pytensor
from scipy import special, stats

from pymc_latentslice.density.evaluation.backend import INTERPRETED
from pymc_latentslice.density.evaluation.density import safe_terms
from pymc_latentslice.density.graph.model import ModelGraph, Term
from pymc_latentslice.density.graph.supports import Support
from pymc_latentslice.density.marginal import choice, options
from pymc_latentslice.density.marginal.joint import Joint
from pymc_latentslice.sampling.chains.joint import JointChain
from tests.density.factors.analysis import Truth, Unsound
from tests.density.factors.generator import Builder, bare_model

# Each with the ends of its support, so that there are a few hundred states at most.
INTEGERS = [((4,), 0, 2), ((2, 2), 1, 3), ((3,), -1, 3), ((5,), 1, 2), ((3, 2), 1, 2)]
REDRAWS = 2000


class JointBuilder(Builder):
    def build(self):
        dims, self.least, self.most = self.pick(*INTEGERS)
        moved = [self.unknown(dims, "int64"), self.unknown((3,), "float64")]
        for _ in range(self.pick(1, 2, 2, 3)):
            v = moved[0]
            for step in range(count := self.pick(1, 2, 2, 3)):
                if step == count // 2:
                    reals = moved[1][np.arange(self.size(v)).reshape(self.shape(v)) % 3]
                    self.pool.append(v := self.pick(v * reals, v + reals, v))
                v = self.grown(v)
            self.logps.append(self.apply("end_", v))
        return moved


def random_joint(rng):
    while True:
        builder = JointBuilder(rng)
        try:
            moved = builder.build()
        except (IndexError, ValueError):  # the start is out of range, or a tensor too short
            continue
        point = {v.name: value for v, value in builder.start.items()}
        truth = Truth(builder.logps, moved)
        if np.isfinite(truth(point)):
            break
    graph = ModelGraph(bare_model(moved), moved, point)
    terms = [Term("term", logp, False) for logp in graph.translate(builder.logps)]
    ends = (np.full(point["v0"].shape, float(end)) for end in (builder.least, builder.most))
    graph.terms, graph.supports["v0"] = lambda: terms, Support(*ends)
    with mock.patch.object(options, "FEW_VALUES", builder.pick(1, 16)):
        joint = Joint(graph, safe_terms(graph, graph.terms()), INTERPRETED)
    return joint, truth, point, range(builder.least, builder.most + 1)


@np.errstate(all="ignore")
@pytensor.config.change_flags(traceback__limit=0)
@mock.patch.object(choice, "FREE_WORK", np.inf)
def check_sums(seed):
    """Raise `Unsound` if enumeration contradicts the sum; otherwise count what was seen."""
    rng = np.random.default_rng(seed)
    joint, truth, point, values = random_joint(rng)
    chain, present = JointChain(joint, rng), point["v0"].ravel()
    choices = [values] * present.size
    if joint.windowed.any():  # of any width, and on either side of the present value
        ends = np.sort(rng.choice(values, (2, joint.windowed.sum())), axis=0).astype(float)
        chain.use_windows(options.Windows(*ends))
        for site, low, high in zip(np.flatnonzero(joint.windowed), *ends.astype(int), strict=True):
            choices[site] = (
                range(low, high + 1) if low <= present[site] <= high else [present[site]]
            )
    if chain.redraw is None:
        return Counter(graphs=1)
    choices = [[present[j]] if chain.unsummed[j] else found for j, found in enumerate(choices)]
    states = np.array(list(itertools.product(*choices)))

    sums = []
    for reals in (rng.normal(1, 2, 3), rng.uniform(1, 3, 3), point["v1"]):
        logps = [truth({"v0": s.reshape(point["v0"].shape), "v1": reals}) for s in states]
        chain.load(point | {"v1": reals})
        chain.integers.load(point)
        sums.append((chain.reals.log_density(), special.logsumexp(logps)))
    for found, true in sums[:-1]:
        change, true_change = found - sums[-1][0], true - sums[-1][1]
        rounding = 1e-9 * max(abs(v) for v in (1, found, true, *sums[-1]) if np.isfinite(v))
        if not (change == true_change or abs(change - true_change) <= rounding):
            raise Unsound(f"the sum changed by {change}, but the true one by {true_change}")

    seen = Counter()
    for _ in range(REDRAWS):
        chain.redraw()
        seen[tuple(chain.integers.x.astype(int))] += 1
    counts, chances = np.array([seen[tuple(s)] for s in states]), special.softmax(logps)
    tails = stats.binom.cdf(counts, REDRAWS, chances), stats.binom.sf(counts - 1, REDRAWS, chances)
    if counts.sum() < REDRAWS or np.min(tails) < 1e-8 / len(states):
        raise Unsound(f"states were drawn {counts} times, not {REDRAWS * chances}")
    return Counter(
        {
            "graphs": 1,
            "summed": 1,
            "with cores": int(joint.windowed.any()),
            "with tables of several sites": int(joint.expected.neighbours.any()),
            "partly summed": int(chain.unsummed.any()),
            "with impossible states": int(np.isinf(logps).any()),
        }
    )
