"""The scheduler on a virtual clock, with a model of the links, the relay and the users' nodes.

Links send what is asked of them in order, at their speeds, and the line may be long. A relay
fetches each bundle once, and keeps pieces by a site's rule. Nodes cost a fixed time for each
request and each step, and none for the bytes themselves, so this is a cluster whose processors are
no limit.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import Protocol

from codedcache.coding.placement import Placement, Row, Shard
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from codedcache.identity import SenderId, User
from codedcache.limits import UNLIMITED
from codedcache.planning.holdings import Holdings, UserSet, user_set
from codedcache.planning.network import DEFAULT_SPEED
from codedcache.plans.pieces import Excerpt, Piece, piece_loads
from codedcache.plans.plan import Loads, Network, Request
from codedcache.scheduling.events import (
    Closed,
    Conditions,
    Event,
    Evicted,
    Opened,
    Part,
    Place,
    PlanOptions,
    Progressed,
    Refused,
    Round,
    Stocked,
)
from codedcache.scheduling.reading import DEFAULT_KEEP, read_ahead
from codedcache.scheduling.scheduler import Scheduler
from codedcache.shelf import DEFAULT_CAPACITY, Shelf, Worth

_REQUEST_SECONDS, _CARRYING_SECONDS, _DECODING_SECONDS = 0.01, 0.01, 0.03
"""About what real nodes take to open a request, to pass a step on, and to decode it."""
_READ_BYTES = 1 << 20
"""How much a modelled reader takes between its node's reports."""


@dataclass(frozen=True)
class Arrival:
    """A request that opens at a virtual time, and how its reader and node behave."""

    seconds: float
    request: Request
    """Its `stop` must be given."""
    site: str = ""
    rate: float | None = None
    """The bytes a second that its reader takes, if there is a limit."""
    hangs: float | None = None
    """When its node stops for good, if it does."""
    batch: str | None = None
    options: PlanOptions | None = None


@dataclass
class VirtualRun:
    """What happened in one run on the virtual clock."""

    waits: list[float]
    """By arrival, the seconds until its reader had the last byte; infinite if it never did."""
    sent: list[int]
    """The bytes that each server sent, by formula."""
    line: int = 0
    """How much of that crossed the line. The rest went to other servers, to be summed."""
    shared: Counter[int] = field(default_factory=Counter)
    """The bytes that each neighbour sent, by user."""
    rounds: list[tuple[float, Round]] = field(default_factory=list)
    """Each round with its time. Its parts name their requests by the arrival's index."""
    errors: dict[int, CodedCacheError] = field(default_factory=dict)
    by_read: Counter[int] = field(default_factory=Counter)
    """By arrival, its share of what crossed the line."""


class Caches(Protocol):
    """Caches that change while the reads go on."""

    def holdings(self, files: Iterable[Shard]) -> Holdings: ...

    def note_read(self, index: int, company: UserSet, at_site: int) -> bool:
        """Take an arrival that has ended, of whose file the site's spool has `at_site` bytes.

        Returns whether the users that share now hold all of that file.
        """


def run_virtual(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement | Caches,
    arrivals: Sequence[Arrival],
    network: Network,
    *,
    spool: int = DEFAULT_CAPACITY,
    keep: int = DEFAULT_KEEP,
    round_trip: float = 0,
    told: bool = True,
) -> VirtualRun:
    """Run some reads. The scheduler is `told` the speeds, as a relay would, but never the delay."""
    network = replace(network, speeds=network.speeds or (DEFAULT_SPEED,) * store.servers)
    spools = {arrival.site: spool for arrival in arrivals}
    # A neighbour that reads nothing is at the first reader's site.
    sites = defaultdict(lambda: next(iter(spools), ""), {a.request.user: a.site for a in arrivals})
    near = {site: tuple(n for n in network.neighbours if sites[n.user] == site) for site in spools}
    filled = ~user_set(a.request.user for a in arrivals if not a.request.cached)
    caches = None if isinstance(placement, Placement) else placement
    holdings = Holdings.of(placement, filled) if isinstance(placement, Placement) else Holdings()
    known = (
        replace(network, neighbours=()) if told else Network(network.down, favour=network.favour)
    )
    conditions = Conditions(holdings, rows, known, spools=spools, neighbours=near)
    return _Cluster(store, conditions, network, round_trip, arrivals, keep, caches).run()


@dataclass
class _Read:
    """How far one arrival's node has decoded, and its reader has read."""

    index: int
    arrival: Arrival
    stop: int
    read: int
    decoded: int
    done: int = 0
    busy_until: float = 0
    reading: bool = False
    company: UserSet = 0

    @property
    def limit(self) -> int:
        return self.read + read_ahead(self.read - self.arrival.request.start, declared=True)

    def hung(self, now: float) -> bool:
        return self.arrival.hangs is not None and now >= self.arrival.hangs


class _Cluster:
    """The model: an agenda of things that will happen, played in order against a real scheduler."""

    def __init__(
        self,
        store: Store,
        conditions: Conditions,
        network: Network,
        round_trip: float,
        arrivals: Sequence[Arrival],
        keep: int,
        caches: Caches | None,
    ) -> None:
        self._caches, self._open_files = caches, dict[int, Shard]()
        self._stocked: dict[tuple[str, Shard], dict[Place, Stocked]] = defaultdict(dict)
        self._line, self._round_trip = network.site, round_trip
        self._store, self._conditions, self._scheduler = store, conditions, Scheduler(store)
        self._result = VirtualRun([float("inf")] * len(arrivals), [0] * store.servers)
        self._now, self._order = 0.0, count()
        # A neighbour with no limit of its own still has a link.
        self._speeds: dict[SenderId, float] = {
            User(user): speed if speed < UNLIMITED else DEFAULT_SPEED
            for near in conditions.neighbours.values()
            for user, speed in near
        }
        self._speeds.update(enumerate(network.speeds))
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._events: list[Event] = []
        self._reads: dict[str, _Read] = {}
        self._free: dict[Hashable, float] = defaultdict(float)
        self._spools = {
            site: Shelf[Hashable](size, math.inf) for site, size in conditions.spools.items()
        }
        self._arriving: dict[tuple[str, Hashable], float] = {}
        self._places: dict[tuple[str, Hashable], Place] = {}
        self._kept: dict[int, Shelf[Request]] = defaultdict(lambda: Shelf(keep, math.inf))
        for index, arrival in enumerate(arrivals):
            self._at(arrival.seconds + _REQUEST_SECONDS, partial(self._open, index, arrival))

    def run(self) -> VirtualRun:
        while self._agenda or self._scheduler.wake is not None:
            times = [self._scheduler.wake, self._agenda[0][0] if self._agenda else None]
            self._now = min(time for time in times if time is not None)
            while self._agenda and self._agenda[0][0] <= self._now:
                heapq.heappop(self._agenda)[2]()
            events, self._events = self._events, []
            if self._caches and any(isinstance(event, Opened | Closed) for event in events):
                holdings = self._caches.holdings(self._open_files.values())
                self._conditions = replace(self._conditions, holdings=holdings)
            for answer in self._scheduler.advance(events, self._conditions, self._now):
                if isinstance(answer, Refused):
                    self._result.errors[int(answer.request)] = answer.error
                else:
                    self._result.rounds.append((self._now, answer))
                    self._carry(answer)
        return self._result

    def _at(self, time: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def _open(self, index: int, arrival: Arrival) -> None:
        request = arrival.request
        assert request.stop is not None
        read = _Read(index, arrival, request.stop, request.start, request.start)
        self._reads[str(index)] = read
        if request in self._kept[request.user] and not arrival.options:
            read.decoded = read.stop
        else:
            file = self._conditions.rows[request.row], request.home, request.start, read.stop
            how = arrival.site, arrival.batch, arrival.options
            self._events.append(Opened(str(index), request.user, *file, read.limit, *how))
            self._open_files[index] = Shard(request.row, request.home)
        self._read_on(read)

    def _carry(self, issued: Round) -> None:
        parts = [part for part in issued.parts if not self._reads[part.request].hung(self._now)]
        if not parts:
            return
        site, step = self._reads[parts[0].request].arrival.site, parts[0].step
        before = self._result.line
        if isinstance(step, Excerpt):
            if stocks := issued.stocks:
                self._stocked[site, stocks.place.file][stocks.place] = stocks
                pieces = stocks.excerpt.pieces(self._store)
                self._places.update(
                    {(site, (step.span.row, step.edition, p)): stocks.place for p in pieces}
                )
            times = [self._fetch(site, step, p, issued.worth) for p in step.pieces(self._store)]
        else:
            times = [self._send(site, issued.loads)]
        for part in parts:
            read = self._reads[part.request]
            self._result.by_read[read.index] += (self._result.line - before) // len(parts)
            read.company = max(read.company, issued.company, key=int.bit_count)
            read.busy_until = max(read.busy_until, self._now, *times) + _DECODING_SECONDS
            self._at(read.busy_until, partial(self._decode, read, issued.number, part))

    def _fetch(self, site: str, step: Excerpt, piece: Piece, worth: Worth) -> float:
        """When a piece is at the site, whose relay may have it already."""
        spool, key = self._spools[site], (step.span.row, step.edition, piece)
        if key not in spool:
            self._arriving[site, key] = self._send(
                site, piece_loads(self._store, step.span, [piece])
            )
        time = self._arriving[site, key]
        spool.use(key, piece.size, self._now, worth)
        for dropped in spool.trim(self._now):
            del self._arriving[site, dropped]
            if place := self._places.pop((site, dropped), None):
                self._events.append(Evicted(site, place))
                self._stocked[site, place.file].pop(place, None)
        return time

    def _send(self, site: str, loads: Loads) -> float:
        """Queue bytes on their links, and return when they will all be at the site."""
        start, result = self._now + _CARRYING_SECONDS, self._result
        ends = [start]
        for sender, load in loads.senders.items():
            self._free[sender] = max(self._free[sender], start) + load / self._speeds[sender]
            if isinstance(sender, User):
                result.shared[sender.number] += round(load)
                ends.append(self._free[sender])
            else:
                result.sent[sender] += round(load)
                ends.append(self._free[sender] + self._round_trip)
        result.line += round(loads.line)
        if self._line and loads.line:
            self._free[site] = max(self._free[site], start) + loads.line / self._line
            ends.append(self._free[site] + self._round_trip)
        return max(ends)

    def _decode(self, read: _Read, number: int, part: Part) -> None:
        if not read.hung(self._now):
            read.done, read.decoded = number, min(max(read.decoded, part.stop), read.stop)
            self._read_on(read)

    def _learn(self, caches: Caches, read: _Read, file: Shard) -> None:
        site = read.arrival.site
        stocked = self._stocked[site, file].values()
        if caches.note_read(read.index, read.company, sum(own.size for own in stocked)):
            for excerpt in (own.excerpt for own in stocked):
                for piece in excerpt.pieces(self._store):
                    if (key := (file.row, excerpt.edition, piece)) in self._spools[site]:
                        self._spools[site].use(key, piece.size, self._now, Worth.SPARE)

    def _read_on(self, read: _Read, taken: int = 0) -> None:
        arrival = read.arrival
        if taken:
            read.read, read.reading = read.read + taken, False
        if arrival.rate is None:
            read.read = read.decoded
        elif not read.reading and read.read < read.decoded and arrival.rate:
            size, read.reading = min(read.decoded - read.read, _READ_BYTES), True
            self._at(self._now + size / arrival.rate, partial(self._read_on, read, size))
        self._events.append(Progressed(str(read.index), read.done, read.read, read.limit))
        if read.read >= read.stop:
            self._result.waits[read.index] = self._now - arrival.seconds
            self._events.append(Closed(str(read.index)))
            if (file := self._open_files.pop(read.index, None)) and self._caches:
                self._learn(self._caches, read, file)
            kept = self._kept[arrival.request.user]
            kept.use(arrival.request, read.stop - arrival.request.start, self._now)
            kept.trim(self._now)
