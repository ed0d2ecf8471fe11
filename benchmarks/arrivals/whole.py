"""Eight users who read whole files as fast as they can, with t = 2."""

import math
import random

from benchmarks.arrivals.peers import CACHES
from benchmarks.arrivals.rig import (
    FILE_SIZE,
    USERS,
    Bench,
    Setup,
    Step,
    compared,
    medians_by_key,
    separately,
    stocked,
)
from benchmarks.arrivals.simulated import closeness
from codedcache.replay.trace import Read, Trace

_USERS = range(1, USERS + 1)


def spaced(key: str, gap: float, bench: Bench) -> dict[str, float]:
    """Different files of 24 MiB, two at each home, `gap` seconds apart."""
    repeats = [
        [Read(gap * (user - 1), user, f"file-{repeat}-{user}") for user in _USERS]
        for repeat in range(bench.options.repeats)
    ]
    sizes = {read.file: FILE_SIZE for reads in repeats for read in reads}
    figures = []
    with stocked(bench, sizes) as rig:
        for reads in repeats:
            ours, (nginx,) = rig.ours(separately(reads)), rig.peers(separately(reads))
            model = closeness(key, Trace(tuple(reads), sizes), Setup(), ours)
            figures.append(compared(key, ours, nginx) | model)
    return medians_by_key(figures)


def steady(bench: Bench) -> dict[str, float]:
    """Each user reads 8 files of its own back to back. Sizes are log-normal, around 6 MB."""
    chance = random.Random(1)
    queues = [[Step(Read(0, user, f"file-{user}-{n}")) for n in range(8)] for user in _USERS]
    sizes = {
        step.read.file: round(chance.lognormvariate(math.log(6e6), 0.8))
        for queue in queues
        for step in queue
    }
    with stocked(bench, sizes) as rig:
        return compared("steady", rig.ours(queues), *rig.peers(queues))


def premiere(bench: Bench) -> dict[str, float]:
    """All read one file, 0.6 s apart, against a cache at the site. Then one reads it again."""
    sizes = {f"file-{repeat}": FILE_SIZE for repeat in range(bench.options.repeats)}
    # Alone in its row, a file would equal its parities, and cost nothing extra to read around.
    sizes |= {f"other-{n}": FILE_SIZE for n in range(-len(sizes) % 4)}
    figures = []
    with stocked(bench, sizes, peers=CACHES) as rig:
        for file in list(sizes)[: bench.options.repeats]:
            reads = [Read(0.6 * (user - 1), user, file) for user in _USERS]
            ours, again = rig.ours(separately(reads)), rig.ours(separately(reads[:1]), "again")
            cache = min(rig.peers(separately(reads), CACHES), key=lambda run: run.mean)
            figures.append(
                compared("premiere", ours, cache)
                | closeness("premiere", Trace(tuple(reads), sizes), Setup(), ours)
                | {"premiere_files": ours.sent_bytes / FILE_SIZE}
                | {"again": again.total, "again_seconds": again.mean, **again.costs("again")}
            )
    return medians_by_key(figures)
