"""A cluster's whole life: it starts empty, is given no weights, and every byte is counted.

A ratio is what our servers sent, fills included, over what the peer would fetch. The peer is an
exact LRU cache, and is computed: a replay this quick would overfill nginx, which trims its cache
only now and then.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from benchmarks.arrivals.rig import Options
from benchmarks.life import traces
from benchmarks.life.peers import lru_bytes
from benchmarks.life.rig import Life

AT_MOST = {
    "life_zipf": 0.65,
    "life_packages": 0.85,
    "life_same_disks": 0.85,
    "life_shared": 1.25,
    "life_worst": 1.05,
}
Results = Mapping[str, float | str]


def zipf(_: Options) -> Results:
    life = Life(traces.zipf(), 0.10)
    results = _with_uncoded("life_zipf", life)
    own = lru_bytes(life.trace, life.spool, life.disk)
    return results | {"life_same_disks": results["life_zipf_bytes"] / own}


def packages(options: Options) -> Results:
    source, trace = traces.packages(options)
    return _compared("life_packages", Life(trace, 0.05)) | {"life_packages_source": source}


def shared(_: Options) -> Results:
    """The peer has the spool's disk and those of all the users, as one."""
    life = Life(traces.zipf(), 0.10, share=True)
    return _compared("life_shared", life, life.spool + life.trace.users * life.disk)


def worst(_: Options) -> Results:
    return _compared("life_worst", Life(traces.each_once(), 0.10))


def bursts(_: Options) -> Results:
    """All eight users read at the same moment, so that coding has its chance."""
    return _with_uncoded("life_bursts", Life(traces.bursts(), 0.25, keep=traces.BURST_FILE // 2))


def _with_uncoded(key: str, life: Life) -> dict[str, float]:
    uncoded = replace(life, coded=False).run().total / lru_bytes(life.trace, life.spool)
    return _compared(key, life) | {f"{key}_uncoded": uncoded}


def _compared(key: str, life: Life, peers_disk: int | None = None) -> dict[str, float]:
    sent, peer = life.run(), lru_bytes(life.trace, peers_disk or life.spool)
    return {
        key: sent.total / peer,
        f"{key}_bytes": sent.total,
        f"{key}_fills": sent.fills / sent.total,
        f"{key}_per_byte_read": sent.total / life.read_bytes,
        f"{key}_simulated": life.simulated() / sent.total,
    }


PARTS: dict[str, Callable[[Options], Results]] = {
    f"life-{part.__name__}": part for part in (zipf, packages, shared, worst, bursts)
}
