"""Reads that come at any time, with the servers' bytes counted by proxies."""

import os
import re
import shutil
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from codedcache.coding.store import Store
from codedcache.tokens import user_token
from tests.cluster.harness import Cluster, content, eventually
from tests.trust.faults import cluster_in, flip, full_disk, revive, stalling

MIB = 1 << 20
BUNDLE = "GET /v1/bundles/"
NO_PARITY = Store(1, 0)


def counted(cluster):
    return sum(cluster.proxies[name].sent for name in cluster.store.names)


def read(cluster, user, name, part=None):
    """The bytes that the servers sent for one read, which must be right."""
    before, data = counted(cluster), cluster.files[name]
    headers = {"Range": f"bytes={part[0]}-{part[1] - 1}"} if part else {}
    same = cluster.http("GET", str(user), f"/files/{name}", headers=headers).content == (
        data[part[0] : part[1]] if part else data
    )
    assert same
    return counted(cluster) - before


@contextmanager
def begun(cluster, user, name):
    """A read that has had its first bytes. Yields a function that takes the rest and checks all."""
    with cluster.reading(str(user), f"/files/{name}") as response:
        chunks = response.iter_raw()
        first = next(chunks)
        yield lambda: first + b"".join(chunks) == cluster.files[name]


def states(cluster):
    return sorted((request.user, request.state) for request in cluster.client.traffic().requests)


def test_two_reads_that_start_apart_share_messages(tmp_path):
    size = 48 * MIB
    with Cluster(tmp_path, NO_PARITY, ["1", "2"], proxied=["A"]) as cluster:
        cluster.files = cluster.put({"first": size, "second": size})
        cluster.client.place(t=1)
        before, cluster.proxies["A"].rate = counted(cluster), 15e6
        with begun(cluster, 1, "first") as finish, ThreadPoolExecutor(2) as pool:
            with stalling(cluster, "A", BUNDLE):
                first, second = pool.submit(finish), pool.submit(read, cluster, 2, "second")
                eventually(lambda: len(states(cluster)) == 2)
            assert first.result()
            second.result()
        # Each lacks half of its file. Apart they need one file's worth, and in step a half.
        assert 0.5 < (counted(cluster) - before) / size < 0.8
    shutil.rmtree(tmp_path)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rolling")
    options = {"coordinator": {"favour": "traffic"}, "3": {"keep": 2 * MIB}}
    settings = {"users": ["1", "2", "3", "4"], "proxied": list("ABPQ"), "node_options": options}
    with cluster_in(folder, **settings) as cluster:
        cluster.files = cluster.put({f"file-{number}": 4 * MIB for number in range(8)})
        cluster.files |= cluster.put({f"long-{number}": 40 * MIB for number in range(2)})
        cluster.client.place(t=1)
        yield cluster
    shutil.rmtree(folder)


@pytest.fixture
def cluster(running):
    revive(running)
    return running


@pytest.mark.extra
def test_what_the_site_has_is_not_sent_again_and_never_stale(cluster):
    sent = [read(cluster, user, "file-0") / (4 * MIB) for user in (1, 2, 3, 4, 1)]
    assert sent == pytest.approx([3 / 4, 1 / 4, 0, 0, 0], abs=0.005)
    cluster.files["file-0"] = content("another", 4 * MIB)
    cluster.client.put("file-0", cluster.files["file-0"])
    sent = [read(cluster, user, "file-0") / (4 * MIB) for user in (1, 2)]
    assert sent == pytest.approx([1, 0], abs=0.005)


@pytest.mark.extra
def test_small_reads_move_their_own_blocks(cluster):
    assert read(cluster, 1, "file-2", (3 * MIB, 3 * MIB + 100)) < 70_000
    ranges = [(1000 + n * 65536, 1000 + (n + 1) * 65536) for n in range(40)]
    before = counted(cluster)
    for part in ranges:
        read(cluster, 1, "file-3", part)
    assert counted(cluster) - before < 1.3 * 40 * 65536


@pytest.mark.extra
def test_a_range_is_reported_against_its_own_length(cluster):
    read(cluster, 2, "file-2", (MIB, MIB + 100))
    report = eventually(lambda: (r := cluster.client.deliveries()[0]).finished and r)
    assert (report.scheme, report.largest_file) == ("plain", 100)
    assert report.peak_load * 100 == sum(sent.payload_bytes for sent in report.servers.values())
    assert 100 <= report.peak_load * 100 <= 65536


@pytest.mark.extra
def test_a_read_that_ends_while_the_reports_are_made_is_listed(cluster):
    cluster.files |= cluster.put({"brief": 100, "lasting": 40 * MIB})
    read(cluster, 1, "brief")
    eventually(lambda: not states(cluster))
    with ThreadPoolExecutor(1) as pool, begun(cluster, 2, "lasting") as finish:
        with stalling(cluster, "A", "GET /v1/counts") as reached:
            listing = pool.submit(cluster.client.deliveries)
            assert reached.wait(60)
            assert finish()
            eventually(lambda: not states(cluster))
        assert [report.largest_file for report in listing.result()[:2]] == [40 * MIB, 100]


@pytest.mark.extra
def test_damage_in_what_the_site_keeps_never_reaches_a_reader(cluster):
    read(cluster, 4, "file-4")
    kept = [*cluster.folder.glob("4/kept/*"), *cluster.folder.glob("relay/spool/*")]
    # Both nodes have their latest bytes in memory too, where this damage would not reach.
    cluster.files |= cluster.put({"later": 56 * MIB})
    read(cluster, 4, "later")
    for path in kept:
        flip(path, path.stat().st_size // 2)
    assert read(cluster, 4, "file-4") > 0


@pytest.mark.extra
def test_a_node_keeps_no_more_than_it_may(cluster):
    for name in ("file-5", "file-6"):
        read(cluster, 3, name)
    kept = cluster.folder / "3" / "kept"
    eventually(lambda: sum(entry.stat().st_size for entry in os.scandir(kept)) <= 2 * MIB)


@pytest.mark.extra
def test_a_read_needs_no_room_on_its_nodes_disk(cluster):
    with full_disk(cluster, "2", 100_000):
        assert read(cluster, 2, "file-7") > 0


@pytest.mark.extra
def test_a_paused_reader_and_a_suspended_node_hold_nobody_up(cluster):
    with begun(cluster, 1, "long-0") as paused, begun(cluster, 2, "long-1") as suspended:
        os.kill(cluster.processes["2"].pid, signal.SIGSTOP)
        try:
            eventually(lambda: (1, "paused") in states(cluster))
            read(cluster, 4, "file-1")
            read(cluster, 4, "long-1", (30 * MIB, 34 * MIB))
            # Neither has been given up on, so nobody had to wait for that.
            eventually(lambda: [user for user, _ in states(cluster)] == [1, 2])
            metrics = cluster.http("GET", "coordinator", "/metrics").text
            assert re.search(r'^codedcache_open_requests{state="paused"} [12]', metrics, re.M)
        finally:
            os.kill(cluster.processes["2"].pid, signal.SIGCONT)
        assert paused()
        assert suspended()


@pytest.mark.extra
@pytest.mark.parametrize("victims", [["coordinator"], ["relay"], ["A", "P"]], ids="+".join)
def test_an_open_read_survives(cluster, victims):
    # User 3 keeps so little that most of the file is still to come, and the relay has none of it.
    cluster.kill("relay")
    revive(cluster)
    with begun(cluster, 3, "long-0") as finish:
        for victim in victims:
            cluster.kill(victim)
        before = counted(cluster)
        if len(victims) == 1:
            cluster.start(victims[0], wait=False)
        assert finish()
    assert counted(cluster) - before > 10 * MIB


@pytest.mark.extra
def test_users_behind_different_relays_are_scheduled_apart(tmp_path):
    size = 2 * MIB
    with Cluster(tmp_path, NO_PARITY, ["1", "2"], proxied=["A"]) as cluster:
        cluster.put({"a": size, "b": size})
        cluster.client.place(t=1)
        assert cluster.client.deliver({1: "a", 2: "b"}).peak_load == pytest.approx(0.5)
        cluster.roles["relay-far"] = "relay"
        cluster.node_options["relay-far"] = {"name": "far"}
        cluster.start("relay-far")
        cluster.kill("2")
        cluster.start("2", relay=cluster.url("relay-far"))
        report = cluster.client.deliver({1: "a", 2: "b"})
        assert report.peak_load == pytest.approx(1)
        assert cluster.http(
            "GET", "coordinator", f"/v1/deliveries/{report.id}/messages"
        ).json() in (
            [{"server": "A", "users": [1], "terms": ["A1^2"]}],
            [{"server": "A", "users": [2], "terms": ["A2^1"]}],
        )


@pytest.mark.extra
def test_a_slow_link_is_measured_and_spared(tmp_path):
    with Cluster(tmp_path, Store(2, 2), ["1"], proxied=list("ABPQ")) as cluster:
        cluster.files = cluster.put(dict.fromkeys("ab", 24 * MIB))
        for name, proxy in cluster.proxies.items():
            proxy.rate, proxy.sent = 1e6 if name == "A" else 6e6, 0
        read(cluster, 1, "a")
        links = {link.server: link for link in cluster.client.traffic().links}
        assert {link.source for link in links.values()} == {"measured"}
        assert links["A"].speed < links["P"].speed / 2
        # On equal links the home would send as much as each helper.
        assert cluster.proxies["A"].sent < cluster.proxies["P"].sent / 2


@pytest.mark.extra
@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not installed")
def test_ffmpeg_plays_and_seeks_in_a_real_video(cluster, tmp_path):
    video = tmp_path / "film.mp4"
    source = ["-f", "lavfi", "-i", "testsrc2=duration=20:size=640x360:rate=25", "-q:v", "1"]
    subprocess.run(["ffmpeg", "-v", "error", *source, "-c:v", "mpeg4", video], check=True)
    cluster.client.put("film.mp4", video)
    cluster.client.place(t=1)

    def frames(source, *seek):
        command = ["ffmpeg", "-v", "error", "-xerror", *seek, "-i", source, "-f", "framemd5", "-"]
        lines = subprocess.check_output(command, timeout=200).splitlines()
        return [line for line in lines if not line.startswith(b"#")]

    def url(user):
        address = cluster.url(user).replace("//", f"//user:{user_token(cluster.token)}@")
        return f"{address}/files/film.mp4"

    before, seek = counted(cluster), ["-ss", "18", "-t", "1"]
    assert len(sought := frames(url("1"), *seek)) == 25
    assert counted(cluster) - before < 0.6 * video.stat().st_size
    assert sought == frames(video, *seek)
    assert len(played := frames(url("2"))) == 500
    assert played == frames(video)
