"""The scheduler: events in, rounds out.

Whenever a link is about to run dry, the request whose turn it is gets a round, together with all
that can share its messages.

    0.0 s  user 1 opens a       round 1: {1: stripe 0}, plain
    0.4 s  user 5 opens b       round 4: {1: stripe 3, 5: stripe 0}, coded
    0.8 s  user 2 opens c       round 6: {1: stripe 5, 5: stripe 2, 2: stripe 0}, coded
"""

from collections.abc import Sequence
from itertools import count

from codedcache.coding.placement import Placement
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from codedcache.planning.planner import unreachable
from codedcache.scheduling.events import (
    Closed,
    Conditions,
    Event,
    Opened,
    Progressed,
    Refused,
    Rewound,
    Round,
    Spool,
)
from codedcache.scheduling.links import Link, Links
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Site
from codedcache.scheduling.states import State
from codedcache.scheduling.turns import Turns
from codedcache.shelf import DEFAULT_CAPACITY

_GATHER_SECONDS, _GATHER_RATE, _MOST_GATHERS = 0.04, 500e6, 4
"""On idle links a read waits this long for others, or as long as its bytes take at this rate if
that is less. Each that comes extends the wait."""
_REGROUP_SECONDS = 0.2
"""The requests of a batch tend to fail together, so each waits this long for the others."""


class Scheduler:
    """Call `advance` with whatever has happened, and again at `wake` if nothing has."""

    def __init__(self, store: Store) -> None:
        self._store, self._links = store, Links(store.servers)
        self._requests: dict[str, ScheduledRequest] = {}
        self._sites: dict[str, Site] = {}
        self._numbers = count(1)
        self._conditions = Conditions(Placement(), {}, ())
        self._now = 0.0
        self.wake: float | None = None

    def advance(
        self, events: Sequence[Event], conditions: Conditions, now: float
    ) -> list[Round | Refused]:
        self._observe(conditions, now)
        for event in events:
            self._hear(event)
        turns = Turns(self._store, conditions, self._links, self._site, self._numbers, now)
        answers: list[Round | Refused] = []
        for request in list(self._requests.values()):
            cached = request.trusts_cache and request.opened.user in conditions.filled
            if cached != request.cached:
                request.cached, request.course = cached, None
            network = turns.network(request)
            if request.rides(now) and not network.reaches(self._store, request.opened.home):
                answers += self._refuse([request], unreachable(self._store, network))
        while issued := self._next(turns):
            answers += issued
        return answers

    def states(self, now: float) -> dict[str, State]:
        return {key: request.state(now) for key, request in self._requests.items()}

    def _observe(self, conditions: Conditions, now: float) -> None:
        if conditions.placement is not self._conditions.placement:
            for request in self._requests.values():
                request.course = None
        self._conditions, self._now = conditions, now
        self._links.update(conditions.network, now)
        for site in self._sites.values():
            site.trim(now)

    def _hear(self, event: Event) -> None:
        match event:
            case Opened():
                self._open(event)
            case Closed():
                self._requests.pop(event.id, None)
            case Progressed() if event.id in self._requests:
                for flight in self._requests[event.id].progress(event, self._now):
                    self._links.arrive(flight, self._now)
            case Rewound() if event.id in self._requests:
                request = self._requests[event.id]
                request.rewind(event, self._now)
                self._site(request.opened.site).forget(request.file, event.start)
                if request.opened.batch:
                    self._hold(request, _REGROUP_SECONDS, _REGROUP_SECONDS)

    def _open(self, opened: Opened) -> None:
        request = self._requests[opened.id] = ScheduledRequest(opened, self._now)
        site = self._site(opened.site)
        if opened.terms is None:
            site.note_request(opened)
        # Starting alone, a moment before the others, would cost it the first rounds' sharing.
        if not (opened.batch or site.popular(request.file)) and self._links.idle(self._now):
            seconds = min((opened.stop - opened.start) / _GATHER_RATE, _GATHER_SECONDS)
            if not request.small:
                self._hold(request, seconds, _MOST_GATHERS * seconds)

    def _hold(self, request: ScheduledRequest, seconds: float, longest: float) -> None:
        """Hold a request, and release it with those of its kind that are held already."""
        kind, now = (request.opened.site, request.opened.batch), self._now
        held = [
            other
            for other in self._requests.values()
            if other.held_until > now and (other.opened.site, other.opened.batch) == kind
        ]
        request.served = now
        until = min([now + seconds, *(other.served + longest for other in held)])
        until = max([until, *(other.held_until for other in held)])
        for other in [request, *held]:
            other.held_until = until

    def _next(self, turns: Turns) -> list[Round | Refused]:
        """One round, or some refusals; or nothing, and then `wake` is set."""
        now = self._now
        times = [r.held_until for r in self._requests.values() if r.held_until > now]
        # A later turn may use the links that earlier ones do not wait for, so none is overtaken.
        awaited: set[Link] = set()
        for turn in turns.in_order(self._requests.values()):
            try:
                for offer in turn.offers(awaited):
                    if any(load and server in awaited for server, load in enumerate(offer.loads)):
                        continue
                    wait, links = self._links.gate(offer.loads, offer.site, now)
                    if wait <= 1e-4:
                        return [offer.issue()]
                    times.append(now + wait)
                    awaited |= links
            except CodedCacheError as error:
                return self._refuse(turn.members, error)
        self.wake = min(times, default=None)
        return []

    def _refuse(
        self, requests: Sequence[ScheduledRequest], error: CodedCacheError
    ) -> list[Round | Refused]:
        return [Refused(self._requests.pop(request.id).id, error) for request in requests]

    def _site(self, name: str) -> Site:
        spool = self._conditions.spools.get(name, Spool(DEFAULT_CAPACITY))
        if name not in self._sites or self._sites[name].spool != spool:
            self._sites[name] = Site(spool)
        return self._sites[name]
