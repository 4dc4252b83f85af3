"""Rough draws from the prior, on the unconstrained scale, as starting points for searches."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable

from pymc_latentslice.density.graph import internals
from pymc_latentslice.density.graph.facts import perform, rebuild
from pymc_latentslice.density.graph.ops import is_black_box


class Prior:
    """The model's random graph, interpreted: a few dozen draws are not worth compiling."""

    def __init__(self, model: pm.Model, variables: Mapping[str, Variable]) -> None:
        self._outputs: dict[str, Variable] = {}
        for name, rv in variables.items():
            with contextlib.suppress(Exception):  # a user's transform need not go forward
                self._outputs[name] = _unconstrained(model, rv)
        plain = rebuild(internals.without_dims(list(self._outputs.values())), unpacked)
        self._outputs = dict(zip(self._outputs, plain, strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
        """Draw `count` rows per variable, omitting any that cannot be drawn (flat priors)."""
        nodes = [node for node in toposort(self._outputs.values()) if not _is_slow(node)]
        known: dict[Variable, Any] = {}
        draws = defaultdict(list)
        with warnings.catch_warnings(action="ignore"):
            for _ in range(count):
                # What no draw affects is worked out once, and what has failed is not tried again.
                nodes = _run(nodes, known, rng)
                for name, output in self._outputs.items():
                    if output in known:
                        draws[name].append(np.ravel(known[output]))
        return {name: np.array(rows) for name, rows in draws.items()}


def _unconstrained(model: pm.Model, rv: Variable) -> Variable:
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return rv
    value = rv
    for part in getattr(transform, "transform_list", [transform]):
        if isinstance(part, Ordered):  # PyMC's draws ignore the order that the transform imposes
            value = pt.sort(value) if part.ascending else -pt.sort(-value)
        value = part.forward(value, *rv.owner.inputs)
    return value


def unpacked(node: Apply) -> list[Variable] | None:
    return rebuild(internals.expand(node), unpacked) if isinstance(node.op, OpFromGraph) else None


def _is_slow(node: Apply) -> bool:
    is_draw = isinstance(node.op, RandomVariable)
    return isinstance(node.op, Scan) or (is_black_box(node.op) and not is_draw)


def _run(nodes: list[Apply], known: dict[Variable, Any], rng: np.random.Generator) -> list[Apply]:
    """Put the outputs of `nodes` in `known`. Returns those that succeeded and are random."""
    random: dict[Apply, None] = {}
    for node in nodes:
        with contextlib.suppress(Exception):
            inputs = [value_of(variable, known) for variable in node.inputs]
            if isinstance(node.op, RandomVariable):
                _, size, *parameters = inputs
                size = None if size is None else tuple(size)
                results = [rng, np.asarray(node.op.rng_fn(rng, *parameters, size))]
            else:
                results = perform(node, inputs)
            known.update(zip(node.outputs, results, strict=True))
            if isinstance(node.op, RandomVariable) or any(v.owner in random for v in node.inputs):
                random[node] = None
    return list(random)


def value_of(variable: Variable, known: Mapping[Variable, Any]) -> Any:
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value(borrow=True)
    return known[variable]
