"""Readers that pause, hang up or share a copy, and what each costs their node."""

import shutil
import socket
import sqlite3
from contextlib import ExitStack, closing, nullcontext

import httpx
import pytest

from codedcache.coding.store import Store
from codedcache.tokens import user_token
from tests.cluster.harness import eventually
from tests.trust.faults import cluster_in, full_disk, revive, stalling

MIB = 1 << 20
LONG = 40 * MIB
"""Much more than a node reads ahead of a reader that has only begun."""


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, tmp_path)
        yield lambda **options: stack.enter_context(
            cluster_in(tmp_path, Store(1, 0), ["1"], **options)
        )


def ask(cluster, name, wanted=""):
    """A connection that has asked for a file, and has room for little of it."""
    connection = socket.socket()
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    connection.settimeout(120)
    connection.connect(("127.0.0.1", cluster.ports["1"]))
    fields = [f"Authorization: Bearer {user_token(cluster.token)}", "Host: x"]
    fields += [f"Range: bytes={wanted}"] * bool(wanted)
    connection.sendall("\r\n".join([f"GET /files/{name} HTTP/1.1", *fields, "", ""]).encode())
    return connection


@pytest.mark.extra
def test_a_read_ahead_that_failed_during_a_pause_is_tried_again(start):
    cluster = start(node_options={"1": {"patience": 2}})
    film = cluster.put({"film": LONG})["film"]
    with cluster.reading("1", "/files/film") as response:
        eventually(lambda: [r.state for r in cluster.client.traffic().requests] == ["paused"])
        cluster.kill("coordinator")
        eventually(lambda: "could not fetch 'film'" in cluster.log("1"))
        revive(cluster)
        assert response.read() == film


def test_a_read_that_waits_for_a_failing_request_fails_with_its_cause(start):
    cluster = start(node_options={"1": {"patience": 1}})
    cluster.put({"film": MIB})
    cluster.kill("relay")
    answer = cluster.http("GET", "1", "/files/film")
    assert (answer.status_code, answer.json()["node"]) == (503, "relay")


@pytest.mark.parametrize("shared", [False, True])
def test_a_whole_file_is_checked_by_its_sha256_whoever_fetched_its_parts(start, shared):
    cluster = start()
    film = cluster.put({"film": LONG})["film"]
    cluster.kill("coordinator")
    with closing(sqlite3.connect(cluster.folder / "coordinator" / "catalogue.sqlite")) as sql, sql:
        for table in ("names", "contents"):
            sql.execute(f"UPDATE {table} SET sha256 = ?", ["0" * 64])
    revive(cluster)
    with cluster.reading("1", "/files/film") as response:
        if shared:
            rest = cluster.http(
                "GET", "1", "/files/film", headers={"Range": f"bytes={LONG - MIB}-"}
            )
            assert rest.content == film[-MIB:]
        with pytest.raises(httpx.RemoteProtocolError):
            response.read()
    assert "does not have the catalogue's SHA-256" in cluster.log("1")


def test_readers_that_hang_up_leave_no_error_in_any_log(start):
    cluster = start(proxied=["A", "coordinator"])
    cluster.put({f"film-{number}": 4 * MIB for number in range(4)})
    for number, (node, marker) in enumerate(
        [
            ("coordinator", "GET /v1/entries/"),
            ("coordinator", "POST /v1/requests "),
            ("A", "pieces"),
        ]
    ):
        with stalling(cluster, node, marker) as reached:
            connections = [ask(cluster, f"film-{number}") for _ in range(7)]
            assert reached.wait(60)
            for connection in connections:
                connection.close()
    for _ in range(7):
        with ask(cluster, "film-3") as connection:
            connection.recv(1)
    assert cluster.http("GET", "1", "/files/film-0").is_success
    eventually(lambda: not cluster.client.traffic().requests)
    for name in cluster.roles:
        assert not {"Traceback", "ERROR"} & set(cluster.log(name).split()), cluster.log(name)


@pytest.mark.extra
@pytest.mark.timeout(600)
@pytest.mark.parametrize("disk", ["sound", "full"])
def test_paused_readers_hold_little_of_their_nodes_memory(start, disk):
    """Each reads 3 MiB of its own, so none shares another's bytes."""
    cluster, readers, size = start(), 500, 3 * MIB
    film = cluster.put({"film": 30 * size})["film"]
    for number in range(17):
        cluster.client.put(f"film-{number}", bytes([number]) + film)
    before = cluster.peak_memory("1")
    with full_disk(cluster, "1", 4096) if disk == "full" else nullcontext(), ExitStack() as stack:
        places = [divmod(number, 30) for number in range(readers)]
        connections = [
            stack.enter_context(ask(cluster, f"film-{n}", f"{at * size + 1}-{(at + 1) * size}"))
            for n, at in places
        ]
        for connection in connections:
            assert connection.recv(12, socket.MSG_WAITALL | socket.MSG_PEEK) == b"HTTP/1.1 206"
        eventually(lambda: all(r.state == "paused" for r in cluster.client.traffic().requests), 300)
        assert cluster.http("GET", "1", "/files/film").content == film
        in_place_of_disk = 64 * MIB * (disk == "full")
        assert cluster.peak_memory("1") - before < readers * MIB // 2 + in_place_of_disk
        for connection, (_, at) in list(zip(connections, places, strict=True))[::25]:
            with connection.makefile("rb") as response:
                while response.readline().strip():
                    pass
                assert response.read(size) == film[at * size :][:size]
