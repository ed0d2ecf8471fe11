"""Peak load against cache size, for equal files that fill the rows in order.

Both are in files. A curve is a formula for the worst demand, with memory sharing between its
corners. Its markers are counted from deliveries of real bytes in memory.
"""

import random
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from math import inf
from typing import NamedTuple

import numpy as np

from codedcache.coding.placement import MAX_PROFILES, PLAIN, Placement, Row, within_limits
from codedcache.coding.plan import Network
from codedcache.coding.store import LANE, MAX_MSR_DATA_SERVERS, Store
from codedcache.coding.subsets import choose
from codedcache.errors import DamageError, UsageError
from codedcache.planning.caches import place_at
from codedcache.planning.planner import fitting_schemes, plan_delivery
from codedcache.planning.simulation import MemoryCluster
from codedcache.planning.sizing.corners import Corner, Limit, lower_hull
from codedcache.planning.sizing.library import library_of
from codedcache.planning.sizing.menus import menu_for
from codedcache.planning.sizing.worst import split_share
from codedcache.schemes import AUTO, SCHEMES, elimination

MAX_COUNTED_TERMS = 250_000
"""A corner is counted only if its messages' terms, times the users who compile them, are fewer."""
MAX_COUNTED_BYTES = 256 << 20
"""The same for the library and all the caches, which a count holds in memory."""
WORST_PAIRING_LOSS = 1 / 3
"""The paper's bound on Δ, the share of sets without a pair."""
_NOMINAL = 1 << 60
_COLUMNS = 3 * LANE


class Point(NamedTuple):
    cache: float
    load: float


@dataclass(frozen=True)
class Curve:
    name: str
    store: Store
    points: tuple[Point, ...]
    scheme: str | None = None
    """The scheme that runs it, if one does."""
    corners: tuple[Corner, ...] = ()
    """Where it can be counted."""

    def at(self, cache: float) -> float:
        caches, loads = zip(*self.points, strict=True)
        return float(np.interp(cache, caches, loads))


def envelope(points: Iterable[Point]) -> tuple[Point, ...]:
    """The lower convex envelope, from a cache of 0 on."""
    caches, loads = np.array(list(points)).T
    hull = lower_hull(caches, loads)
    start = Point(0.0, float(np.interp(0, caches[hull], loads[hull])))
    return start, *(Point(float(caches[i]), float(loads[i])) for i in hull if caches[i] > 0)


def single_server(users: int, t: int, distinct: int) -> float:
    """(C(K, t+1) − C(K−m, t+1)) / C(K, t) for m distinct requests. With m ≥ K that is R_C."""
    return (choose(users, t + 1) - choose(users - distinct, t + 1)) / choose(users, t)


def scheme_1(
    store: Store, files: int, users: int, loss: float = WORST_PAIRING_LOSS
) -> tuple[Point, ...]:
    """Maddah-Ali and Niesen's placement at the paper's rate, for the pairing loss Δ."""
    data = store.data_servers
    if store.layout == "striped" or data == 1:
        share = 1 / store.servers
    elif not store.parity:
        share = 1.0
    elif store.parity == 2:
        share = 1 / 2 + (data - 2) / (2 * data + 4) * loss
    else:
        share = 1 / 2 + loss / 6 if data == 2 else (data - 1) / data
    return _plain(files, users, users, share)


def scheme_2(store: Store, files: int, users: int) -> tuple[Point, ...]:
    """Interference elimination at the paper's rate. Its first corners can have a negative M."""
    count, points = max(users, files), []
    for t in range(count + 1):
        cache = t * ((files - 1) * t + count - files) / (count * (count - 1)) if count > 1 else t
        load = files * (count - t) / count
        if store.layout == "striped":
            points.append(Point(cache, load / store.servers))
        else:
            load /= store.data_servers
            points.append(Point(cache - store.parity * load / count, load))
    return envelope(points)


def plain_bound(store: Store, files: int, users: int) -> tuple[Point, ...]:
    """No delivery from plain caches has a lower worst case. Coded caches can."""
    if store.layout == "striped":
        return _plain(files, users, files, 1 / store.servers)
    full, rest = divmod(files, store.data_servers)
    steps = np.arange(users + 1)
    # One line for each number of data servers whose files are asked for.
    lines = [
        np.array([single_server(users, t, j * full + min(j, rest)) for t in range(users + 1)])
        / (j + store.parity)
        for j in range(1, store.data_servers + 1)
    ]
    bends = [steps.astype(float)]
    for one, other in combinations(lines, 2):
        gap = one - other
        crossed = np.flatnonzero(gap[:-1] * gap[1:] < 0)
        bends.append(crossed + gap[crossed] / (gap[crossed] - gap[crossed + 1]))
    at = np.unique(np.concatenate(bends))
    highest = np.max([np.interp(at, steps, line) for line in lines], axis=0)
    return envelope(map(Point, at * files / users, highest))


def auto_curve(store: Store, files: int, users: int, limit: Limit = within_limits) -> Curve:
    """What `choose_placement` and `auto` guarantee for large files."""
    library = library_of(store, nominal_rows(store, files, _NOMINAL), users)
    options, size = menu_for(library, AUTO, limit).options, _NOMINAL * library.copies
    points = tuple(Point(option.cost / size, option.load / size) for option in options)
    return Curve(AUTO, store, points, AUTO, tuple(option.corner for option in options))


def nominal_rows(store: Store, files: int, shard: int) -> list[Row]:
    """Rows for so many files, in which every data shard has `shard` bytes."""
    width = store.data_servers
    shards = files * store.file_shards
    return [
        Row(number, tuple(shard * (first + home < shards) for home in range(width)))
        for number, first in enumerate(range(0, shards, width), 1)
    ]


def curves_for(store: Store, files: int, users: int) -> list[Curve]:
    """The paper's curves, ours and the bound. Only `auto` heeds the limits on segments."""
    if min(files, users) < 1:
        raise UsageError(
            f"There are no curves for {files} files and {users} users; give at least one of each."
        )
    count = max(users, files)
    plain = tuple(Corner(PLAIN, users, t) for t in range(1, users))
    coded = tuple(Corner(elimination.CODED, count, t) for t in range(1, count))
    first: str | None = "direct"
    if store.layout == "whole" and store.parity:
        first = "pairing" if "pairing" in fitting_schemes(store, Network()) else None
    curves = [
        Curve("scheme-1", store, scheme_1(store, files, users), first, plain),
        Curve("scheme-2", store, scheme_2(store, files, users), "elimination", coded),
    ]
    if store.layout == "whole" and store.parity:
        codes = {"split": store}
        if store.parity == 2 and store.data_servers <= MAX_MSR_DATA_SERVERS:
            codes["msr"] = replace(store, code="msr")
        for name, coded_store in codes.items():
            points = _plain(files, users, files, split_share(coded_store))
            curves.append(Curve(name, coded_store, points, "split", plain))
    auto = auto_curve(store, files, users)
    curves.append(auto)
    if users <= MAX_PROFILES:
        free = auto_curve(store, files, users, lambda profiles, t: True)
        if any(auto.at(cache) > 1.01 * load + 1e-9 for cache, load in free.points):
            curves.append(Curve("auto-unlimited", store, free.points))
    return [*curves, Curve("lower-bound", store, plain_bound(store, files, users))]


def markers(
    curve: Curve, files: int, users: int, most: int | None, ceiling: float = inf
) -> list[Point]:
    """Counts at the first `most` corners, or all, that are small enough to run.

    Left out are those past half the library, where the curves crowd together near zero, and those
    at which the curve is above `ceiling`.
    """
    small = [c for c in curve.corners if _countable(curve.store, files, users, c)][:most]
    return [
        count_delivery(curve.store, files, users, corner, curve.scheme)
        for corner in small
        if curve.scheme and corner.share <= 1 / 2 and curve.at(corner.share * files) <= ceiling
    ]


def count_delivery(store: Store, files: int, users: int, corner: Corner, scheme: str) -> Point:
    """Place, deliver and check random files, and count a user's cache and the busiest server.

    Users ask for different files as far as there are any, all of server A's first.
    """
    size, chance = _file_size(store, corner), random.Random(0)
    cluster = MemoryCluster(store, [chance.randbytes(size) for _ in range(files)])
    placement = Placement()
    if corner.t:
        placer = next(name for name, one in SCHEMES.items() if one.caching.kind == corner.kind)
        placement = place_at(store, list(cluster.rows.values()), corner.profiles, corner.t, placer)
    cluster.place(placement, users)
    by_home = sorted(range(files), key=lambda file: cluster.request(1, file).home)
    wanted = [by_home[user % files] for user in range(users)]
    requests = [cluster.request(user, file) for user, file in enumerate(wanted, 1)]
    plan = plan_delivery(store, cluster.rows, placement, requests, scheme)
    outcome = cluster.deliver(plan, requests)
    if outcome.files != [cluster.files[file] for file in wanted]:
        raise DamageError(f"The {scheme} scheme decoded the wrong bytes at t = {corner.t}.")
    return Point(cluster.cached_bytes(1) / size, max(outcome.sent) / size)


def _plain(files: int, users: int, distinct: int, share: float) -> tuple[Point, ...]:
    return envelope(
        Point(files * t / users, share * single_server(users, t, distinct))
        for t in range(users + 1)
    )


def _file_size(store: Store, corner: Corner) -> int:
    """No padding, and enough columns for a scheme's cuts to fall close to where they should."""
    shards = store.file_shards
    segments = choose(corner.profiles, corner.t)
    return shards * store.planes * segments * _COLUMNS * (3 if segments < 200 else 1)


def _countable(store: Store, files: int, users: int, corner: Corner) -> bool:
    profiles, t = corner.profiles, corner.t
    terms = choose(profiles, t + 1) * (t + 1) * -(-users // profiles)
    return (
        within_limits(profiles, t)
        and terms * users <= MAX_COUNTED_TERMS
        and files * _file_size(store, corner) * (1 + t) <= MAX_COUNTED_BYTES
    )
