"""The scheduler: events in, rounds out.

Whenever a link is about to run dry, the request whose turn it is gets a round. Requests that are in
the same layer of the placement share it, wherever in their files they are. A request goes alone,
in plain pieces, if it has no partner, wants only a little, or reads a file that others read too.

    0.0 s  user 1 opens a       round 1: {1: stripe 0}, plain
    0.4 s  user 5 opens b       round 4: {1: stripe 3, 5: stripe 0}, coded
    0.8 s  user 2 opens c       round 6: {1: stripe 5, 5: stripe 2, 2: stripe 0}, coded
"""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, islice, zip_longest
from typing import NamedTuple

from codedcache.coding.placement import PLAIN, Placement
from codedcache.coding.plan import Network, Plan
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError
from codedcache.planning.demand import Stretch, stretches
from codedcache.planning.network import DEFAULT_SPEED
from codedcache.planning.planner import fitting_schemes, unreachable
from codedcache.scheduling.courses import Course, plan_batch, plan_group, worth_coding
from codedcache.scheduling.events import (
    Closed,
    Conditions,
    Event,
    Opened,
    Part,
    Progressed,
    Refused,
    Rewound,
    Round,
    Spool,
    Terms,
)
from codedcache.scheduling.excerpts import Choice, Excerpting
from codedcache.scheduling.links import Link, Links
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Site
from codedcache.scheduling.states import State
from codedcache.schemes import AUTO
from codedcache.shelf import DEFAULT_CAPACITY

_SMALL_BYTES = 512 << 10
_GATHER_SECONDS, _GATHER_RATE, _MOST_GATHERS = 0.04, 500e6, 4
"""On idle links a read waits this long for others, or as long as its bytes take at this rate if
that is less. Each that comes extends the wait."""
_REGROUP_SECONDS = 0.2
"""The requests of a batch tend to fail together, so each waits this long for the others."""
_MOST_TURNS = 32
"""How many requests or groups are tried for a round, while those before them must wait."""


class _Lane(NamedTuple):
    """Requests can share a round only if they agree on all this."""

    site: str
    scheme: str
    network: Network
    batch: str | None
    """Coded caches need their users at the same place in their files, so they keep to a batch."""


class _Offer(NamedTuple):
    """A round that could be issued."""

    site: str
    loads: tuple[float, ...]
    issue: Callable[[], Round]


class _Turn(NamedTuple):
    """Requests that would share a round. Planning is left until their turn has come."""

    members: Sequence[ScheduledRequest]
    offers: Callable[[set[Link]], Iterator[_Offer]]
    """Given the links that it should leave to others."""


class Scheduler:
    """Call `advance` with whatever has happened, and again at `wake` if nothing has."""

    def __init__(self, store: Store) -> None:
        self._store, self._links = store, Links(store.servers)
        self._requests: dict[str, ScheduledRequest] = {}
        self._sites: dict[str, Site] = {}
        self._numbers = count(1)
        self._conditions = Conditions(Placement(), {}, ())
        self._plain_layers: set[int] = set()
        self._now = 0.0
        self.wake: float | None = None

    def advance(
        self, events: Sequence[Event], conditions: Conditions, now: float
    ) -> list[Round | Refused]:
        self._observe(conditions, now)
        for event in events:
            self._hear(event)
        answers: list[Round | Refused] = []
        for request in list(self._requests.values()):
            cached = request.trusts_cache and request.opened.user in conditions.filled
            if cached != request.cached:
                request.cached, request.course = cached, None
            network = self._lane(request).network
            if request.rides(now) and not network.reaches(self._store, request.opened.home):
                answers += self._refuse([request], unreachable(self._store, network))
        while issued := self._next():
            answers += issued
        return answers

    def states(self, now: float) -> dict[str, State]:
        return {key: request.state(now) for key, request in self._requests.items()}

    def _observe(self, conditions: Conditions, now: float) -> None:
        if conditions.placement is not self._conditions.placement:
            layers = enumerate(conditions.placement.layers)
            self._plain_layers = {n for n, layer in layers if layer.pattern.kind == PLAIN}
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
            if not self._small(request):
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

    def _next(self) -> list[Round | Refused]:
        """One round, or some refusals; or nothing, and then `wake` is set."""
        now = self._now
        times = [r.held_until for r in self._requests.values() if r.held_until > now]
        turns = [
            turn
            for turn in self._turns()
            if any(member.calls(self._links) for member in turn.members)
        ]
        turns.sort(key=lambda turn: min(member.due() for member in turn.members))
        # A later turn may use the links that earlier ones do not wait for, so none is overtaken.
        awaited: set[Link] = set()
        for turn in turns[:_MOST_TURNS]:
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

    def _turns(self) -> Iterator[_Turn]:
        lanes: dict[_Lane, list[ScheduledRequest]] = defaultdict(list)
        for request in self._requests.values():
            if request.rides(self._now):
                lanes[self._lane(request)].append(request)
        alone: list[tuple[_Lane, ScheduledRequest]] = []
        for lane, riders in lanes.items():
            sharing = []
            for request in riders:
                if request.opened.terms is None and self._prefers_plain(lane, request):
                    alone.append((lane, request))
                else:
                    sharing.append(request)
            if batch := self._batch(lane, sharing):
                yield batch
                continue
            for group in self._groups(sharing):
                request, *others = group
                if others or request.opened.terms:
                    yield _Turn(list(group), partial(self._group_offers, lane, group))
                else:
                    alone.append((lane, request))
        homes = {request.opened.home for _, request in alone if request.calls(self._links)}
        for lane, request in alone:
            yield _Turn([request], partial(self._plain_offers, lane, request, homes))

    def _prefers_plain(self, lane: _Lane, request: ScheduledRequest) -> bool:
        if self._small(request) and not request.opened.batch:
            return True
        site = self._site(lane.site)
        if site.popular(request.file):
            return True
        known = site.covering(request.file, request.planned)
        return bool(known and self._excerpting(lane, request).at_site())

    def _small(self, request: ScheduledRequest) -> bool:
        return min(request.opened.stop, request.limit) - request.read <= _SMALL_BYTES and not (
            request.decoded > request.opened.start and request.limit >= request.opened.stop
        )

    def _batch(self, lane: _Lane, riders: list[ScheduledRequest]) -> _Turn | None:
        """Requests that were opened as one, and have their lane to themselves, get one plan."""
        batches = {request.opened.batch for request in riders}
        if len(batches) != 1 or None in batches:
            return None
        course = riders[0].course
        if course and course.serves(riders, lane):
            # Rows whose layers lie in different orders could each wait for the other.
            if not course.next_legs():
                return None
        elif len(riders) == 1 and riders[0].opened.terms is None:
            return None

        def plan() -> Plan:
            now = self._conditions
            rows = ChainMap({r.opened.row.id: r.opened.row for r in riders}, dict(now.rows))
            planning = lane.scheme, lane.network, now.network.speeds
            return plan_batch(self._store, rows, now.placement, riders, *planning)

        return _Turn(riders, partial(self._course_offers, lane, riders, plan))

    def _groups(self, riders: list[ScheduledRequest]) -> Iterator[dict[ScheduledRequest, Stretch]]:
        """In each layer: the first in turn of each profile, then the second of each, and so on."""
        layers: dict[int, dict[int, list[tuple[ScheduledRequest, Stretch]]]] = defaultdict(dict)
        for request in sorted(riders, key=ScheduledRequest.due):
            stretch = self._stretch(request)
            profile = stretch.pattern.profile_of(request.opened.user)
            layers[stretch.layer].setdefault(profile, []).append((request, stretch))
        speed = max(map(self._links.speed, range(self._store.servers)))
        for profiles in layers.values():
            for rank in islice(zip_longest(*(profiles[p] for p in sorted(profiles))), _MOST_TURNS):
                group = dict(filter(None, rank))
                while len(group) > 1 and (shortest := self._not_worth_coding(group, speed)):
                    yield {shortest: group.pop(shortest)}
                yield group

    def _not_worth_coding(
        self, group: dict[ScheduledRequest, Stretch], speed: float
    ) -> ScheduledRequest | None:
        """The member that ends too soon for a course of this group to pay, if there is one."""
        course = next(iter(group)).course
        if course and course.begun and all(member.course is course for member in group):
            return None
        request, stretch = min(group.items(), key=lambda item: item[1].last - item[1].first)
        columns = stretch.last - stretch.first
        pays = worth_coding(self._store, stretch.pattern, len(group), columns, speed)
        return None if pays or request.opened.terms else request

    def _group_offers(
        self, lane: _Lane, group: dict[ScheduledRequest, Stretch], awaited: set[Link]
    ) -> Iterator[_Offer]:
        planning = self._conditions.placement, group, lane.scheme, lane.network, self._links
        plan = partial(plan_group, self._store, *planning)
        return self._course_offers(lane, list(group), plan, awaited)

    def _course_offers(
        self,
        lane: _Lane,
        members: list[ScheduledRequest],
        plan: Callable[[], Plan],
        awaited: set[Link],
    ) -> Iterator[_Offer]:
        course = members[0].course
        if not (course and course.serves(members, lane) and course.next_legs()):
            if awaited.issuperset(lane.network.live(self._store)):
                return
            course = Course(plan(), members, lane)
        legs = [
            item
            for item in course.next_legs().items()
            if any(m.calls(self._links) for m in item[1])
        ]
        legs.sort(key=lambda item: min(member.served for member in item[1]))
        for number, _ in legs[:_MOST_TURNS]:
            issue = partial(self._issue_slice, lane.site, course, number)
            yield _Offer(lane.site, course.loads(number), issue)

    def _issue_slice(self, site: str, course: Course, leg: int) -> Round:
        loads, opening = course.loads(leg), not course.begun and self._links.idle(self._now)
        parts = course.take(leg)
        issued = self._issue(site, loads, parts)
        self._site(site).pass_through(issued.number, int(sum(loads)), self._now)
        return replace(issued, plan=course.plan, asked=course.asked, opening=opening)

    def _plain_offers(
        self, lane: _Lane, request: ScheduledRequest, homes: set[int], awaited: set[Link]
    ) -> Iterator[_Offer]:
        plan, busy = self._excerpting(lane, request), homes | awaited
        if awaited.issuperset(plan.senders(busy)) and not plan.at_site():
            return
        choice = plan.choose(busy)
        yield _Offer(
            plan.request.opened.site, choice.loads, partial(self._issue_plain, plan, choice)
        )

    def _issue_plain(self, plan: Excerpting, choice: Choice) -> Round:
        request, size = plan.request, sum(piece.size for piece in choice.kept.pieces(self._store))
        request.course = None
        if size:
            plan.site.keep(choice.place, choice.kept, size, self._now)
        part = Part(request.id, request.attempt, choice.step, request.planned, choice.place.stop)
        issued = self._issue(request.opened.site, choice.loads, [(request, part)])
        return replace(issued, popular=plan.site.popular(request.file))

    def _issue(
        self, site: str, loads: tuple[float, ...], parts: list[tuple[ScheduledRequest, Part]]
    ) -> Round:
        flight = self._links.send(next(self._numbers), loads, site, self._now)
        for request, part in parts:
            request.take(flight, part.stop)
        return Round(flight.number, [part for _, part in parts], loads)

    def _refuse(
        self, requests: Sequence[ScheduledRequest], error: CodedCacheError
    ) -> list[Round | Refused]:
        return [Refused(self._requests.pop(request.id).id, error) for request in requests]

    def _lane(self, request: ScheduledRequest) -> _Lane:
        known, terms = self._conditions.network, request.opened.terms or Terms()
        down = tuple(sorted({*known.down, *terms.down, *request.avoided(self._now)}))
        speeds, site = terms.speeds or known.speeds, terms.site or known.site
        if site:
            speeds = speeds or (DEFAULT_SPEED,) * self._store.servers
        elif len(set(speeds)) == 1:
            speeds = ()
        network = Network(down, speeds, site, terms.favour or known.favour)
        fits = terms.scheme == AUTO or terms.scheme in fitting_schemes(self._store, network)
        coded = len(self._plain_layers) < len(self._conditions.placement.layers)
        batch = request.opened.batch if coded else None
        return _Lane(request.opened.site, terms.scheme if fits else AUTO, network, batch)

    def _stretch(self, request: ScheduledRequest) -> Stretch:
        placement, row = self._conditions.placement, request.opened.row
        return next(stretches(self._store, row, placement, request.remaining, self._plain_layers))

    def _excerpting(self, lane: _Lane, request: ScheduledRequest) -> Excerpting:
        around = self._store, lane.network, self._links, self._site(lane.site)
        return Excerpting(*around, request, self._stretch(request), self._now)

    def _site(self, name: str) -> Site:
        spool = self._conditions.spools.get(name, Spool(DEFAULT_CAPACITY))
        if name not in self._sites or self._sites[name].spool != spool:
            self._sites[name] = Site(spool)
        return self._sites[name]
