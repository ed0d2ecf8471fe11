"""The work that the coordinator hands to storage servers and users. This is not public."""

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from codedcache.coding.placement import Layer, Pattern, Shard, Span
from codedcache.coding.store import MAX_DATA_SERVERS, Store
from codedcache.errors import ProgramError
from codedcache.execution.checks import (
    check_excerpt,
    check_layer,
    check_objects,
    check_plan,
    check_share,
)
from codedcache.execution.inputs import Bundle
from codedcache.execution.receiving import Share
from codedcache.limits import MAX_GROUP_FILES
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Plan
from codedcache.plans.senders import Neighbour
from codedcache.plans.validation import require
from codedcache.shelf import Worth
from codedcache.wire.nodes import JobId, Seconds
from codedcache.wire.records import Body, ObjectId, Size, StoredObject

CHECKSUM_HEADER = "Codedcache-Checksum"
"""Guards a chunk of an object on its way from one server to another."""
RowObjects = dict[int, tuple[StoredObject | None, ...]]
"""The objects of some rows: by row version, and then by server."""


class SendJob(Body):
    """A plan as a sender needs it, to compute its bundles when the relay asks for them."""

    plan: Plan
    objects: RowObjects
    deliveries: list[JobId]
    """The deliveries for which the sender counts what it sends."""

    def only(self, leg: int) -> "SendJob":
        """The job with just one of its plan's legs."""
        plan = self.plan.only(leg)
        objects = {row: self.objects[row] for row in plan.rows}
        return SendJob.model_construct(plan=plan, objects=objects, deliveries=self.deliveries)


class Assignment(Body):
    """One step of one request: a line of the request's feed."""

    round: int
    job: JobId
    """The id of the plan, if the step is a share of a leg; that of the delivery, for an excerpt."""
    store: Store
    step: Share | Excerpt | int
    """A number stands for that slice of the previous line's leg, with the same plan and objects."""
    objects: RowObjects
    first_block: Annotated[int, Field(ge=0)]
    checksums: bytes
    """Those of the file's blocks that the step touches, from `first_block` on."""
    announce: tuple[Bundle, ...] = ()
    """What this user should have the relay fetch before anyone has compiled."""
    readers: int | None = None
    """How many requests will fetch the step's bytes, if no later one can use them."""
    edition: int = 0
    """That of its pieces."""
    worth: Worth = Worth.USUAL
    """What it is worth to the relay to keep the step's pieces."""
    seconds: Seconds | None = None
    """How soon its neighbours should have sent their parts, if there is any use in hurrying."""

    def completed(self, last: "Assignment | None") -> "Assignment":
        """Check a line of a feed. One that only numbers a slice takes the rest from the `last`."""
        step = self.step
        if isinstance(step, Excerpt):
            check_excerpt(self.store, step)
            check_objects({step.span.row}, self.objects)
            return self
        if isinstance(step, Share):
            check_plan(step.plan)
            check_objects(step.plan.rows, self.objects)
            check_share(step)
            return self
        if not (last and isinstance(last.step, Share)):
            raise ProgramError("The plan is malformed: a slice is of no leg.")
        check_share(step := replace(last.step, slice=step))
        return self.model_copy(update={"step": step, "objects": last.objects})


Way = Literal["together", "alone", "borrow", "read", "inherit"]
"""How a user gets a lot: from pieces that others take too, from pieces with just its own segments,
from its neighbours, by reading the file like any reader, since the site has most of it, or from its
own units of an earlier version."""


class Lot(NamedTuple):
    """The cache units of one file under one pattern, or those of a coded layer."""

    pattern: int
    """Its index in the job's patterns."""
    spans: tuple[Span, ...]
    home: int | None
    """The file's position in its row; None for a coded layer."""


class Errand(NamedTuple):
    """A lot to be fetched, from the stripe that the user has reached up to the stripe `stop`."""

    lot: Lot
    stop: int
    way: Way
    neighbours: tuple[Neighbour, ...] = ()
    """To borrow, those that hold the lot."""
    file: tuple[str, str, int] | None = None
    """To read, the file's name, SHA-256 and size."""
    earlier: Lot | None = None
    """To inherit, the lot whose same stripes have the same bytes."""


class Page(NamedTuple):
    """Which part of a check a job is. A large cache is checked in many."""

    check: JobId
    number: int
    last: bool


class FillJob(Body):
    """A second or so of work on one user's cache: first what to drop, and then what to fetch."""

    id: JobId
    """What the senders count its bytes under."""
    store: Store
    patterns: list[Pattern]
    objects: RowObjects
    keep: list[Lot]
    drop: list[Lot]
    """Units that are in `keep` too stay."""
    page: Page | None = None
    """If given, the job is part of a *check*, and the result says which of `keep` the user has.
    With the last page, all units go that no page has named."""
    thorough: bool = False
    """Whether a check reads every unit through."""
    errands: list[Errand] = Field(default_factory=list)
    lost: dict[int, tuple[int, ...]] = Field(default_factory=dict)
    """By row version, the servers whose shards are to be done without."""
    edition: int = 0
    users: int = 1
    """How many users fill at once."""

    def layer(self, lot: Lot) -> Layer:
        require(0 <= lot.pattern < len(self.patterns) and lot.spans, "a lot is of nothing")
        check_layer(self.store, pattern := self.patterns[lot.pattern], lot.spans)
        check_objects({span.row for span in lot.spans}, self.objects)
        files = None if lot.home is None else frozenset([Shard(lot.spans[0].row, lot.home)])
        return Layer(pattern, lot.spans, files)


class BuildSource(Body):
    """An object that a server reads in order to compute another."""

    server: Annotated[int, Field(ge=0, le=16)]
    """The server whose shard it is, which gives its factor in the code."""
    url: str | None
    """Where to fetch it; None if the server that does the building has it."""
    object: StoredObject
    holder: Annotated[int, Field(ge=0, le=16)] | None = None
    """The server that has the object, which is another while its own is away."""


class BuildOrder(Body):
    """Compute an object on the server that is to hold it, from objects on others."""

    store: Store
    size: Size
    sources: Annotated[list[BuildSource], Field(max_length=2 * MAX_DATA_SERVERS + 1)]
    job: JobId | None = None
    """The sources count what they send under this."""


class UpdateOrder(BuildOrder):
    """Compute a new parity as the sum of the old one, and of data shards times their factors."""

    id: ObjectId


class UpdateOrders(Body):
    """The new parities that one server computes for a group of changes, and syncs together."""

    orders: Annotated[list[UpdateOrder], Field(min_length=1, max_length=2 * MAX_GROUP_FILES)]


class RebuildOrder(BuildOrder):
    """Solve for the object from any sources that suffice, block by block."""

    empty: list[int]
    """Data servers that have no shard in the row."""
    upkeep: bool = False
    """Whether it gives way to requests."""


class ScrubOrder(Body):
    """Objects for a server to read and check. With `upkeep`, it gives way to requests."""

    objects: list[StoredObject]
    upkeep: bool = False


class Findings(Body):
    """What a scrub has found wrong, by the id of each damaged object."""

    damaged: dict[str, str]


class Receipt(Body):
    """A server's answer to an upload, once its objects are synced."""

    checksum: bytes
    """A checksum of all the bytes that arrived."""


class Inventory(Body):
    """All the objects that a server holds."""

    objects: dict[ObjectId, int]
    """Each object's size, or -1 where only its checksums are left."""
    unclaimed: int = 0
    """How many others it has set aside, since a recovery could not account for them."""
