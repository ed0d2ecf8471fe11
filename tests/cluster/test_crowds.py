"""As many requests as the limits admit, all at once. They queue, and none fails."""

import asyncio
import random
import resource
import shutil
from collections import Counter

import pytest

from codedcache.coding.store import Store
from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache.tokens import user_token
from tests.cluster.harness import Cluster

MIB, RANGE = 1 << 20, 100_000
pytestmark = [pytest.mark.extra, pytest.mark.timeout(1500)]


@pytest.fixture
def cluster(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(limits[0], min(limits[1], 4096)), limits[1]))
    options = {"1-4": {"keep": MIB}}
    with Cluster(tmp_path, Store(2, 1), ["1-4"], node_options=options) as cluster:
        yield cluster
    resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    shutil.rmtree(tmp_path)


async def read_ranges(cluster, files, seed, reads):
    """One reader on one connection. Returns what came of each read."""
    chance, results = random.Random(seed), []
    incoming, outgoing = await asyncio.open_connection("127.0.0.1", cluster.ports["1-4"])
    for name in chance.choices(list(files), k=reads):
        start = chance.randrange(len(files[name]) - RANGE)
        outgoing.write(
            f"GET /files/{name}?user={seed % 4 + 1} HTTP/1.1\r\nHost: x\r\n"
            f"Range: bytes={start}-{start + RANGE - 1}\r\n"
            f"Authorization: Bearer {user_token(cluster.token)}\r\n\r\n".encode()
        )
        head = (await incoming.readuntil(b"\r\n\r\n")).lower()
        body = await incoming.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        results.append("right" if body == files[name][start : start + RANGE] else body[:200])
    outgoing.close()
    return results


async def test_a_thousand_readers_all_get_their_ranges(cluster):
    files = cluster.put({f"film-{number}": 16 * MIB for number in range(8)})
    cluster.client.place(t=1)
    results = await asyncio.gather(*(read_ranges(cluster, files, seed, 4) for seed in range(1000)))
    assert Counter(result for reader in results for result in reader) == {"right": 4000}


def test_every_request_of_the_largest_delivery_is_verified(cluster):
    names = list(cluster.put({f"note-{number}": 10_000 for number in range(50)}))
    cluster.client.place(t=1)
    asked = [{"user": n % 4 + 1, "file": names[n // 4 % 50]} for n in range(MAX_OPEN_REQUESTS)]
    answer = cluster.http(
        "POST", "coordinator", "/v1/deliveries", json={"requests": asked}, timeout=None
    )
    outcomes = Counter((u["verified"], u["error"]) for u in answer.json()["users"].values())
    assert outcomes == {(True, None): 20_000}
