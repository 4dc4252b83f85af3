"""The text of `step.describe_warmup()`."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_latentslice.sampling.warmup.record import (
    BlockRecord,
    SearchRecord,
    TemperingRecord,
    WarmupRecord,
)
from pymc_latentslice.steps.diagnosis.describe import Description, aligned


def report(title: str, records: Sequence[WarmupRecord]) -> Description:
    if not records:
        return Description(f"{title} has not finished a warm-up yet.")
    parts = (
        [f"{title}, chain {number}: {record.draws:,} draws of warm-up", *_lines(record)]
        for number, record in enumerate(records)
    )
    return Description("\n\n".join(map("\n".join, parts)))


def _lines(record: WarmupRecord) -> Iterator[str]:
    if summed := [row for row in record.summed if row[1]]:
        parts = (
            name if some == every else f"{name} ({some:,} of {every:,})"
            for name, some, every in summed
        )
        yield f"summed out: {', '.join(parts)}"
    for block in record.blocks:
        yield f"updating {', '.join(block.spans)}:"
        yield from (f"  {line}" for line in _block_lines(block))
    yield from _tempering_lines(record.tempering)
    if record.frozen:
        yield f"frozen: {', '.join(record.frozen)}"
    if record.confined:
        yield f"confined to their enumeration windows: {', '.join(record.confined)}"


def _block_lines(block: BlockRecord) -> Iterator[str]:
    if not block.moves:
        yield "the published kernel, with nothing tuned"
        return
    moves = [
        (name, f"{count:.3g}", f"{work:.0%}", "-" if np.isnan(progress) else f"{progress:.0%}")
        for name, count, work, progress in block.moves
    ]
    yield from aligned([("move", "per draw", "work", "yield"), *moves])
    yield from _search_lines(block.searches)
    if len(block.modes) > 1:
        yield f"modes: {len(block.modes)}, with weights {weights_of(block)}"
    if block.slowest:
        time = block.autocorrelation_time
        yield f"slowest: {block.slowest}, with an autocorrelation time of about {time:,.1f} draws"
    if block.error:
        yield f"raised during a search: {block.error}"


def _search_lines(searches: Sequence[SearchRecord]) -> Iterator[str]:
    rows = []
    for name in dict.fromkeys(search.name for search in searches):
        own = [search for search in searches if search.name == name]
        draws, cost = ", ".join(str(s.draw) for s in own), sum(s.evaluations for s in own)
        rows.append((name, draws, f"{cost:,}", "yes" if any(s.found for s in own) else "no"))
    if rows:
        yield from aligned([("search", "at draws", "evaluations", "of use"), *rows])


def _tempering_lines(record: TemperingRecord) -> Iterator[str]:
    if not record.searches:
        return
    yield "looking for traps:"
    yield from (f"  {line}" for line in _search_lines(record.searches))
    if record.basins > 1:
        yield f"  separate modes that may have mass: {record.basins}"
    if ladder := record.ladder:
        use = f"rounds per draw: {record.rounds_per_draw}" if record.rounds_per_draw else "dropped"
        yield (
            f"  ladder: {ladder.rungs} rungs, barrier {ladder.barrier:.1f}, "
            f"{ladder.round_trips} round trips in {ladder.rounds} rounds; {use}"
        )
    if record.error:
        yield f"  raised at a high temperature: {record.error}"


def weights_of(block: BlockRecord) -> str:
    return ", ".join(
        f"{w:.0%}" for w in sorted((mode.weight for mode in block.modes), reverse=True)
    )
