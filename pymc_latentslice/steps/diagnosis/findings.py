"""The warnings that follow from the records of warm-up."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, permutations

import numpy as np

from pymc_latentslice.density.graph.angles import within_turn
from pymc_latentslice.sampling.warmup.calendar import SHORT_WARMUP
from pymc_latentslice.sampling.warmup.record import (
    BlockRecord,
    ModeRecord,
    TemperingRecord,
    WarmupRecord,
)
from pymc_latentslice.steps.diagnosis.report import weights_of

# Modes with less than the first weight are not reported. A mode that some chains missed is reported
# only if it has more than the second.
LEAST_WEIGHT, LEAST_DISPUTED_WEIGHT = 0.005, 0.05
# An autocorrelation time of more than this many draws is worth a warning.
LONG_TIME = 25.0
# Two modes are distinct if they differ by this many standard deviations in some element.
APART = 4.0


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def findings(record: WarmupRecord) -> Iterator[str]:
    """What one chain's warm-up saw that is worth a warning."""
    for block in record.blocks:
        block = block._replace(modes=tuple(m for m in block.modes if m.weight > LEAST_WEIGHT))
        if len(block.modes) > 1:
            yield _several_modes(block)
        if block.error:
            yield (
                f"While warm-up looked at far values of {listed(block.spans)}, the model raised "
                f"{block.error}. Such points were passed over, with any mode among them. "
                "If they are impossible, return -inf there."
            )
    if record.blocks:
        yield from _of_tempering(record.tempering, listed(record.blocks[-1].spans))
        yield from _if_slow(record.blocks[-1], record.tempering)


def _if_slow(whole: BlockRecord, tempering: TemperingRecord) -> Iterator[str]:
    """A ladder makes up for what the chain's own moves lack, if it mixes itself."""
    time, names = whole.autocorrelation_time, f"'{whole.slowest}'"
    if tempering.rounds_per_draw:
        time, names = tempering.autocorrelation_time, listed(whole.spans)
    if time > LONG_TIME:
        yield (
            f"The draws of {names} are still strongly correlated, even with the most work that a "
            f"draw may do: about {float(f'{time:.1g}'):,.0f} or more are worth one independent "
            "draw. Check the effective sample size. More tuning, more draws or another "
            "parameterisation may help."
        )


def _of_tempering(record: TemperingRecord, names: str) -> Iterator[str]:
    if record.is_blocked and record.ladder is not None:
        opening = "Tempering"
        if record.basins > 1:
            opening = f"Warm-up found {record.basins} separated modes, but tempering"
        yield (
            f"{opening} carries next to nothing between the modes of {names}: it made "
            f"{record.ladder.round_trips} round trips in {record.ladder.rounds} rounds, over a "
            f"barrier of {record.ladder.barrier:.1f}. So modes may have the wrong weights, or be "
            "missing. Compare the chains."
        )
    elif record.basins > 1 and (record.rounds_per_draw or record.is_jumped):
        yield (
            f"Warm-up found {record.basins} separated modes of {names}. The chain moves "
            "between them, so a mean may describe none of them."
        )
    if record.error:
        yield (
            f"While tempering tried far values of {names}, the model raised {record.error}. The "
            "ladder stops short of them, and of any mode among them. If they are impossible, "
            "return -inf there."
        )


def _several_modes(block: BlockRecord) -> str:
    return (
        f"Warm-up found {len(block.modes)} separated modes of {listed(block.spans)}, with weights "
        f"of roughly {weights_of(block)}. The chain moves between them, so a mean may describe "
        "none of them. There may be others, and parts of one thin ring or winding ridge can pass "
        f"for modes.{_if_relabelled(block, combinations(block.modes, 2))}"
    )


def disagreement(records: Sequence[WarmupRecord]) -> str:
    """A warning if some chain knows of a mode that another has missed, or else an empty string."""
    blocks = [b for r in records if r.draws >= SHORT_WARMUP for b in r.blocks if b.modes]
    for one, other in permutations(blocks, 2):
        for mode in one.modes if one.spans == other.spans else ():
            is_missed = all(_differences(one, mode, known).any() for known in other.modes)
            if is_missed and mode.weight > LEAST_DISPUTED_WEIGHT:
                differ = _differences(one, mode, max(other.modes, key=lambda known: known.weight))
                names = [name for name, span in one.spans.items() if differ[span].any()]
                return (
                    f"The chains disagree about the modes of {listed(names)}: warm-up found one in "
                    "some chains that it missed in others. Pooled draws will not give the modes "
                    "their right weights. step.describe_warmup() shows what each chain found."
                    f"{_if_relabelled(one, ((mode, known) for known in other.modes))}"
                )
    return ""


def _differences(block: BlockRecord, a: ModeRecord, b: ModeRecord) -> np.ndarray:
    """Whether the two modes clearly differ in each element."""
    gaps, angles = a.location - b.location, list(block.angles)
    gaps[angles] = within_turn(gaps[angles], np.zeros(len(angles)))
    return np.abs(gaps) > APART * np.maximum(a.sds, b.sds)


def _if_relabelled(block: BlockRecord, pairs: Iterable[tuple[ModeRecord, ModeRecord]]) -> str:
    spans = [*block.spans.values(), slice(None)]
    if not any(_is_relabelling(block, a, b, span) for a, b in pairs for span in spans):
        return ""
    return (
        " They look like relabellings of one another. An ordering, such as "
        "transform=pm.distributions.transforms.ordered, would leave one."
    )


def _is_relabelling(block: BlockRecord, a: ModeRecord, b: ModeRecord, span: slice) -> bool:
    """Whether the elements in which two modes differ hold the same values in another order."""
    differ = _differences(block, a, b)[span]
    first, second = a.location[span][differ], b.location[span][differ]
    sds = np.maximum(a.sds, b.sds)[span][differ][np.argsort(first)]
    return bool(differ.any() and (np.abs(np.sort(first) - np.sort(second)) < sds).all())
