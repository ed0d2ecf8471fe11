"""What the scheduler is told, and what it answers."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from codedcache.coding.placement import Placement, Row
from codedcache.coding.plan import Favour, Network, Plan, Request
from codedcache.errors import CodedCacheError
from codedcache.planning.receiving import Step
from codedcache.schemes import AUTO


@dataclass(frozen=True)
class Terms:
    """How `deliver` was told to plan. What is left out is as in the conditions."""

    scheme: str = AUTO
    down: tuple[int, ...] = ()
    speeds: tuple[float, ...] = ()
    site: float | None = None
    favour: Favour | None = None


@dataclass(frozen=True)
class Opened:
    """A user wants the bytes of a file from `start` up to `stop`."""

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
    terms: Terms | None = None
    """Given for a request of `deliver`, which measures a scheme. Such a request is always planned
    by a scheme, and takes nothing that the site has already."""
    avoid: frozenset[int] = frozenset()
    """Servers that cannot give this request its row."""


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
    avoid: frozenset[int] = frozenset()
    """Servers to do without for a minute. By then they may be back, or their damage passed."""
    cached: bool = True
    """False if the user's cache may be to blame."""


@dataclass(frozen=True)
class Closed:
    id: str


Event: TypeAlias = Opened | Progressed | Rewound | Closed


class Spool(NamedTuple):
    """A relay's disk. It is empty whenever `boot` changes."""

    capacity: int
    boot: str = ""


@dataclass(frozen=True)
class Conditions:
    """The state of the cluster, which the scheduler does not keep for itself."""

    placement: Placement
    rows: Mapping[int, Row]
    """The present version of each row."""
    filled: Container[int]
    """The users that hold the placement."""
    network: Network = field(default_factory=Network)
    """Its speeds are empty while none is known."""
    spools: Mapping[str, Spool] = field(default_factory=dict)
    """By site, where that is known."""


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
    loads: tuple[float, ...]
    """The bytes that each server will send, by formula."""
    plan: Plan | None = None
    """The plan of the leg. It is the same object in all its rounds, and the servers need it."""
    asked: Mapping[str, Request] = field(default_factory=dict)
    """That plan's requests in its order, by their ids."""
    opening: bool = False
    """Whether the links will be idle until the users have compiled their programs for it."""
    popular: bool = False
    """Whether the relay should keep its pieces in preference to others."""


@dataclass(frozen=True)
class Refused:
    """A request cannot be served, and the scheduler has closed it."""

    request: str
    error: CodedCacheError
