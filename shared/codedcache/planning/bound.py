"""A lower bound on the peak load of any delivery under a given placement.

Take a group of data servers, and imagine an *observer* who is given everything that the other data
servers hold. Line up one requester of each distinct file of the group. With the caches of the first
i of them, and what the group and the parity servers send, the observer can decode their i files. So
those servers send at least what the caches so far lack of each file in turn, and the busiest sends
at least an equal share of that.

Say that 3 users at t = 1 ask for three files of server A, and that P is the only parity server. The
first cache lacks 2/3 of the first file, the first two lack 1/3 of the second, and all three lack
nothing of the third. So A and P send 1 file between them, and the bound is 1/2.

What the caches lack is counted from the placement's own array. For m equal files under the paper's,
the total is (C(K,t+1) − C(K−m,t+1))/C(K,t).

Where users share, the observer is given their caches too. The bound is then on the servers' peak
alone, and holds however fast the neighbours are. It is 0 once they hold everything.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

from codedcache.coding.placement import PLAIN, Placement, Row
from codedcache.coding.store import Store, layout_of
from codedcache.execution.units import layer_bytes
from codedcache.plans.plan import Network, Request

_MAX_HOMES_FOR_ALL_GROUPS = 5
"""The groups double with each home. Trying only some of them gives a weaker bound, but a bound."""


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
    live, traffic = network.live(store), partial(_traffic, store, rows, placement, network)
    best = 0.0
    for group in _groups([home for home, _ in demanded.most_common()], network):
        holders = {server for home in group for server in layout_of(store).holders(home)}
        senders = sum(server in holders or server >= store.data_servers for server in live)
        asked = [request for request in files if request.home in group]
        best = max(best, traffic(asked) / max(senders, 1))
    return best


def _one_requester_each(requests: Sequence[Request], rows: Mapping[int, Row]) -> list[Request]:
    """One request for each distinct file, the largest first, as the first in line count most."""
    files = {(request.row, request.home): request for request in reversed(requests)}
    return sorted(files.values(), key=lambda r: (-rows[r.row].sizes[r.home], r.user))


def _groups(homes: list[int], network: Network) -> list[tuple[int, ...]]:
    """The groups to try: all for a few homes, and otherwise the first 0, 1, 2, … of `homes`.

    `homes` has the busiest first. Each such group is also tried with the servers that are down,
    which add to what is asked but cannot help to send it.
    """
    if len(homes) <= _MAX_HOMES_FOR_ALL_GROUPS:
        return [group for size in range(len(homes)) for group in combinations(homes, size + 1)]
    busiest = [tuple(homes[:size]) for size in range(len(homes) + 1)]
    return busiest + [group + network.down for group in busiest if network.down]


def _traffic(
    store: Store,
    rows: Mapping[int, Row],
    placement: Placement,
    network: Network,
    files: Sequence[Request],
) -> float:
    """The bytes that must be sent for these files.

    The first i in line give a bound for every i, and this is the greatest of those.
    """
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
    for index, layer in enumerate(placement.layers):
        if index not in coded:
            seen[index] = {layer.pattern.profile_of(n.user) for n in network.neighbours}
    wanted: Counter[int] = Counter()
    plain = best = 0.0
    for request in line:
        plain += shards * rows[request.row].sizes[request.home]
        for index, layer in enumerate(placement.layers if request.cached else ()):
            seen[index].add(layer.pattern.profile_of(request.user))
        for index, span in placement.spans_of(request.row, request.home):
            pattern, size = placement.layers[index].pattern, shards * span.sizes[request.home]
            if index in coded:
                wanted[index] += size
                plain -= size
            else:
                lacked = pattern.array.held_by_none(seen[index]) / pattern.segments
                plain -= size * (1 - lacked)
        # A coded cache holds sums, so all that is known is that it saves at most its own size.
        rest = sum(max(size - len(seen[i]) * coded[i], 0) for i, size in wanted.items())
        best = max(best, plain + rest)
    return best
