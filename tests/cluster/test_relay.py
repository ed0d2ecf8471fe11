"""The relay's spool, and its connections to the servers."""

import socket
from concurrent.futures import ThreadPoolExecutor

from codedcache.coding.store import Store
from tests.cluster.harness import Cluster, eventually

SIZE = 48 << 20
SPOOL = 4 << 20


def test_a_slow_user_neither_grows_the_spool_nor_delays_the_other(tmp_path):
    options = {"relay": {"spool": SPOOL}, "coordinator": {"window": 60}}
    with Cluster(tmp_path, Store(1, 0), users=["1-2"], node_options=options) as cluster:
        data = cluster.put({"large": SIZE})["large"]
        with ThreadPoolExecutor(1) as pool:
            quick = pool.submit(cluster.http, "GET", "1-2", "/files/large?user=2")
            with cluster.reading("1-2", "/files/large?user=1") as slow:
                assert quick.result().content == data
                spool = tmp_path / "relay" / "spool"
                assert sum(path.stat().st_size for path in spool.iterdir()) <= SPOOL
                assert slow.read() == data
        (report,) = eventually(lambda: [r for r in cluster.client.deliveries() if r.finished])
        # What the slow user needed had left the spool, and sending it again was counted.
        assert 1 < report.peak_load <= 2


def test_a_server_shrugs_off_a_client_that_hangs_up_on_pipelined_requests(tmp_path):
    size = 1 << 20
    with Cluster(tmp_path, Store(1, 0), users=["1"]) as cluster:
        cluster.put({"file": size})
        (stored,) = (tmp_path / "A" / "objects").iterdir()
        request = (
            f"GET /v1/objects/{stored.name}.{size}.0.{size} HTTP/1.1\r\n"
            f"Authorization: Bearer {cluster.token}\r\n\r\n"
        )

        def counted():
            return cluster.metric("payload_bytes_total", "A")

        with socket.create_connection(("127.0.0.1", cluster.ports["A"])) as connection:
            connection.sendall(request.encode() * 100)
            # Nothing is read, so the server soon has to wait with a response in hand.
            sent = eventually(lambda: (now := counted()) == counted() == counted() and now)
        cluster.put({"other": size})
        assert sent <= counted() < 100 * size
        assert "Exception" not in cluster.log("A")


def test_one_user_has_the_first_bundles_fetched_and_they_are_sent_once(tmp_path):
    size, heard = 4 << 20, []
    with Cluster(tmp_path, Store(3, 0), users=["1-2"], proxied=["relay"]) as cluster:
        cluster.put({"a": size, "b": size})
        cluster.proxies["relay"].on_request = heard.append
        report = cluster.client.deliver({1: "a", 2: "b"}, scheme="rows")
    early = [request.split()[1].decode() for request in heard if b"bytes=0-0\r" in request]
    assert sorted(early) == [f"/v1/servers/{name}/bundles/{report.id}-1/0/0" for name in "AB"]
    assert [sent.payload_bytes for sent in report.servers.values()] == [size, size, 0]


def test_no_bundle_is_fetched_early_that_only_a_later_leg_needs(tmp_path):
    size = 1 << 16
    with Cluster(tmp_path, Store(2, 0), users=["1-2"]) as cluster:
        cluster.put(dict.fromkeys("abcd", size))
        # Each row is a leg, in which both servers have a bundle and only one is needed.
        report = cluster.client.deliver({1: "A1", 2: "B2"}, scheme="rows")
    assert [sent.payload_bytes for sent in report.servers.values()] == [size, size]
