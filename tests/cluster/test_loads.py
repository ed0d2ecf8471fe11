"""The bytes that servers send, counted by proxies that share no code with the product."""

import asyncio
import hashlib
import shutil

import numpy as np
import pytest

from codedcache.coding.store import Store
from tests.cluster.harness import Cluster, eventually, vanish

SIZE = 4 << 20
ONE_SERVER = {user: f"A{user}" for user in range(1, 9)}


def placed_cluster(folder, store):
    with Cluster(folder, store, users=["1-4", "5-7", "8"], proxied=store.names) as cluster:
        cluster.files = cluster.put({f"file-{number:02}": SIZE for number in range(32)})
        before = counted(cluster)
        cluster.placement = cluster.client.place(t=2)
        cluster.placement_counted = counted(cluster) - before
        yield cluster
    shutil.rmtree(folder)


@pytest.fixture(scope="module")
def raid6(tmp_path_factory):
    yield from placed_cluster(tmp_path_factory.mktemp("raid6"), Store(4, 2))


@pytest.fixture(scope="module")
def raid4(tmp_path_factory):
    yield from placed_cluster(tmp_path_factory.mktemp("raid4"), Store(4, 1))


def counted(cluster):
    return np.array([cluster.proxies[name].sent for name in cluster.store.names])


async def measure(cluster, requests, scheme):
    before = counted(cluster)
    report = await asyncio.to_thread(cluster.client.deliver, requests, scheme=scheme)
    for user in report.users.values():
        assert user.verified, user.error
        same = cluster.downloaded(user.user, user.file) == cluster.files[user.file]
        assert same
    return report, counted(cluster) - before


@pytest.mark.parametrize(("scheme", "peak"), [("split", 8 / 9), ("direct", 2), ("uncoded", 6)])
async def test_one_server_demand_with_p_and_q(raid6, scheme, peak):
    report, sent = await measure(raid6, ONE_SERVER, scheme)
    assert sent.max() / SIZE == pytest.approx(peak, rel=0.01)
    assert report.peak_load == pytest.approx(peak, rel=0.01)
    for traffic, independent in zip(report.servers.values(), sent, strict=True):
        assert traffic.payload_bytes <= traffic.wire_bytes <= 1.02 * traffic.payload_bytes
        # The proxy also sees the two short answers to the coordinator.
        assert 0 <= independent - traffic.wire_bytes < 1000


async def test_one_server_demand_with_p_alone(raid4):
    _, sent = await measure(raid4, ONE_SERVER, "split")
    assert sent / SIZE == pytest.approx([1] * 5, rel=0.01)


async def test_a_user_downloads_little_more_than_its_messages(raid6):
    report, _ = await measure(raid6, ONE_SERVER, "split")
    # It is in C(7, 2) sets, and each gets 4/9 of a 28th of a file from each of six servers.
    needed = 21 * 6 * 4 / 9 * SIZE / 28
    for user in report.users.values():
        assert needed <= user.received_bytes <= 1.1 * needed


async def test_repeated_requests_and_idle_users(raid6):
    _, sent = await measure(raid6, {2: "B1", 3: "B1", 7: "B1"}, "direct")
    assert sent[1] / SIZE == pytest.approx(3 / 4, rel=0.01)


async def test_placement_sends_each_file_once_for_all_users(raid6):
    assert raid6.placement_counted[:4] / SIZE == pytest.approx([8] * 4, rel=0.01)
    assert raid6.placement_counted[4:].max() < 1000
    for user in range(1, 9):
        on_disk = sum(path.stat().st_size for path in (raid6.user_folder(user) / "cache").iterdir())
        assert on_disk == raid6.placement.cache_bytes[str(user)]
        assert on_disk == pytest.approx(8 * SIZE, rel=0.01)


async def test_a_server_holds_only_its_own_files(raid6):
    slots = {file.slot: raid6.files[file.name] for file in raid6.client.files()}
    rows = [[np.frombuffer(slots[f"{h}{row}"], np.uint8) for h in "ABCD"] for row in range(1, 9)]

    def q_of(row):
        q = np.zeros(SIZE, np.uint8)
        for shard in reversed(row):
            q = (q << 1) ^ (q >> 7) * np.uint8(0x1D) ^ shard
        return q

    expected = {home: [row[index] for row in rows] for index, home in enumerate("ABCD")}
    expected |= {"P": [np.bitwise_xor.reduce(row) for row in rows], "Q": list(map(q_of, rows))}
    for server, shards in expected.items():
        files = [path for path in (raid6.folder / server).rglob("*") if path.is_file()]
        large = [path for path in files if path.stat().st_size > 16_000]
        found = sorted(hashlib.sha1(path.read_bytes()).digest() for path in large)
        assert found == sorted(hashlib.sha1(shard).digest() for shard in shards)
        assert sum(path.stat().st_size for path in files) < 8.01 * SIZE


async def test_the_coded_messages_alone_do_not_give_a_wiped_user_its_file(raid6):
    cache = raid6.user_folder(8) / "cache"
    vanish(cache)
    report, _ = await measure(raid6, ONE_SERVER, "split")
    assert [user.user for user in report.users.values() if user.retries] == [8]
    assert "cache of user 8 is missing" in report.users["8"].retries[0]
    # The whole file had to be sent again, on top of the 8/9 from each of the six servers.
    total = sum(traffic.payload_bytes for traffic in report.servers.values())
    assert total >= (6 * 8 / 9 + 1) * SIZE
    eventually(lambda: raid6.client.status().nodes[-1].stored_bytes > 8 * SIZE)
    assert len(list(cache.iterdir())) == 32
