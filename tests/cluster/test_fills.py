"""What filling the caches costs the servers, counted at their sockets, and whom it holds up."""

import os
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from itertools import pairwise

import pytest

from codedcache.coding.store import Store
from tests.cluster.harness import eventually
from tests.cluster.proxy import Proxy
from tests.trust.faults import cluster_in, problem_of, stalling, wipe

pytestmark = pytest.mark.extra
MIB = 1 << 20


def library(cluster, count, size=MIB):
    return cluster.put({f"file-{number}": size for number in range(count)})


def sent(cluster):
    return sum(cluster.metric("payload_bytes_total", name) for name in cluster.store.names)


def placement(cluster, node="coordinator"):
    return cluster.http("GET", node, "/v1/placement").json()


def on_disk(cluster, user, folder="cache"):
    return sum(path.stat().st_size for path in cluster.user_folder(user).glob(f"{folder}/*"))


@contextmanager
def throttled(cluster, rates):
    """Start these users anew, each with a limit on every connection to its site."""
    with ExitStack() as stack:
        for user, rate in rates.items():
            proxy = Proxy(cluster.ports["site"])
            stack.callback(proxy.close)
            proxy.rate = rate
            cluster.kill(user)
            cluster.start(user, coordinator=proxy.url)
        yield


def at_site(folder, users, spool, **options):
    return cluster_in(
        folder, Store(), users, site=True, node_options={"site": {"spool": spool}}, **options
    )


def in_step(cluster, files):
    with cluster.at_site() as site:
        eventually(lambda: site.status().files == len(files))


def test_a_user_that_joins_alone_is_sent_little_more_than_its_cache(tmp_path):
    with cluster_in(tmp_path, Store(), ["1-9", "10"]) as cluster:
        library(cluster, 20)
        held = cluster.client.place(t=1).cache_bytes["10"]
        wipe(cluster, "10", "relay")
        before = sent(cluster)
        cluster.start("relay")
        cluster.start("10")
        eventually(lambda: on_disk(cluster, 10) == held)
        assert held == pytest.approx(2 * MIB, rel=0.01)
        assert 0.99 * held < sent(cluster) - before <= 1.2 * held


def test_36_users_are_filled_for_one_library_through_a_spool_of_a_fifth(tmp_path):
    with at_site(tmp_path, ["1-12", "13-24", "25-36"], "8MiB") as cluster:
        in_step(cluster, library(cluster, 40))
        before = sent(cluster)
        assert len(cluster.client.place(cache="25%").sites["site"].cache_bytes) == 36
        assert 0.9 < (sent(cluster) - before) / (40 * MIB) <= 1.15


def test_users_of_unequal_speed_are_filled_for_one_library(tmp_path):
    with (
        at_site(tmp_path, list("1234"), "16MiB") as cluster,
        throttled(cluster, {"2": 20e6, "3": 8e6, "4": 3e6}),
    ):
        in_step(cluster, library(cluster, 64))
        before = sent(cluster)
        assert len(cluster.client.place(t=2).sites["site"].cache_bytes) == 4
        assert 0.99 < (sent(cluster) - before) / (64 * MIB) <= 1.15


def test_a_very_slow_user_holds_up_neither_place_nor_the_others(tmp_path):
    with (
        at_site(tmp_path, list("123"), "8MiB", patience=8) as cluster,
        throttled(cluster, {"3": 125e3 / 8}),
    ):
        in_step(cluster, files := library(cluster, 32))
        report = cluster.client.place(t=2)
        assert list(report.sites["site"].cache_bytes) == ["1", "2"]
        assert report.missed == {"site/3": "User 3 is slow, and is still filling."}
        assert on_disk(cluster, 3) < on_disk(cluster, 1) / 2
        assert cluster.http("GET", "1", "/files/file-0").content == files["file-0"]


def test_a_user_that_is_retired_during_its_fill_is_no_longer_waited_for(tmp_path):
    with cluster_in(tmp_path, Store(), ["1"], proxied=["A"]) as cluster:
        library(cluster, 1)
        with ThreadPoolExecutor(1) as pool, stalling(cluster, "A", "GET /v1/pieces/") as stalled:
            placing = pool.submit(cluster.client.place, t=1)
            assert stalled.wait(60)
            cluster.client.retire_user(1)
            assert "retired" in placing.result(60).missed["1"]


def test_a_growing_library_costs_at_most_twice_its_new_bytes(tmp_path):
    options = {"upkeep": {"settle": 0}, "node_options": {"relay": {"spool": "16MiB"}}}
    with cluster_in(tmp_path, Store(), ["1-4"], **options) as cluster:
        library(cluster, 100)
        cluster.client.place(cache="25MiB")
        before = sent(cluster) - uploading(cluster)
        for day in range(16):
            last = placement(cluster)["id"]
            cluster.put({f"new-{day}": MIB})
            eventually(
                lambda last=last: (
                    (now := placement(cluster))["id"] != last and len(now["cache_bytes"]) == 4
                )
            )
            # Typing it again changes nothing either.
            assert min(cluster.client.place(cache="25MiB").cache_bytes.values()) > 22 * MIB
            assert on_disk(cluster, 1) <= 25 * MIB
        assert 0.5 < (sent(cluster) - uploading(cluster) - before) / (16 * MIB) <= 2
        held = cluster.http("GET", "coordinator", "/v1/placement/users/1").json()
        assert "new-15" in {name for layer in held for name in layer["files"]}


def uploading(cluster):
    """What the servers have sent that was not for a fill, such as to update a parity."""
    return sent(cluster) - sum(cluster.metric("filled_bytes_total", j) for j in cluster.store.names)


@pytest.fixture
def small_disk(tmp_path):
    """The folder of user 2, on a file system of 41 MiB."""
    (folder := tmp_path / "2").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=41M", "tmpfs", folder]
    if os.geteuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("This needs the right to mount a file system.")
    yield
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.usefixtures("small_disk")
def test_a_user_whose_disk_is_too_small_holds_what_fits_and_says_so(tmp_path):
    with cluster_in(tmp_path, Store(), ["1", "2"]) as cluster:
        files = library(cluster, 24, 4 * MIB)
        before, report = sent(cluster), cluster.client.place(t=1)
        assert not report.missed
        assert [report.cache_bytes[user] // MIB for user in "12"] == [48, 38]
        assert on_disk(cluster, 2) == report.cache_bytes["2"]
        assert sent(cluster) - before <= (48 + 38.1) * MIB
        assert "has room for only 38.9 MiB of the 48.0 MiB" in problem_of(cluster, "2")
        assert problem_of(cluster, "1") is None
        for name, data in list(files.items())[::6]:
            assert cluster.http("GET", "2", f"/files/{name}").content == data


def test_reads_do_not_notice_a_new_placement_and_no_neighbour_is_blamed(tmp_path):
    settings = {user: {"share": "unlimited", "keep": 0} for user in "1234"}
    with cluster_in(tmp_path, Store(), list("1234"), node_options=settings) as cluster:
        files, stop, done = library(cluster, 16, 2 * MIB), threading.Event(), []
        cluster.client.place(t=2)

        def read(user):
            for name in list(files)[int(user) :] * 50:
                assert cluster.http("GET", user, f"/files/{name}").content == files[name]
                done.append(name)
                if stop.is_set():
                    return

        with ThreadPoolExecutor(2) as pool:
            readers = [pool.submit(read, user) for user in "13"]
            for t in (1, 3, 2):
                before = len(done)
                eventually(lambda before=before: len(done) > before + 4)
                assert len(cluster.client.place(t=t).cache_bytes) == 4
            stop.set()
            for reader in readers:
                reader.result()
        # A node logs each attempt at a read that fails.
        assert not [user for user in "1234" if "WARNING" in cluster.log(user)]
        assert [problem_of(cluster, user) for user in "1234"] == [None] * 4


def test_a_user_stays_cached_for_the_other_files_while_its_fill_is_stuck(tmp_path):
    with cluster_in(tmp_path, Store(), ["1-2"], proxied=["A"], upkeep={"settle": 0}) as cluster:
        library(cluster, 4)
        cluster.client.place(t=1)
        with stalling(cluster, "A", "GET /v1/pieces/") as stalled:
            cluster.put({"file-0": MIB + 1})
            assert stalled.wait(60)
            report = cluster.client.deliver({1: "file-1"}, scheme="uncoded")
        assert report.users["1"].received_bytes == pytest.approx(MIB / 2, rel=0.01)


def test_only_users_who_exist_are_planned_for(tmp_path):
    with cluster_in(tmp_path, Store(), ["1-2", "9001"]) as cluster:
        library(cluster, 3, 3 << 16)
        report = cluster.client.place(t=1)
        assert (report.users, report.missed, list(report.cache_bytes)) == (
            3,
            {},
            ["1", "2", "9001"],
        )
        asked = {1: "file-0", 2: "file-1", 9001: "file-2"}
        servers = cluster.client.deliver(asked, scheme="direct", favour="traffic").servers
        # Three profiles of a third each: every file is sent less its reader's third.
        assert sum(server.payload_bytes for server in servers.values()) <= 2 * (3 << 16)
        cluster.client.retire_user(9001)
        assert cluster.client.place(t=1).users == 2


def test_a_fill_goes_on_where_it_stopped(tmp_path):
    with cluster_in(tmp_path, Store(), ["1"], proxied=["A"]) as cluster:
        files = library(cluster, 1, 60 * MIB)
        cluster.proxies["A"].rate = 20e6
        with ThreadPoolExecutor(1) as pool:
            placing = pool.submit(cluster.client.place, t=1)
            eventually(lambda: on_disk(cluster, 1, "partial") > 20 * MIB)
            cluster.kill("1")
            assert placing.result().missed
        cluster.kill("relay")
        cluster.kill("coordinator")
        had, before = on_disk(cluster, 1, "partial"), sent(cluster)
        for node in ("coordinator", "relay", "1"):
            cluster.start(node)
        eventually(lambda: placement(cluster)["cache_bytes"])
        assert sent(cluster) - before <= 60 * MIB - had + 3 * MIB
        before = sent(cluster)
        assert cluster.http("GET", "1", "/files/file-0").content == files["file-0"]
        assert sent(cluster) == before


def test_a_fill_rests_while_readers_want_the_line_and_still_ends(tmp_path):
    with cluster_in(tmp_path, Store(), ["1"], proxied=["A"]) as cluster:
        cluster.put({"large": 12 * MIB})
        asked, stop = [], threading.Event()

        def note(chunk):
            if b"codedcache-fill" in chunk.lower():
                asked.append(time.monotonic())
                time.sleep(0.1)

        def read():
            for _ in range(2000):
                cluster.client.deliver({1: "small"}, scheme="uncoded")
                if stop.wait(0.05):
                    return

        cluster.put({"small": 1000})
        cluster.proxies["A"].on_request = note
        cluster.kill("1")
        cluster.start("1", cache="13MiB")
        with ThreadPoolExecutor(1) as pool:
            reading = pool.submit(read)
            eventually(cluster.client.deliveries)
            cluster.client.pin("large")
            eventually(lambda: cluster.client.status().pins[0].arrived_bytes)
            stop.set()
            reading.result()
        # A rest cannot be shorter than it was meant to be, however busy the machine is.
        assert max(later - earlier for earlier, later in pairwise(asked)) >= 1


@pytest.mark.parametrize("site", [False, True])
def test_savings_are_net_of_the_fills(tmp_path, site):
    options = {"site": site, "upkeep": {"upkeep": "off", "favour": "traffic"}}
    with cluster_in(tmp_path, Store(), ["1-2"], **options) as cluster:
        files = library(cluster, 4)
        if site:
            in_step(cluster, files)
        with cluster.at_site() if site else ExitStack() as client:
            traffic = (client if site else cluster.client).traffic
            cluster.client.place(t=1)
            cluster.http("GET", "1-2", "/files/file-0")
            eventually(lambda: (now := traffic()).asked_bytes == MIB and now.sent_bytes == MIB // 2)
            # Each server reports what it has sent with its own next heartbeat.
            eventually(lambda: traffic().fill_bytes >= 4 * MIB)
            assert (traffic().fill_bytes, traffic().saved_bytes) == (4 * MIB, -7 * MIB // 2)
