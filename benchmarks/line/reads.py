"""The reads that are timed across a line. One read by one user has warmed it before them."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.arrivals.peers import CACHES
from benchmarks.arrivals.rig import (
    USERS,
    Bench,
    Rig,
    Run,
    Setup,
    Step,
    compared,
    medians_by_key,
    separately,
    stocked,
)
from benchmarks.arrivals.traces import chosen, setup_for
from benchmarks.namespaces import SITE
from codedcache.replay.trace import Read

SLOW = "slow"
"""The second site, where there are two."""
_GAPS = {"lone": [0.0], "together": [0.0] * USERS, "staggered": [0.4 * n for n in range(USERS)]}
"""When each user begins to read."""
_SMALL_SIZE, _SMALL_FILES = 200_000, 8


def whole_files(key: str, size: int, bench: Bench) -> dict[str, float]:
    """Different files, read by one user, by all at once, and by all 0.4 s apart."""
    runs = [
        (
            f"{key}_{name}",
            [Read(at, k, f"{name}-{repeat}-{k}") for k, at in enumerate(times, 1)],
        )
        for repeat in range(bench.options.repeats)
        for name, times in _GAPS.items()
    ]
    sizes = {read.file: size for _, reads in runs for read in reads}
    # The others' names come before and after these, and whole rows keep the homes even.
    sizes |= {f"lone-spare-{n}": size for n in range(-bench.options.repeats % 4)}
    figures: dict[str, list[dict[str, float]]] = {name: [] for name, _ in runs}
    with stocked(bench, sizes, Setup(warmers=1, warming_size=size)) as rig:
        for name, reads in runs:
            ours, (nginx,) = rig.ours(separately(reads), name), rig.peers(separately(reads))
            figures[name].append(compared(name, ours, nginx))
    return {k: v for repeats in figures.values() for k, v in medians_by_key(repeats).items()}


def two_sites(key: str, bench: Bench) -> dict[str, float]:
    """Both sites' users read together at the same time: files of 16 MiB, and at the slow one 4."""
    sizes = {SITE: 16 << 20, SLOW: 4 << 20}
    reads = {site: [Read(0, k, f"{site}-{k}") for k in range(1, USERS + 1)] for site in sizes}
    files = {read.file: sizes[site] for site in sizes for read in reads[site]}

    def run(rig: Rig, site: str, *, peer: bool) -> Run:
        with rig.at(site) as there:
            queues = separately(reads[site])
            return there.peers(queues)[0] if peer else there.ours(queues, site)

    with (
        stocked(bench, files, Setup(warmers=1, warming_size=4 << 20)) as rig,
        ThreadPoolExecutor() as pool,
    ):
        quick, slow = pool.map(lambda site: run(rig, site, peer=False), sizes)
        quick_peer, slow_peer = pool.map(lambda site: run(rig, site, peer=True), sizes)
    return compared(f"{key}_quick", quick, quick_peer) | compared(f"{key}_slow", slow, slow_peer)


def small_files(key: str, bench: Bench) -> dict[str, float]:
    """One user reads small files, one after another."""
    queue = [Step(Read(0, 1, f"file-{n}")) for n in range(_SMALL_FILES)]
    sizes = {step.read.file: _SMALL_SIZE for step in queue}
    with stocked(bench, sizes, Setup(warmers=1, warming_size=24 << 20)) as rig:
        return compared(key, rig.ours([queue]), *rig.peers([queue]))


def trace(key: str, bench: Bench) -> dict[str, float | str]:
    """The `trace` benchmark, against the quicker of nginx's two caches."""
    source, scaled = chosen(bench.options)
    setup = setup_for(scaled, Setup(warmers=1, warming_size=16 << 20))
    with stocked(bench, scaled.sizes, setup, CACHES) as rig:
        ours = rig.ours(separately(scaled.reads))
        cache = min(rig.peers(separately(scaled.reads), CACHES), key=lambda run: run.mean)
    return {
        f"{key}_source": source,
        f"{key}_bytes_vs_cache": ours.total / cache.total,
        **compared(key, ours, cache),
    }
