"""The options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from codedcache.limits import MAX_USERS

if TYPE_CHECKING:
    from codedcache.client import Client

State = Annotated[
    Path | None,
    Option(
        metavar="DIR",
        help="The folder of a cluster that `up` runs. Also CODEDCACHE_STATE.",
    ),
]
Url = Annotated[
    str | None,
    Option(
        "--url", metavar="URL", help="The coordinator, with CODEDCACHE_TOKEN. Also CODEDCACHE_URL."
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON document.")]
DataServers = Annotated[int | None, Option(help="Data servers, 1 to 15.  [default: 4]")]
Parity = Annotated[
    int | None, Option(help="Parity servers: 0, 1 (P) or 2 (P and Q).  [default: 2]")
]
Code = Annotated[Literal["raid", "msr"] | None, Option(help="The storage code.  [default: raid]")]
Layout = Annotated[
    Literal["whole", "striped"] | None, Option(help="How files are stored.  [default: whole]")
]
Users = Annotated[int | None, Option(min=1, max=MAX_USERS, help="Users.  [default: 8]")]
Cache = Annotated[
    str | None,
    Option(metavar="SIZE", help="Each user's cache, as 25%, 2GiB or 4files.  [default: 25%]"),
]
T = Annotated[int | None, Option("--t", help="Instead of --cache: users that hold each segment.")]
Array = Annotated[
    Path | None,
    Option(metavar="CSV", help="Instead of --cache: a placement delivery array of your own."),
]
Scheme = Annotated[
    str,
    Option(
        metavar="NAME",
        help="auto, uncoded, direct, rotate, pairing, elimination, split, rows or yours.",
    ),
]
Requests = Annotated[
    str | None,
    Option(metavar="A1,B2,-", help="A slot or file name for each user; - for an idle one."),
]
RequestsFile = Annotated[Path | None, Option(metavar="CSV", help="The same as a CSV of user,file.")]
Demand = Annotated[
    Literal["balanced", "one-server", "same-file", "random"] | None,
    Option(help="Made-up requests.  [default: balanced]"),
]
Seed = Annotated[int, Option(help="For made-up requests and files.")]
Down = Annotated[list[str] | None, Option(metavar="A,Q", help="Servers to do without.")]
Link = Annotated[
    list[str] | None,
    Option(metavar="A=50Mbit", help="A server's uplink. A bare speed sets the rest, else 1Gbit."),
]
SiteLink = Annotated[str | None, Option(metavar="SPEED", help="The link that all messages share.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Copy user k's file to DIR/k/NAME.")]
Weights = Annotated[Path | None, Option(metavar="CSV", help="Popularity, as a CSV of file,weight.")]
FileSize = Annotated[str | None, Option(metavar="SIZE", help="The size of each made-up file.")]
Port = Annotated[int, Option(min=0, max=65535, help="The coordinator's port; 0 takes a free one.")]
Window = Annotated[
    float | None, Option(help="Seconds that a streamed request waits for others.  [default: 0]")
]
Favour = Annotated[
    Literal["time", "traffic"] | None, Option(help="What to minimise first.  [default: time]")
]
KnownLink = Annotated[
    list[str] | None,
    Option(
        metavar="A=50Mbit", help="An uplink, if not to be measured. A bare speed sets the rest."
    ),
]
Spool = Annotated[
    str | None, Option(metavar="SIZE", help="The relay's disk for bundles.  [default: 1GiB]")
]
Share = Annotated[
    str | None,
    Option(metavar="10Mbit|unlimited", help="How fast a user may send to others.  [default: off]"),
]
Upkeep = Annotated[
    Literal["on", "off"] | None,
    Option(help="Whether to heal, scrub and place unasked.  [default: on]"),
]
QuietHours = Annotated[
    str | None,
    Option(metavar="01:00-06:00", help="When to fill caches and scrub.  [default: all day]"),
]
OwnCache = Annotated[
    str | None,
    Option(metavar="SIZE", help="A user's disk for its cache.  [default: what `place` gives it]"),
]
Learn = Annotated[
    Literal["on", "off"] | None,
    Option(help="Whether the caches follow what is read.  [default: on]"),
]
Keep = Annotated[
    str | None,
    Option(metavar="SIZE", help="A user node's disk for what it has got.  [default: 1GiB]"),
]


def connect(state: Path | None, url: str | None) -> "Client":
    from codedcache.client import Client

    return Client.connect(state, url=url)


def given(**values: object) -> dict[str, object]:
    """The options that were set, so that the others keep their defaults."""
    return {key: value for key, value in values.items() if value is not None}


def server_names(down: list[str] | None) -> list[str]:
    return [name for names in down or () for name in names.replace(",", " ").split()]


def link_speeds(links: list[str] | None) -> dict[str, str]:
    from codedcache.planning.network import parse_links

    return parse_links(links or ())
