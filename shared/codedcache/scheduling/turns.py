"""Who shares a round with whom, and what each such round would put on the links.

Requests in the same lane and the same layer of the placement share a round, wherever in their files
they are. A request goes alone, in plain pieces, if it has no partner, wants only a little, or reads
a file that others read too.
"""

from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from typing import NamedTuple

from codedcache.coding.placement import PLAIN
from codedcache.coding.plan import Network, Plan
from codedcache.coding.store import Store
from codedcache.planning.demand import Stretch, stretches
from codedcache.planning.network import DEFAULT_SPEED
from codedcache.planning.planner import fitting_schemes
from codedcache.scheduling.courses import Course, plan_batch, plan_group, worth_coding
from codedcache.scheduling.events import (
    Conditions,
    Part,
    Round,
    Terms,
)
from codedcache.scheduling.excerpts import Choice, Excerpting
from codedcache.scheduling.links import Link, Links
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.site import Site
from codedcache.schemes import AUTO

_MOST_TURNS = 32
"""How many requests or groups are tried for a round, while those before them must wait."""


class _Lane(NamedTuple):
    """Requests can share a round only if they agree on all this."""

    site: str
    scheme: str
    network: Network
    batch: str | None
    """Coded caches need their users at the same place in their files, so they keep to a batch."""


class Offer(NamedTuple):
    """A round that could be issued."""

    site: str
    loads: tuple[float, ...]
    issue: Callable[[], Round]


class Turn(NamedTuple):
    """Requests that would share a round. Planning is left until their turn has come."""

    members: Sequence[ScheduledRequest]
    offers: Callable[[set[Link]], Iterator[Offer]]
    """Given the links that it should leave to others."""


class Turns:
    """The rounds that could be issued at one moment. `site` gives what a site has, by its name."""

    def __init__(
        self,
        store: Store,
        conditions: Conditions,
        links: Links,
        site: Callable[[str], Site],
        numbers: Iterator[int],
        now: float,
    ) -> None:
        self._store, self._conditions, self._links = store, conditions, links
        self._site, self._numbers, self._now = site, numbers, now
        layers = enumerate(conditions.placement.layers)
        self._plain_layers = {index for index, layer in layers if layer.pattern.kind == PLAIN}

    def in_order(self, requests: Iterable[ScheduledRequest]) -> list[Turn]:
        """The turns of those that call for a round, the most due first."""
        turns = [t for t in self._turns(requests) if any(m.calls(self._links) for m in t.members)]
        return sorted(turns, key=lambda turn: min(m.due() for m in turn.members))[:_MOST_TURNS]

    def network(self, request: ScheduledRequest) -> Network:
        return self._lane(request).network

    def _turns(self, requests: Iterable[ScheduledRequest]) -> Iterator[Turn]:
        lanes: dict[_Lane, list[ScheduledRequest]] = defaultdict(list)
        for request in requests:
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
                    yield Turn(list(group), partial(self._group_offers, lane, group))
                else:
                    alone.append((lane, request))
        homes = {request.opened.home for _, request in alone if request.calls(self._links)}
        for lane, request in alone:
            yield Turn([request], partial(self._plain_offers, lane, request, homes))

    def _prefers_plain(self, lane: _Lane, request: ScheduledRequest) -> bool:
        if request.small and not request.opened.batch:
            return True
        site = self._site(lane.site)
        if site.popular(request.file):
            return True
        known = site.covering(request.file, request.planned)
        return bool(known and self._excerpting(lane, request).at_site())

    def _batch(self, lane: _Lane, riders: list[ScheduledRequest]) -> Turn | None:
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

        return Turn(riders, partial(self._course_offers, lane, riders, plan))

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
    ) -> Iterator[Offer]:
        planning = self._conditions.placement, group, lane.scheme, lane.network, self._links
        plan = partial(plan_group, self._store, *planning)
        return self._course_offers(lane, list(group), plan, awaited)

    def _course_offers(
        self,
        lane: _Lane,
        members: list[ScheduledRequest],
        plan: Callable[[], Plan],
        awaited: set[Link],
    ) -> Iterator[Offer]:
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
            yield Offer(lane.site, course.loads(number), issue)

    def _issue_slice(self, site: str, course: Course, leg: int) -> Round:
        loads, opening = course.loads(leg), not course.begun and self._links.idle(self._now)
        parts = course.take(leg)
        issued = self._issue(site, loads, parts)
        self._site(site).pass_through(issued.number, int(sum(loads)), self._now)
        return replace(issued, plan=course.plan, asked=course.asked, opening=opening)

    def _plain_offers(
        self, lane: _Lane, request: ScheduledRequest, homes: set[int], awaited: set[Link]
    ) -> Iterator[Offer]:
        plan, busy = self._excerpting(lane, request), homes | awaited
        if awaited.issuperset(plan.senders(busy)) and not plan.at_site():
            return
        choice = plan.choose(busy)
        yield Offer(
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
