"""Coded messages for requests that are open together.

A *course* is a plan for a fixed group of requests, each from where it is now. Its slices go out one
round at a time, for as long as just those requests can ride. When one joins or leaves, the others
get a new course.
"""

import math
from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

from codedcache.coding.grid import MAX_CELL
from codedcache.coding.lanes import LANE
from codedcache.coding.placement import Layer, Pattern, Placement, Row
from codedcache.coding.store import Store
from codedcache.execution.receiving import Share, legs_by_request
from codedcache.identity import SenderId, User
from codedcache.planning.demand import file_offset
from codedcache.planning.holdings import can_share, common_placement, user_set
from codedcache.planning.planner import leg_loads, plan_claims, plan_delivery
from codedcache.planning.work import work_in
from codedcache.plans.plan import Leg, Loads, Network, Plan
from codedcache.scheduling.events import Part
from codedcache.scheduling.gains import Gains, Needs
from codedcache.scheduling.processors import Processors
from codedcache.scheduling.requests import ScheduledRequest

_BATCH_ROUND_SECONDS = 1.0
"""Nobody joins a batch, so its rounds are cut only as far as its users' timeouts need."""
_FEW_SLICES = 4
"""Up to this many, a short last slice would be much of a course's compiling."""


class Course:
    """A plan that is being sent, with how far each of its legs has come.

    It serves its `members` only while they have the round key that it was planned for.
    """

    def __init__(
        self,
        plan: Plan,
        members: Sequence[ScheduledRequest],
        round_key: Hashable,
        processors: Processors,
    ) -> None:
        self._processors = processors
        self.plan, self._members, self._round_key = plan, members, round_key
        self.asked = {member.id: member.remaining for member in members}
        self.begun = False
        self._legs = {index: deque(own) for index, own in legs_by_request(plan).items()}
        """By member, the legs that it has still to get."""
        self._slices = {number: leg.slices for number, leg in plan.legs.items()}
        self._loads: dict[int, Loads] = {}
        for member in members:
            member.course = self

    def serves(self, members: Sequence[ScheduledRequest], round_key: Hashable) -> bool:
        """Whether these are just the requests that it has still to serve."""
        same = len(members) == len(self._legs) and all(m.course is self for m in members)
        return same and round_key == self._round_key

    def next_legs(self) -> dict[int, list[ScheduledRequest]]:
        """The legs that come next for all their members, with those members."""
        waiting: dict[int, list[ScheduledRequest]] = {}
        for index, own in self._legs.items():
            waiting.setdefault(own[0][0], []).append(self._members[index])
        return {
            number: members
            for number, members in waiting.items()
            if len(members) == sum(len(want.requests) for want in self.plan.legs[number].wants)
        }

    def loads(self, number: int) -> Loads:
        """What a leg's next slice will put on each link."""
        leg = self.plan.legs[number]
        if number not in self._loads:
            self._loads[number] = loads = leg_loads(self.plan, number)
            # The requests of `deliver` never lag, so there is no harm in sending them too much.
            if self._processors.known and not self._members[0].opened.options:
                work = work_in(self.plan.only(number))
                users = ((self._members[index].opened.user, own) for index, own in work)
                self._loads[number] = self._processors.added(users, loads)
        first, last = leg.columns(self._slices[number][0])
        return self._loads[number].scaled((last - first) / (leg.last - leg.first))

    def take(self, number: int) -> list[tuple[ScheduledRequest, Part]]:
        """A leg's next slice."""
        leg, slices = self.plan.legs[number], self._slices[number]
        self._slices[number], self.begun, parts = slices[1:], True, []
        store, grid = self.plan.store, leg.pattern.grid(self.plan.store)
        for place, want in enumerate(leg.wants):
            column = leg.columns(slices[0])[1] + leg.shift(want.span)
            span = leg.spans[want.span]
            stop = file_offset(store, leg.pattern, span, want.home, column)
            # A span that ends before the others is padded, but gets no slice of padding alone.
            padded = len(slices) > 1 and column >= grid.columns(span.sizes[want.home])
            share = Share(self.plan, number, slices[0], place)
            for index in want.requests:
                member = self._members[index]
                parts.append((member, Part(member.id, member.attempt, share, member.planned, stop)))
                if len(slices) == 1:
                    self._legs[index].popleft()
                if not self._legs[index]:
                    del self._legs[index]
                if padded or index not in self._legs:
                    member.course = None
        return parts


def form_groups(
    pattern: Pattern, requests: Sequence[ScheduledRequest]
) -> list[list[ScheduledRequest]]:
    """Groups with at most one request of each profile, which keep running courses together.

    The users of a group hold each other's files. Every new course must be compiled. So the members
    of one stay as they are, and each other request takes the first group that lacks its profile.
    """
    together: dict[object, list[tuple[int, ScheduledRequest]]] = defaultdict(list)
    seen: set[tuple[Course | None, int]] = set()
    for request in requests:
        seat = request.course, pattern.profile_of(request.opened.user)
        # The course of a batch may have several requests of one profile.
        key = request.course if request.course and seat not in seen else request
        together[key].append((seat[1], request))
        seen.add(seat)
    groups: list[dict[int, ScheduledRequest]] = []
    for seats in sorted(map(dict, together.values()), key=len, reverse=True):
        apart = (group for group in groups if group.keys().isdisjoint(seats))
        if free := next((g for g in apart if hold_alike([*g.values(), *seats.values()])), None):
            free |= seats
        else:
            groups.append(seats)
    return [[group[profile] for profile in sorted(group)] for group in groups]


def hold_alike(requests: Sequence[ScheduledRequest]) -> bool:
    """Whether the users that are planned with their caches all hold each other's files."""
    cached = [request for request in requests if request.cached and request.holding.layers]
    return can_share((r.holding for r in cached), user_set(r.opened.user for r in cached))


def _placement_for(members: Iterable[ScheduledRequest]) -> Placement:
    """What a plan for requests that `hold_alike` may count on."""
    cached = [member for member in members if member.cached and member.holding.layers]
    users = user_set(member.opened.user for member in cached)
    return common_placement({member.file: member.holding for member in cached}, users)


def plan_batch(
    store: Store,
    rows: Mapping[int, Row],
    members: Sequence[ScheduledRequest],
    scheme: str,
    network: Network,
    speeds: Sequence[float],
) -> Plan:
    """Plan requests to their ends, so that one leg's loads can be balanced against another's.

    `speeds` are the servers' real ones, if they are known.
    """
    asked = [member.remaining for member in members]
    plan = plan_delivery(store, rows, _placement_for(members), asked, scheme, network)
    known: dict[SenderId, float] = dict(enumerate(speeds))
    known.update((User(user), speed) for user, speed in network.neighbours)

    def sliced(number: int, leg: Leg) -> Leg:
        loads = leg_loads(plan, number)
        times = [load / known[sender] for sender, load in loads.senders.items()]
        seconds = max([loads.line / (network.site or math.inf), *times]) / (leg.last - leg.first)
        stride = leg.stride or leg.pattern.width
        # A stripe is three lanes times a power of two, so its halves still divide into thirds.
        while stride * seconds > _BATCH_ROUND_SECONDS and stride % (24 * LANE) == 0:
            stride //= 2
        return replace(leg, stride=stride)

    return (
        replace(plan, legs={n: sliced(n, leg) for n, leg in plan.legs.items()}) if speeds else plan
    )


def plan_group(
    store: Store,
    group: Needs,
    scheme: str,
    network: Network,
    gains: Gains,
) -> Plan:
    """Plan requests of different profiles, under one pattern, until the first of them ends there.

    A few slices are made equally wide, so that each node compiles one program for them all. After
    many, a short one that would not repay its own program is left out, and its bytes go alone.
    """
    links = gains.links
    pattern, users = next(iter(group.values())).pattern, user_set(m.opened.user for m in group)
    by_row = all(member.holding.row_users & users == users for member in group)
    layer = Layer(pattern, (), None if by_row else frozenset(member.file for member in group))
    lengths = sorted(stretch.columns for stretch in group.values())
    claims = [
        replace(stretch.claim(store, member.remaining), last=pattern.width, requests=(index,))
        for index, (member, stretch) in enumerate(group.items())
    ]
    # Of each profile's neighbours the plan takes the first, which should be one with little to do.
    by_work = sorted(network.neighbours, key=lambda n: (links.backlog(User(n.user)), -n.speed))
    network = replace(network, neighbours=tuple(by_work), warm=links.warm)
    network = gains.weighing(network, list(group))
    plan = plan_claims(store, Placement((layer,)), {0: claims}, scheme, network)
    seconds = max(links.seconds(plan.link_loads), 1e-9) / pattern.width
    senders = 1 if any(leg.adders for leg in plan.legs.values()) else sum(map(bool, plan.loads))
    round_seconds = links.round_seconds(len(group) * (senders + len(plan.shared)))
    # What is left of a file that ends a moment later is not worth a course, so others are padded.
    columns = max(n for n in lengths if (n - lengths[0]) * seconds <= round_seconds / 2)
    most = min(leg.stride or pattern.width for leg in plan.legs.values())
    widest = min(max(int(round_seconds / seconds), 3 * LANE), most)
    count = -(-columns // widest)
    # Slices of whole cells spare the nodes a copy. Rounding up to them pads by at most 3%.
    cell = min(1 << max((columns // count // 32).bit_length() - 1, 0), MAX_CELL)
    if count > _FEW_SLICES:
        stride, last = widest // cell * cell, columns
        if not gains.worth_coding(group, last % stride):
            last -= last % stride
    else:
        stride = min(-(-columns // (count * cell)) * cell, most)
        last = stride * -(-columns // stride)
    scale = last / pattern.width
    return replace(
        plan,
        legs={n: replace(leg, last=last, stride=stride) for n, leg in plan.legs.items()},
        loads=tuple(load * scale for load in plan.loads),
        shared={user: load * scale for user, load in plan.shared.items()},
        internal=plan.internal * scale,
    )
