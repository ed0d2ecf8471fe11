"""The requests that fetch some ranges of a bundle, and the relay's memory of who has had it."""

import asyncio
import random
import threading
from unittest.mock import patch

import numpy as np
import pytest

from codedcache.shelf import Worth
from codedcache.web.disk_watch import Disk
from codedcache.wire.nodes import spool_key
from codedcache_relay.files import SpoolFile
from codedcache_relay.spool import Spool
from codedcache_user.fetching.selections import selection_of

MIB = 1 << 20


@pytest.mark.parametrize(("count", "requests", "exact"), [(2, 1, 1), (300, 2, 1), (9000, 1, 0)])
def test_any_ranges_come_out_exactly_and_in_few_requests(count, requests, exact):
    chance = random.Random(count)
    bundle = chance.randbytes(2 * MIB)
    parts = range(MIB // 2), range(MIB, 2 * MIB)
    edges = sorted(edge for part in parts for edge in chance.sample(part, count))
    ranges = np.array(edges).reshape(-1, 2)
    selection = selection_of(ranges)
    specs = [spec.split("-") for _, header in selection.requests for spec in header[6:].split(",")]
    fetched = [np.frombuffer(bundle[int(a) : int(b) + 1], np.uint8) for a, b in specs]
    wanted = b"".join(bundle[start:stop] for start, stop in ranges)
    assert b"".join(selection.cut(fetched)) == wanted
    assert (len(selection.requests), selection.size == len(wanted)) == (requests, exact)
    # The wide gap in the middle is never fetched.
    assert sum(map(len, fetched)) == selection.size <= 1.5 * MIB


@pytest.fixture
def fetching(tmp_path):
    spool, sent = Spool(tmp_path / "spool", 200 * MIB, Disk(tmp_path, "relay", 60)), []

    async def get(key, readers, size=100):
        async def download():
            sent.append(key)
            return memoryview(key.encode() * size)

        assert (
            await spool.get(key, download, worth=Worth.USUAL, readers=readers)
            == key.encode() * size
        )
        await asyncio.gather(*(asyncio.all_tasks() - {asyncio.current_task()}))

    return get, sent, lambda: len(list((tmp_path / "spool").iterdir()))


async def test_a_coded_bundle_is_dropped_unwritten_once_its_readers_have_had_it(fetching):
    get, sent, files = fetching
    for _ in range(3):
        await get("a", readers=3)
    assert (sent, files()) == (["a"], 0)
    await get("a", readers=3)
    assert sent == ["a", "a"]


async def test_a_coded_bundle_waits_on_the_disk_for_a_late_reader(fetching):
    get, sent, files = fetching
    for key in "abcd":
        await get(key, readers=2, size=15 * MIB)
    assert files() == 1
    await get("a", readers=2, size=15 * MIB)
    assert sent == list("abcd")


async def test_a_piece_is_kept_for_any_number_of_readers(fetching):
    get, sent, files = fetching
    for _ in range(5):
        await get("a", readers=None)
    assert (sent, files()) == (["a"], 1)


async def test_an_unwanted_piece_is_dropped_while_it_is_being_written(tmp_path):
    spool = Spool(tmp_path, MIB, Disk(tmp_path, "relay", 60), lasting=True)
    gate, write = threading.Event(), SpoolFile.write

    async def download():
        return memoryview(b"bytes")

    with patch.object(SpoolFile, "write", lambda *file: gate.wait(60) and write(*file)):
        for key in ("A/pieces/old", "A/pieces/new"):
            await spool.get(key, download, worth=Worth.USUAL, readers=None)
        spool.retain(lambda key: "new" in key)
        gate.set()
        await spool.flush()
    assert spool.keys() == {spool_key("A", "pieces/new")}
