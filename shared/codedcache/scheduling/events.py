"""What the scheduler is told, and what it answers."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from codedcache.coding.placement import Row, Shard
from codedcache.errors import CodedCacheError
from codedcache.execution.receiving import Step
from codedcache.identity import SenderId
from codedcache.planning.holdings import Holdings, UserSet
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Favour, Loads, Network, Plan, Request
from codedcache.plans.senders import Neighbour
from codedcache.scheduling.processors import Node, Processor
from codedcache.schemes import AUTO
from codedcache.shelf import Worth


@dataclass(frozen=True)
class PlanOptions:
    """How a call to `deliver` wants its requests planned. The conditions supply the rest."""

    scheme: str = AUTO
    down: tuple[int, ...] = ()
    speeds: tuple[float, ...] = ()
    site: float | None = None
    favour: Favour | None = None


@dataclass(frozen=True)
class Opened:
    """A request has opened: a user wants the bytes of a file from `start` up to `stop`."""

    id: str
    user: int
    row: Row
    home: int
    start: int
    stop: int
    limit: int
    """How far its node will take bytes for now."""
    site: str = ""
    """The relay through which the user fetches."""
    batch: str | None = None
    """Names the requests that were opened as one, by `deliver` or by the window."""
    options: PlanOptions | None = None
    """Given for a request of `deliver`, which measures a scheme. Such a request is always planned
    by a scheme, and takes nothing that the site has already."""
    avoid: frozenset[int] = frozenset()
    """Servers that cannot give this request its row."""
    filling: bool = False
    """Whether it is for the user's cache. It then has no reader, goes alone, and goes last."""


@dataclass(frozen=True)
class Progressed:
    """A node has decoded a request's steps up to that of round `done`, or its reader has read."""

    id: str
    done: int
    read: int
    """The offset that the reader has reached."""
    limit: int


@dataclass(frozen=True)
class Rewound:
    """A request's steps past `start` have failed. It stays open, and goes on from there."""

    id: str
    attempt: int
    start: int
    avoid: frozenset[SenderId] = frozenset()
    """Senders to do without for a minute. By then they may be back, or their damage passed."""
    cached: bool = True
    """False if the user's cache may be to blame."""
    spoilt: bool = True
    """Whether the pieces that the site has of those bytes may be."""


@dataclass(frozen=True)
class Acquitted:
    """The neighbour that sent a request wrong bytes is known, so the other suspects are cleared."""

    id: str


@dataclass(frozen=True)
class Closed:
    """A request has ended, well or not."""

    id: str


class Place(NamedTuple):
    """Where an excerpt lies in its file."""

    file: Shard
    """By its row's version, so that a replaced file is never taken for the old."""
    start: int
    stop: int


@dataclass(frozen=True)
class Stocked:
    """A site's spool has an excerpt."""

    site: str
    place: Place
    excerpt: Excerpt

    @property
    def size(self) -> int:
        """About how many of its file's bytes that is."""
        unsent = self.excerpt.pattern.array.share if self.excerpt.held is None else 0
        return round((self.place.stop - self.place.start) * (1 - unsent))


@dataclass(frozen=True)
class Evicted:
    """A site's spool has lost a piece of the excerpt at this place."""

    site: str
    place: Place


RequestEvent: TypeAlias = Opened | Progressed | Rewound | Acquitted | Closed
Event: TypeAlias = RequestEvent | Stocked | Evicted


class SiteLinks(NamedTuple):
    """The speeds at which one site reaches the servers."""

    speeds: tuple[float, ...]
    """Each server's uplink."""
    line: float | None = None
    probing: bool = False
    """Whether `line` is only said to be so slow, in order to measure it."""
    round_trip: float | None = None
    """The seconds from the relay's request to a server's first byte."""


@dataclass(frozen=True)
class Conditions:
    """The state of the cluster, which the scheduler does not keep for itself."""

    holdings: Holdings
    """Those of the files that are being read."""
    rows: Mapping[int, Row]
    """The present version of each row."""
    network: Network = field(default_factory=Network)
    """The servers that are down and what to favour, with the speeds of a site that has none."""
    links: Mapping[str, SiteLinks] = field(default_factory=dict)
    """By site, where its relay has measured them."""
    spools: Mapping[str, int] = field(default_factory=dict)
    """By site, the bytes that its relay can keep, where that is known."""
    neighbours: Mapping[str, tuple[Neighbour, ...]] = field(default_factory=dict)
    """By site, the users that are up and share."""
    resting: Set[int] = frozenset()
    """Those of them that have failed lately. They are asked only for what nobody else has."""
    processors: Mapping[Node, Processor] = field(default_factory=dict)
    """What the nodes have measured of their own processors."""

    def network_of(self, site: str, *, probes: bool = True) -> Network:
        """The servers as one site sees them. Its speeds are empty while none is known."""
        if site not in self.links:
            return self.network
        speeds, line, probing, _ = self.links[site]
        return replace(self.network, speeds=speeds, site=None if probing and not probes else line)


class Part(NamedTuple):
    """What one round brings one request: the step for its bytes from `start` up to `stop`."""

    request: str
    attempt: int
    step: Step
    start: int
    stop: int


@dataclass(frozen=True, eq=False)
class Round:
    """What goes on the links next: one slice of a leg for all who share it, or one excerpt."""

    number: int
    parts: list[Part]
    loads: Loads
    """What it will put on each link, by formula."""
    seconds: float | None
    """How soon its neighbours should have sent their parts. None if waiting is the only choice."""
    plan: Plan | None = None
    """The plan of the leg. It is the same object in all its rounds, and the senders need it."""
    asked: Mapping[str, Request] = field(default_factory=dict)
    """That plan's requests in its order, by their ids."""
    opening: bool = False
    """Whether the links will be idle until the users have compiled their programs for it."""
    worth: Worth = Worth.USUAL
    """What it is worth to the relay to keep its pieces."""
    company: UserSet = 0
    """The users whose reads could share its messages, were their files placed for that."""
    stocks: Stocked | None = None
    """The excerpt as the site will have it afterwards, if this round adds to that."""


@dataclass(frozen=True)
class Refused:
    """A request cannot be served, and the scheduler has closed it."""

    request: str
    error: CodedCacheError
