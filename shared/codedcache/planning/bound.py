"""A lower bound on the peak load of any delivery under a given placement.

Take a group of data servers, and give a reader everything that the other data servers hold. Line
up one requester of each distinct file of the group. With the caches of the first i of them, and
what the group and the parity servers send, the reader decodes their i files. So those servers send
at least what all these caches lack of each file in turn, and one of them sends at least its share.
For equal files under the plain placement that is (C(K,t+1) − C(K−m,t+1))/C(K,t) over the servers.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import combinations

from codedcache.coding.placement import PLAIN, Placement, Row
from codedcache.coding.plan import Network, Request
from codedcache.coding.store import Store
from codedcache.coding.subsets import choose
from codedcache.planning.caches import layer_bytes

_MAX_HOMES_FOR_ALL_GROUPS = 5


def lower_bound(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    requests: Sequence[Request],
    network: Network,
) -> float:
    """The bound in bytes, by formula. Requests for part of a file are left out."""
    files = _one_requester_each([r for r in requests if r.start == 0 and r.stop is None], rows)
    demanded: Counter[int] = Counter()
    for request in files:
        demanded[request.home] += rows[request.row].sizes[request.home]
    live = network.live(store)
    if store.layout == "striped":
        return _traffic(store, rows, placement, files) / len(live) if files else 0.0
    best = 0.0
    for group in _groups([home for home, _ in demanded.most_common()], network):
        senders = sum(server in group or server >= store.data_servers for server in live)
        asked = [request for request in files if request.home in group]
        best = max(best, _traffic(store, rows, placement, asked) / max(senders, 1))
    return best


def _one_requester_each(requests: Sequence[Request], rows: Mapping[int, Row]) -> list[Request]:
    """Largest files first, since the first in line count the most."""
    files = {(request.row, request.home): request for request in reversed(requests)}
    return sorted(files.values(), key=lambda r: (-rows[r.row].sizes[r.home], r.user))


def _groups(homes: list[int], network: Network) -> list[tuple[int, ...]]:
    """Every group of a few homes; of many, the busiest and those that are down."""
    if len(homes) <= _MAX_HOMES_FOR_ALL_GROUPS:
        return [group for size in range(len(homes)) for group in combinations(homes, size + 1)]
    busiest = [tuple(homes[:size]) for size in range(len(homes) + 1)]
    return busiest + [group + network.down for group in busiest if network.down]


def _traffic(
    store: Store, rows: Mapping[int, Row], placement: Placement, files: Sequence[Request]
) -> float:
    """What must be sent for these files: the most that any start of the line needs."""
    # Users of one profile stand together, since each after the first adds no new cache.
    period = max((layer.pattern.profiles for layer in placement.layers), default=1)
    turn: dict[int, int] = {}
    line = sorted(files, key=lambda r: turn.setdefault(r.user % period, len(turn)))
    shards = store.file_shards
    coded = {
        index: layer_bytes(store, layer)
        for index, layer in enumerate(placement.layers)
        if layer.pattern.kind != PLAIN
    }
    seen: dict[int, set[int]] = defaultdict(set)
    wanted: Counter[int] = Counter()
    plain = best = 0.0
    for request in line:
        plain += shards * rows[request.row].sizes[request.home]
        for index, layer in enumerate(placement.layers if request.cached else ()):
            seen[index].add(layer.pattern.profile_of(request.user))
        for index, span in placement.spans_of(request.row):
            pattern, size = placement.layers[index].pattern, shards * span.sizes[request.home]
            if index in coded:
                wanted[index] += size
                plain -= size
            else:
                lacked = choose(pattern.profiles - len(seen[index]), pattern.t) / pattern.segments
                plain -= size * (1 - lacked)
        # A coded cache is bounded only by its size.
        rest = sum(max(size - len(seen[i]) * coded[i], 0) for i, size in wanted.items())
        best = max(best, plain + rest)
    return best
