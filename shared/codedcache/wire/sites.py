"""What passes between the origin and a site. The site makes both calls, and this is not public.

    Following ─▶ Update, …     the feed: the catalogue's changes, and the origin's state
    SiteReport                 every few seconds, and after each change

The rows are sorted by number into *buckets*. A site begins by stating a hash of each of its own,
and is sent those that differ. So a copy that is old, partial or wrong is put right like any other.
"""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated

from pydantic import BaseModel, Field
from xxhash import xxh3_64_intdigest

from codedcache.plans.plan import Favour
from codedcache.units import Hours
from codedcache.wire.api import PlacementOrder, PlacementReport, SiteStatus, StoreInfo
from codedcache.wire.nodes import Count
from codedcache.wire.problems import Problem
from codedcache.wire.readers import Grant
from codedcache.wire.records import Body, ObjectId, RowVersion
from codedcache.wire.versions import Protocol, Version

BUCKETS = 1024
KEEP_ALIVE_SECONDS = 1
"""An idle feed has an empty line this often, so that a site soon knows when it is cut off."""
MOST_LEASED, MOST_SCORES = 10_000, 200
_Score = Annotated[float, Field(allow_inf_nan=False)]
SITE_NAME = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$"
SiteName = Annotated[str, Field(pattern=SITE_NAME)]


def bucket_hashes(rows: Iterable[RowVersion]) -> dict[int, int]:
    """The hash of each bucket that has any rows."""
    hashes: dict[int, int] = {}
    for row in rows:
        bucket = row.number % BUCKETS
        hashes[bucket] = hashes.get(bucket, 0) ^ xxh3_64_intdigest(row.model_dump_json().encode())
    return hashes


class Following(BaseModel):
    """A site's request for its feed."""

    version: Version
    protocol: Protocol = 0
    boot: Annotated[str, Field(max_length=32)]
    buckets: Annotated[dict[int, int], Field(max_length=BUCKETS)] = {}


class Policy(BaseModel):
    """The origin's settings that hold at its sites too. A site is built anew when they change."""

    favour: Favour = "time"
    link: tuple[str, ...] = ()
    site_link: str | None = None
    upkeep: bool = False
    learn: bool = True
    quiet_hours: tuple[int, int] | None = None
    settle: float = 0

    @property
    def quiet(self) -> bool:
        """Whether it is within the quiet hours here. If none are set, any time is."""
        hours, now = self.quiet_hours, datetime.now()
        return not hours or Hours(*hours).include(60 * now.hour + now.minute)


class PlaceOrder(BaseModel):
    """The operator's latest `place`, which each site carries out for its own users."""

    id: str
    order: PlacementOrder


class ServerState(BaseModel):
    """One storage server, as the origin sees it."""

    url: str | None
    boot: str | None
    """None unless it is up."""


class OriginState(BaseModel):
    """All that a site needs of the origin besides the catalogue."""

    cluster: str
    store: StoreInfo
    policy: Policy
    window: float
    placing: PlaceOrder | None
    pins: list[str] = []
    readers: list[Grant] = []
    servers: dict[str, ServerState]
    unsound: list[ObjectId]
    """Objects that are missing or damaged, up to a limit."""


class SentRow(Body):
    """A row, with the checksums of the contents that have changed, by position."""

    row: RowVersion
    checksums: dict[int, bytes]


class Update(Body):
    """A line of a site's feed. Rows take effect together, at the next line that is `whole`."""

    state: OriginState | None = None
    emptied: list[int] = Field(default_factory=list)
    """Buckets of which only the rows that follow remain."""
    rows: list[SentRow] = Field(default_factory=list)
    whole: int | None = None
    """The catalogue's revision, once all its changes have been sent."""


class Placed(BaseModel):
    """How a site's latest placement went."""

    id: str
    """That of the `PlaceOrder`."""
    report: PlacementReport | None = None
    problem: Problem | None = None


class SiteReport(BaseModel):
    """A site's state. It is shown to the operator, and steers nothing but that site's lease."""

    boot: Annotated[str, Field(max_length=32)]
    status: SiteStatus
    catalogue: Count
    """The revision of its copy."""
    leased: Annotated[list[ObjectId], Field(max_length=MOST_LEASED)]
    """The objects that its readers still need, although its copy has replaced them."""
    placed: Placed | None = None
    clock: _Score = 0
    scores: Annotated[dict[str, _Score | None], Field(max_length=MOST_SCORES)] = {}
    """Its `ReadCounts`, as far as they have changed since the origin last heard of them.

    None stands for a count that it has dropped.
    """
