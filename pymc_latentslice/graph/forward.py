"""Exact draws of an integer variable from its prior, given the values of its parents."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.distributions.distribution import DiracDeltaRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from pymc_latentslice.graph.facts import rebuild
from pymc_latentslice.graph.model import ModelGraph
from pymc_latentslice.graph.priors import interpret, unpacked

# The distributions whose draws surely follow their densities. A user's may not, a truncated one may
# lose its far tail, and a partly observed row ignores what was observed.
_TRUSTED = (
    "pytensor.tensor.random.basic",
    *(f"pymc.distributions.{name}" for name in ("discrete", "multivariate", "mixture", "censored")),
)
NODE_WORK = 1.2e4  # nominal nanoseconds


class Forward:
    """Interpreted, since a draw is a few calls to NumPy."""

    def __init__(self, graph: ModelGraph, unknown: Variable) -> None:
        (draw,) = graph.translate([graph.given_parents(graph.random_variable(unknown.name))])
        self._data, self._shape = graph.data, unknown.type.shape
        self.is_exact = all(map(_is_trusted, toposort([draw])))
        (self._draw,) = rebuild([draw], unpacked) if self.is_exact else [draw]
        self._nodes = list(toposort([self._draw]))
        self.cost = NODE_WORK * len(self._nodes)

    def draw(self, values: Mapping[Variable, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Raises as NumPy does if a parameter is invalid."""
        known: dict[Variable, Any] = {k: v.get_value(borrow=True) for k, v in self._data.items()}
        known |= values
        for node in self._nodes:
            interpret(node, known, rng)
        return np.reshape(known[self._draw], self._shape)


def _is_trusted(node: Apply) -> bool:
    if not isinstance(node.op, MeasurableOp):
        return not isinstance(node.op, Scan)
    return isinstance(node.op, DiracDeltaRV) or type(node.op).__module__ in _TRUSTED
