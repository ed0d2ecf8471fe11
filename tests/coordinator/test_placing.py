"""What a placement records, and what is on disk by the time that it is reported."""

import asyncio
import threading
from types import SimpleNamespace

import pytest

from codedcache.learning.orders import ordered
from codedcache.wire.api import PlacementOrder
from codedcache_coordinator.caching.backlog import Backlog
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.caching.placing import Placing
from codedcache_coordinator.caching.sites import Sites
from codedcache_coordinator.records.read_counts import SavedCounts
from codedcache_coordinator.records.segment_log import Mark, SegmentLog

HALF = 50 + 8
"""Of a file of 100 bytes, with a checksum."""


class InstantFills:
    """Notes that each user holds all that is ordered, behind a write that lasts until `freed`."""

    def __init__(self, coordinator):
        self.coordinator, self.stuck, self.freed = coordinator, asyncio.Event(), threading.Event()
        self.counted = None

    def hurry(self, user):
        loop, log = asyncio.get_running_loop(), self.coordinator.segment_log

        def slow_write(_):
            loop.call_soon_threadsafe(self.stuck.set)
            self.freed.wait(30)

        self.coordinator.database.commit_soon(slow_write)
        for entry in ordered(log.contents):
            log.contents.hold(user, entry)
        log.mark(user, Mark(log.placed.newest, log.placed.budget))
        return Backlog(user)

    def count_under(self, job):
        self.counted = job.id

    def wake(self):
        pass


@pytest.fixture
async def parts(coordinator):
    await coordinator.put("film")
    await coordinator.join("user", "1-2")
    database, catalogue, nodes = coordinator.database, coordinator.catalogue, coordinator.nodes
    log, fills = coordinator.segment_log, InstantFills(coordinator)
    known = catalogue, log, SavedCounts(database), Pins(database, catalogue), nodes
    sites = Sites(coordinator.settings.policy, *known, coordinator.neighbours, None)
    placing = Placing(15, catalogue, log, nodes, sites, fills, coordinator.own, lambda: 0)
    yield SimpleNamespace(placing=placing, fills=fills)
    fills.freed.set()


@pytest.fixture
async def placed(parts):
    """A placement for two users whose fills have ended, while the disk is stuck."""
    task = asyncio.create_task(parts.placing.place(PlacementOrder(t=1)))
    await parts.fills.stuck.wait()
    return task


async def test_a_placement_is_reported_only_once_a_restart_would_find_its_holdings(
    coordinator, parts, placed
):
    assert not (await asyncio.wait([placed], timeout=0.2))[0]
    parts.fills.freed.set()
    assert (await placed).cache_bytes == {"1": HALF, "2": HALF}
    restarted = SegmentLog(coordinator.database, coordinator.catalogue)
    assert restarted.contents.held == {1: HALF, 2: HALF}
    assert all(map(restarted.filled, (1, 2)))


async def test_fills_count_for_a_placement_as_soon_as_users_can_see_it(coordinator, parts):
    parts.fills.freed.set()
    log, task = (
        coordinator.segment_log,
        asyncio.create_task(parts.placing.place(PlacementOrder(t=1))),
    )
    while not (log.placed or task.done()):
        await asyncio.sleep(0)
    assert parts.fills.counted == log.placed.id
    await task


async def test_a_disk_that_hangs_after_the_fills_does_not_fail_the_placement(coordinator, placed):
    coordinator.database.pool.look(float("inf"))
    assert (await placed).cache_bytes == {"1": HALF, "2": HALF}


async def test_a_renewal_keeps_the_order_less_the_weights_of_deleted_files(coordinator, parts):
    parts.fills.freed.set()
    await coordinator.put("note")
    await parts.placing.place(PlacementOrder(cache="10%", weights={"film": 5, "note": 2}))
    await coordinator.remove("film")
    await parts.placing.renew()
    placed = coordinator.segment_log.placed
    assert (placed.order, placed.users) == (PlacementOrder(cache="10%", weights={"note": 2}), 2)
    assert placed.version == coordinator.catalogue.version
