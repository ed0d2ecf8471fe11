"""What is in flight on one site's links, and whether they have room for more.

This is flow control by a window, as in TCP. A round is *in flight* from when it is issued until a
user reports it. Of those on a link, the oldest may be about to arrive. The ones behind it must keep
the link busy until that report has come back and the next round has gone out, which takes a round
trip. So a link has room while they amount to less than its speed times the round trip, and a little
more. Issuing any sooner would only fix plans that a newcomer could still have joined.

Processors are links too. Their loads are seconds of work, so their speed is 1.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias

from codedcache.identity import SenderId, User
from codedcache.plans.plan import Cores, Loads, Network
from codedcache.plans.senders import Neighbour

ROUND_SECONDS = 0.15
"""How long a round keeps a link busy. A newcomer waits for one or two, so they are short."""
_FETCH_SECONDS = 0.006
"""A round is at least this long for each fetch in it, so that fetching takes little processor."""
_GAIN, _JITTER_SECONDS = 1.25, 0.05
"""The window's margins: one lets a link show that it is faster, and one is for a busy processor."""
_FIRST_SPEED, _SAFE_SPEED = 2e6, 8e6
"""What an unmeasured link is taken to carry; and the most that a rested one is, until rounds have
borne out more. As in TCP's slow start, a link that has slowed must not get seconds of work."""
_PATIENCE = 1.5
"""A round times out after this many times as long as it should take."""
_REST_SECONDS = 5
"""After this long with no report, the links count as rested."""
_SAMPLES = 4
"""How many rounds the speed and the round trip are judged by."""
LINE: Final = "line"
Link: TypeAlias = SenderId | Literal["line"] | Cores
"""A sender's uplink, the line to the site, or processors, whose loads are in seconds."""


@dataclass(eq=False)
class Flight:
    """One round on its way."""

    number: int
    issued: float
    loads: dict[Link, float]
    seconds: float
    """How long its slowest link needs for it."""
    timeout: float
    """When it stops counting. One that nobody fetches must not hold the links for good."""
    delivered: dict[Link, float]
    """What each of its links had delivered when it was issued."""
    first: bool
    """Whether the links were idle then, so that it waits for no other."""
    arrived: float | None = None
    """When the first of its users reported it."""


class Links:
    """The rounds in flight to one site, with the speeds and the round trip that they show."""

    def __init__(self, servers: int) -> None:
        self._servers = servers
        self._known: dict[Link, float] = {}
        """The speeds that have been given or that a relay has measured."""
        self._flights: dict[Link, deque[Flight]] = defaultdict(deque)
        self._delivered: dict[Link, float] = defaultdict(float)
        self._rates: deque[float] = deque(maxlen=_SAMPLES)
        """The rates at which the latest rounds' busiest links delivered."""
        self._trips: deque[float] = deque(maxlen=_SAMPLES)
        self._reported, self._trip_bounds = 0.0, (0.0, math.inf)
        self.warm: int | None = None
        """The server that had the most to send in the latest round."""

    def update(
        self, network: Network, neighbours: Iterable[Neighbour], relay: float | None, now: float
    ) -> None:
        """Take what is known of the speeds, and the `relay`'s round trip to the servers.

        A round that is late looks like a long line, but may have met a slower link than was known.
        It crosses the line once, or twice if the coordinator is at the far end, so those are
        bounds.
        """
        self._trip_bounds = (0, math.inf) if relay is None else (relay, 2 * relay + _JITTER_SECONDS)
        self._known.pop(LINE, None)
        for server in range(self._servers):
            self._known.pop(server, None)
        self._known.update(enumerate(network.speeds))
        self._known.update((User(user), speed) for user, speed in neighbours)
        if network.site:
            self._known[LINE] = network.site
        if now - self._reported > _REST_SECONDS:
            self._rates.clear()
        for flights in self._flights.values():
            while flights and flights[0].timeout <= now:
                flights.popleft()

    @property
    def idle(self) -> bool:
        return not any(self._flights.values())

    @property
    def round_trip(self) -> float:
        """From issuing a round to its report, less the time for its bytes if that is known."""
        least, most = self._trip_bounds
        return min(max(min(self._trips, default=0), least), most)

    @property
    def window(self) -> float:
        """The seconds of work that may be in flight behind the oldest round."""
        return _GAIN * self.round_trip + _JITTER_SECONDS

    def round_seconds(self, fetches: int) -> float:
        """How long a round should be. On a long line a few fill the window."""
        return max(ROUND_SECONDS, fetches * _FETCH_SECONDS, self.window / _SAMPLES)

    def speed(self, link: Link) -> float:
        """A link's bytes a second.

        A line that has not been found has no limit. Behind a known line, an uplink is taken to be
        as fast as that until it has been measured.
        """
        if isinstance(link, Cores):
            return 1
        seen = max(self._rates, default=0)
        if known := self._known.get(link) or self._known.get(LINE):
            return min(known, max(_SAMPLES * seen, _SAFE_SPEED))
        return math.inf if link == LINE else seen or _FIRST_SPEED

    def limit(self, link: Link) -> float | None:
        """A link's speed as given or measured, however little of it the rounds have borne out."""
        return self._known.get(link)

    def backlog(self, link: Link) -> float:
        """The seconds of work that are in flight on a link."""
        return sum(flight.loads[link] for flight in self._flights[link]) / self.speed(link)

    def seconds(self, loads: Loads) -> float:
        """How long the slowest link needs for these loads."""
        return max((n / self.speed(link) for link, n in self.by_link(loads).items()), default=0)

    def by_link(self, loads: Loads) -> dict[Link, float]:
        by_link: dict[Link, float] = dict([*loads.senders.items(), *loads.processors.items()])
        if loads.line and LINE in self._known:
            by_link[LINE] = loads.line
        return by_link

    def full(self, loads: Loads) -> set[Link]:
        """The links that a round waits for: those that would finish it last, if all are full."""
        ends = {j: self.backlog(j) + n / self.speed(j) for j, n in self.by_link(loads).items()}
        latest = max(ends.values(), default=0) - _JITTER_SECONDS
        last = {link for link, end in ends.items() if end >= latest}
        full = set(filter(self._is_full, last))
        # The line and the processors are behind all the uplinks, so room on one of those is no use.
        return full if full == last or any(map(_is_shared, full)) else set()

    def timeout(self, links: Iterable[Link]) -> float:
        """When one of these links gets room, if no report comes."""
        return min(self._flights[link][0].timeout for link in links)

    def send(self, number: int, loads: Loads, now: float) -> Flight:
        by_link, seconds = self.by_link(loads), self.seconds(loads)
        expected = self.window + seconds + max(map(self.backlog, by_link), default=0)
        delivered = {link: self._delivered[link] for link in by_link}
        flight = Flight(
            number, now, by_link, seconds, now + _PATIENCE * expected, delivered, self.idle
        )
        for link in by_link:
            self._flights[link].append(flight)
        servers = [sender for sender in loads.senders if not isinstance(sender, User)]
        self.warm = max(servers, key=lambda j: (by_link[j], j == self.warm), default=self.warm)
        return flight

    def arrive(self, flight: Flight, now: float) -> None:
        """Take the first report of a round."""
        flight.arrived, elapsed = now, max(now - flight.issued, 1e-3)
        for link, load in flight.loads.items():
            self._delivered[link] += load
            flights = self._flights[link]
            # A sender sends in order, so the earlier rounds have come too. A line mixes senders.
            while not _is_shared(link) and flight in flights:
                flights.popleft()
            if flight in flights:
                flights.remove(flight)
        if senders := {link for link in flight.loads if not _is_shared(link)}:
            # One that has waited for others can only show that the round trip is shorter.
            trip = max(elapsed - flight.seconds * (senders <= self._known.keys()), 0)
            if flight.first or trip < self.round_trip:
                self._trips.append(trip)
            if 2 * flight.seconds >= ROUND_SECONDS or not flight.first:
                rates = ((self._delivered[j] - flight.delivered[j]) / elapsed for j in senders)
                self._rates.append(max(rates))
                self._reported = now

    def _is_full(self, link: Link) -> bool:
        flights = self._flights[link]
        oldest = flights[0].loads[link] / self.speed(link) if flights else 0
        return self.backlog(link) - oldest >= self.window


def _is_shared(link: Link) -> bool:
    """Whether the bytes of several senders cross it."""
    return link == LINE or isinstance(link, Cores)
