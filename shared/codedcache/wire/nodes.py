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
JOB_PATTERN = r"^[0-9a-f]{12}(-[0-9]{1,6})?$"
"""A delivery, a placement or a heal; and for a delivery, which of its plans."""
ADDRESSEE = "Codedcache-Node"
"""A header with the name and the boot of the process that the coordinator means to call."""
JobId = Annotated[str, Field(pattern=JOB_PATTERN)]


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


class Welcome(BaseModel):
    cluster: str
    servers: dict[str, str]
    """The storage servers' addresses."""


class StreamOrder(Order):
    """A request that waits for the window to close, and that its user node then collects."""

    user: UserNumber
    file: str
    sha256: str | None = None
    """If given, the request fails unless the file still has this content."""
    start: Size = 0
    stop: Size | None = None


class Ticket(BaseModel):
    id: str
    user: int
    file: FileInfo
    start: int
    stop: int
    """The range to deliver, widened to whole blocks."""


class Outcome(BaseModel):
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
    cache_bytes: Annotated[int, Field(ge=0, lt=1 << 62)]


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
