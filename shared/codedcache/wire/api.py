"""The bodies of the coordinator's public REST API."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from codedcache.limits import MAX_OPEN_REQUESTS, MAX_USERS, MAX_WINDOW_SECONDS

UserNumber = Annotated[int, Field(ge=1, le=MAX_USERS)]
Weight = Annotated[float, Field(ge=0, le=1e18, allow_inf_nan=False)]


class Order(BaseModel):
    """A request body. An unknown key is refused, since it is probably a misspelt one."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Shape(Answer):
    data_servers: int = 4
    parity: int = 2
    code: Literal["raid", "msr"] = "raid"
    layout: Literal["whole", "striped"] = "whole"


class FileInfo(Answer):
    name: str
    size: int
    sha256: str
    slot: str
    """The home and the row, such as B3; R3 for the third row of a striped store."""


class Traffic(Answer):
    """What one server sent, counted at its sockets."""

    payload_bytes: int = 0
    wire_bytes: int = 0
    """The payload with HTTP's own bytes."""
    complete: bool = True
    """False if the server stopped before it could report all that it sent."""

    def add(self, other: "Traffic") -> None:
        self.payload_bytes += other.payload_bytes
        self.wire_bytes += other.wire_bytes
        self.complete &= other.complete


class PlacementOrder(Order):
    cache: str | int | None = None
    """Each user's cache: a share such as "25%", a size such as "2GiB", or bytes. Default: 25%."""
    t: int | None = None
    """Instead of `cache`: how many users cache each segment."""
    users: UserNumber | None = None
    """By default, the highest user number that has joined."""
    scheme: str = "auto"
    """The scheme that the caches must suit."""
    weights: dict[str, Weight] = {}
    """Relative popularity by file name, in place of the weights given at upload."""


class LayerInfo(Answer):
    kind: str
    profiles: int
    t: int
    segments: int
    rows: int
    cache_bytes: int
    """What the layer takes of each cache, by formula."""


class PlacementReport(Answer):
    id: str
    users: int
    layers: list[LayerInfo]
    cache_bytes: dict[str, int]
    """By user: the bytes on its disk. A user whose cache is not filled is absent."""
    stale_rows: int = 0
    """Rows that were added or changed since, and are served as uncached."""
    missed: dict[str, str] = {}
    """Users that could not be filled, and why. They fill when they can."""
    servers: dict[str, Traffic] = {}
    seconds: float = 0


class SegmentLog(Answer):
    """The segments of one layer that one user caches, the same for each of the layer's rows."""

    layer: LayerInfo
    segments: list[int]
    """Numbered from 1 in the lexicographic order of the sets of profiles that hold them."""
    rows: dict[str, tuple[int, int]]
    """By row number: the range of the row's bytes that the layer covers."""


class FileRequest(Order):
    user: UserNumber
    file: str
    """A name or a slot."""


class DeliveryOrder(Order):
    requests: Annotated[list[FileRequest], Field(min_length=1, max_length=MAX_OPEN_REQUESTS)]
    scheme: str = "auto"
    down: list[str] = []
    """Servers to do without."""
    links: dict[str, str] = {}
    """Uplink speeds by server, such as {"A": "50Mbit"}; "*" sets the others."""
    site_link: str | None = None
    favour: Literal["time", "traffic"] | None = None
    """What to minimise first. By default, what the coordinator was told."""


class UserReport(Answer):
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
    id: str
    finished: bool
    scheme: str
    kernel: str
    """The kernel paths that the nodes run."""
    peak_load: float
    """The busiest server's counted payload over the largest requested file or range."""
    lower_bound: float
    """By formula, in the same unit: no delivery under this placement has a lower peak."""
    uncoded_load: float
    """By formula, in the same unit: the peak of `uncoded` with the same caches."""
    largest_file: int
    seconds: float
    planning_seconds: float
    servers: dict[str, Traffic]
    users: dict[str, UserReport]
    """By user number; a user's second request is under "3#2"."""
    notes: dict[str, float] = {}
    """What the scheme says about its plan, such as pairing's share of unpaired sets."""


class Window(Order):
    seconds: Annotated[float, Field(ge=0, le=MAX_WINDOW_SECONDS)]


class Message(Answer):
    server: str
    users: list[int]
    terms: list[str]
    leg: int | None = Field(default=None, exclude_if=lambda leg: leg is None)
    """Given where the plan has several legs, each for a different range of the files."""


class NodeStatus(Answer):
    name: str
    role: Literal["storage", "relay", "user"]
    up: bool
    url: str | None = None
    problem: str | None = None
    stored_bytes: int = 0
    """What the catalogue keeps on a storage server, or a user's cache."""


class Activity(Answer):
    kind: Literal["placement", "delivery", "scrub", "heal"]
    done: int
    total: int


class Status(Answer):
    cluster: str
    version: str
    store: Shape
    healthy: bool
    """Whether every storage server is up and none is known to need healing."""
    files: int
    library_bytes: int
    nodes: list[NodeStatus]
    activity: list[Activity]


class Damage(Answer):
    server: str
    row: int
    file: str | None
    """None for parity."""
    detail: str


class ScrubReport(Answer):
    checked_bytes: int
    damage: list[Damage]
    unchecked: list[str]
    """Servers that did not answer."""


class HealReport(Answer):
    server: str
    rebuilt: int
    """How many files or parities were rebuilt."""
    rebuilt_bytes: int
    lost: list[Damage]
    """What could not be rebuilt."""
    servers: dict[str, Traffic]
    seconds: float


class RecoveryReport(Answer):
    cluster: str
    files: int
    servers: list[str]
    """The servers whose records were read."""
