"""The table behind `step.describe()`."""

from collections.abc import Callable

import numpy as np

from pymc_latentslice.compiled.density import Density

HEADER = ("variable", "shape", "support", "kernel", "colours", "compiled", "fallback")


class Description(str):
    def __repr__(self) -> str:
        return str(self)


def sites_of(density: Density, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which sites belong to a variable, their colours, and whether each is alone in its colour."""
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
    return "; ".join(sorted(reasons)) if len(alone) > 1 or density.foreign_ops else ""


def describe(title: str, density: Density, kernel: Callable[[np.recarray], str]) -> Description:
    graph = density.graph
    compiled = "yes" if density.total.compiled else "no"
    if density.python_ops and density.total.compiled:
        compiled = f"except {', '.join(density.python_ops)}"
    rows = [HEADER]
    for value in graph.moved:
        variable = graph.random_variable(value.name)
        transform = graph.model.rvs_to_transforms.get(variable)
        reals = "real" if transform is None else f"real ({transform.name} transform)"
        mine, colours, _ = sites_of(density, value.name)
        rows.append(
            (
                variable.name,
                str(value.type.shape),
                str(density.supports.get(value.name, reals)),
                kernel(density.structure.colours.sites[mine]),
                str(len(set(colours))) if density.structured else "-",
                compiled,
                fallback(density, value.name) or "-",
            )
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return Description("\n".join([title, *lines]))
