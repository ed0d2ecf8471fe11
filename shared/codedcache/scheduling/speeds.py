"""Measuring the servers' uplinks from the bodies that a relay receives."""

import statistics
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

FASTEST = 125e6
"""Past 1 Gbit/s the processors set the pace, so all faster links count as this fast."""
_BURST_BYTES = 128 << 10
"""A shaper lets the start of a body through at once, so that is not measured."""
_SAMPLE_BYTES, _SAMPLE_SECONDS = 256 << 10, 0.04
_FEWEST_SAMPLES, _MOST_SAMPLES, _RECENT_SECONDS = 3, 31, 2.0
_RESTING_SECONDS, _TELLING_SECONDS = 0.25, 0.1
_STEADY, _CLEARLY_SLOWER, _FAR_SLOWER = 1.5, 0.7, 0.25
_DOUBT_SECONDS = 60
"""A slow link gets little work, and so is seldom measured. After this long it gets another try."""


class Reading(NamedTuple):
    """The quartiles of a link's latest speeds, in bytes a second."""

    low: float
    typical: float
    high: float
    age: float = 0
    """The seconds since the last of them."""

    def slower_than(self, speed: float) -> bool:
        """A link's own limit gives a steady reading. An unsteady one must be far slower."""
        steady = self.high <= _STEADY * self.low
        return self.high < (_CLEARLY_SLOWER if steady else _FAR_SLOWER) * speed


class Meter:
    """Times one link while a body is crossing it, when nothing but the link holds the bytes up."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_MOST_SAMPLES)
        self._reading: Reading | None = None
        self._measured = self._heard = self._seconds = 0.0
        self._bytes = 0

    def hear(self, offset: int, size: int, now: float) -> Reading | None:
        """`size` bytes have come, from `offset` in a body. Returns the reading if that is new."""
        if now - self._heard > _RESTING_SECONDS and not offset:
            self._bytes, self._seconds = 0, 0.0
        if offset >= _BURST_BYTES:
            self._bytes += size
            self._seconds += now - self._heard
        self._heard = now
        if self._bytes < _SAMPLE_BYTES and self._seconds < _SAMPLE_SECONDS:
            return None
        self._samples.append((now, self._bytes / max(self._seconds, self._bytes / FASTEST)))
        self._bytes, self._seconds = 0, 0.0
        latest = list(self._samples)[-_FEWEST_SAMPLES:]
        if self._reading and max(speed for _, speed in latest) < self._reading.low / 2:
            # The link has slowed, and what was measured before says nothing.
            self._samples = deque(latest, maxlen=_MOST_SAMPLES)
        recent = [speed for at, speed in self._samples if at > now - _RECENT_SECONDS]
        if len(recent) < _FEWEST_SAMPLES:
            return None
        low, typical, high = statistics.quantiles(recent, method="inclusive")
        # A busy processor can slow a few milliseconds' worth of bytes, so those prove no limit.
        brief = len(recent) * min(_SAMPLE_BYTES / typical, _SAMPLE_SECONDS) < _TELLING_SECONDS
        self._reading = Reading(low, typical, FASTEST if brief else high)
        self._measured = now
        return self._reading

    def reading(self, now: float) -> Reading | None:
        return self._reading and self._reading._replace(age=now - self._measured)


def speeds_from(readings: Sequence[Reading | None]) -> list[float] | None:
    """A speed to plan with for each link, or None if none has been measured.

    Noise must not tilt a plan. So the links count as equal, but for those whose quick moments are
    clearly slower than another's slow ones. Readings of 6.1, 5.8 and 1.2 give 5.95, 5.95 and 1.2.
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
    return [
        r.typical if r and r.slower_than(best) and r.age < newest + _DOUBT_SECONDS else usual
        for r in readings
    ]
