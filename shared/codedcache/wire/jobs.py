"""The work that the coordinator hands to storage servers and users. This is not public."""

from typing import Annotated

from pydantic import Field

from codedcache.coding.pieces import Excerpt
from codedcache.coding.placement import Placement
from codedcache.coding.plan import Plan
from codedcache.coding.store import Store
from codedcache.planning.receiving import Share
from codedcache.wire.nodes import JobId
from codedcache.wire.records import Body, ObjectId, Size, StoredObject

CHECKSUM_HEADER = "Codedcache-Checksum"
"""Guards a piece of an object on its way from one server to another."""
RowObjects = dict[int, tuple[StoredObject | None, ...]]
"""By row version, and then by server."""


class SendJob(Body):
    plan: Plan
    objects: dict[int, StoredObject | None]
    """This server's own shard of each row version in the plan."""
    deliveries: list[JobId] = Field(default_factory=list)
    """Those that share the plan. The server counts its bundles for each, or else under its id."""


class Assignment(Body):
    """One step of one request: a line of the request's feed."""

    round: int
    job: JobId
    """The plan of a share, or the delivery of an excerpt."""
    store: Store
    step: Share | Excerpt
    objects: RowObjects
    first_block: Annotated[int, Field(ge=0)]
    checksums: bytes
    """Those of the file's blocks that the step touches, from `first_block` on."""
    announce: tuple[int, ...] = ()
    """Servers whose bundles this user should have the relay fetch before anyone has compiled."""
    popular: bool = False


class FillJob(Body):
    store: Store
    placement: Placement
    objects: RowObjects
    prune: bool
    """Whether to drop what the placement does not name."""


class Source(Body):
    server: Annotated[int, Field(ge=0, le=16)]
    url: str | None
    """None for the server that does the building."""
    object: StoredObject


class BuildOrder(Body):
    """Compute an object on the server that is to hold it, from objects on others."""

    store: Store
    size: Size
    sources: Annotated[list[Source], Field(max_length=17)]
    job: JobId | None = None
    """The sources count what they send under this."""


class UpdateOrder(BuildOrder):
    """Sum the sources: the old parity as it is, and each data shard times its factor."""


class RebuildOrder(BuildOrder):
    """Solve for the object from any sources that suffice, block by block."""

    empty: list[int]
    """Data servers that have no shard in the row."""


class Receipt(Body):
    checksum: bytes
    """A checksum of all the bytes that arrived."""


class Inventory(Body):
    objects: dict[ObjectId, int]
    """Each object's size, or -1 where only its checksums are left."""
