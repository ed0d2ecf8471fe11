"""Whether coding, or reading around a home, saves more time on the links than it costs."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from codedcache.coding.placement import Pattern
from codedcache.coding.store import Store
from codedcache.identity import SenderId
from codedcache.planning.work import Work, program_cost, work_in
from codedcache.plans.plan import Loads, Network, Plan
from codedcache.scheduling.links import LINE, Links
from codedcache.scheduling.processors import Processors

_MEAN_WAIT = 3 / 4
"""Reads that go alone end one after another, so they wait less than their link takes in all. This
is the share for two reads. Coded reads have no such gain, since they all end together."""


class Read(NamedTuple):
    """A user's read of a file of some home, and the share of its bytes that the user lacks."""

    user: int
    home: int
    lacking: float


class Gains(NamedTuple):
    """The comparison of one site's links with its processors.

    While the links have not been measured, nothing says that the processors are slower. So they
    then count only for the compiling that holds up a new course.
    """

    store: Store
    links: Links
    processors: Processors

    def weighing(self, network: Network, users: Sequence[int]) -> Network:
        """The network with the processors as one more link, for a plan of these users' requests."""
        # Where the uplinks are alike, a network has no speeds, and its times are in their bytes.
        unit = 1 if network.speeds else self.links.limit(0)
        if not (unit and self._count(network)):
            return network

        def processing(plan: Plan) -> float:
            work = ((users[index], own) for index, own in work_in(plan))
            return unit * self.processors.seconds(work, plan.link_loads)

        return replace(network, processing=processing)

    def links_limit(self, reads: Sequence[Read], network: Network) -> bool:
        """Whether these reads would wait for the links, were each sent uncoded from its home.

        If they would wait as long for the processors, no coding can make them quicker.
        """
        direct = self.store.layout == "whole" and all(r.home not in network.down for r in reads)
        if not (direct and self.links.limit(0) and self._count(network)):
            return True
        work, loads = self._uncoded(reads, 1)
        times = (
            n / (self.links.limit(j) or math.inf) for j, n in self.links.by_link(loads).items()
        )
        return _MEAN_WAIT * max(times) > self.processors.seconds(work, loads)

    def helped_below(self, reads: Sequence[Read]) -> float:
        """The speed of a home above which reading around it is slower for reads that go alone.

        What the other servers send in its place is L times as many bytes for the processors.
        """
        seconds = self.processors.seconds(*self._uncoded(reads, self.store.data_servers))
        return max(read.lacking for read in reads) / seconds if seconds else math.inf

    def worth_coding(self, pattern: Pattern, users: Sequence[int], columns: int) -> bool:
        """Whether sharing messages over these columns saves more time than compiling them takes.

        Two of 8 users at t = 2 lack 42 segments between them, and need 36 messages. Spread over the
        servers, each segment that is saved spares the busiest uplink about half its length, and a
        line all of it.
        """
        array, store, links = pattern.array, self.store, self.links
        messages = _messages_to(pattern, frozenset(map(pattern.profile_of, users)))
        saved = len(users) * (array.segments - array.held) - messages
        speed = min(2 * max(map(links.speed, range(store.servers))), links.speed(LINE))
        compiling = self.processors.compiling(users, program_cost(pattern))
        return saved * store.planes * columns / speed > compiling

    def _count(self, network: Network) -> bool:
        """Whether the processors count. Neighbours share to spare the servers, even at a cost."""
        return network.favour == "time" and not network.neighbours and bool(self.processors.known)

    def _uncoded(self, reads: Sequence[Read], factor: int) -> tuple[list[tuple[int, Work]], Loads]:
        """The work and the loads for one byte of each read, if `factor` bytes stand in for each."""
        homes = defaultdict[SenderId, float](float)
        for read in reads:
            homes[read.home] += factor * read.lacking
        work = [(read.user, Work(factor * read.lacking, 1)) for read in reads]
        return work, Loads(homes, sum(homes.values()))


@lru_cache(maxsize=1024)
def _messages_to(pattern: Pattern, profiles: frozenset[int]) -> int:
    return pattern.array.messages_to(profiles)
