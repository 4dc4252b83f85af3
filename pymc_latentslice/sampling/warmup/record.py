"""What a chain's warm-up decided, as plain data. The user's report and warnings are made of it."""

from typing import NamedTuple

import numpy as np


class MoveRecord(NamedTuple):
    name: str
    per_draw: float
    work_share: float
    progress_share: float  # in the slowest feature; NaN if that was not measured


class SearchRecord(NamedTuple):
    name: str
    draw: int
    evaluations: int
    found: bool  # whether the search had anything to show afterwards


class ModeRecord(NamedTuple):
    """On the unconstrained scale."""

    weight: float
    location: np.ndarray
    sds: np.ndarray


class BlockRecord(NamedTuple):
    """Of the variables that one mixture of moves updates."""

    spans: dict[str, slice]  # by the user's names
    moves: tuple[MoveRecord, ...] = ()
    searches: tuple[SearchRecord, ...] = ()
    autocorrelation_time: float = np.nan  # of the slowest feature, in kept draws
    slowest: str = ""  # the variable that has it
    modes: tuple[ModeRecord, ...] = ()
    angles: tuple[int, ...] = ()  # the elements that repeat with every turn
    error: str = ""  # the first that the model raised during a search


class LadderRecord(NamedTuple):
    rungs: int
    barrier: float
    round_trips: int
    rounds: int  # in which those were counted


class TemperingRecord(NamedTuple):
    searches: tuple[SearchRecord, ...] = ()
    basins: int = 1  # that may have mass, and between which the chain's first moves did not cross
    is_jumped: bool = False  # whether it has learned to jump between them
    ladder: LadderRecord | None = None  # the last that was built
    rounds_per_draw: int = 0  # 0 unless that was kept
    autocorrelation_time: float = 1.0  # in kept draws, of what the ladder hands to the chain
    is_blocked: bool = False  # whether a ladder was wanted, and carries next to nothing
    error: str = ""  # the first that the model raised at a high temperature


class WarmupRecord(NamedTuple):
    draws: int
    blocks: tuple[BlockRecord, ...]  # the whole comes last, after any parts
    summed: tuple[tuple[str, int, int], ...] = ()  # a variable, its summed sites, and all its sites
    tempering: TemperingRecord = TemperingRecord()
    # The kept draws show these two.
    frozen: tuple[str, ...] = ()
    confined: tuple[str, ...] = ()  # counts that press on the edges of their enumeration windows
