"""The public report on traffic: open requests, each link's rate, and what a period saved."""

from typing import Literal

from pydantic import Field

from codedcache.scheduling.states import State
from codedcache.wire.api import Answer

LONGEST_PERIOD = 86_400
"""The most seconds that a report looks back."""
LISTED_REQUESTS = 100
"""The most open requests that a report lists."""

SpeedSource = Literal["given", "measured", "assumed"]


class OpenRequestInfo(Answer):
    """One user's read of one file, which has not ended yet."""

    user: int
    file: str
    state: State
    """`held` waits for the window or for a retry, `ready` waits for a round, and `flowing` is
    being sent. `paused` means that its reader has enough, and `lagging` that its node does not
    keep up."""
    done_bytes: int
    """How much of `total_bytes` has arrived."""
    total_bytes: int
    """The length of the file, or of the range of it that is read."""
    seconds: float
    """How long it has been open."""


class LinkInfo(Answer):
    """One sender's uplink. Its bytes are deliveries' payload, counted at the sockets."""

    server: str
    """A storage server's name, or that of a user's node."""
    speed: float | None
    """What the link can carry, in bytes a second, if that is known."""
    source: SpeedSource
    """Whether the speed was given by the operator, measured from deliveries, or assumed."""
    rate: float
    """Bytes a second sent in the last few seconds."""
    sent_bytes: int
    """Sent since the coordinator started."""
    period_bytes: int
    """Sent in the report's period."""


class TrafficReport(Answer):
    """The requests and links as they are now, and totals over a period that ends now."""

    seconds: float
    """The period really covered. It reaches back no further than the coordinator's start, and may
    be longer than was asked for, by up to a second for ten minutes and a minute for a day."""
    requests_open: int
    """How many requests are open, listed or not."""
    requests: list[OpenRequestInfo]
    """The oldest 100 of them, oldest first."""
    requests_ended: int
    """How many requests ended in the period."""
    links: list[LinkInfo]
    """One for each storage server."""
    asked_bytes: int
    """What readers asked for and were given. A range read counts its own length."""
    sent_bytes: int
    """The payload that all servers sent for deliveries."""
    fill_bytes: int = 0
    """The payload that they sent besides, to fill the caches."""
    saved_bytes: int
    """Asked, minus what was sent for deliveries and for fills. It is negative until the fills have
    been repaid, and where lone reads are spread over all servers."""
    waited_seconds: float
    """The time that readers waited for their bytes, added up over the readers."""
    saved_seconds: float
    """By formula: the time that one server would need for the asked bytes at the links' median
    speed, minus the time waited. It may be negative. Reads for which no speed was known are left
    out."""
    neighbours: list[LinkInfo] = Field(default_factory=list)
    """One for each user node that shares. Its speed is its `--share`, or null for no limit."""
    shared_bytes: int = 0
    """The payload that all those sent for deliveries. It is no part of `sent_bytes`."""
