"""What the processors allow when the links are no limit: rates, memory and large catalogues."""

import os
import shutil
import statistics
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx

from benchmarks.namespaces import SITE, Namespaces
from benchmarks.processes import Cluster, cluster, curl, make_library, nginx
from benchmarks.timing import medians, timed
from benchmarks.usage import peak_mebibytes
from codedcache import Store
from codedcache.tokens import user_token
from codedcache_cli.library import write_samples

MIB = 1 << 20


def rates(network: Namespaces, scratch: Path) -> dict[str, float]:
    """L = 4 with P and Q, K = 8, t = 2, 8 files of 64 MiB."""
    files, total = make_library(scratch / "library", 8, 64 * MIB), 8 * 64
    with (
        nginx(network, "ABCD", scratch / "library", scratch),
        cluster(network, scratch / "cluster", Store(), 8) as running,
    ):
        client = running.client
        upload = timed(lambda: [client.put(name, path) for name, path in files.items()])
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
        "upload_mib_per_second": total / upload,
        "placement_mib_per_second": sum(placement.cache_bytes.values()) / MIB / placement.seconds,
        "heal_mib_per_second": heal.rebuilt_bytes / MIB / heal.seconds,
        "first_byte_seconds": first_byte,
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
    results = {}
    for size in (64, 640):
        files = make_library(scratch / "library", 4, size * MIB)
        with cluster(network, scratch / "cluster", Store(), 4) as running:
            for name, path in files.items():
                running.client.put(name, path)
            running.client.place(t=1)
            running.deliver(dict(enumerate(files, 1)))
            for role, peak in peak_mebibytes(running.pids).items():
                results[f"memory_mib_{role}_{size}"] = peak
            spool = (running.folder / "relay" / "spool").iterdir()
            results[f"spool_mib_{size}"] = sum(path.stat().st_size for path in spool) / MIB
    return results


def catalogue(network: Namespaces, scratch: Path) -> dict[str, float]:
    """Milliseconds for each file, with 1,000 and then 10,000 files of 4 KiB and two users."""
    results, stored = {}, 0
    with cluster(network, scratch / "cluster", Store(), 2) as running:
        client = running.client

        def put(number: int) -> None:
            client.put(f"folder-{number % 100}/{number}", number.to_bytes(4) * 1024)

        for count in (1000, 10_000):
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(put, range(stored, count - 200)))
            puts = [timed(partial(put, number)) for number in range(count - 200, count)]
            stored = count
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
                f"put_ms_per_file_{count}": 1000 * statistics.median(puts),
                f"ls_ms_per_file_{count}": 1000 * times["ls"] / count,
                f"place_ms_per_file_{count}": 1000 * place / count,
                f"delivery_ms_{count}": 1000 * times["deliver"],
            }
    return results
