"""Keeping a library: renames, new versions, small files and very many of them.

An origin, a site and its users all run on loopback, and the peer is rsync.
"""

import os
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx

from benchmarks.timing import medians, timed, wait_until
from benchmarks.usage import processor_seconds, resident_mebibytes
from codedcache import Client, CodedCacheError, SmallFile, Store
from codedcache.tokens import new_token, user_token
from codedcache_cli.local import LocalCluster

AT_MOST = {
    "rename_line_mb": 0,
    "copy_line_mb": 0,
    "edit_line_vs_changed": 3,
    "first_sync_vs_rsync": 3,
    "grown_put_20000_vs_2000": 1.5,
}
_MB = 10**6
_USERS, _HEARTBEAT = 4, 0.25
_await = partial(wait_until, seconds=300, pause=0.05)


@dataclass
class _Rig:
    cluster: LocalCluster
    client: Client
    source: Path
    mirror: Path
    """Where rsync keeps its copy of the source."""

    def command(self, *words: object) -> None:
        url, token = self.cluster.nodes["coordinator"].url, self.cluster.token
        variables = os.environ | {"CODEDCACHE_URL": url, "CODEDCACHE_TOKEN": token}
        line = [sys.executable, "-m", "codedcache_cli", *map(str, words)]
        subprocess.run(line, env=variables, check=True, capture_output=True)

    def rsync(self, *flags: str) -> float:
        """The megabytes that rsync sends."""
        line = ["rsync", "-a", "--stats", *flags, f"{self.source}/", f"{self.mirror}/"]
        output = subprocess.run(line, check=True, capture_output=True, text=True).stdout
        return int(re.sub(r"\D", "", re.findall("Total bytes sent: (.*)", output)[0])) / _MB

    def line_mb(self) -> float:
        """The payload that the servers have counted towards the site."""
        time.sleep(4 * _HEARTBEAT)
        counted = self.client.traffic(86_400)
        return (counted.sent_bytes + counted.fill_bytes) / _MB

    def sync_and_place(self) -> None:
        self.command("sync", self.source, "--delete")
        with self.client.site("site") as site:
            _await(lambda: _hashes(site) == _hashes(self.client))
        if missed := self.client.place(t=1).missed:
            raise RuntimeError(f"The placement has failed: {missed}")

    def restart(self, name: str, *, wiped: bool = False) -> None:
        node = self.cluster.nodes[name]
        node.process.terminate()
        node.process.join()
        if wiped:
            shutil.rmtree(node.data_dir)
        os.sync()
        node.start()

    def pid(self, name: str) -> int:
        return self.cluster.nodes[name].process.pid or 0


@contextmanager
def _rig(store: Store | None = None, users: int = 1) -> Iterator[_Rig]:
    settings: dict[str, dict[str, object]] = {
        # Loopback has no line for the site to find, so it is told to plan for bytes.
        "coordinator": {"favour": "traffic", "learn": "off"},
        "storage": {"heartbeat": _HEARTBEAT},
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="codedcache-")))
        cluster = LocalCluster(folder, store or Store(), users, new_token())
        cluster.site = True
        client = stack.enter_context(cluster.running(settings=settings))
        yield _Rig(cluster, client, folder / "source", folder / "mirror")


def renames() -> dict[str, float]:
    """Four placed videos of 25 MB are renamed, and then copied."""
    results = {}
    with _rig(users=_USERS) as rig:
        _write(rig.source, {f"old/{n}.mp4": 25 * _MB for n in range(4)})
        rig.sync_and_place()
        rig.rsync()
        changes = {
            "rename": partial(shutil.move, rig.source / "old", rig.source / "new"),
            "copy": partial(shutil.copytree, rig.source / "new", rig.source / "copy"),
        }
        for kind, change in changes.items():
            before = rig.line_mb()
            change()
            rig.sync_and_place()
            results[f"{kind}_line_mb"] = rig.line_mb() - before
            results[f"{kind}_stored_mb"] = rig.client.status().library_bytes / _MB
            results[f"{kind}_rsync_mb"] = rig.rsync("--delete", "--no-whole-file")
    return results


def edit() -> dict[str, float]:
    """9 MB of a 91 MB model change in place, and three of four users read both versions."""
    with _rig(users=_USERS) as rig:
        _write(rig.source, {"model": 91 * _MB})

        def publish() -> tuple[float, float]:
            rig.sync_and_place()
            for user in (1, 2, 3):
                rig.client.get("model", os.devnull, user=user)
            return rig.line_mb(), rig.rsync("--no-whole-file")

        before, _ = publish()
        with (rig.source / "model").open("r+b") as model:
            model.seek(40 * _MB)
            model.write(random.Random("edit").randbytes(9 * _MB))
        after, rsync = publish()
    line = after - before
    return {"edit_line_mb": line, "edit_line_vs_changed": line / 9, "edit_rsync_mb": rsync}


def small_files() -> dict[str, float]:
    """The first `sync` of 3,000 files of about 20 kB, each time into a new store."""
    chance = random.Random(0)
    sizes = {f"{n % 30}/{n}": chance.randint(10_000, 30_000) for n in range(3000)}

    def first(copy: Callable[[_Rig], object]) -> float:
        with _rig() as rig:
            _write(rig.source, sizes)
            os.sync()
            return timed(partial(copy, rig))

    seconds = medians(
        {
            "sync": partial(first, lambda rig: rig.command("sync", rig.source)),
            "rsync": partial(first, lambda rig: rig.rsync("--fsync")),
        },
        repeats=5,
    )
    return {
        "first_sync_seconds": seconds["sync"],
        "first_rsync_seconds": seconds["rsync"],
        "first_sync_vs_rsync": seconds["sync"] / seconds["rsync"],
    }


def grown() -> dict[str, float]:
    """The coordinator's processor time for one upload, once every row has a free slot."""
    results = {}
    for total in (2000, 20_000):
        with _rig(Store(3, 2)) as rig:
            rig.client.put_many(SmallFile(f"{n % 100}/{n}", b"%d" % n) for n in range(total))
            rig.client.add_server("D")
            _await(partial(_has_grown, rig))
            # The sweeps that follow a restart are not part of an upload.
            time.sleep(10)
            pids = {"coordinator": rig.pid("coordinator")}
            before = processor_seconds(pids)["coordinator"]
            for number in range(300):
                rig.client.put(f"new/{number}", b"new %d" % number)
            spent = processor_seconds(pids)["coordinator"] - before
            results[f"grown_put_ms_{total}"] = 1000 * spent / 300
    ratio = results["grown_put_ms_20000"] / results["grown_put_ms_2000"]
    return results | {"grown_put_20000_vs_2000": ratio}


def many() -> dict[str, float]:
    """A library of 10,000 and then 100,000 files of 1 kB, in folders of a hundred."""
    results, stored = {}, 0
    with _rig() as rig:
        for total in (10_000, 100_000):
            _write(rig.source, {f"{n // 100}/{n}": 1000 for n in range(stored, total)})
            rig.command("sync", rig.source)
            rig.rsync()
            stored = total
            results |= {f"many_{key}_{total}": value for key, value in _measure(rig, total).items()}
    return results


def _measure(rig: _Rig, total: int) -> dict[str, float]:
    nodes, names = rig.cluster.nodes, (f"{n // 100}/{n}" for n in range(total - 1, 0, -1))
    headers = {"Authorization": f"Bearer {user_token(rig.cluster.token)}"}
    with rig.client.site("site") as site, httpx.Client(trust_env=False) as http:

        def get(path: str) -> None:
            http.get(f"{nodes['1'].url}/files/{path}", headers=headers).raise_for_status()

        def ready(client: Client) -> bool:
            with suppress(CodedCacheError):
                return (status := client.status()).files == total and status.healthy
            return False

        _await(partial(ready, site))
        results = medians(
            {
                "unchanged_sync_seconds": partial(timed, partial(rig.command, "sync", rig.source)),
                "unchanged_rsync_seconds": partial(timed, rig.rsync),
                "whole_listing_seconds": partial(timed, rig.client.files),
            }
        )
        for key, work in {"folder": lambda: get("7/"), "read": lambda: get(next(names))}.items():
            results[f"{key}_ms"] = 1000 * statistics.median(timed(work) for _ in range(31))
        for name in ("coordinator", "A"):
            results[f"{name}_mib".lower()] = resident_mebibytes(rig.pid(name), "VmHWM")
        rig.restart("coordinator")
        results["restart_seconds"] = timed(partial(_await, partial(ready, rig.client)))
        rig.restart("site", wiped=True)
        results["first_copy_seconds"] = timed(partial(_await, partial(ready, site)))
        results["site_mib"] = resident_mebibytes(rig.pid("site"), "VmHWM")
    return results


PARTS = {"renames": renames, "edit": edit, "small-files": small_files, "grown": grown, "many": many}


def _has_grown(rig: _Rig) -> bool:
    with suppress(CodedCacheError):
        rig.cluster.follow(status := rig.client.status())
        return status.store.data_servers == 4 and status.healthy
    return False


def _hashes(client: Client) -> dict[str, str]:
    return {file.name: file.sha256 for file in client.files()}


def _write(folder: Path, sizes: Mapping[str, int]) -> None:
    for name, size in sizes.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(random.Random(name).randbytes(size))
