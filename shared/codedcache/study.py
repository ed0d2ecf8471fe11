"""Planning and simulating a delivery with no cluster.

Files fill the slots in order: A1, B1, …, A2, …; or R1, R2, … if the store is striped.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from codedcache.coding.placement import Placement, Row
from codedcache.coding.plan import Favour, Network, Plan, Request
from codedcache.coding.store import Store
from codedcache.demands import IDLE, make_requests
from codedcache.errors import TooLargeError, UsageError
from codedcache.limits import MAX_USERS
from codedcache.planning.bound import lower_bound
from codedcache.planning.caches import cache_bytes
from codedcache.planning.network import parse_network
from codedcache.planning.notation import list_messages
from codedcache.planning.placing import plan_placement
from codedcache.planning.planner import BASELINE, check_scheme, plan_delivery
from codedcache.planning.simulation import MemoryCluster
from codedcache.units import parse_cache
from codedcache.wire.api import Message

_NOMINAL_SIZE = 1 << 40
"""So large that padding does not show in a load."""
_MAX_FILES = 100_000
_DEFAULT_STORE = Store()


@dataclass(frozen=True)
class Loads:
    """A delivery's loads, each in units of the largest requested file."""

    scheme: str
    loads: dict[str, float]
    """By server."""
    peak_load: float
    lower_bound: float
    """By formula: no delivery under the same placement has a lower peak."""
    uncoded_load: float
    """By formula: the peak of `uncoded` with the same caches."""
    cache_files: float
    """The size of each cache: the paper's M."""
    notes: dict[str, float]
    messages: list[Message] | None
    """In the paper's notation, if they were asked for."""


@dataclass(frozen=True)
class Simulation(Loads):
    """Here `loads` are counted from the bytes that each server produced."""

    decoded: list[bytes | None]
    """What each user decoded; None for an idle user."""


def plan(
    requests: Sequence[str | None] | None = None,
    *,
    store: Store = _DEFAULT_STORE,
    files: int | None = None,
    file_size: int | None = None,
    users: int = 8,
    demand: str = "balanced",
    seed: int = 0,
    cache: str | int | None = None,
    t: int | None = None,
    scheme: str = "auto",
    down: Sequence[str] = (),
    links: Mapping[str, str] | None = None,
    site_link: str | None = None,
    messages: bool = False,
    favour: Favour = "time",
) -> Loads:
    """The loads of a delivery of equal files, by formula.

    `requests` has a slot for each user, or None for an idle one. Without it, `users` users make
    requests of the kind that `demand` names. By default there are just enough files for them.
    """
    network = parse_network(store, down, links or {}, site_link, favour)
    width = store.row_files
    _check_users(users if requests is None else len(requests))
    if files is not None and not 1 <= files <= _MAX_FILES:
        raise UsageError(f"Cannot plan for {files} files; choose 1 to {_MAX_FILES:,}.")
    if requests is None:
        files = files or (users if demand == "one-server" else -(-users // width)) * width
        requests = make_requests((_slot(store, file) for file in range(files)), users, demand, seed)
    wanted = _wanted(store, requests, files or _MAX_FILES)
    files = files or (max(wanted.values()) // width + 1) * width
    if file_size is None and cache is not None and not isinstance(parse_cache(str(cache)), float):
        raise UsageError("A cache in bytes needs the files' size; add --file-size or give a share.")
    size = _NOMINAL_SIZE if file_size is None else file_size
    if size < 1:
        raise UsageError("Cannot plan for empty files; give a size of at least one byte.")
    rows = {}
    for number, first in enumerate(range(0, files, width), 1):
        sizes = [size if first + home < files else 0 for home in range(width)]
        if store.layout == "striped":
            sizes = [-(-size // store.data_servers)] * store.data_servers
        rows[number] = Row(number, tuple(sizes))
    check_scheme(store, scheme, network)
    placement = plan_placement(
        store, list(rows.values()), len(requests), cache=cache, t=t, scheme=scheme
    )
    asked = [Request(user, file // width + 1, file % width) for user, file in wanted.items()]
    chosen = plan_delivery(store, rows, placement, asked, scheme, network)
    return _loads(rows, placement, asked, network, chosen, chosen.loads, size, messages)


def simulate(
    files: Sequence[bytes],
    requests: Sequence[str | None],
    *,
    store: Store = _DEFAULT_STORE,
    cache: str | int | None = None,
    t: int | None = None,
    scheme: str = "auto",
    down: Sequence[str] = (),
    links: Mapping[str, str] | None = None,
    site_link: str | None = None,
    messages: bool = False,
    favour: Favour = "time",
) -> Simulation:
    """Store, place and deliver real bytes in memory, with the programs that a cluster runs."""
    network = parse_network(store, down, links or {}, site_link, favour)
    _check_users(len(requests))
    wanted = _wanted(store, requests, len(files))
    check_scheme(store, scheme, network)
    cluster = MemoryCluster(store, files)
    rows = list(cluster.rows.values())
    placement = plan_placement(store, rows, len(requests), cache=cache, t=t, scheme=scheme)
    cluster.place(placement, len(requests))
    asked = [cluster.request(user, file) for user, file in wanted.items()]
    chosen = plan_delivery(store, cluster.rows, placement, asked, scheme, network)
    outcome = cluster.deliver(chosen, asked)
    size = max(1, *(len(files[file]) for file in wanted.values()))
    loads = _loads(cluster.rows, placement, asked, network, chosen, outcome.sent, size, messages)
    decoded = dict(zip(wanted, outcome.files, strict=True))
    return Simulation(**vars(loads), decoded=[decoded.get(k) for k in range(1, len(requests) + 1)])


def _loads(
    rows: Mapping[int, Row],
    placement: Placement,
    asked: Sequence[Request],
    network: Network,
    chosen: Plan,
    sent: Sequence[float],
    size: int,
    messages: bool,
) -> Loads:
    store = chosen.store
    uncoded = plan_delivery(store, rows, placement, asked, BASELINE, network)
    return Loads(
        scheme=chosen.scheme,
        loads={name: load / size for name, load in zip(store.names, sent, strict=True)},
        peak_load=max(sent) / size,
        lower_bound=lower_bound(store, rows, placement, asked, network) / size,
        uncoded_load=max(uncoded.loads) / size,
        cache_files=cache_bytes(store, placement) / size,
        notes=chosen.notes,
        messages=list(map(Message.model_validate, list_messages(chosen, asked)))
        if messages
        else None,
    )


def _check_users(users: int) -> None:
    if not 1 <= users <= MAX_USERS:
        kind = TooLargeError if users > 1 else UsageError
        raise kind(f"A cluster cannot have {users} users; choose 1 to {MAX_USERS:,}.")


def _slot(store: Store, file: int) -> str:
    row, home = divmod(file, store.row_files)
    return f"{'R' if store.layout == 'striped' else store.names[home]}{row + 1}"


def _wanted(store: Store, requests: Sequence[str | None], files: int) -> dict[int, int]:
    """The index of the file that each user asks for. A striped store also takes A1, B1, …."""
    wanted = {}
    for user, request in enumerate(requests, 1):
        if request is None or request == IDLE:
            continue
        match, file = re.fullmatch(r"([A-OR])([1-9][0-9]{0,8})", request.upper()), files
        if match and match[1] in store.names[: store.data_servers]:
            file = (int(match[2]) - 1) * store.data_servers + store.index(match[1])
        elif match and match[1] == "R" and store.layout == "striped":
            file = int(match[2]) - 1
        if file >= files:
            last = f" to {_slot(store, files - 1)}" if files < _MAX_FILES else " on"
            raise UsageError(
                f"There is no file {request!r}; name a slot from {_slot(store, 0)}{last}, of the "
                f"data servers {', '.join(store.names[: store.data_servers])}."
            )
        wanted[user] = file
    if not wanted:
        raise UsageError("Every user is idle; give at least one request.")
    return wanted
