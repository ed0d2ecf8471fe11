"""The bodies and headers that nodes exchange among themselves. These are not public.

For one read, a user's node and the coordinator exchange these, in order:

    StreamOrder ─▶ Ticket        opens the request
    `jobs.Assignment`, …         the feed, with a line for each step
    Progress, …                  after the steps, and as the reader reads
    Outcome ─▶ Verdict           ends an attempt; after a failure, a new feed may follow

A *boot* is a random id that a process takes when it starts, so that a restart can be noticed.
"""

from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, Field
from xxhash import xxh3_64_intdigest

from codedcache.errors import UsageError
from codedcache.identity import SenderName, users_in
from codedcache.limits import MAX_USERS, UNLIMITED
from codedcache.wire.api import FileInfo, Order, Traffic, UserNumber
from codedcache.wire.problems import Problem
from codedcache.wire.records import Earlier, ObjectId, Size
from codedcache.wire.versions import UNSTATED, Protocol, Version

Role = Literal["storage", "relay", "user"]
JOB_PATTERN = r"^[0-9a-f]{12}(-[0-9]{1,12})?$"
"""The id of a delivery, a fill or a heal. A delivery's plans add their numbers to it."""
DELIVERY = "Codedcache-Delivery"
"""A header with the delivery for which something is fetched, so that its sender can count it."""
FILL = "Codedcache-Fill"
"""The same for a piece that is fetched for a cache."""
DEADLINE = "Codedcache-Deadline"
"""A header with the milliseconds for which the relay should wait for a neighbour."""
READERS = "Codedcache-Readers"
"""A header with how many users will ask for a coded bundle, after which the relay may drop it.
It is 0 on all but a user's last request for that bundle."""
WORTH = "Codedcache-Worth"
"""A header with what it is worth to the relay to keep a piece, if that is not the usual."""
LENGTH = "Codedcache-Length"
"""A header with a bundle's length, which outlasts a proxy that drops Content-Length."""
ADDRESSEE = "Codedcache-Node"
"""A header with the name and the boot of the process that the coordinator means to call, and the
coordinator's cluster."""
BOOT = "Codedcache-Boot"
"""A header of `/health/live` that says which process has answered."""
STOPPING = "It has been told to stop."
MOST_REPORTED = 256
"""The most damaged objects that one heartbeat lists."""
MOST_DROPPED = 50_000
LONGEST_TROUBLE = 512
Url = Annotated[str, Field(max_length=512, pattern=r"^https?://[^\s/?#@]+(/[^\s/?#]+)*$")]
JobId = Annotated[str, Field(pattern=JOB_PATTERN)]
Count = Annotated[int, Field(ge=0, lt=1 << 62)]
Seconds = Annotated[float, Field(ge=0, le=1e15)]
Speed = Annotated[float, Field(ge=1, le=1e15)]
Readings = tuple[Speed, Speed, Speed, Seconds]
"""The lower quartile, the median and the upper quartile of a link's speed, and their age."""
Label = Annotated[str, Field(min_length=1, max_length=255)]
Users = Annotated[list[UserNumber], Field(max_length=MAX_USERS)]


class Line(NamedTuple):
    """`scheduling.line.Line`, as it is checked on arrival."""

    speed: Speed
    found: bool


class Speeds(NamedTuple):
    """`scheduling.line.Speeds`, likewise."""

    usual: Speed
    uplinks: Annotated[dict[str, Speed], Field(max_length=17)]
    line: Line | None


class Costs(NamedTuple):
    """What a node has measured of its processors; `scheduling.processors.Processor` has more."""

    machine: Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
    cores: Annotated[int, Field(ge=1, le=1 << 20)]
    byte: Seconds
    compiling: Seconds | None


class Heartbeat(BaseModel):
    """What every node posts to the coordinator each second: who it is, and how it is doing."""

    version: Version = UNSTATED
    protocol: Protocol = 0
    role: Role
    name: Annotated[str, Field(max_length=16)]
    urls: Annotated[list[Url], Field(min_length=1, max_length=8)]
    """Where it might be reached, the best first."""
    boot: Annotated[str, Field(max_length=32)]
    """Changes when the process restarts."""
    cluster: Annotated[str, Field(max_length=32)] | None
    """The cluster whose data the node holds, if it holds any."""
    trouble: Annotated[str, Field(max_length=LONGEST_TROUBLE)] | None = None
    """What is wrong with its disk, what else it lacks, or what has failed in the background."""
    readable: bool = True
    """False while reads of its disk hang."""
    stopping: bool = False
    """Whether it has been told to stop, and wants no new work."""
    kernel: Annotated[str, Field(max_length=16)] = ""
    newest: int = 0
    """The newest row version that a storage server has a record of."""
    stamp: Count = 0
    """Goes up when an entry of a storage server's folders appears or vanishes."""
    damaged: Annotated[list[ObjectId], Field(max_length=MOST_REPORTED)] = []
    """The objects that a storage server has lately failed to read."""
    progress: dict[str, int] = {}
    """The bytes done so far, by request."""
    sent: Count = 0
    """The payload that a node has sent for deliveries since it started."""
    filled: Count = 0
    """What a storage server has sent to the sites for fills."""
    internal: Count = 0
    """What a storage server has sent besides to other servers, for them to sum."""
    share: Annotated[float, Field(ge=0, le=UNLIMITED)] = 0
    """The bytes a second that a user's node may send to its neighbours."""
    offer: Annotated[float, Field(ge=0, le=UNLIMITED)] = 0
    """How much of that is payload."""
    cache: Count | None = None
    """The bytes that its owner lets a user's node cache, if the owner has said."""
    room: Count | None = None
    """The bytes that its disk could cache, with those that it does."""
    label: Label | None = None
    """What its owner calls it, if that is not its number."""
    spool: Count = 0
    """A relay's room for bundles."""
    dropped: Annotated[list[Count], Field(max_length=MOST_DROPPED)] = []
    """The `spool_key` of each piece that a relay has lately lost, or failed to get."""
    links: Annotated[dict[int, Readings], Field(max_length=MAX_USERS)] = {}
    """A relay's reading of each neighbour's link."""
    speeds: Speeds | None = None
    """What a relay has measured of its way to the servers."""
    round_trip: Seconds | None = None
    """The seconds from a relay's request to a server's first byte."""
    relay: Annotated[str, Field(max_length=512)] = ""
    """The relay of a user's node, or nothing for its coordinator's own. Users that have the same
    one form a site."""
    served: Count = 0
    """The bytes that a user's node has given its readers since it started."""
    waited: Seconds = 0
    """How long they waited for those."""
    costs: Costs | None = None


class Welcome(BaseModel):
    """The coordinator's answer to a heartbeat."""

    version: Version = UNSTATED
    cluster: str
    servers: dict[str, str]
    """The storage servers' addresses. A relay also gets those of the users that share."""
    url: str
    """The one of the node's URLs that the others are given."""
    problem: str | None = None
    """Set if the coordinator cannot reach the node."""
    awaited: bool = False
    """Whether a file that is being stored needs this server, so that it should not stop yet."""
    busy: bool = False
    """Whether upkeep should give way to requests."""
    stripe_bytes: Count = 0
    """The largest stripe of any placement, which bounds the pieces that anyone needs."""
    cut_off: bool = False
    """Whether the coordinator is a site's, and does not hear its origin."""
    readers: str = ""
    """The edition of its list of readers."""


class Enrolment(BaseModel):
    """A new user node's request for a number, which it then keeps in its folder."""

    label: Label


class Command(BaseModel):
    """A line of a user node's feed: work that its coordinator has for it.

    `subjects` are the id of a fill, of a request whose file is to be saved, or of the deliveries
    whose counts are wanted.
    """

    id: JobId
    kind: Literal["fill", "download", "counts"]
    user: UserNumber
    subjects: Annotated[
        list[Annotated[str, Field(pattern="^[0-9a-f]{1,32}$")]], Field(min_length=1)
    ]


class Result(BaseModel):
    """How a command has ended."""

    problem: Problem | None = None
    present: Annotated[str, Field(pattern="^[01]*$")] = ""
    """After a check of a cache, 1 for each lot that it has, and 0 for each other."""
    counts: list[Traffic] = []


class StreamOrder(Order):
    """A request that a user's node opens for a reader."""

    user: UserNumber
    file: str
    sha256: str | None = None
    """If given, the request fails unless the file still has this content."""
    start: Size = 0
    stop: Size | None = None
    limit: Size | None = None
    """How far the node will take bytes for now."""
    asked: Size | None = None
    """The length of the reader's own range, where the node fetches more or less than that."""
    begun: bool = False
    """Whether the reader has been sent bytes, and so had better wait for a line than fail."""
    filling: bool = False
    """Whether it is for the user's cache. It then does not count as a read."""


class Ticket(BaseModel):
    """An open request, as its user's node knows it."""

    id: str
    user: int
    file: FileInfo
    start: int
    stop: int
    """The range to deliver, widened to whole blocks."""
    delivery: str = ""
    """The id of its delivery. It is given only when the ticket is fetched by the request's id."""


class Progress(BaseModel):
    """How far a request has come at its user's node. The scheduler paces its rounds by this."""

    done: Count
    """The last round that the node has decoded."""
    read: Size
    """The offset that its reader has reached."""
    limit: Count
    """The offset up to which the node will take bytes for now."""


class Outcome(BaseModel):
    """How an attempt at a request has ended."""

    done: Count = 0
    """The last round that the node has decoded."""
    reached: Size
    """The file is verified up to here."""
    received_bytes: Annotated[int, Field(ge=0)]
    problem: Problem | None = None
    final: bool = False
    """Whether the user wants no further attempt."""
    suspects: Users = []
    """If the problem is wrong bytes, the neighbours that had a part in them."""


class Culprits(BaseModel):
    """The neighbours that turn out to have sent wrong bytes, from their caches of `rows`."""

    users: Users
    rows: Annotated[list[Count], Field(max_length=1024)]


class Verdict(BaseModel):
    """The coordinator's answer to an outcome."""

    problem: Problem | None = None
    """Why the request has failed for good. Without it, a failed attempt is planned again."""


class FileEntry(BaseModel):
    """What a user's node needs to know of a file before it serves a reader."""

    file: FileInfo
    earlier: list[tuple[Earlier, bool]]
    """Its earlier versions, each with whether the store still has it under another name."""


class FolderListing(BaseModel):
    """What lies directly in one folder."""

    prefix: str = ""
    """The folder's own name as it is stored, with a slash at its end."""
    modified: float = 0
    """The latest modification time of any file below it."""
    files: list[FileInfo]
    folders: dict[str, float]
    """For each folder in it, by its own name, the latest modification time of any file below."""
    last: str | None = None
    """If this is a page and more may follow, the entry after which the next begins."""


class KeyListing(BaseModel):
    """A page of the names that begin with some prefix, as S3 lists them."""

    keys: list[FileInfo | str]
    """In order. A text stands for all the names that begin with it, and ends with the delimiter."""


def spool_key(sender: SenderName, path: str) -> int:
    """The number by which a relay knows a bundle or a piece in its reports."""
    return xxh3_64_intdigest(f"{sender}/{path}".encode()) >> 2


def users_named(name: str) -> range:
    """The users of the node called `name`: one number, or a range such as 1-30."""
    users = users_in(name)
    if not users or users[0] < 1 or users[-1] > MAX_USERS:
        raise UsageError(
            f"{name!r} cannot name a user; give a number from 1 to {MAX_USERS}, or a range "
            "such as 1-30."
        )
    return users
