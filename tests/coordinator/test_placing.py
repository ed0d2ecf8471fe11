"""What is on disk by the time that a placement is reported."""

import asyncio
import threading

import pytest

from codedcache.wire.api import PlacementOrder
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.records.segment_log import SegmentLog


class FillsOnASlowDisk:
    """Notes that each user holds 50 bytes, behind a write that lasts until `freed` is set."""

    def __init__(self, coordinator):
        self.coordinator, self.stuck, self.freed = coordinator, asyncio.Event(), threading.Event()

    async def fill(self, users, *_, **__):
        loop = asyncio.get_running_loop()

        def slow_write(_):
            loop.call_soon_threadsafe(self.stuck.set)
            self.freed.wait(30)

        self.coordinator.database.commit_soon(slow_write)
        for user in users:
            self.coordinator.segment_log.note(user, 50)
        return {}, {}


@pytest.fixture
async def placing(coordinator):
    """A placement for two users whose fills have ended, and the event that frees the disk."""
    await coordinator.put("film")
    await coordinator.join("user", "1-2")
    fills = FillsOnASlowDisk(coordinator)
    parts = coordinator.catalogue, coordinator.segment_log, coordinator.nodes
    order = PlacementOrder(t=1)
    placing = Placing(*parts, coordinator.neighbours, fills, coordinator.own, lambda: 0)
    task = asyncio.create_task(placing.place(order))
    await fills.stuck.wait()
    yield task, fills.freed
    fills.freed.set()


async def test_a_placement_is_reported_only_once_a_restart_would_find_its_holdings(
    coordinator, placing
):
    task, freed = placing
    assert not (await asyncio.wait([task], timeout=0.2))[0]
    freed.set()
    assert (await task).cache_bytes == {"1": 50, "2": 50}
    assert SegmentLog(coordinator.database).holdings == {1: 50, 2: 50}


async def test_a_disk_that_hangs_after_the_fills_does_not_fail_the_placement(coordinator, placing):
    task, _ = placing
    coordinator.database.pool.look(float("inf"))
    assert (await task).cache_bytes == {"1": 50, "2": 50}
