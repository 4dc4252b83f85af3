"""Bringing each chain's record of warm-up to the user's own copy of the step.

With several cores, a chain runs on a copy of the step in another process, and only its draws and
their stats come back. Stats must be scalars, so the record is attached to a subclass of their dict.
Unpickling that dict in the user's process delivers the record to the step's `Inbox`.
"""

import logging
import os
import uuid
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from pymc_latentslice.sampling.warmup.record import WarmupRecord
from pymc_latentslice.steps.diagnosis.findings import disagreement

_inboxes: weakref.WeakValueDictionary[uuid.UUID, "Inbox"] = weakref.WeakValueDictionary()


class Letter(NamedTuple):
    address: uuid.UUID
    # The seed identifies the whole run.
    seed: Hashable
    # The stream identifies the chain within the run, and sorts in the order of the chains.
    stream: tuple[int, ...]
    record: WarmupRecord


class Inbox:
    """The records of the latest run. A copy has the same address, and starts empty."""

    def __init__(self, address: uuid.UUID | None = None) -> None:
        self._address, self._process = address or uuid.uuid4(), os.getpid()
        _inboxes.setdefault(self._address, self)
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Inbox, (self._address,)

    def clear(self) -> None:
        self.letters: dict[tuple[int, ...], Letter] = {}
        self._has_warned = False

    @property
    def records(self) -> list[WarmupRecord]:
        return [self.letters[stream].record for stream in sorted(self.letters)]

    def post(self, rng: np.random.Generator, record: WarmupRecord) -> Letter:
        """Store the record of the chain that uses `rng`, and return it as a `Letter`."""
        seeds = rng.bit_generator.seed_seq
        seed, stream = str(getattr(seeds, "entropy", "")), getattr(seeds, "spawn_key", ())
        self.receive(letter := Letter(self._address, seed, tuple(stream), record))
        return letter

    def receive(self, letter: Letter, quiet: bool = False) -> None:
        """Store a record. Only the user's process sees all chains, so it warns if they disagree."""
        if any(known.seed != letter.seed for known in self.letters.values()):
            self.clear()
        self.letters[letter.stream] = letter
        may_warn = not (quiet or self._has_warned) and os.getpid() == self._process
        if may_warn and (message := disagreement(self.records)):
            self._has_warned = True
            logging.getLogger("pymc.stats.convergence").warning(message)


def deliver(letter: Letter) -> None:
    """Give the letter to the step that it is addressed to, if that step is in this process."""
    if (inbox := _inboxes.get(letter.address)) is not None:
        inbox.receive(letter)


def inboxes_of(step: Any) -> list[Inbox]:
    """The inboxes of this package's steps, among those passed to `pm.sample` as `step`."""
    if isinstance(parts := getattr(step, "methods", step), list | tuple):
        return [inbox for part in parts for inbox in inboxes_of(part)]
    return [inbox] if isinstance(inbox := getattr(step, "_inbox", None), Inbox) else []
