"""The first draw of warm-up: reach the typical set, estimate scales, and look for other modes."""

from dataclasses import replace

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.chains.block import Block
from pymc_latentslice.sampling.moves.continuous.axes import Axes
from pymc_latentslice.sampling.moves.continuous.wide import Wide
from pymc_latentslice.sampling.moves.move import Move
from pymc_latentslice.sampling.warmup.plan import Plan
from pymc_latentslice.sampling.work import Budget

MAX_ROUNDS, SEARCH_GAIN = 300, 0.5
WIDE_DRAWS, MAX_SINGLE_ELEMENTS = 24, 48


def burn_in(chain: Block, plan: Plan, sweeping: type[Move]) -> Plan:
    """Sweep, with axes from the local curvature, until the log density stops rising.

    Sampling stops at typical points, whereas optimising would run into the neck of a funnel.
    `sweeping` is a move that updates every element.
    """
    plan = replace(plan, gain=SEARCH_GAIN)
    patience = 3 if chain.is_small else 20  # without curvature, scales need time to grow
    logps: list[float] = []
    for sweep in range(MAX_ROUNDS):
        chain.draw(plan.only(sweeping))
        if sweep % (1 + len(plan.fit.axes) // 4) == 0:
            plan = _follow_curvature(chain, plan)
        chain.draw(plan.only(Axes))
        logps.append(chain.log_densities(chain.x[None])[0])
        noise = 1 + np.sqrt(chain.x.size)
        if sweep >= 2 * patience and logps[-1] < logps[-1 - patience] + noise:
            break
    plan = _follow_curvature(chain, plan)
    if plan.fit.dof:
        plan.geometry.element_scales[:] = 1 / np.linalg.norm(plan.fit.readout, axis=0)

    survey = plan.only(Wide, transitions=1 + int(Budget.of(chain).least / 2))
    visited = np.vstack([chain.x.copy(), chain.extra_draws(survey, WIDE_DRAWS)])
    moves = tuple(move.after_start(chain, plan.geometry, visited) for move in plan.moves)
    return replace(plan, moves=moves)


def _follow_curvature(chain: Block, plan: Plan) -> Plan:
    axes, slopes = local_axes(chain, plan, chain.x)
    if chain.is_small:
        fit = student_on(chain.x + slopes @ axes, axes)
    else:
        fit = plan.fit._replace(axes=axes)
    # These axes have unit curvature, so far from the mode the slope estimates the distance to it.
    return plan.with_fit(fit, np.maximum(np.abs(slopes) / 4, 1))


def local_axes(
    chain: Block, plan: Plan, at: np.ndarray, slow: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Axes of unit curvature at `at`, and the slopes along them.

    In a large model they span only the directions that are most likely to be correlated.
    """
    scales = plan.geometry.element_scales
    if chain.is_small:
        directions = plan.fit.axes if plan.fit.dof else np.diag(scales)
    else:
        spans = _likely_correlated(list(chain.spans.values()))
        directions = np.zeros((len(spans), at.size))
        for row, span in zip(directions, spans, strict=True):
            row[span] = scales[span].mean() / np.sqrt(scales[span].size)
        directions = directions if slow is None else np.vstack([directions, slow])
    gradients = chain.checked_gradients(scales)
    return conjugate_axes(chain.log_densities, at, directions, chain.precision, gradients)


def _likely_correlated(variables: list[slice]) -> list[slice]:
    """The parts of a large model that are most likely to be correlated with each other.

    These are the single elements of small variables, and the overall mean of each large one.
    """
    spans: list[slice] = []
    for span in sorted(variables, key=lambda span: span.stop - span.start):
        if len(spans) + span.stop - span.start <= MAX_SINGLE_ELEMENTS:
            spans += [slice(i, i + 1) for i in range(span.start, span.stop)]
        else:
            spans.append(span)
    return spans[-2 * MAX_SINGLE_ELEMENTS :]
