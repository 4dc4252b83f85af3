"""Telling the user what warm-up saw."""

from itertools import combinations

import numpy as np

from pymc_latentslice.sampling.approximation.modes.mode import Mode
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.warmup.continuous import Warmup
from pymc_latentslice.sampling.warmup.scheduler import Tuner
from pymc_latentslice.steps.diagnosis.messages import names

LEAST_WEIGHT = 0.005
LONG_MEMORY = 25.0  # an autocorrelation time in draws


def findings(chain: Conditional, warmup: Tuner | None) -> str:
    """A line for each thing worth a warning."""
    if not isinstance(warmup, Warmup):
        return ""
    found = []
    modes = [mode for mode in warmup.atlas.modes if mode.weight > LEAST_WEIGHT]
    if len(modes) > 1:
        found.append(_several_modes(chain, modes))
    if warmup.memory > LONG_MEMORY:
        found.append(
            f"The work allowed for a draw of {names(chain)} ran out with draws still strongly "
            f"correlated: about {float(f'{warmup.memory:.1g}'):,.0f} or more are worth one "
            "independent draw. Check the effective sample size. More tuning, more draws or "
            "another parameterisation may help."
        )
    if warmup.atlas.errors:
        found.append(
            f"While warm-up looked at far values of {names(chain)}, the model raised "
            f"{warmup.atlas.errors[0]}. Such points were passed over, with any mode among them. "
            "If they are impossible, return -inf there."
        )
    return "\n".join(found)


def _several_modes(chain: Conditional, modes: list[Mode]) -> str:
    weights = ", ".join(f"{w:.0%}" for w in sorted((mode.weight for mode in modes), reverse=True))
    message = (
        f"Warm-up found {len(modes)} separated modes of {names(chain)}, with weights of roughly "
        f"{weights}. The chain moves between them, so a mean may describe none of them. There "
        "may be others, and parts of one thin ring or winding ridge can pass for modes."
    )
    spans = [*chain.spans.values(), slice(None)]
    if any(_is_relabelling(a, b, span) for a, b in combinations(modes, 2) for span in spans):
        message += (
            " They look like relabellings of one another. An ordering, such as "
            "transform=pm.distributions.transforms.ordered, would leave one."
        )
    return message


def _is_relabelling(a: Mode, b: Mode, span: slice) -> bool:
    """Whether the elements in which two modes differ hold the same values in another order."""
    first, second = a.fit.location[span], b.fit.location[span]
    sds = np.maximum(*(np.linalg.norm(mode.fit.axes, axis=0)[span] for mode in (a, b)))
    differ = np.abs(first - second) > 4 * sds
    gaps = np.abs(np.sort(first[differ]) - np.sort(second[differ]))
    return bool(differ.any() and (gaps < sds[differ][np.argsort(first[differ])]).all())
