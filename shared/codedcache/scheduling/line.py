"""Finding a site's line: the one link that all the servers' bytes share.

If the servers' rates sum to the same however many send, the line is what limits them. So the sum is
timed with one server sending, with two, and with a crowd:

    one   crowd of 6
    12    12           a line of 12
    6     36           no line: each server has an uplink of 6
    6     12           a line of 12, and uplinks of 6

Each sum is the best that has lasted a few samples, since TCP often falls short of a link for a
while, but never exceeds it for long. Only a rate that stays level is taken for a lower limit.

Where no line is known, the scheduler spreads its bytes over all servers, and so measures a crowd.
A *probe* follows: for a moment the line is said to be as slow as one of that crowd, so that the
servers send one or two at a time.
"""

import math
import statistics
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from codedcache.scheduling.speeds import (
    BURST_BYTES,
    CLEARLY_SLOWER,
    DOUBT_SECONDS,
    FAR_SLOWER,
    FASTEST,
    FEWEST_SAMPLES,
    LARGE_READ,
    STEADY,
    TELLING_SECONDS,
    Meter,
    Reading,
    speeds_from,
)

_CROWD = 3
"""So many senders or more count as one kind. A probe can have one or two send, but no other."""
_SAMPLES = 5
"""A sum is the median of so many, since a lost packet holds bytes back for the next sample."""
_LEVEL, _LEVEL_TRIPS = 1.2, 10
"""Rates are level if they stay within this ratio for so many round trips. That rules out TCP as
the limit, since BBR tries a quarter more every eight."""
_ODD = 2
"""The highest and the lowest rate are left out of that, since bodies start and end in samples."""
_RISING = 4
"""So many rates in a row, each above the last, are TCP's gaining speed, however slowly."""
_PATIENT_SAMPLES = 20
"""TCP may falter for this long, so until then a low sum is not held against the links."""
_STALE_SAMPLES = 1200
"""A sum is measured anew after so many samples, two minutes of traffic. That costs about 1%."""
_BRIEF_SECONDS = TELLING_SECONDS / 10
"""Nodes take up to this long to answer, so a pause or a round trip within it is not the line's."""
_FASTEST_LINE = CLEARLY_SLOWER * FASTEST
"""No sum is timed above `FASTEST`. So one that is nearly that cannot be seen to grow with a crowd,
and processors that are busy for a moment would make it look like a line."""
_PROBE_SAMPLES = 50
"""The longest that a probe lasts, and half the pause after the first that has shown nothing."""


class _Sum(NamedTuple):
    """How many servers sent, their rates together, and the number of the sample that showed it."""

    senders: float
    speed: float
    sample: int

    @property
    def share(self) -> float:
        return self.speed / self.senders


@dataclass
class _Probe:
    """A probe under way: the samples that it has `left`, and the `best` rate of a server apart."""

    left: int = _PROBE_SAMPLES
    best: float = 0


class Line(NamedTuple):
    """The speed of a site's line. That of a probe is not `found`."""

    speed: float
    found: bool = True


class Speeds(NamedTuple):
    """What a relay has measured of its way to the servers, in bytes a second."""

    usual: float
    """The uplink of any server that is not listed."""
    uplinks: dict[str, float]
    line: Line | None = None


class LineMeter:
    """The timer of all servers together. It runs while any body is crossing."""

    def __init__(self) -> None:
        self._crossing: set[str] = set()
        self._recent: dict[int, deque[_Sum]] = defaultdict(
            lambda: deque(maxlen=_LEVEL_TRIPS + _ODD)
        )
        self._sums: dict[int, _Sum] = {}
        """The best sum of one server, of two, and of a crowd."""
        self._samples = self._last_good = self._bytes = self._reads = self._burst = 0
        self._sent: Counter[str] = Counter()
        """Each server's bytes in the present sample."""
        self._level_samples = _SAMPLES
        self.scheduled = True
        """Whether the bytes that come are the scheduler's, and so follow a probe."""
        self._heard = self._seconds = self._sender_seconds = self._latest = 0.0
        self._heard_of: Counter[int] = Counter()
        """How many samples there have been of each."""
        self._probe: _Probe | None = None
        self._next_probe, self._pause = 0, _PROBE_SAMPLES
        self.share = 0.0
        """What each server sent in the latest sum. Most uplinks are at least that fast."""

    def hear(self, server: str, size: int, now: float, round_trip: float) -> bool:
        """Bytes of a body have come. Returns whether they end a sample.

        A sample lasts at least a round trip, so that in TCP's slow start each is twice the last.
        """
        pause, self._heard = now - self._heard, now
        if not self._crossing and pause > _BRIEF_SECONDS:
            self._burst = BURST_BYTES
        if self._burst > 0:
            self._burst -= size
        elif self._crossing:
            self._bytes, self._reads = self._bytes + size, self._reads + 1
            self._sent[server] += size
            self._seconds += pause
            self._sender_seconds += pause * len(self._crossing)
        self._crossing.add(server)
        if max(self._seconds, self._bytes / FASTEST) < max(TELLING_SECONDS, round_trip):
            return False
        # Large reads mean that the bytes were waiting for a processor, and not for the line. But
        # a lost packet too holds back those behind it, for a round trip.
        resending = self._seconds <= self._reads * (round_trip - _BRIEF_SECONDS)
        limited = self._seconds and (resending or self._bytes <= self._reads * LARGE_READ)
        self._latest = min(self._bytes / self._seconds, FASTEST) if limited else FASTEST
        self._samples += 1
        # Servers that take turns within a round trip may each be held by its own TCP window.
        in_turn = self._bytes**2 / sum(size**2 for size in self._sent.values())
        senders = max(self._sender_seconds / self._seconds if self._seconds else 1, in_turn)
        trips = _LEVEL_TRIPS * round_trip / max(TELLING_SECONDS, round_trip)
        self._level_samples = max(_SAMPLES, round(trips))
        self._note(_Sum(senders, self._latest, self._samples))
        self._sent.clear()
        self._bytes, self._reads, self._seconds, self._sender_seconds = 0, 0, 0.0, 0.0
        return True

    def end(self, server: str) -> None:
        """A body has ended, well or not."""
        self._crossing.discard(server)

    @property
    def line(self) -> Line | None:
        if few := self._few():
            return Line(max(few.speed, self._many.speed))
        probe = self._probe
        return Line(max(self._many.share, probe.best), found=False) if probe else None

    @property
    def uplink(self) -> float:
        """Where a line has been found, how fast an uplink is at the least."""
        if not (few := self._few()):
            return 0
        line = max(few.speed, self._many.speed)
        proven = self._heard_of[min(round(few.senders), _CROWD)] >= _PATIENT_SAMPLES
        return few.share if proven and few.speed < CLEARLY_SLOWER * line else line

    @property
    def full(self) -> bool:
        """Whether the line is what limits the servers just now."""
        return bool((line := self.line) and self._latest >= CLEARLY_SLOWER * line.speed)

    @property
    def _many(self) -> _Sum:
        return self._sums[max(self._sums)]

    def _few(self) -> _Sum | None:
        """A sum of fewer servers that shows a line, being nearly that of the most."""
        if not self._sums or (many := self._many).speed >= _FASTEST_LINE:
            return None
        # The bar lies midway, by ratio, between a sum that stays and one that keeps in step.
        showing = (
            few
            for _, few in sorted(self._sums.items())
            if STEADY * few.senders <= many.senders
            and few.speed < _FASTEST_LINE
            and many.speed < few.speed * math.sqrt(many.senders / few.senders)
        )
        return next(showing, None)

    def _note(self, sample: _Sum) -> None:
        kind = min(round(sample.senders), _CROWD)
        recent = self._recent[kind]
        if recent and sample.sample - recent[-1].sample > _PATIENT_SAMPLES:
            recent.clear()
        recent.append(sample)
        self._heard_of[kind] += 1
        latest = list(recent)[-_SAMPLES:]
        speeds = [each.speed for each in latest]
        speed = min(statistics.median(speeds), statistics.fmean(speeds))
        if len(recent) >= FEWEST_SAMPLES and speed / STEADY <= sample.speed <= STEADY * speed:
            senders = statistics.median(each.senders for each in latest)
            self._keep(kind, _Sum(senders, speed, sample.sample))
        if self._sums:
            self._steer(kind, sample)

    def _keep(self, kind: int, new: _Sum) -> None:
        self.share = new.share
        # More servers cannot carry less than fewer, so a sum is held against those too.
        best = max((old.speed for other, old in self._sums.items() if other <= kind), default=0)
        held = kind == 1 and self._level(kind) and new.speed < CLEARLY_SLOWER * best
        if 2 * new.speed > best and not held:
            self._last_good = new.sample
        elif held or new.sample - self._last_good > _PATIENT_SAMPLES or best >= FASTEST:
            # The links have slowed, and what was measured before says nothing.
            self._sums, self._next_probe, self._last_good = {}, 0, new.sample
            self._recent.clear()
            self._heard_of.clear()
        self._sums = {
            other: old
            for other, old in self._sums.items()
            if new.sample - old.sample < _STALE_SAMPLES
            and not (other > kind and 2 * old.speed < new.speed)
        }
        if kind not in self._sums or new.speed >= self._sums[kind].speed:
            self._sums[kind] = new

    def _level(self, kind: int) -> float | None:
        """The rate of each server, if that has lately been level."""
        latest = list(self._recent[kind])[-self._level_samples - _ODD :]
        shares = sorted(each.share for each in latest)[1:-1]
        if all(one.share < later.share for one, later in pairwise(latest[-_RISING:])):
            return None
        level = len(shares) == self._level_samples and max(shares) <= _LEVEL * min(shares)
        return min(shares) if level else None

    def _steer(self, kind: int, sample: _Sum) -> None:
        """Begin or end a probe."""
        probe, many = self._probe, self._many
        if self._few() or max(self._sums) == 1 or many.speed >= _FASTEST_LINE:
            self._probe, self._next_probe, self._pause = None, 0, _PROBE_SAMPLES
        elif probe:
            apart, probe.left = kind < max(self._sums), probe.left - self.scheduled
            probe.best = max(probe.best, sample.share * apart)
            # A server that is no faster alone than in a crowd has shown that there is no line. One
            # that is slower has shown only its own uplink, and would go on showing that.
            level = self._level(kind) if apart else None
            if level or not probe.left:
                clear = (level or 0) >= CLEARLY_SLOWER * many.share
                self._pause = _STALE_SAMPLES if clear else min(2 * self._pause, _STALE_SAMPLES)
                self._probe, self._next_probe = None, sample.sample + self._pause
        elif sample.sample >= self._next_probe:
            self._probe = _Probe()


class SiteMeter:
    """All that a relay measures of the servers: their uplinks, and the line that they share."""

    def __init__(self) -> None:
        self._line = LineMeter()
        self._meters: dict[str, Meter] = defaultdict(Meter)
        self._speeds: Speeds | None = None
        self._uplink = self._least = 0.0

    def hear(self, server: str, offset: int, size: int, now: float, round_trip: float) -> bool:
        """`size` bytes have come, from `offset` in a body. Returns whether a reading is new."""
        if sampled := self._line.hear(server, size, now, round_trip):
            known, self._uplink = self._uplink, self._line.uplink
            self._least = self._uplink * self._line.full
            if self._uplink and not known:
                # What was measured of the uplinks until now was their shares of the line.
                self._meters.clear()
        return bool(self._meters[server].hear(offset, size, now, self._least)) or sampled

    def end(self, server: str, *, filling: bool = False) -> None:
        """A body has ended. Those that are for `filling` a cache take no notice of a probe."""
        self._line.end(server)
        self._line.scheduled = not filling

    @property
    def line(self) -> Line | None:
        return self._line.line

    @property
    def uplink(self) -> float:
        """Behind a line, how fast one server should be able to send; otherwise 0."""
        return self._uplink or (line.speed if (line := self.line) else 0)

    def speeds(self, now: float) -> Speeds | None:
        """The speeds to plan with, once anything has been measured."""
        line, last = self._line.line, self._speeds
        if line and not line.found:
            return Speeds(line.speed, {}, line)
        readings: dict[str, Reading | None] = {j: m.reading(now) for j, m in self._meters.items()}
        if line:
            # TCP often takes a while to fill a line, so only a link that is far slower stands out.
            newest = min((reading.age for reading in readings.values() if reading), default=0)
            uplinks = {
                j: r.typical if r.high < FAR_SLOWER * self._uplink else self._uplink
                for j, r in readings.items()
                if r and r.age < newest + DOUBT_SECONDS
            }
            self._speeds = Speeds(self._uplink, uplinks)
            return self._speeds._replace(line=line)
        before = last and [*(last.uplinks.get(j, last.usual) for j in readings), last.usual]
        if speeds := speeds_from([*readings.values(), None], before):
            speeds = [max(s, self._line.share) if s == speeds[-1] else s for s in speeds]
            measured = {j: s for j, s in zip(readings, speeds, strict=False) if readings[j]}
            # Rounds that suit a slow link may be too short to time a quick one. So give it more.
            limited = all(reading.high < FASTEST for reading in readings.values() if reading)
            quicker = limited and any(meter.too_brief for meter in self._meters.values())
            self._speeds = Speeds(speeds[-1] * (2 if quicker else 1), measured)
        return self._speeds
