"""Checking what users pass to a step."""

import numbers
import sys
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import Competence
from pytensor.graph import Variable

from pymc_latentslice.density.graph.counts import is_discrete


def owning_step(variable: Variable) -> type | None:
    """The step of another package that must sample this variable, as PGBART must for BART.

    The model's density for such a variable may be only a placeholder. A step that suits any
    variable, or that subclasses one of PyMC's, does not count, since it samples the model's
    density.
    """
    packages = {method: method.__module__.partition(".")[0] for method in STEP_METHODS}
    usual = tuple(m for m, package in packages.items() if package in ("pymc", "pymc_latentslice"))
    for method in STEP_METHODS:
        if not issubclass(method, usual) and _is_ideal(method, variable):
            plain = pm.Geometric.dist(0.5) if is_discrete(variable) else pm.Logistic.dist()
            if not _is_ideal(method, plain):
                return method
    return None


def _is_ideal(method: Any, variable: Variable) -> bool:
    return method._competence(variable, False) == [Competence.IDEAL]


def value_variables(
    step: str, variables: Any, model: pm.Model, discrete: bool | None
) -> list[Variable]:
    """The value variables of `variables`, or by default all unclaimed ones of the right kind."""
    kind = {True: "discrete ", False: "continuous ", None: ""}[discrete]
    other, advice = ("continuous", "LatentSlice") if discrete else ("discrete", "WalkerDiscrete")
    if variables is None:
        variables = [
            rv
            for rv in model.free_RVs
            if discrete in (None, is_discrete(rv)) and not owning_step(rv)
        ]
    values: dict[Variable, None] = {}
    for variable in as_list(variables):
        if not isinstance(variable, Variable):
            raise TypeError(f"{step} takes variables of the model, but got {variable!r}.")
        if variable in model.observed_RVs:
            raise ValueError(f"{step} cannot sample '{variable.name}', which is observed.")
        value = model.rvs_to_values.get(variable, variable)
        if value not in model.value_vars:
            imputed = f"{variable.name}_unobserved"
            hint = f" Its missing values are '{imputed}'." if imputed in model.named_vars else ""
            raise ValueError(f"'{variable}' is not a free variable of this model.{hint}")
        rv = model.values_to_rvs[value]
        name = rv.name
        if owner := owning_step(rv):
            raise ValueError(
                f"{step} cannot sample '{name}', which belongs to {owner.__name__}. "
                "Leave it out, and PyMC gives it to that step."
            )
        if discrete not in (None, is_discrete(rv)):
            raise ValueError(
                f"{step} samples {kind}variables, but '{name}' is {other}. Use {advice} for it."
            )
        values[value] = None
    if not values:
        raise ValueError(f"{step} has no {kind}free variables to sample.")
    return list(values)


def as_list(variables: Any) -> list[Any]:
    return list(variables) if isinstance(variables, list | tuple) else [variables]


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}.")
    if not sys.float_info.min <= float(value) <= sys.float_info.max:
        raise ValueError(f"{name} must be positive and finite, but got {value!r}.")
    return float(value)


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but got {value!r}.")
    if not least <= int(value) < 2**53:
        raise ValueError(f"{name} must be at least {least} and below 2**53, but got {value!r}.")
    return int(value)


def tempering_choice(value: Any, published_by: str = "") -> bool | None:
    """`published_by` names the argument, if one was given, that selects an untuned kernel."""
    if value is not None and not isinstance(value, bool | np.bool_):
        raise TypeError(f"tempered must be True, False or None, but got {value!r}.")
    if value and published_by:
        raise ValueError(
            f"tempered=True tunes a ladder of chains, but {published_by} selects the published "
            "kernel, which tunes nothing. Leave one of them out."
        )
    return False if published_by else None if value is None else bool(value)
