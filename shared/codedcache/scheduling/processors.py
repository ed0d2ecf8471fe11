"""The nodes' processors, as one more link that a plan's bytes must cross.

Each node measures the processor time that it spends for a byte that it receives or sends, and a
user's node also what it spends on compiling. That gives the time which some work takes on each
machine. The busiest machine sets the pace, as the busiest link does.

Say that four users on one machine of two cores each fetch 240 MB to decode 100, at 2 ns a byte.
That is 4 · 340 MB · 2 ns on two cores, or 1.36 s, however fast the links are.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

from codedcache.identity import SenderId, User
from codedcache.planning.work import Work
from codedcache.plans.plan import Cores, Loads

USUAL_COMPILING = 4e-6
"""The seconds for each unit of `work.program_cost`, until a node has timed a compilation."""
Node: TypeAlias = SenderId | str
"""A server, a user, or by its site's name a relay."""


class Processor(NamedTuple):
    """What one node has measured of itself."""

    process: str
    machine: str
    """With `process`, which nodes and which users share their processors."""
    cores: int
    byte: float
    """The seconds for each byte that it receives or sends."""
    compiling: float = USUAL_COMPILING


class Processors(NamedTuple):
    """The processors that serve one site. A node that has measured nothing is no limit."""

    known: Mapping[Node, Processor]
    site: str

    def seconds(self, users: Iterable[tuple[int, Work]], loads: Loads) -> float:
        """How long the busiest machine or process needs for some users' work and its sending."""
        return max(self.added(users, loads).processors.values(), default=0)

    def machine_of(self, user: int) -> Cores | None:
        return Cores(own.machine) if (own := self.known.get(User(user))) else None

    def added(self, users: Iterable[tuple[int, Work]], loads: Loads) -> Loads:
        """The loads together with those on the processors, given the users' work."""
        if not self.known:
            return loads
        moved: list[tuple[Node, float, float]] = [(j, n, 0) for j, n in loads.senders.items()]
        relayed = loads.received
        for user, work in users:
            moved.append((User(user), work.fetched + work.decoded, work.compiled))
            relayed += work.fetched
        busy: dict[Cores, float] = defaultdict(float)
        for node, size, compiled in (*moved, (self.site, relayed, 0)):
            if own := self.known.get(node):
                seconds = size * own.byte + compiled * own.compiling
                # Most of a node's work holds Python's lock, so it gains little from a second core.
                busy[Cores(own.process)] += seconds
                busy[Cores(own.machine)] += seconds / own.cores
        return loads._replace(processors=dict(busy))

    def compiling(self, users: Iterable[int], cost: float) -> float:
        """How long these users are held up while each compiles one program."""
        work = Work(compiled=cost)
        measured = self.seconds(((user, work) for user in users), Loads({}, 0))
        return measured or cost * USUAL_COMPILING
