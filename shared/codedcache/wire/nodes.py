"""The bodies that nodes exchange among themselves. These are not public."""

import re
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from codedcache.errors import UsageError
from codedcache.limits import MAX_USERS
from codedcache.wire.api import FileInfo, Order, UserNumber
from codedcache.wire.problems import Problem
from codedcache.wire.records import Size

Role = Literal["storage", "relay", "user"]
JOB_PATTERN = r"^[0-9a-f]{12}(-[0-9]{1,12})?$"
"""A delivery, a placement or a heal; and for a delivery, which of its plans."""
PIECE_PATTERN = r"^[0-9a-f]{32}(-[0-9a-f]{1,12}){11}$"
BUNDLES_PATTERN = f"{JOB_PATTERN}|{PIECE_PATTERN}"
"""What a bundle's path begins with."""
DELIVERY = "Codedcache-Delivery"
"""A header with the delivery for which a piece is fetched, so that its server can count it."""
POPULAR = "Codedcache-Popular"
"""A header that asks the relay to keep a piece in preference to others."""
ADDRESSEE = "Codedcache-Node"
"""A header with the name and the boot of the process that the coordinator means to call."""
JobId = Annotated[str, Field(pattern=JOB_PATTERN)]
Count = Annotated[int, Field(ge=0, lt=1 << 62)]
Seconds = Annotated[float, Field(ge=0, le=1e15)]
Speed = Annotated[float, Field(ge=1, le=1e15)]


class Heartbeat(BaseModel):
    role: Role
    name: Annotated[str, Field(max_length=16)]
    url: Annotated[str, Field(max_length=512, pattern=r"^https?://[^\s/?#@]+$")]
    boot: Annotated[str, Field(max_length=32)]
    """Changes when the process restarts."""
    cluster: Annotated[str, Field(max_length=32)] | None
    """The cluster whose data the node holds, if it holds any."""
    kernel: Annotated[str, Field(max_length=16)] = ""
    newest: int = 0
    """The newest row version that a storage server has a record of."""
    progress: dict[str, int] = {}
    """The bytes done so far, by request or by job and user."""
    sent: Count = 0
    """The payload that a storage server has sent for deliveries since it started."""
    spool: Count = 0
    """A relay's room for bundles."""
    links: Annotated[dict[str, tuple[Speed, Speed, Speed, Seconds]], Field(max_length=17)] = {}
    """A relay's reading of each server's link."""
    relay: Annotated[str, Field(max_length=512)] = ""
    """The relay of a user's node. Those with the same one form a site."""
    served: Count = 0
    waited: Seconds = 0
    """With `served`, what a user's node has given its readers, and how long they waited for it."""


class Welcome(BaseModel):
    cluster: str
    servers: dict[str, str]
    """The storage servers' addresses."""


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


class Ticket(BaseModel):
    """An open request, as its user's node knows it."""

    id: str
    user: int
    file: FileInfo
    start: int
    stop: int
    """The range to deliver, widened to whole blocks."""


class Progress(BaseModel):
    done: Count
    """The last round that the node has decoded."""
    read: Size
    """The offset that its reader has reached."""
    limit: Count


class Outcome(BaseModel):
    """How an attempt at a request has ended."""

    done: Count = 0
    reached: Size
    """The file is verified up to here."""
    received_bytes: Annotated[int, Field(ge=0)]
    problem: Problem | None = None
    final: bool = False
    """Whether the user wants no further attempt."""


class Verdict(BaseModel):
    problem: Problem | None = None
    """Why the request has failed for good. Without it, a failed attempt is planned again."""


class CacheState(BaseModel):
    cache_bytes: Count


def users_named(name: str) -> range:
    """The users of the node called `name`: one number, or a range such as 1-30."""
    match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", name)
    users = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not users or users[0] < 1 or users[-1] > MAX_USERS:
        raise UsageError(
            f"{name!r} cannot name a user; give a number from 1 to {MAX_USERS}, or a range "
            "such as 1-30."
        )
    return users
