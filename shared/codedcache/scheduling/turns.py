"""Who shares a round with whom, and what each such round would put on the links.

Requests with the same round key and the same pattern share a round, wherever in their files they
are, if their users hold each other's files. A request goes alone, in plain pieces, if it has no
partner, wants only a little, or reads a file that others read too. So does one for which neighbours
can send pieces but no messages, such as one with no cache. And so do all, if they would wait for
the processors even then.
"""

import math
from collections import ChainMap, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from operator import attrgetter
from typing import NamedTuple

from codedcache.coding.placement import PLAIN, Pattern
from codedcache.coding.store import Store
from codedcache.identity import User
from codedcache.planning.demand import Stretch, stretches
from codedcache.planning.holdings import UserSet, has
from codedcache.planning.planner import unreachable, within_reach
from codedcache.plans.plan import Loads, Plan
from codedcache.scheduling.courses import (
    Course,
    form_groups,
    hold_alike,
    plan_batch,
    plan_group,
)
from codedcache.scheduling.events import Conditions, Part, Round, Stocked
from codedcache.scheduling.excerpts import Choice, Excerpting
from codedcache.scheduling.faults import Faults
from codedcache.scheduling.gains import Gains, Needs
from codedcache.scheduling.links import LINE, Link, Links
from codedcache.scheduling.processors import Processors
from codedcache.scheduling.requests import ScheduledRequest
from codedcache.scheduling.round_keys import RoundKey, round_key_of
from codedcache.scheduling.site import Site
from codedcache.shelf import Worth

_MOST_TURNS = 32
"""How many requests or groups are tried for a round, while those before them must wait."""
_DUE = attrgetter("due")


class Offer(NamedTuple):
    """A round that could be issued."""

    loads: Loads
    issue: Callable[[], Round]


class Turn(NamedTuple):
    """Requests that would share a round. Planning is left until their turn has come."""

    members: Sequence[ScheduledRequest]
    offers: Callable[[set[Link]], Iterator[Offer]]
    """Given the links that it should leave to others."""


class Turns:
    """The open requests sorted into turns, and the maker of their rounds.

    `site` gives the account of a site, by its name. `now` may be moved on while the turns are kept.
    """

    def __init__(
        self,
        store: Store,
        conditions: Conditions,
        site: Callable[[str], Site],
        numbers: Iterator[int],
        now: float,
    ) -> None:
        self._store, self._conditions = store, conditions
        self._site, self._numbers, self.now = site, numbers, now
        self._round_keys: dict[Hashable, RoundKey] = {}
        self._sorted: list[Turn] = []
        self._company: dict[str, UserSet] = defaultdict(int)
        """By site, the users whose reads would be worth coding."""

    def sort(self, requests: Iterable[ScheduledRequest], faults: Faults) -> None:
        self._sorted = list(self._turns(requests, faults))

    def in_order(self) -> Iterator[Turn]:
        """The turns of those that call for a round, the most due first."""
        turns = sorted(self._sorted, key=lambda turn: min(map(_DUE, turn.members)))
        calling = (turn for turn in turns if any(map(self._calls, turn.members)))
        return islice(calling, _MOST_TURNS)

    def round_key(self, request: ScheduledRequest) -> RoundKey:
        """A request's round key. Without neighbours most requests have the same one."""
        opened = request.opened
        key: Hashable = request
        if not self._conditions.neighbours.get(opened.site):
            key = opened.site, opened.home, opened.batch, opened.options, request.avoided(self.now)
        if key not in self._round_keys:
            self._round_keys[key] = round_key_of(self._store, self._conditions, request, self.now)
        return self._round_keys[key]

    def check_reach(self, request: ScheduledRequest) -> None:
        """Raise the reason, unless the rest of a request can be had from somewhere."""
        round_key, remaining = self.round_key(request), request.remaining
        network = round_key.network
        if network.reaches(self._store, request.opened.home):
            return
        suffices = self._excerpting(round_key, request).suffices
        start = self._site(round_key.site).reach(request.file, request.planned, suffices)
        rest = request.opened.row, request.holding.placement, replace(remaining, start=start)
        if start < request.opened.stop and not within_reach(self._store, *rest, network):
            raise unreachable(self._store, network)

    def _turns(self, requests: Iterable[ScheduledRequest], faults: Faults) -> Iterator[Turn]:
        by_key: dict[RoundKey, list[ScheduledRequest]] = defaultdict(list)
        for request in requests:
            if request.rides(self.now):
                by_key[self.round_key(request)].append(request)
        alone: list[tuple[RoundKey, ScheduledRequest]] = []
        for round_key, riders in by_key.items():
            sharing = []
            for request in riders:
                with faults.of([request]):
                    if request.alone or self._prefers_plain(round_key, request):
                        alone.append((round_key, request))
                    else:
                        sharing.append(request)
                        self._company[round_key.site] |= 1 << request.opened.user
            with faults.of(sharing):
                if batch := self._batch(round_key, sharing):
                    yield batch
                    continue
                for group in self._groups(round_key, sharing):
                    request, *others = group
                    if others or request.opened.options:
                        yield Turn(group, partial(self._group_offers, round_key, group))
                    else:
                        alone.append((round_key, request))
        calling = [request for _, request in alone if self._calls(request)]
        homes = {request.opened.home for request in calling}
        helped_below = cache(partial(self._helped_below, calling))
        for round_key, request in alone:
            yield Turn(
                [request], partial(self._plain_offers, round_key, request, homes, helped_below)
            )

    def _helped_below(self, calling: list[ScheduledRequest], site: str) -> float:
        own = (request for request in calling if request.opened.site == site)
        return self._gains(site).helped_below(self._needs(own))

    def _prefers_plain(self, round_key: RoundKey, request: ScheduledRequest) -> bool:
        opened, holding, network = request.opened, request.holding, round_key.network
        if opened.filling:
            return True
        if network.neighbours or not network.reaches(self._store, opened.home):
            # The one scheme in which neighbours send has terms of the whole row.
            by_row = request.cached and holding.row_users == holding.users
            asked = opened.row, holding.placement, request.remaining, network
            if not (by_row and within_reach(self._store, *asked, coded=True)):
                return True
        if request.opened.options:
            return False
        if request.small and not request.opened.batch:
            return True
        site = self._site(round_key.site)
        if site.popular(request.file):
            return True
        known = site.covering(request.file, request.planned)
        return bool(known and self._excerpting(round_key, request).at_site())

    def _batch(self, round_key: RoundKey, riders: list[ScheduledRequest]) -> Turn | None:
        """Requests that were opened as one get one plan, if no other has their round key."""
        batches = {request.opened.batch for request in riders}
        if len(batches) != 1 or None in batches or not _plannable_as_one(riders):
            return None
        course = riders[0].course
        if course and course.serves(riders, round_key):
            # Rows whose layers lie in different orders could each wait for the other.
            if not course.next_legs():
                return None
        elif len(riders) == 1 and riders[0].opened.options is None:
            return None

        def plan() -> Plan:
            now = self._conditions
            rows = ChainMap({r.opened.row.id: r.opened.row for r in riders}, dict(now.rows))
            network = self._gains(round_key.site).weighing(round_key.network, riders)
            planning = round_key.scheme, network, now.network_of(round_key.site).speeds
            return plan_batch(self._store, rows, riders, *planning)

        return Turn(riders, partial(self._course_offers, round_key, riders, plan))

    def _groups(
        self, round_key: RoundKey, riders: list[ScheduledRequest]
    ) -> Iterator[list[ScheduledRequest]]:
        """Requests of one pattern and different profiles; and alone, those that gain nothing."""
        patterns: dict[Pattern, list[ScheduledRequest]] = defaultdict(list)
        for request in sorted(riders, key=_DUE):
            patterns[self._stretch(request).pattern].append(request)
        for pattern, requests in patterns.items():
            for group in form_groups(pattern, requests):
                gains = self._gains(round_key.site)
                yield from gains.divide(self._needs(group), round_key.network)

    def _group_offers(
        self, round_key: RoundKey, group: list[ScheduledRequest], awaited: set[Link]
    ) -> Iterator[Offer]:
        def plan() -> Plan:
            how = round_key.scheme, round_key.network, self._gains(round_key.site)
            return plan_group(self._store, self._needs(group), *how)

        return self._course_offers(round_key, group, plan, awaited)

    def _course_offers(
        self,
        round_key: RoundKey,
        members: list[ScheduledRequest],
        plan: Callable[[], Plan],
        awaited: set[Link],
    ) -> Iterator[Offer]:
        course = members[0].course
        if not (course and course.serves(members, round_key) and course.next_legs()):
            senders = [User(neighbour.user) for neighbour in round_key.network.neighbours]
            servers = [] if LINE in awaited else round_key.network.live(self._store)
            if awaited.issuperset([*senders, *servers]):
                return
            course = Course(plan(), members, round_key, self._processors(round_key.site))
        legs = [item for item in course.next_legs().items() if any(map(self._calls, item[1]))]
        legs.sort(key=lambda item: min(member.served for member in item[1]))
        for number, _ in legs[:_MOST_TURNS]:
            issue = partial(self._issue_slice, round_key.site, course, number)
            yield Offer(course.loads(number), issue)

    def _issue_slice(self, site: str, course: Course, leg: int) -> Round:
        loads, opening = course.loads(leg), not course.begun and self._site(site).links.idle
        parts = course.take(leg)
        issued = self._issue(site, loads, parts)
        return replace(issued, plan=course.plan, asked=course.asked, opening=opening)

    def _plain_offers(
        self,
        round_key: RoundKey,
        request: ScheduledRequest,
        homes: set[int],
        helped_below: Callable[[str], float],
        awaited: set[Link],
    ) -> Iterator[Offer]:
        processors, user = self._processors(round_key.site), request.opened.user
        if processors.machine_of(user) in awaited:
            return
        plan = self._excerpting(round_key, request, helped_below(round_key.site))
        busy = homes | awaited
        if not plan.can_avoid(awaited, busy):
            return
        choice = plan.choose(busy)
        choice = choice._replace(loads=processors.added([(user, choice.work)], choice.loads))
        yield Offer(choice.loads, partial(self._issue_plain, plan, choice))

    def _issue_plain(self, plan: Excerpting, choice: Choice) -> Round:
        request, stocks = plan.request, None
        request.course = None
        if choice.loads.senders:
            plan.site.keep(choice.place, choice.kept)
            stocks = Stocked(request.opened.site, choice.place, choice.kept)
        part = Part(request.id, request.attempt, choice.step, request.planned, choice.place.stop)
        issued = self._issue(request.opened.site, choice.loads, [(request, part)])
        near = dict(self._conditions.neighbours.get(request.opened.site, ()))
        # What a user that shares takes into its cache, the spool need not keep as well.
        spare = request.opened.filling and request.opened.user in near
        return replace(issued, worth=Worth.SPARE if spare else plan.worth, stocks=stocks)

    def _issue(self, site: str, loads: Loads, parts: list[tuple[ScheduledRequest, Part]]) -> Round:
        links = self._site(site).links
        flight = links.send(next(self._numbers), loads, self.now)
        for request, part in parts:
            request.take(flight, part.stop)
        near = [sender for sender in loads.senders if isinstance(sender, User)]
        needed = any(sender.number in self._conditions.resting for sender in near)
        seconds = None if needed else max(map(links.backlog, near), default=0)
        company = self._company[site] if has(self._company[site], parts[0][0].opened.user) else 0
        return Round(flight.number, [part for _, part in parts], loads, seconds, company=company)

    def _links(self, request: ScheduledRequest) -> Links:
        return self._site(request.opened.site).links

    def _gains(self, site: str) -> Gains:
        return Gains(self._store, self._site(site).links, self._processors(site))

    def _processors(self, site: str) -> Processors:
        return Processors(self._conditions.processors, site)

    def _calls(self, request: ScheduledRequest) -> bool:
        return request.calls(self._links(request))

    def _needs(self, requests: Iterable[ScheduledRequest]) -> Needs:
        return {request: self._stretch(request) for request in requests}

    def _stretch(self, request: ScheduledRequest) -> Stretch:
        """What a request needs next. Neighbours send by the placement even to a user without it."""
        placement, row = request.holding.placement, request.opened.row
        cached = request.cached or bool(self.round_key(request).network.neighbours)
        key = request.planned, cached, placement
        if request.stretch is None or request.stretch[0] != key:
            wanted = replace(request.remaining, cached=cached)
            plain = [n for n, layer in enumerate(placement.layers) if layer.pattern.kind == PLAIN]
            found = next(stretches(self._store, row, placement, wanted, plain))
            request.stretch = key, found
        return request.stretch[1]

    def _excerpting(
        self, round_key: RoundKey, request: ScheduledRequest, helped_below: float = math.inf
    ) -> Excerpting:
        around = self._store, round_key.network, self._site(round_key.site)
        return Excerpting(*around, request, self._stretch(request), helped_below)


def _plannable_as_one(riders: Sequence[ScheduledRequest]) -> bool:
    """Whether one placement describes what all these requests are planned by."""
    by_file = {rider.file: rider.holding for rider in riders if rider.cached}
    same = all(
        by_file[rider.file].layers == rider.holding.layers for rider in riders if rider.cached
    )
    return same and hold_alike(riders)
