"""Measuring the senders' uplinks from the bodies that a relay receives."""

import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

FASTEST = 125e6
"""Past 1 Gbit/s the processors set the pace, so all faster links count as this fast."""
BURST_BYTES = 128 << 10
"""A shaper lets the start of a body through at once, so that is not measured."""
_UNTIMED_BYTES = 8 * BURST_BYTES
"""Several rounds' bodies. A link that has sent this much with no reading is not merely new."""
_SAMPLE_BYTES, _SAMPLE_SECONDS = 256 << 10, 0.04
"""A sample ends at either. It then spans several reads of the socket, and one round gives a few."""
FEWEST_SAMPLES, _MOST_SAMPLES, _RECENT_SECONDS = 3, 31, 2.0
"""Quartiles need three samples. Only the latest count, so that a change shows within a read."""
_RESTING_SECONDS = 0.25
"""After a pause longer than a round, a sample that was begun belongs to other reads."""
TELLING_SECONDS = 0.1
"""A busy processor can hold a process up for less than this, so shorter timings prove nothing."""
_FEW_READS, LARGE_READ = 8, 128 << 10
"""Bytes that come in so few reads, of this size, had been waiting in the socket's buffer."""
STEADY, CLEARLY_SLOWER, FAR_SLOWER = 1.5, 0.7, 0.25
"""Ratios of speeds. Noise keeps a limited link within the first two; any link, within the last."""
DOUBT_SECONDS = 60
"""A sender that was slow or has failed gets little work. After this long it gets another try."""


class Reading(NamedTuple):
    """The quartiles of a link's latest speeds, in bytes a second."""

    low: float
    typical: float
    high: float
    age: float = 0
    """The seconds since the last of them."""

    @classmethod
    def of(cls, values: Sequence[float]) -> "Reading":
        """From a heartbeat, whose quartiles are not trusted to be in order."""
        return cls._make([*sorted(values[:3]), values[3]])

    def slower_than(self, speed: float) -> bool:
        """A link's own limit gives a steady reading. An unsteady one must be far slower."""
        steady = self.high <= STEADY * self.low
        return self.high < (CLEARLY_SLOWER if steady else FAR_SLOWER) * speed


class _Sample(NamedTuple):
    """One speed, with when it was taken, and the bytes and reads of the socket that it spans."""

    at: float
    speed: float
    size: int
    reads: int


class Meter:
    """One link's timer. It runs while a body is crossing, when only the link holds that up."""

    def __init__(self) -> None:
        self._samples: deque[_Sample] = deque(maxlen=_MOST_SAMPLES)
        self._reading: Reading | None = None
        self._measured = self._heard = self._seconds = 0.0
        self._bytes = self._reads = self._total = 0

    @property
    def too_brief(self) -> bool:
        """Whether many bodies have come, and all were over too soon to be timed."""
        return self._reading is None and self._total > _UNTIMED_BYTES

    def hear(self, offset: int, size: int, now: float, least: float = 0) -> Reading | None:
        """`size` bytes have come, from `offset` in a body. Returns the reading if that is new.

        While something else holds the link back, it is taken to be at `least` so fast.
        """
        if now - self._heard > _RESTING_SECONDS and not offset:
            self._bytes, self._seconds, self._reads = 0, 0.0, 0
        if offset >= BURST_BYTES:
            self._bytes += size
            self._seconds += now - self._heard
            self._reads += 1
        self._heard, self._total = now, self._total + size
        if self._bytes < _SAMPLE_BYTES and self._seconds < _SAMPLE_SECONDS:
            return None
        speed = max(self._bytes / max(self._seconds, self._bytes / FASTEST), least)
        self._samples.append(_Sample(now, speed, self._bytes, self._reads))
        self._bytes, self._seconds, self._reads = 0, 0.0, 0
        latest = list(self._samples)[-FEWEST_SAMPLES:]
        if self._reading and max(sample.speed for sample in latest) < self._reading.low / 2:
            # The link has slowed, and what was measured before says nothing.
            self._samples = deque(latest, maxlen=_MOST_SAMPLES)
        recent = [sample for sample in self._samples if sample.at > now - _RECENT_SECONDS]
        if len(recent) < FEWEST_SAMPLES:
            return None
        low, typical, high = statistics.quantiles((s.speed for s in recent), method="inclusive")
        self._reading = Reading(low, typical, high if _prove_a_limit(recent, typical) else FASTEST)
        self._measured = now
        return self._reading

    def reading(self, now: float) -> Reading | None:
        return self._reading and self._reading._replace(age=now - self._measured)


def _prove_a_limit(samples: Sequence[_Sample], typical: float) -> bool:
    """Whether the samples show the link's pace, and not only that of a busy processor.

    A processor can slow a few milliseconds' worth of bytes. And a slow link's bytes trickle in,
    so a few large reads mean that they were waiting for the relay.
    """
    seconds = len(samples) * min(_SAMPLE_BYTES / typical, _SAMPLE_SECONDS)
    reads, size = sum(s.reads for s in samples), sum(s.size for s in samples)
    return seconds >= TELLING_SECONDS and (reads > _FEW_READS or size <= reads * LARGE_READ)


def speeds_from(
    readings: Sequence[Reading | None], before: Sequence[float] | None = None
) -> list[float] | None:
    """A speed to plan with for each link, or None if none has been measured.

    Noise must not tilt a plan. So the links count as equal, but for those whose quick moments are
    clearly slower than another's slow ones. Readings of 6.1, 5.8 and 1.2 give 5.95, 5.95 and 1.2.

    An old reading may date from a moment when the whole machine was slow. So it can keep a link
    slow that was so in `before`, the speeds last planned with, but cannot make one slow.
    """
    known = [reading for reading in readings if reading]
    if not known:
        return None
    # A link that has not been used lately says nothing about those that have.
    newest = min(reading.age for reading in known)
    recent = [reading for reading in known if reading.age <= newest + _RECENT_SECONDS]
    best = max(reading.low for reading in known)
    quick = [reading for reading in known if not reading.slower_than(best)]
    peers = [reading for reading in quick if reading in recent] or quick
    usual = statistics.median(reading.typical for reading in peers)
    best = max(reading.low for reading in peers)
    speeds = [usual] * len(readings)
    for link, reading in enumerate(readings):
        was_slow = before and before[link] < max(before)
        oldest = newest + (DOUBT_SECONDS if was_slow else _RECENT_SECONDS)
        if reading and reading.age < oldest and reading.slower_than(best):
            speeds[link] = min(reading.typical, usual)
    return speeds
