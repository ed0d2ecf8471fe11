"""SIGTERM: a node finishes or hands over its work, within its grace period."""

import asyncio
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import uvloop

from codedcache.coding.store import Store
from codedcache.web.accepting import Acceptor
from tests.cluster.harness import content, eventually
from tests.trust.faults import cluster_in, stalling

pytestmark = pytest.mark.extra
SIZE = 24 << 20
"""More than the sockets hold, and more than an upload that is simply tried again."""


@pytest.fixture
def cluster(tmp_path):
    options = {"users": ["1"], "site": True, "grace": 200, "proxied": ["P"]}
    with cluster_in(tmp_path, Store(2, 2), **options) as cluster:
        yield cluster


def stored(cluster):
    data = cluster.put({"film": SIZE})["film"]
    eventually(lambda: cluster.http("HEAD", "1", "/files/film").is_success)
    return data


def terminate(cluster, name):
    cluster.processes[name].terminate()
    eventually(lambda: "Stopping, within" in cluster.log(name))


def ends(cluster, name):
    """Wait for the node to stop by itself, long before its grace period is over."""
    eventually(lambda: not cluster.processes[name].is_alive())
    assert "still in hand" not in cluster.log(name)
    assert "Traceback" not in cluster.log(name)
    cluster.kill(name)


class PausedUpload:
    """A PUT that has sent half of its body, and sends the rest when it is told to `finish`."""

    def __init__(self, cluster, pool):
        self.data, self._go, halfway = content("film", SIZE), threading.Event(), threading.Event()

        def body():
            yield self.data[: SIZE // 2]
            halfway.set()
            self._go.wait(100)
            yield self.data[SIZE // 2 :]

        request = {"content": body(), "headers": {"Content-Length": str(SIZE)}}
        self._answer = pool.submit(cluster.http, "PUT", "coordinator", "/v1/files/film", **request)
        assert halfway.wait(60)
        eventually(lambda: any(cluster.folder.glob("A/staging/*")))

    def finish(self):
        self._go.set()
        return self._answer.result()


def test_a_user_finishes_its_reads_and_takes_no_new_one(cluster):
    data = stored(cluster)
    with cluster.reading("1", "/files/film") as response:
        terminate(cluster, "1")
        refused = cluster.http("GET", "1", "/files/film")
        assert refused.status_code == 503
        assert "user 1, which is stopping" in refused.json()["detail"]
        assert cluster.http("GET", "1", "/health/ready").status_code == 503
        assert cluster.http("GET", "1", "/health/live").status_code == 200
        assert response.read() == data
    ends(cluster, "1")


def test_a_user_finishes_a_delivery(cluster):
    data = stored(cluster)
    cluster.client.place(t=0)
    with ThreadPoolExecutor() as pool, cluster.at_site() as site:
        with stalling(cluster, "P", "/v1/") as reached:
            delivery = pool.submit(site.deliver, {1: "film"}, down=["A"])
            assert reached.wait(60)
            terminate(cluster, "1")
        assert delivery.result().users["1"].verified
    ends(cluster, "1")
    assert cluster.downloaded(1, "film") == data


@pytest.mark.parametrize(("grace", "interrupt"), [(0.3, False), (200, True)])
def test_a_paused_reader_is_cut_off_by_the_grace_period_or_by_sigint(cluster, grace, interrupt):
    stored(cluster)
    cluster.kill("1")
    cluster.start("1", grace=grace)
    with cluster.reading("1", "/files/film") as response:
        terminate(cluster, "1")
        if interrupt:
            os.kill(cluster.processes["1"].pid, signal.SIGINT)
        eventually(lambda: not cluster.processes["1"].is_alive())
        with pytest.raises(httpx.TransportError):
            response.read()
    assert "Stopping with work still in hand." in cluster.log("1")


@pytest.mark.parametrize("node", ["coordinator", "A"])
def test_an_upload_that_has_begun_is_stored(cluster, node):
    with ThreadPoolExecutor() as pool:
        upload = PausedUpload(cluster, pool)
        terminate(cluster, node)
        if node == "A":
            assert cluster.client.put("other", b"goes elsewhere").slot.startswith("B")
        answer = upload.finish()
    assert answer.is_success, answer.text
    ends(cluster, node)
    cluster.start(node)
    eventually(lambda: cluster.http("GET", "1", "/files/film").content == upload.data)


def test_a_server_signs_off_and_its_reads_go_on(cluster):
    data = stored(cluster)
    with cluster.reading("1", "/files/film") as response:
        terminate(cluster, "A")
        ends(cluster, "A")
        # With a patience of a minute, nothing else can have told the coordinator.
        server = cluster.client.status().nodes[0]
        assert not server.up
        assert response.read() == data
    cluster.start("A")


def test_a_site_hands_its_reads_to_its_successor(cluster):
    data = stored(cluster)
    with cluster.reading("1", "/files/film") as response:
        terminate(cluster, "site")
        ends(cluster, "site")
        cluster.start("site")
        assert response.read() == data


def test_a_user_that_is_stopping_is_no_longer_asked_to_share(tmp_path):
    options = {name: {"share": "unlimited"} for name in "12"} | {
        "coordinator": {"favour": "traffic"}
    }
    with cluster_in(tmp_path, users=["1", "2"], node_options=options, grace=200) as cluster:
        cluster.put({"film": SIZE, "a": 1 << 20, "b": 1 << 20})
        cluster.client.place(t=1)

        def sharers(name):
            report = cluster.client.deliver({1: name})
            return [user for user, sent in report.neighbours.items() if sent.payload_bytes]

        eventually(lambda: sharers("a") == ["2"])
        with cluster.reading("2", "/files/film"):
            terminate(cluster, "2")
            eventually(lambda: sharers("b") == [])
            assert cluster.processes["2"].is_alive()


@pytest.mark.parametrize("turns", range(6))
def test_a_connection_that_is_being_taken_as_a_node_stops_is_not_left_half_open(turns):
    class Protocol(asyncio.Protocol):
        def connection_made(self, transport):
            made.append(transport)

    async def stop_after_some_turns():
        with socket.create_server(("127.0.0.1", 0)) as listener:
            acceptor = Acceptor(listener, Protocol, None, 1)
            with socket.create_connection(listener.getsockname()) as client:
                for _ in range(turns):
                    await asyncio.sleep(0)
                await acceptor.stop()
                await asyncio.sleep(0.01)
                for transport in made:
                    transport.write(b"answer")
                    transport.close()
                    assert await asyncio.to_thread(client.recv, 6) == b"answer"

    made = []
    uvloop.run(stop_after_some_turns())
    assert made or turns < 3
