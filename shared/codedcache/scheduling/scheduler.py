"""The scheduler: events in, rounds out.

Whenever a link has room, the request whose turn it is gets a round, together with all
that can share its messages.

    0.0 s  user 1 opens a       round 1: {1: stripe 0}, plain
    0.4 s  user 5 opens b       round 4: {1: stripe 3, 5: stripe 0}, coded
    0.8 s  user 2 opens c       round 6: {1: stripe 5, 5: stripe 2, 2: stripe 0}, coded

A round cannot be changed once it is issued, so it is issued as late as the links allow. On a short
line that is when round 2 is reported, with round 3 still in flight. A request that opens until then
joins round 4, and the links are never idle. `links` has the rule. Each site has its own.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

from codedcache.coding.store import Store
from codedcache.planning.holdings import Holdings
from codedcache.scheduling.events import (
    Acquitted,
    Closed,
    Conditions,
    Event,
    Evicted,
    Opened,
    Progressed,
    Refused,
    RequestEvent,
    Rewound,
    Round,
    Stocked,
)
from codedcache.scheduling.faults import Explain, Faults
from codedcache.scheduling.links import ROUND_SECONDS, Link, Links
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Site
from codedcache.scheduling.states import State
from codedcache.scheduling.turns import Turn, Turns
from codedcache.shelf import DEFAULT_CAPACITY

_GATHER_SECONDS, _GATHER_RATE, _MOST_GATHERS = 0.04, 500e6, 4
"""On idle links a read waits this long for others, or as long as its bytes take at this rate if
that is less. Each that comes extends the wait."""
_REGROUP_SECONDS = 0.2
"""The requests of a batch tend to fail together, so each waits this long for the others."""
_FEW_REQUESTS, _SORTING_SECONDS = 32, 1e-3
"""Sorting the requests into turns takes time for each. So past a few, the turns are kept for this
long for each further one, unless a request comes, goes, pauses or resumes."""
_MOST_RESTING_SECONDS = ROUND_SECONDS / 3
"""Rounds are then also issued several at a time, as rarely as the links' queues allow."""


class Scheduler:
    """The state machine that turns open requests into rounds.

    Call `advance` with whatever has happened, and again at the time `wake` if nothing has.
    """

    def __init__(self, store: Store, explain: Explain | None = None) -> None:
        self._faults = Faults(explain)
        self._store = store
        self._requests: dict[str, ScheduledRequest] = {}
        self._sites: dict[str, Site] = {}
        self._numbers = count(1)
        self._conditions = Conditions(Holdings(), {})
        self._turns: Turns | None = None
        self._now = self._sorted_until = self._resting_until = 0.0
        self._release: float | None = None
        """When the next request that is held will be let go."""
        self.wake: float | None = None

    def advance(
        self, events: Sequence[Event], conditions: Conditions, now: float
    ) -> list[Round | Refused]:
        """Take in events, and return the rounds that go now and the requests that are refused."""
        self._now = now
        if conditions != self._conditions or now >= self._sorted_until:
            self._turns = None
        self._observe(conditions)
        news = False
        for event in events:
            if isinstance(event, Stocked):
                self._site(event.site).keep(event.place, event.excerpt)
                continue
            if isinstance(event, Evicted):
                self._site(event.site).drop(event.place)
                self._turns = None
                continue
            if isinstance(event, Opened):
                self._requests[event.id] = ScheduledRequest(event, now)
            if request := self._requests.get(event.id):
                with self._faults.of([request]):
                    news |= self._hear(request, event)
        answers = self._refusals()
        if self._turns:
            self.wake = max(self._resting_until, now) if news else self.wake
            if self.wake is None or now < self.wake:
                return []
        while issued := self._next():
            answers += issued
        self._resting_until = now + min(self._sorting_seconds, _MOST_RESTING_SECONDS)
        self.wake = self.wake and max(self.wake, self._resting_until)
        return answers

    def states(self, now: float) -> dict[str, State]:
        return {key: request.state(now) for key, request in self._requests.items()}

    @property
    def _sorting_seconds(self) -> float:
        return max(len(self._requests) - _FEW_REQUESTS, 0) * _SORTING_SECONDS

    def _observe(self, conditions: Conditions) -> None:
        self._conditions = conditions
        for name in self._sites:
            self._update(name)

    def _update(self, name: str) -> None:
        conditions, site = self._conditions, self._site(name)
        near = conditions.neighbours.get(name, ())
        relay = conditions.links[name].round_trip if name in conditions.links else None
        site.links.update(conditions.network_of(name), near, relay, self._now)
        site.capacity = conditions.spools.get(name, DEFAULT_CAPACITY)

    def _hear(self, request: ScheduledRequest, event: RequestEvent) -> bool:
        """Returns whether the event may let a round go sooner."""
        if isinstance(event, Progressed):
            return self._progress(request, event)
        self._turns = None
        match event:
            case Opened():
                self._open(request)
            case Closed():
                del self._requests[request.id]
            case Acquitted():
                request.acquit()
            case Rewound():
                request.rewind(event, self._now)
                if event.spoilt:
                    self._site(request.opened.site).forget(request.file, event.start)
                if request.opened.batch:
                    self._hold(request, _REGROUP_SECONDS, _REGROUP_SECONDS)
        return True

    def _progress(self, request: ScheduledRequest, event: Progressed) -> bool:
        """Take a node's report. Only a round's first report says anything of the links."""
        now, links = self._now, self._site(request.opened.site).links
        rode, called = request.rides(now), request.calls(links)
        arrived = [flight for flight in request.progress(event, now) if flight.arrived is None]
        for flight in arrived:
            links.arrive(flight, now)
        if request.rides(now) != rode:
            self._turns = None
        return bool(arrived) or request.calls(links) != called

    def _open(self, request: ScheduledRequest) -> None:
        opened = request.opened
        site = self._site(opened.site)
        if opened.filling:
            return
        if opened.options is None:
            site.note_request(opened)
        # Starting alone, a moment before the others, would cost it the first rounds' sharing.
        if not (opened.batch or site.popular(request.file)) and site.links.idle:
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
        request.hold(now)
        until = min([now + seconds, *(other.served + longest for other in held)])
        until = max([until, *(other.held_until for other in held)])
        for other in [request, *held]:
            other.held_until = until

    def _next(self) -> list[Round | Refused]:
        """Some rounds or refusals; or nothing, and then `wake` is set."""
        if self._turns is None:
            return self._sort() or self._issue()
        self._turns.now = self._now
        return self._issue()

    def _sort(self) -> list[Round | Refused]:
        """Sort the requests into turns, and refuse those that no sender can serve."""
        conditions, now, requests = self._conditions, self._now, self._requests.values()
        turns = Turns(self._store, conditions, self._site, self._numbers, now)
        for request in requests:
            near = conditions.neighbours.get(request.opened.site, ())
            request.plan_by(conditions.holdings, (neighbour.user for neighbour in near))
            if request.rides(now):
                with self._faults.of([request]):
                    turns.check_reach(request)
        refusals = self._refusals()
        turns.sort(requests, self._faults)
        while self._faults:
            refusals += self._refusals()
            turns.sort(requests, self._faults)
        self._turns = turns
        self._release = min((r.held_until for r in requests if r.held_until > now), default=None)
        self._sorted_until = min(now + self._sorting_seconds, self._release or float("inf"))
        return refusals

    def _issue(self) -> list[Round | Refused]:
        """Go through the turns in order, and issue each round that the links are ready for."""
        assert self._turns is not None
        now, times = self._now, [self._release] if self._release else []
        answers: list[Round | Refused] = []
        # A later turn may use the links that earlier ones do not wait for, so none is overtaken.
        awaited: dict[str, set[Link]] = defaultdict(set)
        for turn in self._turns.in_order():
            if not all(member.rides(now) for member in turn.members):
                return answers + (self._sort() or self._issue())
            with self._faults.of(turn.members):
                issued = self._try(turn, awaited[turn.members[0].opened.site], times)
            if self._faults:
                return answers + (self._refusals() or self._next())
            if issued:
                answers.append(issued)
                ended = issued.plan and not all(member.course for member in turn.members)
                if ended:
                    self._turns = None
                if ended or now >= self._sorted_until:
                    break
        self.wake = min(times, default=None)
        return answers

    def _try(self, turn: Turn, awaited: set[Link], times: list[float]) -> Round | None:
        """Issue a turn's round; or else add the links that it waits for, and their timeout."""
        links = self._site(turn.members[0].opened.site).links
        for offer in turn.offers(awaited):
            if awaited.isdisjoint(links.by_link(offer.loads)):
                if not (full := links.full(offer.loads)):
                    return offer.issue()
                times.append(links.timeout(full))
                awaited |= full
        return None

    def _refusals(self) -> list[Round | Refused]:
        """Close the requests that faults have failed. After any fault the turns are out of date."""
        if self._faults:
            self._turns = None
        refused = self._faults.take()
        for key in refused:
            self._requests.pop(key, None)
        return [Refused(key, error) for key, error in refused.items()]

    def _site(self, name: str) -> Site:
        if name not in self._sites:
            self._sites[name] = Site(Links(self._store.servers))
            self._update(name)
        return self._sites[name]
