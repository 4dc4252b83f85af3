"""The table behind `step.describe()`."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_latentslice.density.evaluation.density import Density
from pymc_latentslice.density.factors.sites import COUNTS

TUNED = "tuned mixture"


class Row(NamedTuple):
    variable: str
    shape: str
    support: str
    kernel: str
    colours: str
    compiled: str
    fallback: str


class Description(str):
    def __repr__(self) -> str:
        return str(self)


def sites_of(density: Density, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A variable's sites, their colours, and whether each is the only site of its colour."""
    sites, starts, _ = density.structure.colours
    span = density.layout.slots[density.graph.unknowns[name]].span
    mine = (sites.start >= span.start) & (sites.start < span.stop)
    sizes = np.diff(starts)
    colours = np.repeat(np.arange(len(sizes)), sizes)[mine]
    return mine, colours, sizes[colours] == 1


def fallback(density: Density, name: str) -> str:
    """The ops that force some of a variable's sites to move one at a time."""
    mine, _, alone = sites_of(density, name)
    reasons = {reason.strip(", ") for reason in density.structure.blame[mine][alone]} - {""}
    return "; ".join(sorted(reasons)) if len(alone) > 1 or density.black_box_ops else ""


def sweep_name(sites: np.recarray, k: int = 0) -> str:
    pairs = " on pairs" if (sites.kind == COUNTS).any() else ""
    if k:
        return f"published, k={k}{pairs}"
    kernels = {"enumerated" if few else f"integer slice{pairs}" for few in sites.enumerated}
    return ", ".join(sorted(kernels))


def rows_of(density: Density, kernel: Callable[[np.recarray], str]) -> dict[str, Row]:
    """The table's rows, keyed by the name of each value variable."""
    graph = density.graph
    compiled = "yes" if density.total.compiled else "no"
    if density.python_ops and density.total.compiled:
        compiled = f"except {', '.join(density.python_ops)}"
    rows = {}
    for value in graph.moved:
        variable = graph.random_variable(value.name)
        transform = graph.model.rvs_to_transforms.get(variable)
        reals = "real" if transform is None else f"real ({transform.name} transform)"
        mine, colours, _ = sites_of(density, value.name)
        rows[value.name] = Row(
            variable.name,
            str(value.type.shape),
            str(density.supports.get(value.name, reals)),
            kernel(density.structure.colours.sites[mine]),
            str(len(set(colours))) if density.structured else "-",
            compiled,
            fallback(density, value.name) or "-",
        )
    return rows


def table(title: str, rows: Iterable[Row]) -> Description:
    return Description("\n".join([title, *aligned([Row._fields, *rows])]))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
