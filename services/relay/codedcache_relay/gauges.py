"""What a relay measures of its links, and when that is worth telling the coordinator."""

import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

from codedcache.scheduling.line import SiteMeter, Speeds
from codedcache.scheduling.speeds import STEADY, TELLING_SECONDS, Meter, Reading

_TRIPS = 8


class Gauges:
    """The meters of a relay's links.

    `on_news` is called when a speed has changed too much to wait for the next heartbeat.
    """

    def __init__(self, on_news: Callable[[], object]) -> None:
        self._on_news = on_news
        self._servers = SiteMeter()
        self._neighbours: dict[int, Meter] = defaultdict(Meter)
        self._trips: deque[float] = deque(maxlen=_TRIPS)
        self._reported: dict[object, float] = {}
        self._considered = 0.0

    @property
    def round_trip(self) -> float | None:
        """The least time lately from a request to a server until its first byte."""
        return min(self._trips, default=None)

    @property
    def uplink(self) -> float:
        return self._servers.uplink

    @property
    def line_speed(self) -> float | None:
        """The speed of the line, once one has been found."""
        return line.speed if (line := self._servers.line) and line.found else None

    def answered(self, seconds: float, *, first: bool) -> None:
        """A server has begun to answer. Unless the request was the `first`, it may have queued."""
        if first or seconds < (self.round_trip or 0):
            self._trips.append(seconds)

    def from_server(self, server: str, offset: int, size: int) -> None:
        now = time.monotonic()
        if self._servers.hear(server, offset, size, now, self.round_trip or 0):
            self._consider(now)

    def ended(self, server: str, *, filling: bool) -> None:
        """A server's body has ended, well or not."""
        self._servers.end(server, filling=filling)

    def from_neighbour(self, user: int, offset: int, size: int) -> None:
        if self._neighbours[user].hear(offset, size, now := time.monotonic()):
            self._consider(now)

    def report(self) -> dict[str, Any]:
        """What has been measured, as a heartbeat's fields."""
        self._considered = time.monotonic()
        speeds, links = self._measured(self._considered)
        self._reported = _figures(speeds, links)
        return {"speeds": speeds, "links": links, "round_trip": self.round_trip}

    def _consider(self, now: float) -> None:
        if now - self._considered > TELLING_SECONDS:
            self._considered = now
            figures, last = _figures(*self._measured(now)), self._reported
            changes = (figures[key] / last[key] for key in figures)
            if figures.keys() != last.keys() or any(not 1 / STEADY < x < STEADY for x in changes):
                self._on_news()

    def _measured(self, now: float) -> tuple[Speeds | None, dict[int, Reading]]:
        readings = {user: meter.reading(now) for user, meter in self._neighbours.items()}
        return self._servers.speeds(now), {user: r for user, r in readings.items() if r}


def _figures(speeds: Speeds | None, links: dict[int, Reading]) -> dict[object, float]:
    """Every speed in a report, so that two reports can be compared."""
    figures: dict[object, float] = {(k, n): r[n] for k, r in links.items() for n in range(3)}
    if speeds:
        figures.update({"usual": speeds.usual}, **speeds.uplinks)
    if speeds and speeds.line:
        figures[speeds.line.found] = speeds.line.speed
    return figures
