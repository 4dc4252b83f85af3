"""Monitoring a chain after warm-up, to complete its record and choose its warnings."""

from dataclasses import dataclass, field
from typing import Any

from pymc_latentslice.sampling.chains.chain import Kind, ModelChain, Point
from pymc_latentslice.sampling.chains.conditional import Conditional
from pymc_latentslice.sampling.chains.joint import JointChain
from pymc_latentslice.sampling.moves.joint.carry import Carry
from pymc_latentslice.sampling.warmup.joint import JointWarmup
from pymc_latentslice.sampling.warmup.record import WarmupRecord
from pymc_latentslice.sampling.warmup.scheduler import Tuner, Warmup
from pymc_latentslice.steps.diagnosis import messages
from pymc_latentslice.steps.diagnosis.findings import findings
from pymc_latentslice.steps.diagnosis.rounding import DRAWS_PER_CHECK, shaped_by_rounding
from pymc_latentslice.steps.diagnosis.stuck import Watch, frozen_variables

# Integers are watched for this many draws before any is reported as frozen.
PATIENCE = 50


@dataclass
class Audit:
    """The state of one chain's checks.

    A draw can carry only one warning. Each kind of warning is given once per chain, unless its
    method says otherwise.
    """

    record: WarmupRecord = field(default_factory=lambda: WarmupRecord(0, ()))
    is_news: bool = False  # whether the record has changed since it was sent to the user
    draws: int = 0
    failures: int = 0
    reported: int = 0  # the failures in the latest warning that counted them
    # These checks have finished or have already warned.
    done: set[str] = field(default_factory=set)
    watch: Watch = field(default_factory=Watch)
    allowances: dict[str, Any] = field(default_factory=dict)  # see `shaped_by_rounding`

    def note(self, record: WarmupRecord) -> None:
        self.record, self.is_news = record, True

    def of_mishaps(self, chain: ModelChain, failures: int, nans: int, infinities: int) -> str:
        """Count a kept draw, and return any warning about failed transitions, NaN or +inf.

        The number of failures is reported again each time that it grows tenfold.
        """
        self.draws += 1
        if failures or nans or infinities:
            self.failures += failures
            for count, message in (
                (failures, messages.stayed_put),
                (nans, messages.met_nan),
                (infinities, messages.met_pole),
            ):
                if count and self._is_first(message.__name__):
                    return message(chain)
        if self.failures and self.failures >= max(10 * self.reported, 10, self.draws / 100):
            self.reported = self.failures
            return messages.often_stayed(chain, self.failures, self.draws)
        return ""

    def of_the_chain(self, chain: ModelChain, tuner: Tuner, point: Point) -> str:
        """Return any warning from warm-up's findings, or else from the kept draws so far."""
        found = ""
        if self._is_first("findings"):
            found = messages.if_improper(chain) or "\n".join(findings(self.record))
        if not found and "frozen" not in self.done:
            found = self._of_integers(chain, tuner)
        if not found and self.draws % DRAWS_PER_CHECK == 0:
            found = self._of_edges(chain, tuner) or self._of_rounding(chain, point)
        return found

    def _is_first(self, check: str) -> bool:
        is_first = check not in self.done
        self.done.add(check)
        return is_first

    def _of_integers(self, chain: ModelChain, tuner: Tuner) -> str:
        if isinstance(chain, JointChain) and isinstance(tuner, JointWarmup) and tuner.discrete:
            with chain.integers_alone() as integers:
                return self._of_integers(integers, tuner.discrete)
        if not (isinstance(chain, Conditional) and chain.kind is Kind.DISCRETE):
            self.done.add("frozen")
            return ""
        self.watch.see(chain.x)
        if self.draws < PATIENCE:
            return ""
        self.done.add("frozen")
        is_published = not isinstance(tuner, Warmup)
        frozen = frozen_variables(
            chain, self.watch, tuner.plan, tuner.count > 0 and not is_published
        )
        if not frozen:
            return ""
        self.note(self.record._replace(frozen=tuple(frozen)))
        return messages.stuck(chain, self.record, is_published)

    def _of_edges(self, chain: Any, tuner: Tuner) -> str:
        if self.record.confined or not isinstance(tuner, JointWarmup):
            return ""
        for move in tuner.plan.moves:
            if isinstance(move, Carry) and (confined := move.confined(chain)):
                self.note(self.record._replace(confined=confined))
                return messages.confined(self.record)
        return ""

    def _of_rounding(self, chain: ModelChain, point: Point) -> str:
        if "rounding" in self.done:
            return ""
        terms = shaped_by_rounding(chain.density, point, self.allowances)
        return messages.lost_digits(terms) if terms and self._is_first("rounding") else ""
