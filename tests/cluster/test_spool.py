"""The relay's spool by itself, on a disk whose writes a test can hold up."""

import asyncio
import threading
from collections import Counter

import pytest

from codedcache.shelf import Worth
from codedcache.web.disk_watch import Disk
from codedcache_relay import backlog, files, spool

SIZE = 1 << 10
KEYS = [f"bundle-{number}" for number in range(40)]


class Relay:
    """A spool with memory for four bundles. Its disk writes only while `open` is set."""

    def __init__(self, folder, monkeypatch, credit):
        self.open, self.sent, self.written = threading.Event(), Counter(), []
        write = files.SpoolFile.write

        def held(path, key, data):
            assert self.open.wait(60)
            self.written.append(path)
            return write(path, key, data)

        monkeypatch.setattr(files.SpoolFile, "write", held)
        monkeypatch.setattr(spool, "_MEMORY_BYTES", 4 * SIZE)
        monkeypatch.setattr(backlog, "_MOST_SECONDS", credit)
        self.spool = spool.Spool(folder, 100 * SIZE, Disk(folder, "relay", 600))

    async def get(self, key, readers):
        async def download():
            self.sent[key] += 1
            return memoryview(key.encode().ljust(SIZE))

        data = await self.spool.get(key, download, worth=Worth.USUAL, readers=readers)
        assert data == key.encode().ljust(SIZE)

    async def get_all(self, readers):
        for key in KEYS:
            await self.get(key, readers)


async def settle():
    for _ in range(20 * len(KEYS)):
        await asyncio.sleep(0)


@pytest.mark.parametrize("readers", [2, None])
async def test_nothing_is_sent_twice_when_the_disk_falls_behind(tmp_path, monkeypatch, readers):
    relay = Relay(tmp_path, monkeypatch, credit=600)
    first = asyncio.create_task(relay.get_all(readers))
    await settle()
    held = len(relay.sent)
    relay.open.set()
    await first
    await relay.get_all(readers)
    assert relay.sent == Counter(KEYS)
    # The memory holds four, and the fifth to wait for the disk puts it behind.
    assert held == 9


async def test_a_disk_that_stays_behind_is_passed_by(tmp_path, monkeypatch):
    relay = Relay(tmp_path, monkeypatch, credit=0.01)
    await relay.get_all(2)
    waiting = len(relay.spool._writing)
    relay.open.set()
    assert relay.sent == Counter(KEYS)
    assert waiting == 5


async def test_a_bundle_that_all_its_users_have_had_never_reaches_the_disk(tmp_path, monkeypatch):
    relay = Relay(tmp_path, monkeypatch, credit=600)
    relay.open.set()
    for key in KEYS:
        # A user with many ranges asks in parts, and only its last part counts it.
        for readers in (0, 2, 0, 2):
            await relay.get(key, readers)
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})
    assert (relay.sent, relay.written) == (Counter(KEYS), [])
