"""Running the dependence analysis without compiling anything, and checking it by brute force."""

import itertools

import numpy as np
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_latentslice.density.factors.additive import split
from pymc_latentslice.density.factors.colouring import find_structure, make_sites
from pymc_latentslice.density.factors.factors import find_factors
from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import perform
from pymc_latentslice.density.graph.model import ModelGraph
from pymc_latentslice.density.graph.supports import support_of
from pymc_latentslice.density.rewrites.guards import guard
from pymc_latentslice.density.rewrites.shortcuts import take_shortcuts


class Unsound(AssertionError):
    pass


class Interpreter:
    """Evaluates a graph as it is written, and repeats only the ops whose inputs have changed."""

    def __init__(self, outputs, given=()):
        self.outputs, self.nodes = outputs, list(toposort(outputs, blockers=given))
        leaves = [*outputs, *(v for node in self.nodes for v in node.inputs)]
        self.values = {v: v.data for v in leaves if isinstance(v, Constant)}
        self.values |= {v: v.get_value() for v in leaves if hasattr(v, "get_value")}
        self.inner = {}

    def __call__(self, inputs):
        values = self.values
        changed = {v for v, value in inputs.items() if not np.array_equal(values.get(v), value)}
        values |= inputs
        for node in self.nodes:
            if node.outputs[0] not in values or not changed.isdisjoint(node.inputs):
                results = self._perform(node, [values[v] for v in node.inputs])
                values.update(zip(node.outputs, results, strict=True))
                changed.update(node.outputs)
        return [values[out] for out in self.outputs]

    def _perform(self, node, operands):
        if isinstance(node.op, CheckParameterValue):
            return [operands[0] if all(operands[1:]) else np.full(np.shape(operands[0]), -np.inf)]
        if isinstance(node.op, OpFromGraph):  # its own `perform` would compile
            if node not in self.inner:
                twin = node.clone_with_new_inputs([v.type() for v in node.inputs])
                self.inner[node] = twin.inputs, Interpreter(internals.expand(twin))
            inputs, interpreter = self.inner[node]
            return interpreter(dict(zip(inputs, operands, strict=True)))
        if isinstance(node.op, Sum) and not node.inputs[0].ndim:  # pm.CAR does so along axis 0
            return operands
        if isinstance(node.op, internals.SCATTERS) and not node.op.set_instead_of_inc:
            # np.add.at, which the op calls, reads past values that it should broadcast.
            result, index = operands[0].copy(), internals.numpy_index(node, operands[2:])
            places = np.arange(result.size).reshape(result.shape)[index]
            updates = np.broadcast_to(operands[1], np.shape(places)).ravel()
            np.add.at(result.reshape(-1), np.ravel(places), updates)
            return [result]
        name, count, _ = getattr(internals.core_op(node.op), "nfunc_spec", None) or ("", 0, 0)
        if isinstance(node.op, Elemwise) and count == len(operands) and hasattr(np, name):
            if node.outputs[0].dtype.startswith("float"):  # NumPy's log of an int8 is a float16
                operands = [np.asarray(operand, float) for operand in operands]
            return [np.asarray(getattr(np, name)(*operands), node.outputs[0].dtype)]  # quicker
        return perform(node, operands)


class Truth:
    """A log density as it was written, untouched by the analysis. Where undefined it is -inf."""

    def __init__(self, logps, unknowns):
        self.interpreter, self.unknowns = Interpreter(logps), unknowns

    def __call__(self, point):
        try:
            return _total(self.interpreter({v: point[v.name] for v in self.unknowns}))
        except IndexError:
            self.interpreter = Interpreter(self.interpreter.outputs)
            return -np.inf


class Analysis:
    """The structure that a step would find for `terms`, beside the `truth` that they stand for."""

    def __init__(self, graph, terms, supports, point, truth):
        self.graph, self.supports, self.point, self.truth = graph, supports, point, truth
        self.terms = guard(graph, take_shortcuts(terms, graph.facts), supports)
        sites = make_sites(graph, supports, costly=False)
        self.structure = find_structure(graph, find_factors(graph, self.terms, sites))
        sites, starts, _ = self.structure.colours
        self.colours = [sites[a:b] for a, b in itertools.pairwise(starts)]
        self.x = np.concatenate([np.ravel(point[v.name]) for v in graph.moved], dtype=float)

    @classmethod
    def of(cls, model, moved):
        point = model.initial_point(random_seed=0)
        graph = ModelGraph(model, moved, point)
        supports = {v.name: support_of(graph, v.name) for v in model.discrete_value_vars}
        truth = Truth(model.logp(sum=False), model.value_vars)
        return cls(graph, graph.terms(), supports, point, truth)

    def values(self, x):
        values, start = dict(self.point), 0
        for v in self.graph.moved:
            stop = start + self.graph.facts.size(v)
            values[v.name], start = x[start:stop].reshape(v.type.shape).astype(v.dtype), stop
        return values

    def evaluate(self, interpreter, x):
        unknowns = {self.graph.unknowns[name]: value for name, value in self.values(x).items()}
        return interpreter(self.graph.facts.data | unknowns)

    def log_density(self, x):
        return self.truth(self.values(x))

    def check_pieces(self, points):
        """The pieces add up to the density, but for a constant. Returns the points compared."""
        splits = [split(self.graph, term.logp) for term in self.terms]
        pieces = [piece for found in splits for piece in found.pieces]
        interpreter = Interpreter(pieces + [p for found in splits for p in found.provisos])
        totals = []
        for x in [self.x, *points]:
            values = self.evaluate(interpreter, x)
            if all(np.all(holds) for holds in values[len(pieces) :]):
                totals.append((_total(values[: len(pieces)]), self.log_density(x)))
            elif x is self.x:
                return 0
        for found, true in totals[1:]:
            _compare((found, totals[0][0]), (true, totals[0][1]), "the pieces' sum")
        return len(totals) - 1

    def check_colours(self, candidates):
        """With a whole colour changed at once, each site's score changes as its conditional does.

        Returns the true change for each site compared.
        """
        if self.structure.entries is None:
            return []
        interpreter, terms = Interpreter([self.structure.entries]), self.structure.colours.terms
        (before,), start, changes = self.evaluate(interpreter, self.x), self.log_density(self.x), []
        assert np.isfinite(start)
        for colour, candidate in itertools.product(self.colours, candidates):
            if len(colour) == 1:
                continue
            (after,) = self.evaluate(interpreter, self._changed(np.asarray(colour), candidate))
            for site in np.asarray(colour) if before[-1] and after[-1] else ():
                mine = terms[site["first_term"] : site["last_term"]]
                true = self.log_density(self._changed([site], candidate))
                scores = _total([after[mine]]), _total([before[mine]])
                _compare(scores, (true, start), f"the score of element {site['start']}")
                changes.append(true - start)
        return changes

    def _changed(self, sites, candidate):
        x = self.x.copy()
        for site in sites:
            span = slice(site["start"], site["start"] + site["length"])
            x[span] = candidate[span]
        return x


def _total(parts):
    with np.errstate(all="ignore"):
        total = sum(np.sum(part, dtype=float) for part in parts)
    return total if np.isfinite(total) else -np.inf


def _compare(found, true, what):
    """Each of `found` and `true` is a log density after a change, and before it."""
    rounding = 1e-9 * max(abs(v) for v in (1, *found, *true) if np.isfinite(v))
    change, true_change = found[0] - found[1], true[0] - true[1]
    if not (change == true_change or abs(change - true_change) <= rounding):
        raise Unsound(f"{what} changed by {change}, but the density by {true_change}")
