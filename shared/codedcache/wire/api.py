"""The bodies of the coordinator's public REST API."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from codedcache.limits import LAST_TIME, MAX_OPEN_REQUESTS, MAX_USERS, MAX_WINDOW_SECONDS

UserNumber = Annotated[int, Field(ge=1, le=MAX_USERS)]
Weight = Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)]
Time = Annotated[float, Field(ge=-1e10, le=LAST_TIME, allow_inf_nan=False)]
"""Seconds since 1970."""


class Order(BaseModel):
    """A request body. An unknown key is refused, since it is probably a misspelt one."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Answer(BaseModel):
    """A response body."""

    model_config = ConfigDict(use_attribute_docstrings=True)


class StoreInfo(Answer):
    """How many data and parity servers a store has, its erasure code, and its layout."""

    data_servers: int = 4
    parity: int = 2
    code: Literal["raid", "msr"] = "raid"
    layout: Literal["whole", "striped"] = "whole"


class FileInfo(Answer):
    """A file's entry in the catalogue."""

    name: str
    size: int
    sha256: str
    slot: str
    """The home and the row, such as B3; R3 for the third row of a striped store. Every name has its
    own, although equal files are stored only once."""
    weight: float = 1
    """Its relative popularity. A placement may cache more of a file with more weight."""
    modified: float = 0
    """The modification time that it was stored with, in seconds since 1970."""
    revised: float = 0
    """Its Last-Modified date: `modified`, unless its name has already had that date or a later."""
    reads: float = 0
    """How often it has lately been read, in whole reads. Older ones count for less. At the origin,
    this is the sum over all sites."""
    pinned: bool = False


class FileChange(Order):
    """A new weight or modification time for a file. Its content and the caches stay as they are."""

    weight: Weight | None = None
    modified: Time | None = None


class Move(Order):
    """A new name for a file or a folder. It must not be in use."""

    old: str
    new: str


class Moved(Answer):
    """The answer to a `Move`."""

    files: int
    """How many files have another name now."""


class Traffic(Answer):
    """What one server or neighbour sent, counted at its sockets."""

    payload_bytes: int = 0
    wire_bytes: int = 0
    """The payload with HTTP's own bytes."""
    complete: bool = True
    """False if it stopped before it could report all that it sent."""
    internal_bytes: int = 0
    """How much of the payload went to another server, to be summed, and so not to the site."""

    def add(self, other: "Traffic") -> None:
        self.payload_bytes += other.payload_bytes
        self.wire_bytes += other.wire_bytes
        self.internal_bytes += other.internal_bytes
        self.complete &= other.complete


class PlacementOrder(Order):
    """How to fill the users' caches. Give at most one of `cache`, `t` and `array`."""

    cache: str | int | None = None
    """Each user's cache: a share such as "25%", a size such as "2GiB", or bytes. By default,
    the median of the users' own --cache, or else 25%."""
    t: int | None = None
    """Instead of `cache`: how many users cache each segment."""
    array: list[list[Literal["*"] | Annotated[int, Field(ge=0, lt=1 << 62)]]] | None = None
    """Instead of either: a placement delivery array. For each segment, an entry for each user."""
    users: UserNumber | None = None
    """By default, those that have joined."""
    scheme: str = "auto"
    """The scheme that the caches must suit."""
    weights: dict[str, Weight] = {}
    """Relative popularity by file name, in place of the weights given at upload."""


class LayerInfo(Answer):
    """One layer of a placement: some rows' bytes, cut into segments and cached in one way."""

    kind: str
    """`plain` if the caches hold segments as they are. The other kinds hold sums of them."""
    profiles: int
    """How many different caches there are. Users with the same profile cache the same bytes."""
    t: int
    """How many profiles cache each segment."""
    segments: int
    """How many segments a file is cut into."""
    rows: int
    """How many of the store's rows it covers."""
    cache_bytes: int
    """What the layer takes of each cache, by formula."""
    array: str = "subsets"
    """Its placement delivery array: the paper's `subsets`, `words`, `dual-words` or `listed`."""


class PlacementReport(Answer):
    """The placement, and which users hold it."""

    id: str
    users: int
    layers: list[LayerInfo]
    cache_bytes: dict[str, int]
    """By user: the bytes of what it holds, by the segment log. One that is not filled is absent."""
    stale_rows: int = 0
    """Rows that were added or changed since, and are served as uncached."""
    missed: dict[str, str] = {}
    """Users that could not be filled, and why. They fill when they can."""
    servers: dict[str, Traffic] = {}
    """What each server sent to fill the caches. Only the answer to a placement has this."""
    seconds: float = 0
    sites: dict[str, "PlacementReport"] = {}
    """By name, the report of each site that has carried the placement out. The other fields are
    for the users of the origin's own coordinator, but `servers` and `missed` take in the sites."""


class SegmentLog(Answer):
    """The segments of one layer that one user caches, the same for each of the layer's rows."""

    layer: LayerInfo
    segments: list[int]
    """Numbered from 1 by the array's lines. The paper's are in their holders' order."""
    rows: dict[str, tuple[int, int]]
    """By row number: the range of the row's bytes that the layer covers."""
    files: list[str] = []
    """The files in those rows that the user caches so. It is empty for sums of files."""


class PinStatus(Answer):
    """A pinned file or folder, and how much of it has reached a site's users."""

    name: str
    """A folder's ends with a slash."""
    files: int
    size: int
    arrived_bytes: int
    """The size of those files that every user who is up can read with nothing from the servers."""
    fits: bool = True
    """Whether the users' caches are large enough for it."""


class FileRequest(Order):
    """One user's request for one whole file."""

    user: UserNumber
    file: str
    """A name or a slot."""


class DeliveryOrder(Order):
    """Requests to be served together, and how to plan for them."""

    requests: Annotated[list[FileRequest], Field(min_length=1, max_length=MAX_OPEN_REQUESTS)]
    scheme: str = "auto"
    down: list[str] = []
    """Servers to do without."""
    links: dict[str, str] = {}
    """Uplink speeds by server, such as {"A": "50Mbit"}; "*" sets the others."""
    site_link: str | None = None
    """The speed of a link that all the servers' messages share, if there is one."""
    favour: Literal["time", "traffic"] | None = None
    """What to minimise first. By default, what the coordinator was told.

    Only if "time" is given here do the nodes' processors count beside the links.
    """


class UserReport(Answer):
    """How one request of a delivery went."""

    user: int
    file: str
    size: int
    sha256: str
    cache_bytes: int
    received_bytes: int
    """The bodies of the relay's responses."""
    verified: bool
    """Whether every block, and for a whole file its SHA-256, matched the catalogue."""
    error: str | None = None
    retries: list[str] = []
    """Why each attempt before the last one failed."""
    seconds: float = 0


class DeliveryReport(Answer):
    """What a delivery cost, and how each of its requests went. Loads come once it is finished."""

    id: str
    finished: bool
    scheme: str
    kernel: str
    """The kernel paths that the nodes run."""
    peak_load: float
    """The busiest server's counted payload over the largest requested file or range."""
    lower_bound: float
    """By formula, in the same unit: no delivery with this placement and these neighbours has a
    lower peak at the servers."""
    uncoded_load: float
    """By formula, in the same unit: the peak of `uncoded` with the same caches and no
    neighbours, for the files that the servers could reach."""
    largest_file: int
    """The bytes of the largest requested file or range, which is the unit of the loads."""
    seconds: float
    planning_seconds: float
    servers: dict[str, Traffic]
    users: dict[str, UserReport]
    """By user number; a user's second request is under "3#2"."""
    notes: dict[str, float] = {}
    """What the scheme says about its plan, such as pairing's share of unpaired sets."""
    neighbours: dict[str, Traffic] = {}
    """By user number, what each user sent to the others."""


class Window(Order):
    """How long a streamed request waits for others, so that they can start together."""

    seconds: Annotated[float, Field(ge=0, le=MAX_WINDOW_SECONDS)]


class Message(Answer):
    """One message of a delivery: who sends it, the users it is for, and the terms that it sums."""

    server: str
    """A server's name, or the number of the user that sends it."""
    users: list[int]
    terms: list[str]
    leg: int | None = Field(default=None, exclude_if=lambda leg: leg is None)
    """Given where the plan has several legs, each for a different range of the files."""


class NodeStatus(Answer):
    """One storage server, relay or user, as the coordinator sees it."""

    name: str
    role: Literal["storage", "relay", "user"]
    up: bool
    url: str | None = None
    problem: str | None = None
    stored_bytes: int = 0
    """What the catalogue keeps on a storage server, or a user's cache."""
    share: float = 0
    """The bytes a second that a user's node may send to its neighbours; 1e15 for no limit."""
    version: str | None = None
    """The version of codedcache that it runs, once it has reported."""
    label: str | None = None
    """What a user's owner calls it, if its node was not started under its number."""


class Activity(Answer):
    """Long work that is under way, with its progress in bytes."""

    kind: Literal["placement", "delivery", "scrub", "heal"]
    done: int
    total: int


class UpkeepStatus(Answer):
    """What the coordinator does with no command. Work under way is listed under `activity`."""

    on: bool = False
    healed_bytes: int = 0
    """The shards that it has rebuilt since the coordinator started."""
    last_scrub: float | None = None
    """Every server has finished a scrub since this time, in seconds since 1970."""
    placing_awaits: str | None = None
    """If rows have changed since the placement, what must come before they are placed."""
    problems: list[str] = []


class SiteStatus(Answer):
    """A site that runs `serve site`, as it last reported."""

    name: str
    up: bool
    """Whether it and the origin hear each other."""
    last_heard: float
    """When they last did, in seconds since 1970."""
    version: str | None = None
    url: str | None = None
    """Where its users reach it. The origin may not be able to."""
    line_speed: float | None = None
    """The bytes a second that its line carries, if that has been found to be the limit."""
    round_trip: float | None = None
    """The seconds from a request to a server until its first byte."""
    line_bytes: int = 0
    """The payload that it has had from the servers since it started, fills included."""
    read_bytes: int = 0
    """What its readers have been given in that time."""
    nodes: list[NodeStatus] = []
    """Its users."""
    pins: list[PinStatus] = []
    problem: str | None = None


class Status(Answer):
    """The cluster at a glance."""

    cluster: str
    version: str
    store: StoreInfo
    healthy: bool
    """Whether every storage server is up and needs no healing, and the store's disks are well."""
    files: int
    library_bytes: int
    nodes: list[NodeStatus]
    activity: list[Activity]
    short_rows: int = 0
    """The rows with a shard that is missing, damaged or on a server that is down."""
    problem: str | None = None
    """What is wrong with the coordinator's own disk."""
    upkeep: UpkeepStatus = UpkeepStatus()
    retired: list[int] = []
    """The users that have been retired. They are not among the nodes."""
    sites: list[SiteStatus] = []
    """At the origin, every site. At a site, that site."""
    placed: bool = False
    """Whether `place` has been carried out for this coordinator's own users."""
    pins: list[PinStatus] = []
    """At the origin, each as far as it has come at the site that has the least of it."""


class Damage(Answer):
    """A shard, or a server's record of a row, that is damaged or missing."""

    server: str
    row: int
    file: str | None
    """The file that the shard belongs to; null for parity and for a record."""
    detail: str


class ScrubReport(Answer):
    """What the servers found when they read all that they hold."""

    checked_bytes: int
    damage: list[Damage]
    unchecked: list[str]
    """Servers that did not answer."""


class HealReport(Answer):
    """What was rebuilt on one server, and what each server sent for it."""

    server: str
    rebuilt: int
    """How many files or parities were rebuilt."""
    rebuilt_bytes: int
    lost: list[Damage]
    """What could not be rebuilt."""
    servers: dict[str, Traffic]
    seconds: float


class RecoveryReport(Answer):
    """The catalogue after it has been rebuilt from the servers' records."""

    cluster: str
    files: int
    servers: list[str]
    """The servers whose records were read."""
