"""The traces. Reads with the same time start together, and others one after another."""

import random

from benchmarks.arrivals.rig import MIB, Options
from codedcache.replay.trace import Read, Trace

BURST_FILE = 4 * MIB
_SEED, _FILES, _USERS, _GAP = 1, 100, 8, 60
_PACKAGE_USERS, _PACKAGE_SCALE = 16, 8


def zipf(reads: int = 3000, size: int = MIB, together: int = 1) -> Trace:
    """Equal files whose popularity falls as 1/rank. The ranking is shuffled halfway."""
    chance, names = random.Random(_SEED), [f"file-{n:03}" for n in range(_FILES)]
    weights, sizes, made = [1 / (n + 1) for n in range(_FILES)], dict.fromkeys(names, size), []
    for index in range(reads):
        if index in (0, reads // 2):
            chance.shuffle(names)
        user = index % _USERS + 1 if together > 1 else chance.randint(1, _USERS)
        made.append(Read(index // together * _GAP, user, chance.choices(names, weights)[0]))
    return Trace(tuple(made), sizes)


def bursts() -> Trace:
    return zipf(1600, BURST_FILE, _USERS)


def each_once() -> Trace:
    chance, names = random.Random(_SEED), [f"file-{n:03}" for n in range(3 * _FILES)]
    reads = (Read(n * _GAP, chance.randint(1, _USERS), name) for n, name in enumerate(names))
    return Trace(tuple(reads), dict.fromkeys(names, MIB))


def packages(options: Options) -> tuple[str, Trace]:
    """The given trace with its sizes divided by 8 and its clients folded onto 16 users."""
    source = options.trace_name if options.trace else f"made up, with seed {_SEED}"
    given = options.trace or _made_up_packages()
    names = {file: f"file-{number:05}" for number, file in enumerate(given.files)}
    reads = (
        Read(index * _GAP, (user - 1) % _PACKAGE_USERS + 1, names[file])
        for index, (_, user, file) in enumerate(given.reads)
    )
    sizes = {name: max(given.sizes[file] // _PACKAGE_SCALE, 1) for file, name in names.items()}
    return source, Trace(tuple(reads), sizes)


def _made_up_packages() -> Trace:
    """Like a package mirror's: files of 1 to 64 MiB, most of which are read once or twice."""
    chance, names = random.Random(_SEED), [f"package-{n}" for n in range(2500)]
    sizes = {name: int(MIB * min(2 ** chance.expovariate(0.9), 64)) for name in names}
    files = chance.choices(names, [(n + 1) ** -0.9 for n in range(len(names))], k=6000)
    return Trace(tuple(Read(0, chance.randint(1, 2000), file) for file in files), sizes)
