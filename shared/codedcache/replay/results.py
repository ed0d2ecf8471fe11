"""What a trace cost on one system: its readers' waits and its servers' bytes."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Summary(NamedTuple):
    """Statistics of the readers' waits, in seconds."""

    mean: float
    median: float
    p95: float
    """The shortest wait that at least 95% of the reads did not exceed."""
    longest: float


@dataclass(frozen=True)
class Served:
    """How one system served a trace: how long each read took, and what each sender sent."""

    waits: Sequence[float | None]
    """For each read, the seconds from its time in the trace to its last byte. None if it failed."""
    sent: Mapping[str, int | None]
    """The bytes of each server, by name. None if they could not be counted."""
    shared: Mapping[str, int | None] = field(default_factory=dict, kw_only=True)
    """The same for each user node that shares, under its first user's number."""
    internal: int = field(default=0, kw_only=True)
    """How much of `sent` went to other servers, to be summed."""
    filled: int = field(default=0, kw_only=True)
    """How much of it was for filling caches."""
    by_read: Sequence[int] = field(default=(), kw_only=True)
    """In a model, what crossed the line for each read, with the fills that it led to."""

    @property
    def summary(self) -> Summary | None:
        """The statistics of the reads that succeeded, or None if none did."""
        waits = sorted(wait for wait in self.waits if wait is not None)
        if not waits:
            return None
        p95 = waits[math.ceil(len(waits) * 95 / 100) - 1]
        return Summary(statistics.fmean(waits), statistics.median(waits), p95, waits[-1])

    @property
    def sent_bytes(self) -> int:
        """What the servers sent to the site."""
        return sum(filter(None, self.sent.values())) - self.internal
