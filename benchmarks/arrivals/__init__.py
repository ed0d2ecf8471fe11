"""Reads that arrive at any time, through user nodes on 50 Mbit/s uplinks, beside nginx.

Each part starts a cluster of its own, with 4+2 servers, and stores only what it reads. A ratio is
the peer's mean wait over ours. A total is all the servers' bytes for each byte read, by the
kernel's counters.
"""

from collections.abc import Callable, Mapping
from functools import partial

from benchmarks.arrivals import links, pauses, players, ranges, traces, whole
from benchmarks.arrivals.rig import HOSTS, Bench, Options

__all__ = ["AT_LEAST", "AT_MOST", "GROUPS", "HOSTS", "PARTS", "Options"]

PARTS: dict[str, Callable[[Bench], Mapping[str, float | str]]] = {
    "together": partial(whole.spaced, "together", 0),
    "staggered": partial(whole.spaced, "staggered", 0.4),
    "sparse": partial(whole.spaced, "sparse", 1),
    "steady": whole.steady,
    "premiere": whole.premiere,
    "players": players.run,
    "pauses": pauses.run,
    "small-reads": ranges.run,
    "slow-link": links.slow_link,
    "favour-traffic": links.favour_traffic,
    "trace": traces.run,
}
GROUPS = {
    "arrivals": list(PARTS),
    "again": ["premiere"],
}
AT_LEAST = {
    "together": 2.02,
    "staggered": 1.8,
    "sparse": 1.8,
    "steady": 2.0,
    "premiere": 1.0,
    "trace": 2.0,
    "trace_vs_cache": 1.5,
}
AT_MOST = {
    # 0.60 to two figures.
    "together_total": 0.605,
    "staggered_total": 1.15,
    "steady_total": 1.15,
    "premiere_files": 4,
    "again": 0.02,
    "players": 0,
    "paused_reader_mib": 2,
    "small_read_kib": 400,
    "small_read_extra_ms": 50,
    "adjacent_ranges": 5,
    "slow_link": 1.15,
    # 0.75 of payload, and the packets' headers, which the kernel counts too.
    "favour_traffic_total": 0.79,
}
