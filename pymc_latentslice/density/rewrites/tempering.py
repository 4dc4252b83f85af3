"""The path of densities along which parallel tempering moves, from the posterior to a reference.

At the inverse temperature b the density is posterior^b * reference^(1 - b). The reference is a
product of Student-t densities, one for each element, which warm-up places where it wants to explore
(Surjanovic and others 2022). Tempering toward it, rather than toward the prior, softens the
barriers in the prior too. By Hölder's inequality every density on the path is proper if the
posterior is, whatever the priors and Potentials. Since b stays positive, hard constraints remain.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_latentslice.density.graph.model import INVERSE_TEMPERATURE, ModelGraph, Term

DEGREES_OF_FREEDOM = 4


class Reference(NamedTuple):
    """For each element of a chain's `x`. A bounded integer may have an infinite scale."""

    location: np.ndarray
    scale: np.ndarray


def tempered(graph: ModelGraph, terms: list[Term]) -> tuple[ModelGraph, list[Term]]:
    """The temperature and the reference are inputs, so that one density serves a whole ladder."""
    shapes = {key: v.type.shape for v in graph.moved for key in _reference_names(v.name)}
    graph = graph.with_tempering_inputs(shapes)
    power = graph.unknowns[INVERSE_TEMPERATURE]
    terms = [replace(term, logp=power * term.logp) for term in terms]
    for variable in graph.moved:
        location, inverse_scale = (graph.unknowns[key] for key in _reference_names(variable.name))
        squares = pt.square((variable - location) * inverse_scale) / DEGREES_OF_FREEDOM
        logp = (power - 1) * (DEGREES_OF_FREEDOM + 1) / 2 * pt.log1p(squares)
        terms.append(Term(f"the reference of {variable.name}", logp, is_prior=True))
    return graph, terms


def tempering_inputs(
    graph: ModelGraph, spans: Mapping[str, slice], power: float, reference: Reference
) -> dict[str, np.ndarray]:
    """What a point needs besides the model's variables. `spans` places those in the reference."""
    inputs = {INVERSE_TEMPERATURE: np.array(power)}
    for name, span in spans.items():
        values = reference.location[span], 1 / reference.scale[span]
        for key, value in zip(_reference_names(name), values, strict=True):
            inputs[key] = value.reshape(graph.unknowns[name].type.shape)
    return inputs


def _reference_names(name: str) -> tuple[str, str]:
    return f"the reference location of {name}", f"the reference inverse scale of {name}"
