"""Planning and simulating a delivery with no cluster.

Files fill the slots in order: A1, B1, …, A2, …; or R1, R2, … if the store is striped.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from codedcache.coding.pda import Subsets
from codedcache.coding.placement import PLAIN, Placement, Row
from codedcache.coding.store import Store, layout_of
from codedcache.errors import TooLargeError, UsageError
from codedcache.execution.memory_cluster import MemoryCluster
from codedcache.execution.units import cache_bytes
from codedcache.limits import MAX_USERS
from codedcache.names import parse_slot
from codedcache.planning.bound import lower_bound
from codedcache.planning.network import parse_network, parse_shares
from codedcache.planning.notation import list_messages
from codedcache.planning.one_layer import place_by
from codedcache.planning.placing import Lines, plan_placement
from codedcache.planning.planner import BASELINE, check_scheme, plan_delivery, uncoded_peak
from codedcache.plans.plan import Favour, Network, Plan, Request
from codedcache.research import beyond
from codedcache.research.demands import IDLE, make_requests
from codedcache.schemes import scheme_named
from codedcache.units import parse_cache
from codedcache.wire.api import Message

_NOMINAL_SIZE = 1 << 40
"""The files' size where none is given. It is so large that padding does not show in a load."""
_MAX_FILES = 100_000
_DEFAULT_STORE = Store()


@dataclass(frozen=True)
class Loads:
    """A delivery's loads, each in units of the largest requested file."""

    scheme: str
    loads: dict[str, float]
    """By server."""
    peak_load: float
    """The busiest server's."""
    lower_bound: float
    """By formula: no delivery with the same placement and sharing users has a lower peak."""
    uncoded_load: float
    """By formula: the peak of `uncoded` with the same caches, for what the servers can reach."""
    cache_files: float
    """The size of each cache: the paper's M."""
    notes: dict[str, float]
    messages: list[Message] | None
    """In the paper's notation, if they were asked for."""
    neighbours: dict[int, float] = field(default_factory=dict, kw_only=True)
    """By user, the load of each that sends to others."""
    segments: int = field(default=1, kw_only=True)
    """The most segments into which any layer of the placement cuts a file."""
    caveat: str | None = field(default=None, kw_only=True)
    """Set if the segments are too many for a cluster, so that this is only a formula."""
    internal_load: float = field(default=0, kw_only=True)
    """How much of `loads` the servers send to each other, if they sum their parts."""

    @property
    def line_load(self) -> float:
        """What the servers together send to the site."""
        return sum(self.loads.values()) - self.internal_load


@dataclass(frozen=True)
class Simulation(Loads):
    """The result of `simulate`: what the users decoded, and loads counted from the bytes sent."""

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
    share: str | Mapping[int, str] | None = None,
    array: Lines | None = None,
) -> Loads:
    """The loads of a delivery of equal files, by formula.

    `requests` has a slot for each user, or None for an idle one. Without it, `users` users make
    requests of the kind that `demand` names. By default there are just enough files for them.
    `share` is the rate at which every user sends to its neighbours, or some users' rates.
    `array` is a placement delivery array: for each segment, "*" or a number for each user.
    """
    width, users = store.row_files, users if requests is None else len(requests)
    _check_users(users)
    network = parse_network(store, down, links or {}, site_link, favour, parse_shares(share, users))
    if files is not None and not 1 <= files <= _MAX_FILES:
        raise UsageError(f"Cannot plan for {files} files; choose 1 to {_MAX_FILES:,}.")
    if requests is None:
        files = files or (users if demand == "one-server" else -(-users // width)) * width
        requests = make_requests(
            (slot_name(store, file) for file in range(files)), users, demand, seed
        )
    wanted = _wanted(store, requests, files or _MAX_FILES)
    files = files or (max(wanted.values()) // width + 1) * width
    if file_size is None and cache is not None and not isinstance(parse_cache(str(cache)), float):
        raise UsageError("A cache in bytes needs the files' size; add --file-size or give a share.")
    size = _NOMINAL_SIZE if file_size is None else file_size
    if size < 1:
        raise UsageError("Cannot plan for empty files; give a size of at least one byte.")
    if formula_only := cache is None and array is None and beyond.is_beyond(users, t):
        if messages:
            raise TooLargeError(
                "There are too many segments to list the messages; choose a smaller t."
            )
        size = beyond.file_size(store, users, t or 0)
    rows = {}
    for number, first in enumerate(range(0, files, width), 1):
        sizes = [size if first + home < files else 0 for home in range(width)]
        rows[number] = Row(number, layout_of(store).sizes_for(sizes))
    check_scheme(store, scheme, network)
    asked = [Request(user, file // width + 1, file % width) for user, file in wanted.items()]
    if formula_only:
        return _by_formula_alone(store, rows, asked, network, scheme, size, (files, users, t or 0))
    placement = plan_placement(
        store, list(rows.values()), users, cache=cache, t=t, array=array, scheme=scheme
    )
    chosen = plan_delivery(store, rows, placement, asked, scheme, network)
    return _loads(rows, placement, asked, network, chosen, size, messages)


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
    share: str | Mapping[int, str] | None = None,
    array: Lines | None = None,
) -> Simulation:
    """Store, place and deliver real bytes in memory, with the programs that a cluster runs."""
    _check_users(len(requests))
    sharing = parse_shares(share, len(requests))
    network = parse_network(store, down, links or {}, site_link, favour, sharing)
    wanted = _wanted(store, requests, len(files))
    check_scheme(store, scheme, network)
    cluster = MemoryCluster(store, files)
    rows = list(cluster.rows.values())
    placement = plan_placement(
        store, rows, len(requests), cache=cache, t=t, array=array, scheme=scheme
    )
    cluster.place(placement, len(requests))
    asked = [cluster.request(user, file) for user, file in wanted.items()]
    chosen = plan_delivery(store, cluster.rows, placement, asked, scheme, network)
    outcome = cluster.deliver(chosen, asked)
    size = max(1, *(len(files[file]) for file in wanted.values()))
    counted = replace(
        chosen, loads=tuple(outcome.sent), shared=dict(outcome.shared), internal=outcome.internal
    )
    loads = _loads(cluster.rows, placement, asked, network, counted, size, messages)
    decoded = dict(zip(wanted, outcome.files, strict=True))
    return Simulation(**vars(loads), decoded=[decoded.get(k) for k in range(1, len(requests) + 1)])


def _by_formula_alone(
    store: Store,
    rows: Mapping[int, Row],
    asked: Sequence[Request],
    network: Network,
    scheme: str,
    size: int,
    setting: tuple[int, int, int],
) -> Loads:
    """The loads where there are too many segments to run. `setting` is the paper's N, K and t."""
    _, users, t = setting
    rate = beyond.papers_rate(store, network, scheme, *setting)
    placement = place_by(store, list(rows.values()), Subsets(users, t))
    chosen = plan_delivery(store, rows, placement, asked, BASELINE if rate else scheme, network)
    loads = _loads(rows, placement, asked, network, chosen, size, messages=False)
    caveat = f"By formula only: {loads.segments:,} segments for each file are too many to run."
    if not rate:
        return replace(loads, caveat=caveat)
    plain = scheme_named(scheme).caching.kind == PLAIN
    return replace(
        loads,
        scheme=scheme,
        loads=dict.fromkeys(store.names, rate.load),
        peak_load=rate.load,
        cache_files=rate.cache,
        # The bound is for plain caches.
        lower_bound=loads.lower_bound * plain,
        caveat=f"{caveat} Each load is the paper's rate for the worst requests.",
    )


def _loads(
    rows: Mapping[int, Row],
    placement: Placement,
    asked: Sequence[Request],
    network: Network,
    chosen: Plan,
    size: int,
    messages: bool,
) -> Loads:
    store, sent = chosen.store, chosen.loads
    return Loads(
        scheme=chosen.scheme,
        loads={name: load / size for name, load in zip(store.names, sent, strict=True)},
        peak_load=max(sent) / size,
        lower_bound=lower_bound(store, rows, placement, asked, network) / size,
        uncoded_load=uncoded_peak(store, rows, placement, asked, network) / size,
        cache_files=cache_bytes(store, placement) / size,
        notes=chosen.notes,
        messages=list(map(Message.model_validate, list_messages(chosen, asked)))
        if messages
        else None,
        neighbours={user: load / size for user, load in sorted(chosen.shared.items())},
        segments=max((layer.pattern.segments for layer in placement.layers), default=1),
        internal_load=chosen.internal / size,
    )


def _check_users(users: int) -> None:
    if not 1 <= users <= MAX_USERS:
        kind = TooLargeError if users > 1 else UsageError
        raise kind(f"A cluster cannot have {users} users; choose 1 to {MAX_USERS:,}.")


def slot_name(store: Store, file: int) -> str:
    """The slot of the file with this index. With whole files on 4 data servers, 5 gives B2."""
    row, home = divmod(file, store.row_files)
    return layout_of(store).slot_name(home, row + 1)


def _wanted(store: Store, requests: Sequence[str | None], files: int) -> dict[int, int]:
    """The index of the file that each user asks for. A striped store also takes A1, B1, …."""
    wanted = {}
    for user, request in enumerate(requests, 1):
        if request is None or request == IDLE:
            continue
        (letter, row), file = parse_slot(request) or ("", 0), files
        for letters in (layout_of(store).letters, store.names[: store.data_servers]):
            if letter in letters:
                file = (row - 1) * len(letters) + letters.index(letter)
        if file >= files:
            last = f" to {slot_name(store, files - 1)}" if files < _MAX_FILES else " on"
            raise UsageError(
                f"There is no file {request!r}; name a slot from {slot_name(store, 0)}{last}, "
                f"of the data servers {', '.join(store.names[: store.data_servers])}."
            )
        wanted[user] = file
    if not wanted:
        raise UsageError("Every user is idle; give at least one request.")
    return wanted
