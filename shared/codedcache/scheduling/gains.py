"""Whether coding, or reading around a home, saves more time on the links than it costs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from codedcache.coding.placement import Pattern
from codedcache.coding.store import Store
from codedcache.identity import SenderId
from codedcache.planning.demand import Stretch
from codedcache.planning.work import Work, program_cost, work_in
from codedcache.plans.plan import Loads, Network, Plan
from codedcache.scheduling.links import LINE, Links
from codedcache.scheduling.processors import Processors
from codedcache.scheduling.requests import ScheduledRequest

_MEAN_WAIT = 3 / 4
"""Reads that go alone end one after another, so they wait less than their link takes in all. This
is the share for two reads. Coded reads have no such gain, since they all end together."""
Needs: TypeAlias = Mapping[ScheduledRequest, Stretch]
"""Some requests, each with what it needs next."""


class Gains(NamedTuple):
    """The comparison of one site's links with its processors.

    While the links have not been measured, nothing says that the processors are slower. So they
    then count only for the compiling that holds up a new course.
    """

    store: Store
    links: Links
    processors: Processors

    def divide(self, group: Needs, network: Network) -> Iterator[list[ScheduledRequest]]:
        """Of a group that could share messages, each that had better go alone; then the rest."""
        rest = dict(group)
        coding = len(rest) > 1 and (_under_way(rest) or self._links_limit(rest, network))
        while len(rest) > 1:
            shortest = min(rest, key=lambda request: rest[request].columns)
            if coding and (_under_way(rest) or self.worth_coding(rest, rest[shortest].columns)):
                break
            del rest[shortest]
            yield [shortest]
        yield list(rest)

    def worth_coding(self, group: Needs, columns: int) -> bool:
        """Whether sharing messages over these columns saves more time than compiling them takes.

        Two of 8 users at t = 2 lack 42 segments between them, and need 36 messages. Spread over the
        servers, each segment that is saved spares the busiest uplink about half its length, and a
        line all of it.
        """
        if _delivered(group):
            return True
        pattern, users = next(iter(group.values())).pattern, [r.opened.user for r in group]
        array, store, links = pattern.array, self.store, self.links
        messages = _messages_to(pattern, frozenset(map(pattern.profile_of, users)))
        saved = len(users) * (array.segments - array.held) - messages
        speed = min(2 * max(map(links.speed, range(store.servers))), links.speed(LINE))
        compiling = self.processors.compiling(users, program_cost(pattern))
        return saved * store.planes * columns / speed > compiling

    def weighing(self, network: Network, members: Sequence[ScheduledRequest]) -> Network:
        """The network with the processors as one more link, for a plan of these requests.

        `deliver` counts the loads that suit the links alone, unless it names what to favour.
        """
        counting = any(m.opened.options and not m.opened.options.favour for m in members)
        # Where the uplinks are alike, a network has no speeds, and its times are in their bytes.
        unit = 1 if network.speeds else self.links.limit(0)
        if counting or not (unit and self._weighs(network)):
            return network

        def processing(plan: Plan) -> float:
            work = ((members[index].opened.user, own) for index, own in work_in(plan))
            return unit * self.processors.seconds(work, plan.link_loads)

        return replace(network, processing=processing)

    def helped_below(self, alone: Needs) -> float:
        """The speed of a home above which reading around it is slower for requests that go alone.

        What the other servers send in its place is L times as many bytes for the processors.
        """
        seconds = self.processors.seconds(*_uncoded(alone, self.store.data_servers))
        return max(map(_lacking, alone.values())) / seconds if seconds else math.inf

    def _links_limit(self, group: Needs, network: Network) -> bool:
        """Whether these would wait for the links, were each sent uncoded from its home.

        If they would wait as long for the processors, no coding can make them quicker.
        """
        links, homes = self.links, {request.opened.home for request in group}
        direct = self.store.layout == "whole" and homes.isdisjoint(network.down)
        if _delivered(group) or not (direct and links.limit(0) and self._weighs(network)):
            return True
        work, loads = _uncoded(group, 1)
        times = (load / (links.limit(j) or math.inf) for j, load in links.by_link(loads).items())
        return _MEAN_WAIT * max(times) > self.processors.seconds(work, loads)

    def _weighs(self, network: Network) -> bool:
        """Whether the processors count. Neighbours share to spare the servers, even at a cost."""
        return network.favour == "time" and not network.neighbours and bool(self.processors.known)


def _uncoded(needs: Needs, factor: int) -> tuple[list[tuple[int, Work]], Loads]:
    """The work and the loads for one byte of each request, if `factor` are sent for each lacked."""
    homes, work = defaultdict[SenderId, float](float), []
    for request, stretch in needs.items():
        homes[request.opened.home] += (fetched := factor * _lacking(stretch))
        work.append((request.opened.user, Work(fetched, 1)))
    return work, Loads(homes, sum(homes.values()))


def _lacking(stretch: Stretch) -> float:
    return 1 - stretch.pattern.array.share


def _delivered(group: Iterable[ScheduledRequest]) -> bool:
    """Whether any is a request of `deliver`, which always goes by a scheme."""
    return any(request.opened.options for request in group)


def _under_way(group: Needs) -> bool:
    """Whether these are all on one course that has begun, and so have compiled it."""
    course = next(iter(group)).course
    return bool(course and course.begun) and all(member.course is course for member in group)


@lru_cache(maxsize=1024)
def _messages_to(pattern: Pattern, profiles: frozenset[int]) -> int:
    return pattern.array.messages_to(profiles)
