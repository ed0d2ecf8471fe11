"""HTTP readers on uplinks from 1 Gbit/s down to 10 Mbit/s, beside nginx.

There are 4+2 servers and 15 users at t = 3, who read different files of 32 MiB at once. A ratio is
nginx's mean wait over ours.

The users read two sets of files in turn. A node keeps one file's worth and the spool far less than
a set, so nothing is left of a set when it is read again. The totals would show it otherwise.
"""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path

from benchmarks.arrivals.peers import PLAIN
from benchmarks.arrivals.rig import (
    MIB,
    STORE,
    Bench,
    Queues,
    Rig,
    Setup,
    compared,
    medians_by_key,
    separately,
    stocked,
)
from benchmarks.readers.plot import draw
from codedcache.replay.trace import Read

HOSTS = [*STORE.names, *PLAIN.hosts]
AT_LEAST = {"readers_200": 2.2, "readers_500": 1.2, "readers_1000": 0.8}
TURNS = {1000: 7, 500: 7, 200: 5, 100: 3, 50: 1, 20: 1, 10: 1}
"""By Mbit/s, how many turns are timed. Slow links take long, and vary little."""
_USERS, _SIZE = 15, 32 * MIB
SETUP = Setup(users=_USERS, t=3, spool=128 * MIB, keep=_SIZE, warmers=0)
# A sixteenth file completes the last row of a set.
FILES = {f"set-{n}-{k:02}": _SIZE for n in range(2) for k in range(1, _USERS + 2)}


def sets() -> Iterator[Queues]:
    """The reads of one turn after another."""
    users = range(1, _USERS + 1)
    return cycle([separately([Read(0, k, f"set-{n}-{k:02}") for k in users]) for n in range(2)])


def run(bench: Bench) -> dict[str, float]:
    results: dict[str, float] = {}
    reads = sets()
    with stocked(bench, FILES, SETUP) as rig:
        for mbit, turns in TURNS.items():
            for host in HOSTS:
                bench.network.limit(host, mbit)
            first = rig.ours(next(reads), f"measuring {mbit} Mbit/s")
            results.setdefault("readers_first_seconds", first.mean)
            results |= medians_by_key([_turn(rig, mbit, next(reads)) for _ in range(turns)])
            key = f"readers_{mbit}"
            results[key] = results[f"{key}_nginx_seconds"] / results[f"{key}_seconds"]
    waits = [[results[f"readers_{m}{who}_seconds"] for m in TURNS] for who in ("", "_nginx")]
    draw(Path("build/readers.svg"), list(TURNS), *waits)
    return results


def _turn(rig: Rig, mbit: int, reads: Queues) -> dict[str, float]:
    ours, (nginx,) = rig.ours(reads), rig.peers(reads)
    spent = sum(ours.processor_seconds.values()) / ours.read_bytes
    return compared(f"readers_{mbit}", ours, nginx) | {f"readers_{mbit}_cpu_ns": spent * 1e9}
