"""The work that the coordinator hands to storage servers and users. This is not public."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from codedcache.coding.placement import Placement
from codedcache.coding.store import Store
from codedcache.errors import ProgramError
from codedcache.execution.checks import check_excerpt, check_objects, check_plan, check_share
from codedcache.execution.inputs import Bundle
from codedcache.execution.receiving import Share
from codedcache.plans.pieces import Excerpt
from codedcache.plans.plan import Plan
from codedcache.plans.senders import Neighbour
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
    popular: bool = False
    """Whether the relay should keep the step's pieces in preference to others."""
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


class FillJob(Body):
    """What one user is to have in its cache, and where it may fetch that from."""

    store: Store
    placement: Placement
    objects: RowObjects
    prune: bool
    """Whether to drop what the placement does not name."""
    renew: tuple[int, ...] = ()
    """Row versions whose units are to be fetched anew, whatever their checksums say."""
    neighbours: tuple[Neighbour, ...] = ()
    """Those that it may fill from."""
    lost: dict[int, tuple[int, ...]] = Field(default_factory=dict)
    """By row version, the servers whose shards are to be done without."""
    users: int = 1
    """How many users fill at once."""
    upkeep: bool = False
    """Whether it gives way to requests."""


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
    sources: Annotated[list[BuildSource], Field(max_length=17)]
    job: JobId | None = None
    """The sources count what they send under this."""


class UpdateOrder(BuildOrder):
    """Compute a new parity as the sum of the old one, and of data shards times their factors."""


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
    """A server's answer to an upload, once the object is synced."""

    checksum: bytes
    """A checksum of all the bytes that arrived."""


class Inventory(Body):
    """All the objects that a server holds."""

    objects: dict[ObjectId, int]
    """Each object's size, or -1 where only its checksums are left."""
    unclaimed: int = 0
    """How many others it has set aside, since a recovery could not account for them."""
