"""Tables and the figure, for the terminal and for docs/benchmarks.md."""

import math
import os
import platform
import re
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

Rows = list[dict[str, Any]]
DOCS = Path(__file__).parents[1] / "docs"
MARKERS = {
    "ours, tuned": ("o", "#0b5cad"),
    "published kernel": ("o", "#9cc3e6"),
    "pm.Slice": ("s", "#8c8c8c"),
    "DEMetropolisZ": ("D", "#2a9d58"),
    "pm.NUTS": ("^", "#e08a00"),
    "nutpie": ("v", "#c22f2f"),
    "PyMC default": ("P", "#333333"),
    "JAGS": ("X", "#8e4bb5"),
}


def _cell(value: Any) -> str:
    if isinstance(value, float):
        if math.isnan(value):
            return "-"
        decimals = 2 if value < 1 else 1 if value < 100 else 0
        return f"{float(f'{value:.3g}'):,.{decimals}f}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def table(rows: Rows) -> str:
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def machine() -> str:
    versions = [f"Python {platform.python_version()}"]
    for package in ("pymc", "pytensor", "numba", "nutpie"):
        try:
            versions.append(f"{package} {version(package)}")
        except PackageNotFoundError:
            continue
    info = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    processor = (
        found[1] if (found := re.search(r"model name\s*: (.*)", info)) else platform.machine()
    )
    return f"{', '.join(versions)}; {processor}, {os.cpu_count()} cores, {platform.system()}."


def write(sections: dict[str, str]) -> None:
    """Replace what stands between each pair of `<!-- name -->` and `<!-- /name -->`."""
    page = DOCS / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    for name, content in sections.items():
        before, opening, rest = text.partition(f"<!-- {name} -->")
        text = f"{before}{opening}\n{content}\n{rest[rest.index(f'<!-- /{name} -->') :]}"
    page.write_text(text, encoding="utf-8")


def draw(rows: Rows) -> None:
    from matplotlib import pyplot

    names = list(dict.fromkeys(row["model"] for row in rows))
    figure, axes = pyplot.subplots(figsize=(8, 1.3 + 0.3 * len(names)), layout="constrained")
    for row in rows:
        sampler = row["sampler"].partition(" (")[0]
        other = "published kernel" if sampler.startswith("published") else "ours, tuned"
        marker, colour = MARKERS.get(sampler) or MARKERS[other]
        face = colour if float(row["R-hat"]) <= 1.1 else "none"
        axes.plot(row["ESS/s"], names.index(row["model"]), marker, mec=colour, mfc=face, ms=7)
    for label, (marker, colour) in MARKERS.items():
        axes.plot([], [], marker, color=colour, label=label)
    axes.set(xscale="log", xlabel="effective samples per second (hollow: R-hat above 1.1)")
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(DOCS / "figures" / "benchmarks.png", dpi=100)
