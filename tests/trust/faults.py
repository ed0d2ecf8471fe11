"""Faults that tests inflict on a cluster from outside, and waiting until it is whole again."""

import os
import resource
import shutil
import signal
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

from codedcache.coding.store import Store
from tests.cluster.harness import CODEDCACHE, Cluster, eventually

SMALL = Store(2, 2)
BLOCK = 64 << 10
BRISK = {"settle": 0.5, "scrub_days": 1 / 86400}
"""Settings of upkeep under which a test need not wait long for it."""


def cluster_in(folder, store=SMALL, users=("1-2",), **options):
    """A cluster that sees a restart quickly, and never takes a busy machine for a dead node."""
    return Cluster(folder, store, users, **{"heartbeat": 0.4, "patience": 60, **options})


@contextmanager
def at_step(cluster, node, marker, action, count=1):
    """Run `action` just before a proxied node gets its `count`th request that holds `marker`.

    Yields an event that is set when the step is reached.
    """
    reached, lock, seen = threading.Event(), threading.Lock(), []
    ended = threading.Event()

    def watch(chunk):
        if marker.encode() in chunk[:200]:
            with lock:
                # Pipelined requests may come in one chunk.
                seen.append(chunk.count(marker.encode()))
                if sum(seen) >= count and not reached.is_set() and not ended.is_set():
                    reached.set()
                    action()

    cluster.proxies[node].on_request = watch
    try:
        yield reached
    finally:
        cluster.proxies[node].on_request = None
        with lock:
            ended.set()


@contextmanager
def killing(cluster, victim, node, marker, count=1):
    """kill -9 `victim` at a step, which must come."""
    with at_step(cluster, node, marker, lambda: cluster.kill(victim), count) as reached:
        yield
        assert reached.is_set(), f"{node} never got {marker!r}"


@contextmanager
def stalling(cluster, node, marker):
    """Hold back every request to a proxied node that holds `marker`, until the block ends."""
    reached, released = threading.Event(), threading.Event()

    def watch(chunk):
        if marker.encode() in chunk[:200]:
            reached.set()
            released.wait(200)

    cluster.proxies[node].on_request = watch
    try:
        yield reached
    finally:
        cluster.proxies[node].on_request = None
        released.set()


@contextmanager
def full_disk(cluster, node, room):
    """The node can write no file past `room` bytes."""
    pid = cluster.processes[node].pid
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)


@contextmanager
def paused(cluster, *nodes):
    pids = [cluster.processes[node].pid for node in nodes]
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        for pid in pids:
            os.kill(pid, signal.SIGCONT)


@contextmanager
def hanging_reads(*paths):
    """Opening these files waits until the block ends, as on a disk that does not answer.

    A user may drop such a file meanwhile. So the real one, and a second name for the pipe that
    stands in for it, are kept outside the node's folder.
    """
    with tempfile.TemporaryDirectory(dir=paths[0].parents[3]) as aside:
        kept = [
            (path, Path(aside, f"{n}.real"), Path(aside, f"{n}.pipe"))
            for n, path in enumerate(paths)
        ]
        for path, real, pipe in kept:
            path.rename(real)
            os.mkfifo(pipe)
            path.hardlink_to(pipe)
        try:
            yield
        finally:
            for path, real, pipe in kept:
                writer = os.open(pipe, os.O_RDWR)
                real.replace(path)
                os.close(writer)


def wipe(cluster, *nodes):
    """Kill nodes and lose their folders."""
    for node in nodes:
        if node in cluster.processes:
            cluster.kill(node)
        # The folder itself may be a mount point.
        for path in (cluster.folder / node).iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        with suppress(OSError):
            (cluster.folder / node).rmdir()


def revive(cluster):
    """Start every dead node, and wait until the coordinator counts them all as up."""
    for name in cluster.roles:
        if name not in cluster.processes:
            cluster.start(name, wait=False)
    for name in cluster.roles:
        cluster.wait_for(name)


def problem_of(cluster, name):
    return next(node.problem for node in cluster.client.status().nodes if node.name == name)


def named(cluster, node, words):
    """Wait until `status` gives these words as a node's problem."""
    eventually(lambda: words in (problem_of(cluster, node) or ""))


def whole_again(cluster, seconds=60):
    """Wait until `status` has no complaint about the store."""
    eventually(lambda: (s := cluster.client.status()).healthy and not s.short_rows, seconds)


def refusal_of(cluster, name):
    """Wait until the coordinator has turned a node away, and return the reason."""

    def reason():
        detail = cluster.http("GET", name, "/health/ready").json().get("detail", "")
        return detail if "answer" not in detail else None

    return eventually(reason)


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def flip(path, offset):
    overwrite(path, offset, bytes([path.read_bytes()[offset] ^ 0x10]))


def checksums_of(path):
    return path.parent.with_name("checksums") / path.name


DAMAGES = {
    "flipped": flip,
    "zeroed": lambda path, at: overwrite(path, at, bytes(min(BLOCK, path.stat().st_size - at))),
    "truncated": lambda path, at: path.write_bytes(path.read_bytes()[:at]),
    "missing": lambda path, at: path.unlink(),
    "checksum flipped": lambda path, at: flip(checksums_of(path), at // BLOCK * 8),
    "checksums missing": lambda path, at: checksums_of(path).unlink(),
}
"""Each takes the file of a shard and an offset within it."""


def command(cluster, *arguments):
    return subprocess.run(
        [CODEDCACHE, *map(str, arguments)],
        env=cluster.environment(),
        capture_output=True,
        text=True,
        timeout=120,
    )
