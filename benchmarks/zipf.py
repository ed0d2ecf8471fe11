"""`auto` beside caching the most popular files whole, under Zipf requests on a local cluster.

Both sides get the same files, requests, cache size and relay, and their bytes are counted at the
servers' sockets. For the baseline a request for a cached file costs nothing, and every other file
is sent once from its home, however many users want it.

A plain `deliver` plans for the least load, and one that favours time weighs the processors too. The
peak is compared for the first, and the time for both.
"""

import random
import statistics
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from codedcache.client import Client
from codedcache.coding.store import Store
from codedcache.tokens import new_token
from codedcache_cli.local import LocalCluster

EXPONENT = 0.8
FILES = 200
USERS = 32
CACHE_SHARE = 0.1
SIZE_RANGE = 16
"""Sizes are spread evenly on a log scale over this factor, and do not depend on popularity."""


def most_popular(sizes: Mapping[str, int], budget: int) -> set[str]:
    """The files that fill a cache, given them from the most popular down."""
    cached = set()
    for name, size in sizes.items():
        if size <= budget:
            cached.add(name)
            budget -= size
    return cached


def replay(
    client: Client, demands: Sequence[Mapping[int, str]], scheme: str, favour: str | None = None
) -> dict[str, float]:
    """Deliver each demand, and give the means of what the servers sent."""
    peaks, totals, start = [], [], time.perf_counter()
    for demand in demands:
        sent = [0]
        if demand:
            report = client.deliver(demand, scheme=scheme, favour=favour)
            if errors := [user.error for user in report.users.values() if not user.verified]:
                raise RuntimeError(f"A delivery by {scheme} failed: {errors[0]}")
            sent = [server.payload_bytes for server in report.servers.values()]
        peaks.append(max(sent))
        totals.append(sum(sent))
    return {
        "mean_peak_bytes": statistics.fmean(peaks),
        "mean_total_bytes": statistics.fmean(totals),
        "mean_seconds": (time.perf_counter() - start) / len(demands),
    }


def run(deliveries: int = 8, smallest: int = 128 << 10, seed: int = 0) -> dict[str, float]:
    chance = random.Random(seed)
    weights = {f"file-{rank:03}": rank**-EXPONENT for rank in range(1, FILES + 1)}
    sizes = {name: int(smallest * SIZE_RANGE ** chance.random()) for name in weights}
    budget = int(CACHE_SHARE * sum(sizes.values()))
    demands = [
        dict(enumerate(chance.choices(list(weights), list(weights.values()), k=USERS), 1))
        for _ in range(deliveries)
    ]
    cached = most_popular(sizes, budget)
    misses = [{user: name for user, name in one.items() if name not in cached} for one in demands]

    with (
        tempfile.TemporaryDirectory(prefix="codedcache-") as folder,
        LocalCluster(Path(folder), Store(), USERS, new_token()).running() as client,
    ):
        for name, size in sizes.items():
            client.put(name, chance.randbytes(size), weight=weights[name])
        client.place(cache=0)
        baseline = replay(client, misses, "uncoded")
        client.place(cache=budget)
        quickest = replay(client, demands, "auto", "time")
        auto = replay(client, demands, "auto")

    return {
        "zipf_peak_vs_most_popular": baseline["mean_peak_bytes"] / auto["mean_peak_bytes"],
        "zipf_vs_uncoded": baseline["mean_seconds"] / quickest["mean_seconds"],
        "zipf_least_load_vs_uncoded": baseline["mean_seconds"] / auto["mean_seconds"],
        **{f"zipf_quickest_{key}": value for key, value in quickest.items()},
        **{f"zipf_auto_{key}": value for key, value in auto.items()},
        **{f"zipf_most_popular_{key}": value for key, value in baseline.items()},
    }
