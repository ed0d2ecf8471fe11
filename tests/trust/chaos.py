"""A seeded mix of work and faults, checked against a model of what was acknowledged.

    python -m tests.trust.chaos --faults 200 --seed 1

The work is `put`, `rm`, `sync --delete`, `get`, deliveries, and readers of whole files and of
ranges over HTTP. Readers often begin before a fault or a change and end after it.

The users are served by a lone coordinator and a relay, or else by a site whose line is often cut.

Each node has a network namespace and a disk of its own, so this needs root. The caches are filled
once, before the first fault. From then on nothing here heals, scrubs or places: upkeep must.

No more servers than the store has parity are ever hurt at once, so no file may be lost. The seed
fixes the choices; where a fault lands within concurrent work is up to the scheduler.
"""

import argparse
import multiprocessing
import random
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.namespaces import Namespaces
from codedcache.coding.store import Store
from tests.trust.disks import POSSIBLE, disks
from tests.trust.faults import BRISK, cluster_in
from tests.trust.mayhem import PATIENCE, Mayhem
from tests.trust.model import Model

STORES = [Store(3, 2, code, layout) for layout in ("whole", "striped") for code in ("raid", "msr")]
SHARING = [("unlimited", "50Mbit"), ("off", "off"), ("off", "unlimited")]
USER_NODES = ["1-2", "3"]
_FAULTS_PER_STORE = 50


class Hosts(Namespaces):
    """The test itself is on a host of its own, which no cut affects."""

    hub = "test"


def run_one(folder, faults, seed, number, site):
    """One cluster's life. Returns a count of what happened."""
    chance, tally, place = random.Random(f"{seed}/{number}"), Counter(), folder / str(number)
    store, rates = STORES[(seed + number) % len(STORES)], SHARING[(seed + number) % len(SHARING)]
    site = bool((seed + number) % 3) if site is None else site
    nodes = ["coordinator", "site" if site else "relay", *store.names, *USER_NODES]
    options = {
        "node_options": {
            u: {"share": r, "keep": "4MB"} for u, r in zip(USER_NODES, rates, strict=True)
        },
        "network": (network := Hosts(nodes, ())),
        "site": site,
        "proxied": store.names,
        "upkeep": BRISK,
        "patience": PATIENCE,
        "heartbeat": 0.25,
        "costs": True,
    }
    with (
        network.made(),
        disks(place, dict.fromkeys(nodes, 64)),
        cluster_in(place, store, USER_NODES, **options) as cluster,
    ):
        model = Model(cluster, chance, tally)
        try:
            Mayhem(model).run(min(_FAULTS_PER_STORE, faults - number * _FAULTS_PER_STORE))
        finally:
            (place / "logs" / "story.log").write_text("\n".join(model.story))
        for node in cluster.roles:
            assert "Traceback" not in cluster.log(node), f"see the log of {node} in {place}"
    shutil.rmtree(place)
    return tally


def run(folder, faults, seed, jobs=1, site=None):
    """Spread the faults over clusters of each code and layout, `jobs` of them at a time.

    Two in three have a site, unless `site` says which all are to be.
    """
    numbers = range(-(-faults // _FAULTS_PER_STORE))
    # A process of its own for each, since it moves to another namespace.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, context, max_tasks_per_child=1) as pool:
        # All run to their ends, so that one failure does not hide another.
        lives = [pool.submit(run_one, folder, faults, seed, number, site) for number in numbers]
    return sum((life.result() for life in lives), Counter())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    if not POSSIBLE:
        sys.exit("This needs root, loop devices, mkfs.ext4, fsfreeze and iproute2.")
    folder = Path(tempfile.mkdtemp(prefix="codedcache-chaos-"))
    print(f"Working in {folder}, where the logs are kept if a check fails.", flush=True)
    for what, count in sorted(run(folder, options.faults, options.seed, options.jobs).items()):
        print(f"{count:6} {what}")
    folder.rmdir()
    print(
        f"{options.faults} faults with seed {options.seed}: no lost file, no wrong byte, and full "
        "protection restored."
    )


if __name__ == "__main__":
    main()
