"""What the processors allow when the links are no limit: rates, memory and large catalogues."""

import os
import shutil
import statistics
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import count
from pathlib import Path

import httpx

from benchmarks.namespaces import SITE, Namespaces
from benchmarks.processes import Cluster, cluster, curl, make_library, nginx
from benchmarks.timing import medians, timed
from benchmarks.usage import peak_mebibytes
from codedcache import Store
from codedcache.tokens import user_token
from codedcache_cli.samples import write_samples

MIB = 1 << 20


def rates(network: Namespaces, scratch: Path) -> dict[str, float]:
    """L = 4 with P and Q, K = 8, t = 2, 8 files of 64 MiB."""
    files, total = make_library(scratch / "library", 8, 64 * MIB), 8 * 64
    with (
        nginx(network, "ABCD", scratch / "library", scratch),
        cluster(network, scratch / "cluster", Store(), 8) as running,
    ):
        client = running.client
        for name, path in files.items():
            client.put(name, path)
        placement = client.place(t=2)
        requests = dict(enumerate(files, 1))
        wanted = [(network.addresses[file.slot[0]], files[file.name]) for file in client.files()]
        times = medians(
            {
                "auto": lambda: running.deliver(requests)[0],
                "nginx": partial(curl, wanted, scratch, hashing=True),
            },
            repeats=5,
        )
        shutil.rmtree(running.folder / "B" / "objects")
        heal = client.heal("B")
        first_byte = _first_byte(running, network, scratch)
    return {
        "unshaped_vs_nginx": times["nginx"] / times["auto"],
        "unshaped_mib_per_second": total / times["auto"],
        "placement_mib_per_second": sum(placement.cache_bytes.values()) / MIB / placement.seconds,
        "heal_mib_per_second": heal.rebuilt_bytes / MIB / heal.seconds,
        "first_byte_seconds": first_byte,
    }


def upload(network: Namespaces, scratch: Path) -> dict[str, float]:
    """`put` of a folder of 8 files of 64 MiB into a 4+2 store, beside copying and hashing it."""
    library, numbers = scratch / "library", count()
    make_library(library, 8, 64 * MIB)

    def run(*command: object, **variables: str) -> float:
        os.sync()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        words, environment = list(map(str, command)), os.environ | variables
        return timed(lambda: subprocess.run(words, check=True, env=environment, **quiet))

    with cluster(network, scratch / "cluster", Store(), 1) as running:
        put = sys.executable, "-m", "codedcache_cli", "put", library, "--name"
        address = {"CODEDCACHE_URL": f"http://{network.addresses[SITE]}:8000"}
        copy = "sh", "-c", 'cp -r "$0" "$1" && sync && sha256sum "$1"/*', library

        def first_put() -> float:
            seconds = run(*put, next(numbers), CODEDCACHE_TOKEN=running.token, **address)
            if len(stored := running.client.files()) != 8:
                raise RuntimeError("A put did not store every file.")
            # The next turn would otherwise send nothing.
            for file in stored:
                running.client.remove(file.name)
            return seconds

        times = medians(
            {
                "put": first_put,
                "copy": lambda: run(*copy, scratch / f"copy-{next(numbers)}"),
            }
        )
    return {
        "upload_vs_copy": times["copy"] / times["put"],
        "upload_mib_per_second": 8 * 64 / times["put"],
    }


def _first_byte(running: Cluster, network: Namespaces, scratch: Path) -> float:
    """The cluster's own delay: the window is zero, and nobody has read any try's file before."""
    files = {f"unread-{number}": scratch / "unread" / str(number) for number in range(5)}
    write_samples(files, 64 * MIB, 0)
    for name, path in files.items():
        running.client.put(name, path)
    running.client.place(t=2)
    os.sync()
    window = f"http://{network.addresses[SITE]}:8000/v1/window"
    headers = {"Authorization": f"Bearer {running.token}"}
    httpx.put(window, json={"seconds": 0}, headers=headers, trust_env=False).raise_for_status()
    url = next(node.url for node in running.client.status().nodes if node.name == "1")
    command = ["curl", "-fsS", "--noproxy", "*", "-u", f":{user_token(running.token)}"]
    command += ["-o", "/dev/null", "-w", "%{time_starttransfer}"]
    return statistics.median(
        float(subprocess.check_output([*command, f"{url}/files/{name}"])) for name in files
    )


def memory(network: Namespaces, scratch: Path) -> dict[str, float]:
    """The peak resident memory of each kind of process, over upload, placement and delivery."""
    settings = {
        "64": (Store(), 4, 1, 64),
        "640": (Store(), 4, 1, 640),
        "many_users": (Store(), 15, 3, 32),
        "many_segments": (Store(code="msr"), 15, 7, 24),
    }
    results = {}
    for label, (store, users, t, size) in settings.items():
        files = make_library(scratch / "library", users, size * MIB)
        with cluster(network, scratch / "cluster", store, users) as running:
            for name, path in files.items():
                running.client.put(name, path)
            running.client.place(t=t)
            running.deliver(dict(enumerate(files, 1)))
            for role, peak in peak_mebibytes(running.pids).items():
                results[f"memory_mib_{role}_{label}"] = peak
        shutil.rmtree(scratch / "library")
    return results | {"memory_mib_most": max(results.values())}


def catalogue(network: Namespaces, scratch: Path) -> dict[str, float]:
    """Milliseconds for each file, with 1,000 and then 10,000 files of 4 KiB and two users."""
    results, stored = {}, 0
    with cluster(network, scratch / "cluster", Store(), 2) as running:
        client = running.client

        def put(number: int) -> None:
            client.put(f"folder-{number % 100}/{number}", number.to_bytes(4) * 1024)

        for total in (1000, 10_000):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(put, range(stored, total - 200)))
            puts = [timed(partial(put, number)) for number in range(total - 200, total)]
            stored = total
            client.place(t=0)
            place = client.place(t=1).seconds
            times = medians(
                {
                    "ls": partial(timed, client.files),
                    "deliver": lambda: running.deliver({1: "A1", 2: "B2"})[0],
                },
                repeats=7,
            )
            results |= {
                f"put_ms_per_file_{total}": 1000 * statistics.median(puts),
                f"ls_ms_per_file_{total}": 1000 * times["ls"] / total,
                f"place_ms_per_file_{total}": 1000 * place / total,
                f"delivery_ms_{total}": 1000 * times["deliver"],
            }
    return results
