"""Shortages, pauses and slowness, which must not be taken for damage or for another's death."""

import resource
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.cluster.harness import content, eventually
from tests.trust.audit import audit, delivered, leftovers, shard_paths, slot_of
from tests.trust.faults import cluster_in, hanging_reads, named, paused, revive, whole_again

SIZE = 200_000
PATIENCE = 3


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    options = {"upkeep": {"settle": 3600}, "patience": PATIENCE, "heartbeat": 0.2}
    with cluster_in(tmp_path_factory.mktemp("blame"), **options) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    revive(running)
    whole_again(running)
    running.empty()
    running.files = running.put({"a": SIZE, "b": SIZE})
    return running


@contextmanager
def spare_descriptors(cluster, node, count):
    """The node has `count` descriptors beyond those in use. With None it can open nothing."""
    pid = cluster.processes[node].pid
    used = {int(path.name) for path in Path(f"/proc/{pid}/fd").iterdir()}
    free = [number for number in range(max(used) + (count or 0) + 2) if number not in used]
    before = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    # With a limit of 0, not even a connection that closes gives it a descriptor.
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (0 if count is None else free[count], before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_NOFILE, before)


@contextmanager
def uploading(cluster, name, size):
    """Yields the socket for the body. The block must send it all, and the upload must succeed."""
    head = f"PUT /v1/files/{name} HTTP/1.1\r\nHost: x\r\nContent-Length: {size}\r\n"
    with socket.create_connection(("127.0.0.1", cluster.ports["coordinator"]), 120) as connection:
        connection.sendall(f"{head}Authorization: Bearer {cluster.token}\r\n\r\n".encode())
        yield connection
        answer = connection.recv(4096)
        assert answer.startswith(b"HTTP/1.1 200"), answer


def inodes(folder):
    return {path: path.stat().st_ino for path in folder.iterdir()}


def test_a_node_takes_all_the_descriptors_that_it_may(cluster):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    soft, hard = resource.prlimit(cluster.processes["A"].pid, resource.RLIMIT_NOFILE)
    assert soft == hard == before[1]


@pytest.mark.parametrize("count", [*(pytest.param(n, marks=pytest.mark.extra) for n in (0, 1)), 2])
def test_a_server_short_of_descriptors_is_named_and_nothing_is_called_damaged(cluster, count):
    sound = inodes(cluster.folder / "B" / "objects")
    with spare_descriptors(cluster, "B", count):
        cluster.files |= cluster.put({"a": SIZE + 1, "c": SIZE, "d": SIZE})
        report = delivered(cluster, cluster.files, {1: "b"})
        assert not any("heal" in why for why in report.users["1"].retries)
        assert not cluster.client.scrub().damage
        if count:
            named(cluster, "B", "Server B has run out of file descriptors")
        assert {node.name for node in cluster.client.status().nodes if node.problem} <= {"B"}
    whole_again(cluster)
    assert inodes(cluster.folder / "B" / "objects").items() >= sound.items()
    audit(cluster, cluster.files)


def test_a_user_short_of_descriptors_keeps_its_cache_and_blames_nobody(cluster):
    cluster.client.place(t=1)
    delivered(cluster, cluster.files, {1: "a"})
    sound = inodes(cluster.user_folder(1) / "cache")
    with spare_descriptors(cluster, "1-2", 1):
        named(cluster, "1", "User 1-2 has run out of file descriptors")
        cluster.client.deliver({1: "b", 2: "a"})
        assert cluster.client.status().healthy
    assert inodes(cluster.user_folder(1) / "cache") == sound
    revive(cluster)
    delivered(cluster, cluster.files, {1: "b"})


@pytest.mark.extra
def test_a_coordinator_short_of_descriptors_names_itself(tmp_path):
    with cluster_in(tmp_path, proxied=["1-2"]) as cluster:
        files = cluster.put({"a": SIZE, "b": SIZE})
        with spare_descriptors(cluster, "coordinator", None):
            # It now needs a new connection to the user's node.
            cluster.proxies["1-2"].hang_up()
            assert "file descriptors" in eventually(lambda: cluster.client.status().problem)
            cause = cluster.client.deliver({1: "a"}).users["1"].error
            assert cause.startswith("The coordinator has run out of file descriptors")
            assert all(node.up for node in cluster.client.status().nodes)
        whole_again(cluster)
        audit(cluster, files)


@pytest.mark.extra
def test_a_coordinator_that_cannot_accept_heartbeats_does_not_blame_their_sender(cluster):
    with spare_descriptors(cluster, "coordinator", None):
        cluster.kill("A")
        cluster.start("A", wait=False)
        named(cluster, "A", "The coordinator has run out of file descriptors")
    revive(cluster)
    whole_again(cluster)


def test_a_node_without_descriptors_can_stream_its_first_response():
    # A new interpreter, since this one has long since loaded every module.
    script = """if True:
        import asyncio, contextlib, resource, httpx
        from fastapi.responses import StreamingResponse
        from prometheus_client import CollectorRegistry
        from codedcache.web.app import create_app

        options = {"running": contextlib.nullcontext, "metrics": CollectorRegistry()}
        app = create_app("node", "secret", unready=lambda: None, **options)

        @app.get("/lines")
        async def lines():
            return StreamingResponse(iter(["one ", "two"]))

        async def main():
            client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://node")
            client.headers["Authorization"] = "Bearer secret"
            async with app.router.lifespan_context(app):
                await client.get("/health/live")
                resource.setrlimit(resource.RLIMIT_NOFILE, (0, 0))
                print((await client.get("/lines")).text)

        asyncio.run(main())
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "one two\n"


@pytest.mark.extra
def test_a_server_whose_reads_hang_stops_no_work(cluster):
    with hanging_reads(shard_paths(cluster)[slot_of(cluster, "a")]):
        assert cluster.client.scrub().unchecked == ["A"]
        named(cluster, "A", "The disk of server A hangs: a read")
        delivered(cluster, cluster.files, {1: "a"})
        cluster.files |= cluster.put({"b": SIZE + 1, "c": SIZE})
    whole_again(cluster)
    audit(cluster, cluster.files)


@pytest.mark.extra
def test_a_user_whose_cache_hangs_is_served_without_it(cluster):
    cluster.client.place(t=1)
    cache = cluster.user_folder(1) / "cache"
    sound = inodes(cache)
    with hanging_reads(*sound):
        report = delivered(cluster, cluster.files, {1: "a"})
        assert "disk of user 1-2 hangs" in report.users["1"].retries[0]
        named(cluster, "1", "hangs")
        assert not delivered(cluster, cluster.files, {2: "b"}).users["2"].retries


@pytest.mark.extra
def test_a_pause_of_the_coordinator_in_an_upload_blames_nobody(cluster):
    data, since = content("paused", 8 << 20), len(cluster.log("coordinator"))
    with uploading(cluster, "b", len(data)) as connection:
        connection.sendall(data[: 6 << 20])
        eventually(lambda: leftovers(cluster))
        with paused(cluster, "coordinator"):
            time.sleep(2 * PATIENCE)
        connection.sendall(data[6 << 20 :])
    assert cluster.client.status().short_rows == 0
    assert "Healed" not in cluster.log("coordinator")[since:]
    audit(cluster, cluster.files | {"b": data})


@pytest.mark.extra
def test_900_kb_at_10_kb_a_second_are_stored_after_an_earlier_upload(cluster):
    data, since = content("slow", 900_000), len(cluster.log("coordinator"))
    with uploading(cluster, "b", len(data)) as connection:
        for start in range(0, len(data), 10_000):
            connection.sendall(data[start : start + 10_000])
            time.sleep(1)
    assert "Healed" not in cluster.log("coordinator")[since:]
    audit(cluster, cluster.files | {"b": data})
