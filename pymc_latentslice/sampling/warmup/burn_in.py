"""The first draw of warm-up: reach the posterior, size it up, and look around for other modes."""

from dataclasses import replace

import numpy as np

from pymc_latentslice.sampling.approximation.curvature import conjugate_axes
from pymc_latentslice.sampling.approximation.fit import student_on
from pymc_latentslice.sampling.chains.block import Chain
from pymc_latentslice.sampling.warmup.plan import Mixture

MAX_ROUNDS, SEARCH_GAIN = 300, 0.5
REACH = 1000.0
SURVEY_STOPS, SUSPECTS = 24, 48


def search(chain: Chain, plan: Mixture) -> Mixture:
    """Sweep, with axes from the local curvature, until the log density stops rising.

    Sampling rather than optimising stops at typical points, short of a funnel's neck.
    """
    plan = replace(plan, geometry=plan.geometry._replace(reach=REACH), gain=SEARCH_GAIN)
    patience = 3 if chain.is_small else 20  # without curvature, scales need time to grow
    heights: list[float] = []
    for turn in range(MAX_ROUNDS):
        chain.draw(plan.only("elements"))
        if turn % (1 + len(plan.fit.axes) // 4) == 0:
            plan = _follow_curvature(chain, plan)
        chain.draw(plan.only("axes"))
        heights.append(chain.log_densities(chain.x[None])[0])
        noise = 1 + np.sqrt(chain.x.size)
        if turn >= 2 * patience and heights[-1] < heights[-1 - patience] + noise:
            break
    plan = _follow_curvature(chain, plan)
    if plan.fit.dof:
        plan.geometry.element_scales[:] = 1 / np.linalg.norm(plan.fit.readout, axis=0)

    survey = plan.only("wide", transitions=1 + int(plan.budget(chain).least / 2))
    visited = np.vstack([chain.x.copy(), chain.extra_draws(survey, SURVEY_STOPS)])
    moves = tuple(move.after_search(chain, plan.geometry, visited) for move in plan.moves)
    return replace(plan, moves=moves)


def _follow_curvature(chain: Chain, plan: Mixture) -> Mixture:
    axes, slopes = local_axes(chain, plan, chain.x)
    if chain.is_small:
        fit = student_on(chain.x + slopes @ axes, axes)
    else:
        fit = plan.fit._replace(axes=axes)
    # Far from the mode, the slope is the distance to it.
    return plan.with_fit(fit, np.maximum(np.abs(slopes) / 4, 1))


def local_axes(
    chain: Chain, plan: Mixture, at: np.ndarray, slow: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Conjugate axes and slopes: of the whole space, or in a large one of a promising part."""
    scales = plan.geometry.element_scales
    if chain.is_small:
        directions = plan.fit.axes if plan.fit.dof else np.diag(scales)
    else:
        spans = _usual_suspects(list(chain.spans.values()))
        directions = np.zeros((len(spans), at.size))
        for row, span in zip(directions, spans, strict=True):
            row[span] = scales[span].mean() / np.sqrt(scales[span].size)
        directions = directions if slow is None else np.vstack([directions, slow])
    return conjugate_axes(chain.log_densities, at, directions, chain.precision)


def _usual_suspects(variables: list[slice]) -> list[slice]:
    """What trades off in a large model: the elements of small variables, and large ones' levels."""
    spans: list[slice] = []
    for span in sorted(variables, key=lambda span: span.stop - span.start):
        if len(spans) + span.stop - span.start <= SUSPECTS:
            spans += [slice(i, i + 1) for i in range(span.start, span.stop)]
        else:
            spans.append(span)
    return spans[-2 * SUSPECTS :]
