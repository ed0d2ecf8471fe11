"""The account of what readers asked for and what was sent for it, over the last day.

Time is cut into *ticks*, and a report's period begins at the start of one.
"""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import prometheus_client as prometheus

from codedcache.errors import UsageError
from codedcache.limits import UNLIMITED
from codedcache.wire.nodes import users_named
from codedcache.wire.traffic import (
    LISTED_REQUESTS,
    LONGEST_PERIOD,
    LinkInfo,
    OpenRequestInfo,
    SpeedSource,
    TrafficReport,
)

_TICKS = {600: 1, 3600: 10, LONGEST_PERIOD: 60}
"""For periods of up to so many seconds, the length of a tick in seconds."""
_RATE_SECONDS = 3
"""A link's rate is taken over about this long."""
_KEPT_BOOTS = 4
"""How many of a sender's processes are remembered, for heartbeats that arrive late."""


@dataclass(slots=True)
class _Totals:
    """Everything that has been counted since the ledger began."""

    asked: int = 0
    filled: int = 0
    ended: int = 0
    waited: float = 0
    saved_seconds: float = 0
    sent: Counter[str] = field(default_factory=Counter)


class _History:
    """The totals as they stood at the start of each recent tick in which they changed.

    A period's figures are the present totals minus those at its start. With a tick of 10 s, a
    period that should begin at 47 s begins at 40 s.
    """

    def __init__(self, reach: int, tick: int) -> None:
        self.reach, self._tick = reach, tick
        self._marks: deque[tuple[int, _Totals]] = deque(maxlen=reach // tick + 1)

    def mark(self, now: float, totals: _Totals) -> None:
        """Call this before each change to the totals."""
        start = self._tick_start(now)
        if not self._marks or self._marks[-1][0] < start:
            self._marks.append((start, replace(totals, sent=totals.sent.copy())))

    def at(self, moment: float, present: _Totals) -> tuple[int, _Totals]:
        """The start of the tick that holds `moment`, and the totals then."""
        start = self._tick_start(moment)
        return start, next((totals for when, totals in self._marks if when >= start), present)

    def _tick_start(self, moment: float) -> int:
        return int(moment // self._tick) * self._tick


class _Meter:
    """One sender's running count of bytes, turned into increments and a rate."""

    def __init__(self) -> None:
        self._boots: dict[str, int] = {}
        """The highest count of each recent process, since a late heartbeat may follow a restart."""
        self._readings: deque[tuple[float, int]] = deque()
        """The time and the increment of each heartbeat that the rate is taken over."""

    def read(self, now: float, boot: str, total: int) -> int:
        """Take a heartbeat's count, and return how many of its bytes are new."""
        before = self._boots.pop(boot, 0) if self._boots else total
        self._boots[boot] = max(before, total)
        if len(self._boots) > _KEPT_BOOTS:
            del self._boots[next(iter(self._boots))]
        added = self._boots[boot] - before
        self._readings.append((now, added))
        while len(self._readings) > 1 and self._readings[1][0] <= now - _RATE_SECONDS:
            self._readings.popleft()
        return added

    def rate(self, now: float) -> float:
        """Bytes a second from one heartbeat to another, or 0 once the server has fallen silent."""
        # A scrape of the metrics may run in another thread than the heartbeats.
        readings = list(self._readings)
        if not readings or now - readings[-1][0] > _RATE_SECONDS:
            return 0
        # Two heartbeats that happen to arrive together say nothing of a rate.
        seconds = max(readings[-1][0] - readings[0][0], 1)
        return sum(added for _, added in readings[1:]) / seconds


class Ledger:
    """The totals behind the traffic report and its metrics, for the storage servers in `names`.

    It is kept in memory alone, and begins anew with the coordinator. Longer periods are kept in
    coarser ticks, so it holds about 2,400 sets of totals however busy the cluster is.
    """

    def __init__(
        self,
        names: Sequence[str],
        metrics: prometheus.CollectorRegistry,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._clock, self._began = clock, clock()
        self._totals = _Totals()
        self._histories = [_History(reach, tick) for reach, tick in _TICKS.items()]
        self._meters = {name: _Meter() for name in names}
        self._fill_meters = {name: _Meter() for name in names}
        self._neighbours: dict[str, tuple[_Meter, float]] = {}
        """By node, with the rate at which it shares."""

        counter = partial(prometheus.Counter, registry=metrics)
        self._asked = counter("codedcache_asked_bytes", "Asked for by readers, and given to them.")
        self._sent = counter("codedcache_sent_bytes", "Payload sent for deliveries.", ["server"])
        self._filled = counter("codedcache_fill_bytes", "Payload that the servers sent for fills.")
        self._shared = counter("codedcache_shared_bytes", "The same by neighbours.", ["user"])
        self._waited = counter("codedcache_waited_seconds", "Spent by readers in waiting.")
        self._plain = counter(
            "codedcache_plain_seconds",
            "By formula, what the files' homes alone would need, where their speeds are known.",
        )
        rates = prometheus.Gauge(
            "codedcache_link_rate_bytes", "Sent a second, lately.", ["server"], registry=metrics
        )
        for name in names:
            self._sent.labels(name)
            rates.labels(name).set_function(partial(self._rate, name))

    def sent(self, server: str, boot: str, total: int) -> None:
        """Take a heartbeat's count of the payload that the process `boot` has sent since it began.

        A server's first count is only a baseline, since it may be older than the coordinator.
        After that, a new process counts from zero. A server that the store lacks is ignored.
        """
        if meter := self._meters.get(server):
            added = meter.read(self._now(), boot, total)
            if added:
                self._changing().sent[server] += added
                self._sent.labels(server).inc(added)

    def filled(self, server: str, boot: str, total: int) -> None:
        """The same for what it has sent for fills."""
        meter = self._fill_meters.get(server)
        if added := meter.read(self._now(), boot, total) if meter else 0:
            self._changing().filled += added
            self._filled.inc(added)

    def shared(self, node: str, boot: str, total: int, share: float) -> None:
        """Take a user node's count as `sent` does, if the node shares or has done so before."""
        if share or node in self._neighbours:
            meter = self._neighbours[node][0] if node in self._neighbours else _Meter()
            self._neighbours[node] = meter, share
            if added := meter.read(self._now(), boot, total):
                self._changing().sent[node] += added
            self._shared.labels(node).inc(added)

    def served(self, asked_bytes: int, waited: float, plain_seconds: float | None) -> None:
        """Count bytes that a reader asked for and was given, and the seconds that it waited.

        `plain_seconds` is what the file's home alone would need for them. Without it, the read
        neither adds to the time saved nor takes from it.
        """
        # One NaN in the running totals would spoil every later period.
        if not all(0 <= amount < math.inf for amount in (asked_bytes, waited, plain_seconds or 0)):
            raise UsageError("A read's bytes and seconds must be finite and not negative.")
        totals = self._changing()
        totals.asked += asked_bytes
        totals.waited += waited
        self._asked.inc(asked_bytes)
        self._waited.inc(waited)
        if plain_seconds is not None:
            totals.saved_seconds += plain_seconds - waited
            self._plain.inc(plain_seconds)

    @property
    def asked(self) -> int:
        """The bytes that readers have been given since the ledger began."""
        return self._totals.asked

    def ended(self) -> None:
        """Count a request that has ended."""
        self._changing().ended += 1

    def report(
        self,
        seconds: float,
        requests: list[OpenRequestInfo],
        requests_open: int,
        speeds: Mapping[str, tuple[float | None, SpeedSource]],
    ) -> TrafficReport:
        """The last `seconds`, up to a day. A server that `speeds` lacks has an unknown speed."""
        now, present, seconds = self._now(), self._totals, min(seconds, LONGEST_PERIOD)
        history = next(history for history in self._histories if seconds <= history.reach)
        start, past = history.at(max(now - seconds, 0), present)

        def link(name: str, meter: _Meter, speed: float | None, source: SpeedSource) -> LinkInfo:
            return LinkInfo(
                server=name,
                speed=speed,
                source=source,
                rate=meter.rate(now),
                sent_bytes=present.sent[name],
                period_bytes=present.sent[name] - past.sent[name],
            )

        links = [link(j, m, *speeds.get(j, (None, "assumed"))) for j, m in self._meters.items()]
        neighbours = [
            link(node, meter, share if 0 < share < UNLIMITED else None, "given")
            for node, (meter, share) in self._neighbours.items()
            if share or present.sent[node] > past.sent[node]
        ]
        neighbours.sort(key=lambda link: users_named(link.server)[0])
        asked, sent = present.asked - past.asked, sum(link.period_bytes for link in links)
        return TrafficReport(
            seconds=now - start,
            requests_open=requests_open,
            requests=sorted(requests, key=lambda request: -request.seconds)[:LISTED_REQUESTS],
            requests_ended=present.ended - past.ended,
            links=links,
            asked_bytes=asked,
            sent_bytes=sent,
            fill_bytes=present.filled - past.filled,
            saved_bytes=asked - sent - (present.filled - past.filled),
            waited_seconds=present.waited - past.waited,
            saved_seconds=present.saved_seconds - past.saved_seconds,
            neighbours=neighbours,
            shared_bytes=sum(link.period_bytes for link in neighbours),
        )

    def _now(self) -> float:
        return self._clock() - self._began

    def _rate(self, server: str) -> float:
        return self._meters[server].rate(self._now())

    def _changing(self) -> _Totals:
        """The totals, to be changed now that each history has noted how they stood."""
        now = self._now()
        for history in self._histories:
            history.mark(now, self._totals)
        return self._totals
