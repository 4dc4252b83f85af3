"""What a step that marginalises integers tells the user about its sums."""

import logging

import numpy as np

from pymc_latentslice.density.marginal.choice import TOO_MANY
from pymc_latentslice.density.marginal.joint import EliminationSet, Joint
from pymc_latentslice.steps.diagnosis.describe import (
    TUNED,
    Description,
    Row,
    rows_of,
    sweep_name,
    table,
)

_SHAPES = {0: "one by one", 1: "along a chain or tree"}


def warn_if_too_large(joint: Joint) -> None:
    """Sweeps are still exact, but on so large a model the user should know before waiting."""
    if (integers := joint.integers) is None:
        return
    starts = integers.factors.sites.start[joint.unwindowed.reasons == TOO_MANY]
    for name, span in integers.spans.items():
        if ((span.start <= starts) & (starts < span.stop)).any():
            logging.getLogger("pymc").warning(
                f"'{joint.graph.random_variable(name).name}' is too large to sum out: {TOO_MANY}. "
                "It is swept instead, which may mix very slowly. Try part of the data first."
            )


def describe_sums(title: str, joint: Joint, found: EliminationSet) -> Description:
    rows: dict[str, Row] = {}
    if (reals := joint.unwindowed.reals) is not None:
        moves = TUNED if reals.gradient is None else f"{TUNED}, with gradient"
        rows |= rows_of(reals, lambda sites: moves)
    if (integers := joint.integers) is not None:
        starts = integers.factors.sites.start
        for name, row in rows_of(integers, sweep_name).items():
            span = integers.layout.slots[joint.graph.unknowns[name]].span
            rows[name] = _with_sums(
                row, joint, found, (starts >= span.start) & (starts < span.stop)
            )
    return table(title, [rows[v.name] for v in joint.graph.moved if v.name in rows])


def _with_sums(row: Row, joint: Joint, found: EliminationSet, mine: np.ndarray) -> Row:
    summed = mine & found.summed
    reasons = "; ".join(sorted(set(found.reasons[mine & ~summed])))
    row = row._replace(fallback=f"not summed: {reasons}" if reasons else "-")
    if not summed.any():
        return row
    widest = int(found.neighbours[summed].max())
    how = _SHAPES.get(widest, f"in tables of up to {widest + 1}")
    how += ", over cores" * bool(joint.windowed[summed].any())
    if (summed == mine).all():
        return row._replace(kernel=f"summed {how}", colours="-")
    return row._replace(kernel=f"{summed.sum()} summed {how}; the rest {row.kernel}")
