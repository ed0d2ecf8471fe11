"""Coded messages for requests that are open together.

A *course* is a plan for a fixed group of requests, each from where it is now. Its slices go out one
round at a time, for as long as just those requests can ride. When one joins or leaves, the others
get a new course.
"""

from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

from codedcache.coding.grid import MAX_CELL
from codedcache.coding.placement import Pattern, Placement, Row
from codedcache.coding.plan import Leg, Network, Plan
from codedcache.coding.store import LANE, Store
from codedcache.coding.subsets import choose
from codedcache.planning.demand import Stretch, file_offset
from codedcache.planning.planner import leg_loads, plan_claims, plan_delivery
from codedcache.planning.receiving import Share, legs_by_request
from codedcache.scheduling.events import Part
from codedcache.scheduling.links import Links
from codedcache.scheduling.requests import ScheduledRequest

_ROUND_SECONDS = 0.4
"""A newcomer waits for the round ahead of it, but each round costs every node some work."""
_BATCH_ROUND_SECONDS = 1.0
_FEW_SLICES = 4
_SLIVER_SECONDS = 0.15
"""A round shorter than this is not worth its requests, so files are padded instead."""
_COMPILING_SECONDS = 20e-6
"""What each set of t + 1 profiles adds to the time for which a new course holds up its users."""


class Course:
    """A plan, with how far each of its legs has been sent. Only one `lane` can use it."""

    def __init__(self, plan: Plan, members: Sequence[ScheduledRequest], lane: Hashable) -> None:
        self.plan, self._members, self._lane = plan, members, lane
        self.asked = {member.id: member.remaining for member in members}
        self.begun = False
        self._legs = {index: deque(own) for index, own in legs_by_request(plan).items()}
        """By member, the legs that it has still to get."""
        self._slices = {number: leg.slices for number, leg in plan.legs.items()}
        self._loads: dict[int, list[float]] = {}
        for member in members:
            member.course = self

    def serves(self, members: Sequence[ScheduledRequest], lane: Hashable) -> bool:
        """Whether these are just the requests that it has still to serve."""
        same = len(members) == len(self._legs) and all(m.course is self for m in members)
        return same and lane == self._lane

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

    def loads(self, number: int) -> tuple[float, ...]:
        """What the servers will send for a leg's next slice."""
        leg = self.plan.legs[number]
        if number not in self._loads:
            self._loads[number] = leg_loads(self.plan, number).tolist()
        first, last = leg.columns(self._slices[number][0])
        return tuple(load * (last - first) / (leg.last - leg.first) for load in self._loads[number])

    def take(self, number: int) -> list[tuple[ScheduledRequest, Part]]:
        """A leg's next slice."""
        leg, slices = self.plan.legs[number], self._slices[number]
        self._slices[number], self.begun, parts = slices[1:], True, []
        for place, want in enumerate(leg.wants):
            column = leg.columns(slices[0])[1] + leg.shift(want.span)
            stop = file_offset(
                self.plan.store, leg.pattern, leg.spans[want.span], want.home, column
            )
            share = Share(self.plan, number, slices[0], place)
            for index in want.requests:
                member = self._members[index]
                parts.append((member, Part(member.id, member.attempt, share, member.planned, stop)))
                if len(slices) == 1:
                    self._legs[index].popleft()
                if not self._legs[index]:
                    del self._legs[index]
                    member.course = None
        return parts


def plan_batch(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    members: Sequence[ScheduledRequest],
    scheme: str,
    network: Network,
    speeds: Sequence[float],
) -> Plan:
    """Plan requests to their ends, so that one leg's loads can be balanced against another's.

    `speeds` are the links' real ones, if they are known.
    """
    plan = plan_delivery(store, rows, placement, [m.remaining for m in members], scheme, network)

    def sliced(number: int, leg: Leg) -> Leg:
        seconds = Network(speeds=tuple(speeds)).time(leg_loads(plan, number)) / (
            leg.last - leg.first
        )
        stride = leg.pattern.width
        # A stripe is three lanes times a power of two, so its halves still divide into thirds.
        while stride * seconds > _BATCH_ROUND_SECONDS and stride % (24 * LANE) == 0:
            stride //= 2
        return replace(leg, stride=stride)

    return (
        replace(plan, legs={n: sliced(n, leg) for n, leg in plan.legs.items()}) if speeds else plan
    )


def plan_group(
    store: Store,
    placement: Placement,
    group: Mapping[ScheduledRequest, Stretch],
    scheme: str,
    network: Network,
    links: Links,
) -> Plan:
    """Plan requests of different profiles, in one layer, until the first of them ends there.

    A few slices are made equally wide, so that each node compiles one program for them all.
    """
    (layer, pattern, *_), site = next(iter(group.values())), next(iter(group)).opened.site
    lengths = sorted(stretch.last - stretch.first for stretch in group.values())
    claims = [
        replace(stretch.claim(store, member.remaining), last=pattern.width, requests=(index,))
        for index, (member, stretch) in enumerate(group.items())
    ]
    plan = plan_claims(store, placement, {layer: claims}, scheme, network)
    seconds = max(links.seconds(plan.loads, site), 1e-9) / pattern.width
    columns = max(n for n in lengths if (n - lengths[0]) * seconds <= _SLIVER_SECONDS)
    widest = min(max(int(_ROUND_SECONDS / seconds), 3 * LANE), pattern.width)
    count = -(-columns // widest)
    # Slices of whole cells spare the nodes a copy. Rounding up to them pads by at most 3%.
    cell = min(1 << max((columns // count // 32).bit_length() - 1, 0), MAX_CELL)
    if count > _FEW_SLICES:
        stride, last = widest // cell * cell, columns
    else:
        stride = min(-(-columns // (count * cell)) * cell, pattern.width)
        last = stride * -(-columns // stride)
    return replace(
        plan,
        legs={n: replace(leg, last=last, stride=stride) for n, leg in plan.legs.items()},
        loads=tuple(load * last / pattern.width for load in plan.loads),
    )


def worth_coding(store: Store, pattern: Pattern, users: int, columns: int, speed: float) -> bool:
    """Whether sharing messages over these columns saves more time than compiling them takes.

    Two of 8 users at t = 2 lack 42 segments between them, and need 36 messages. Spread over the
    servers, each segment that is saved spares the busiest link about half its length.
    """
    sets = choose(pattern.profiles, pattern.t + 1)
    messages = sets - choose(pattern.profiles - users, pattern.t + 1)
    saved = users * choose(pattern.profiles - 1, pattern.t) - messages
    return saved * store.planes * columns / 2 / speed > sets * _COMPILING_SECONDS
