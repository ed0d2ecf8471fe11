"""A trace with its sizes and times divided by 8, against nginx alone and with a site cache.

The users' caches hold a quarter of the library, with no weights. The relay's spool and nginx's
cache each hold a tenth.
"""

import math
import random
from dataclasses import replace

from benchmarks.arrivals.peers import CACHES, PLAIN
from benchmarks.arrivals.rig import MIB, Bench, Options, Setup, compared, separately, stocked
from benchmarks.arrivals.simulated import closeness
from codedcache.replay.trace import Read, Trace

_SCALE = 8
_SEED = 1


def run(bench: Bench) -> dict[str, float | str]:
    source, trace = chosen(bench.options)
    setup = setup_for(trace, Setup())
    with stocked(bench, trace.sizes, setup, (PLAIN, *CACHES)) as rig:
        ours = rig.ours(separately(trace.reads))
        nginx, *caches = rig.peers(separately(trace.reads), (PLAIN, *CACHES))
    cache = min(caches, key=lambda run: run.mean)
    return {
        "trace_source": source,
        "trace_vs_cache": cache.mean / ours.mean,
        "trace_cache_seconds": cache.mean,
        "trace_cache_total": cache.total,
        **compared("trace", ours, nginx),
        **closeness("trace", trace, setup, ours),
    }


def chosen(options: Options) -> tuple[str, Trace]:
    """The trace to replay, scaled down, and where it is from."""
    source = options.trace_name if options.trace else f"made up, with seed {_SEED}"
    return source, scaled(options.trace or made_up(_SEED))


def setup_for(trace: Trace, base: Setup) -> Setup:
    spool = sum(trace.sizes.values()) // 10
    return replace(base, users=trace.users, t=None, cache="25%", spool=spool)


def scaled(trace: Trace) -> Trace:
    """The files also get plain names, which are safe on disk and in a URL."""
    names = {file: f"file-{number:05}" for number, file in enumerate(trace.files)}
    return Trace(
        tuple(Read(seconds / _SCALE, user, names[file]) for seconds, user, file in trace.reads),
        {name: max(trace.sizes[file] // _SCALE, 1) for file, name in names.items()},
    )


def made_up(seed: int) -> Trace:
    """Like a container registry's: 36 users pull images of a few layers each for 20 minutes.

    Two images are rolled out to 16 users each. The other 80 are pulled once or a few times, mostly
    by a few busy users. A layer's size is log-normal around 20 MB, and at least 1 MiB.
    """
    chance, users = random.Random(seed), range(1, 37)
    reads, sizes = [], {}
    for image in range(82):
        if image < 2:
            layers, pullers = 4, chance.sample(users[image * 20 :][:16], 16)
        else:
            layers, pulls = chance.randint(1, 3), chance.choice([1, 1, 1, 1, 1, 2, 3])
            pullers = chance.choices(users, [1 / user for user in users], k=pulls)
        files = [f"image-{image}-{layer}" for layer in range(layers)]
        for file in files:
            sizes[file] = max(round(chance.lognormvariate(math.log(20e6), 1.1)), MIB)
        released = chance.uniform(0, 900 if image < 2 else 1200)
        for user in pullers:
            began = released + chance.uniform(0, 300 if image < 2 else 60)
            reads += [Read(began + chance.uniform(0, 3), user, file) for file in files]
    first = min(reads).seconds
    return Trace(
        tuple(read._replace(seconds=read.seconds - first) for read in sorted(reads)), sizes
    )
