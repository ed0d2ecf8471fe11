"""Users that share, on real processes, with every sender's bytes counted by proxies."""

import os
import re
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from codedcache.coding.store import Store
from codedcache.tokens import new_token, user_token
from tests.cluster.harness import eventually
from tests.trust.faults import cluster_in, command, flip, killing, problem_of, revive, wipe

MIB = 1 << 20
SIZE = 3 * MIB
USERS = ["1", "2", "3", "4"]
STORE = Store(2, 1)
DIFFERENT = {user: f"file-{user}" for user in (1, 2, 3, 4)}


@contextmanager
def sharing(folder, rates, **options):
    """Four users at t = 2, who share at these rates, and 12 files."""
    settings = {user: {"share": rate, "keep": 0} for user, rate in zip(USERS, rates, strict=True)}
    proxied = [*STORE.names, *USERS]
    with cluster_in(
        folder, STORE, USERS, proxied=proxied, node_options=settings, **options
    ) as made:
        made.files = made.put({f"file-{number}": SIZE for number in range(12)})
        made.client.place(t=2)
        yield made
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with sharing(tmp_path_factory.mktemp("neighbours"), ["unlimited"] * 4) as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """With every node up, every cache full and no neighbour resting."""
    for proxy in running.proxies.values():
        proxy.rate = proxy.tamper = None
    revive(running)
    filled(running)
    for user in USERS:
        if problem_of(running, user):
            running.kill(user)
            running.start(user)
    filled(running)
    return running


def holders(cluster):
    return cluster.http("GET", "coordinator", "/v1/placement").json()["cache_bytes"]


def filled(cluster):
    eventually(lambda: len(holders(cluster)) == len(USERS))


@contextmanager
def counting(cluster):
    """Yields what each node sends in the block, once that has ended."""
    sent = {name: -proxy.sent for name, proxy in cluster.proxies.items()}
    yield sent
    for name, proxy in cluster.proxies.items():
        sent[name] += proxy.sent
    sent["servers"] = sum(sent[name] for name in STORE.names)
    sent["users"] = sum(sent[name] for name in USERS)


def read(cluster, user, name, start=0, stop=SIZE):
    """Returns the report on it, once the bytes are found right."""
    known = {report.id for report in cluster.client.deliveries()}
    got = cluster.http(
        "GET", str(user), f"/files/{name}", headers={"Range": f"bytes={start}-{stop - 1}"}
    )
    same = got.content == cluster.files[name][start:stop]
    assert same, got.content[:300]
    new = eventually(
        lambda: [r for r in cluster.client.deliveries() if r.finished and r.id not in known]
    )
    return new[0].users[str(user)]


def deliver(cluster, requests, **options):
    report = cluster.client.deliver(requests, **options)
    for user, name in requests.items():
        assert report.users[str(user)].verified, report.users[str(user)]
        same = cluster.downloaded(user, name) == cluster.files[name]
        assert same
    return report


def units(cluster, user):
    return {path.name: path.read_bytes() for path in cluster.user_folder(user).glob("cache/*")}


def flipping(chunk):
    """Only a body comes in chunks this long."""
    return chunk if len(chunk) < 4096 else chunk[:-1] + bytes([chunk[-1] ^ 1])


def test_with_no_server_up_the_users_send_what_the_formula_says(cluster):
    for name in STORE.names:
        cluster.kill(name)
    # The first read finds out that they are gone.
    deliver(cluster, {1: "file-0"})
    with counting(cluster) as sent:
        report = deliver(cluster, DIFFERENT)
    # (K - t) / t = 1 file. Uncoded, they would send K - t = 2.
    payloads = [report.neighbours[user].payload_bytes for user in USERS]
    assert payloads == [SIZE // 4] * 4
    assert SIZE < sent["users"] < 1.01 * SIZE
    assert (report.peak_load, report.lower_bound) == (0, 0)
    assert not read(cluster, 2, "file-5", 1_000_000, 1_000_100).retries
    assert not read(cluster, 3, "file-5").retries


def test_an_idle_neighbour_serves_a_lone_reader_and_the_servers_send_nothing(cluster):
    before = cluster.client.traffic().shared_bytes
    with counting(cluster) as sent:
        read(cluster, 1, "file-6")
    assert sent["servers"] < 2000
    assert [sent[user] / SIZE for user in "234"] == pytest.approx([1 / 6] * 3, abs=0.002)
    assert eventually(lambda: cluster.client.traffic().shared_bytes - before >= SIZE // 2)
    assert [link.server for link in cluster.client.traffic().neighbours] == USERS
    assert cluster.metric('shared_bytes_total{user="2"}') > 0


def test_a_neighbour_that_sends_wrong_bytes_is_blamed_and_refills(cluster):
    caches = {user: units(cluster, user) for user in (1, 3)}
    inodes = {p: p.stat().st_ino for p in cluster.user_folder(1).glob("cache/*")}
    written = max(p.stat().st_mtime_ns for p in cluster.user_folder(3).glob("cache/*"))
    cluster.proxies["3"].tamper = flipping
    report = deliver(cluster, DIFFERENT)
    cluster.proxies["3"].tamper = None
    assert max(len(user.retries) for user in report.users.values()) == 1
    assert "User 3 sent wrong bytes" in problem_of(cluster, "3")
    assert [problem_of(cluster, user) for user in "124"] == [None] * 3
    filled(cluster)
    assert max(p.stat().st_mtime_ns for p in cluster.user_folder(3).glob("cache/*")) > written
    assert {p: p.stat().st_ino for p in cluster.user_folder(1).glob("cache/*")} == inodes
    assert caches == {user: units(cluster, user) for user in (1, 3)}
    assert "sent wrong bytes" in command(cluster, "status").stdout


@pytest.mark.extra
def test_after_wrong_bytes_a_lone_read_takes_one_retry(cluster):
    cluster.proxies["4"].tamper = flipping
    assert len(read(cluster, 1, "file-7").retries) == 1
    assert [bool(problem_of(cluster, user)) for user in USERS] == [False, False, False, True]
    with counting(cluster) as sent:
        assert not read(cluster, 2, "file-8").retries
    assert sent["4"] < 2000


@pytest.mark.extra
def test_with_no_server_the_wrong_sender_is_found_by_leaving_out_each(cluster):
    for name in STORE.names:
        cluster.kill(name)
    deliver(cluster, {1: "file-0"})
    cluster.proxies["2"].tamper = flipping
    assert 1 <= len(read(cluster, 1, "file-9").retries) <= 3
    assert [bool(problem_of(cluster, user)) for user in USERS] == [False, True, False, False]


@pytest.mark.extra
def test_a_neighbour_finds_its_own_damage_before_it_sends(cluster):
    before = units(cluster, 2)
    for path in cluster.user_folder(2).glob("cache/*"):
        flip(path, 5)
    (reason,) = read(cluster, 1, "file-10").retries
    assert "cache of user 2" in reason
    assert "cache of user 2" in problem_of(cluster, "2")
    assert "1" in holders(cluster)
    filled(cluster)
    assert units(cluster, 2) == before


@pytest.mark.extra
def test_a_dead_neighbour_costs_one_retry(cluster):
    with killing(cluster, "2", "2", "GET /v1/users/2/bundles/"):
        report = deliver(cluster, {1: "file-1", 3: "file-3"})
    assert [len(user.retries) for user in report.users.values()] == [1, 1]
    assert not report.neighbours["2"].complete
    assert not deliver(cluster, {1: "file-2"}).users["1"].retries


@pytest.mark.parametrize("tampering", [False, pytest.param(True, marks=pytest.mark.extra)])
def test_a_wiped_user_fills_its_cache_from_its_neighbours(cluster, tampering):
    before = units(cluster, 1)
    # A user that was late for the placement has borrowed, and the spool would serve those pieces.
    wipe(cluster, "1", "relay")
    cluster.start("relay")
    cluster.proxies["2"].tamper = flipping if tampering else None
    with counting(cluster) as sent:
        cluster.start("1")
        eventually(lambda: units(cluster, 1).keys() == before.keys())
        filled(cluster)
    assert units(cluster, 1) == before
    if tampering:
        assert "User 2 sent wrong bytes" in problem_of(cluster, "2")
    else:
        assert sent["users"] / (12 * SIZE) == pytest.approx(1 / 2, abs=0.005)
        assert sent["servers"] < 0.001 * 12 * SIZE


@pytest.mark.extra
def test_a_wiped_user_fills_and_reads_with_no_server(cluster):
    before = units(cluster, 4)
    wipe(cluster, "4")
    for name in STORE.names:
        cluster.kill(name)
    cluster.start("4")
    read(cluster, 4, "file-11")
    eventually(lambda: units(cluster, 4).keys() == before.keys())
    assert units(cluster, 4) == before


def test_a_node_serves_only_its_own_cache_to_its_own_cluster(cluster):
    asked = []
    cluster.proxies["2"].on_request = asked.append
    read(cluster, 1, "file-4")
    cluster.proxies["2"].on_request = None
    path = re.search(rb"GET (/v1/users/2/pieces/\S+)", b"".join(asked))[1].decode()
    assert cluster.http("GET", "2", path).status_code == 200
    assert cluster.http("GET", "2", path, token=user_token(new_token())).status_code == 401
    assert cluster.http("GET", "3", path).status_code == 404
    assert cluster.http("GET", "3", path.replace("/users/2/", "/users/3/")).status_code == 404
    assert cluster.http("GET", "2", "/v1/users/2/bundles/0123456789ab-1/0/0").status_code == 404
    relayed = path.replace("/v1/users/2", "/v1/users/{}").format
    assert cluster.http("GET", "relay", relayed("9")).status_code == 404
    assert cluster.http("GET", "relay", relayed("127.0.0.1:1")).status_code == 400
    assert not problem_of(cluster, "2")


def test_a_piece_of_the_wrong_shape_costs_its_sender_no_unit(cluster):
    asked, before = [], units(cluster, 2)
    cluster.proxies["2"].on_request = asked.append
    read(cluster, 1, "file-9")
    cluster.proxies["2"].on_request = None
    path = re.search(rb"GET (/v1/users/2/pieces/\S+)", b"".join(asked))[1].decode()
    assert "missing or damaged" in cluster.http("GET", "2", f"{path}&planes=2").text
    assert cluster.http("GET", "2", path).status_code == 200
    assert units(cluster, 2) == before


@pytest.mark.extra
@pytest.mark.parametrize("fault", ["hangs", "slows"])
def test_a_late_neighbour_costs_one_retry(tmp_path, fault):
    with sharing(tmp_path, ["unlimited"] * 4, patience=15) as cluster:
        pid = cluster.processes["3"].pid
        if fault == "hangs":
            os.kill(pid, signal.SIGSTOP)
        cluster.proxies["3"].rate = 20e3
        with ThreadPoolExecutor(1) as pool:
            second = pool.submit(cluster.http, "GET", "2", "/files/file-2")
            report = deliver(cluster, {1: "file-1"})
            assert second.result().content == cluster.files["file-2"]
        assert report.users["1"].retries == ["User 3 was too slow in sending."]
        os.kill(pid, signal.SIGCONT)
        assert eventually(lambda: "too slow" in problem_of(cluster, "3"))
        assert "3" in holders(cluster)
        assert not read(cluster, 4, "file-4").retries


@pytest.mark.extra
def test_only_those_that_agree_share_and_no_faster_than_they_say(tmp_path):
    with sharing(tmp_path, ["off", "8Mbit", "off", "off"]) as cluster:
        assert [n.share for n in cluster.client.status().nodes if n.role == "user"] == [
            0,
            1e6,
            0,
            0,
        ]
        with counting(cluster) as sent:
            began = time.monotonic()
            report = deliver(cluster, {1: "file-1"}, favour="traffic")
            seconds = time.monotonic() - began
        # User 1 lacks the segments {2,3}, {2,4} and {3,4}.
        assert list(report.neighbours) == ["2"]
        assert report.neighbours["2"].payload_bytes == SIZE // 3
        assert report.peak_load == pytest.approx(1 / 6, abs=1e-3)
        assert report.lower_bound <= report.peak_load
        # A busy machine can only make this truer. A node may catch up on a twentieth of a second.
        assert sent["2"] <= 1e6 * (seconds + 0.05)
        refusal = cluster.http("GET", "3", "/v1/users/3/bundles/0123456789ab-1/0/0")
        assert (refusal.status_code, "does not share" in refusal.text) == (403, True)
