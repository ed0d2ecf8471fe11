"""When upkeep may place and scrub."""

import asyncio
from datetime import time
from types import SimpleNamespace

import pytest

from codedcache.errors import UnavailableError
from codedcache.wire.api import PlacementOrder
from codedcache_coordinator.caching.renewing import Renewing
from codedcache_coordinator.records.segment_log import Placed
from codedcache_coordinator.upkeep.loop import Upkeep


class Placing:
    """Records a placement that caches nothing, or fails with `error`."""

    def __init__(self, coordinator):
        self.coordinator, self.renewals, self.error = coordinator, 0, None

    async def renew(self):
        self.renewals += 1
        if self.error:
            raise self.error
        self.place()

    def place(self):
        facts = {"users": 3, "version": self.coordinator.catalogue.version, "budget": 0}
        placed = Placed(id="id", order=PlacementOrder(), newest=0, **facts)
        self.coordinator.segment_log.replace(placed, anew=True)


class Duties:
    """The real loop and `Renewing`, with fakes for the work itself and for the time of day."""

    def __init__(self, coordinator):
        self.time_of_day, self.flowing, self.done = time(23), False, set()
        self.placing, log = Placing(coordinator), coordinator.segment_log
        parts = coordinator.catalogue, log, coordinator.nodes, self.placing
        self.renewing = Renewing(coordinator.settings.policy, *parts)
        self.healing = SimpleNamespace(working=False, healed_bytes=0, problem=None, work=self._heal)
        scrubbing = SimpleNamespace(servers=[0], last=None, work=self._scrub)
        self.upkeep = Upkeep(
            *(coordinator.settings, lambda: self.flowing, coordinator.janitor.informed),
            *(coordinator.repair, self.healing, scrubbing, self.renewing, coordinator.unclaimed),
        )

    def now(self):
        return self.time_of_day

    async def begun(self):
        """The duties that set to work when the loop starts."""
        loop = asyncio.create_task(self.upkeep.run())
        for _ in range(5):
            await asyncio.sleep(0)
        loop.cancel()
        await asyncio.wait([loop])
        return self.done | ({"place"} if self.placing.renewals else set())

    async def _heal(self):
        self.done.add("heal")

    async def _scrub(self, _, allowed):
        if allowed():
            self.done.add("scrub")


@pytest.fixture
async def coordinator(start):
    return await start(quiet_hours="22:00-06:00")


@pytest.fixture
async def duties(coordinator, monkeypatch):
    """The file a has been placed, and b was stored 30 s ago."""
    duties = Duties(coordinator)
    monkeypatch.setattr("codedcache.wire.sites.datetime", duties)
    await coordinator.put("a")
    duties.placing.place()
    await coordinator.put("b")
    await coordinator.pass_time(30)
    return duties


@pytest.mark.parametrize("quiet", [time(22), time(0), time(5, 59)])
async def test_all_duties_run_in_the_quiet_hours(duties, quiet):
    duties.time_of_day = quiet
    assert await duties.begun() == {"heal", "place", "scrub"}


@pytest.mark.parametrize("busy", [time(21, 59), time(6)])
async def test_only_healing_runs_outside_them(duties, busy):
    duties.time_of_day = busy
    assert await duties.begun() == {"heal"}
    assert duties.upkeep.status().placing_awaits == "the quiet hours"


async def test_placing_and_scrubbing_wait_for_healing(duties):
    duties.healing.working = True
    assert await duties.begun() == {"heal"}
    assert duties.upkeep.status().placing_awaits == "the end of healing"


async def test_no_duty_waits_for_a_pause_in_the_requests(duties):
    duties.flowing = True
    assert await duties.begun() == {"heal", "place", "scrub"}


async def test_an_operators_command_stops_healing_and_scrubbing(coordinator, duties):
    coordinator.repair.commands = 1
    assert await duties.begun() == {"place"}


async def test_work_gives_way_to_requests_unless_a_command_is_waiting(coordinator, duties):
    assert not duties.upkeep.busy()
    duties.flowing = True
    assert duties.upkeep.busy()
    coordinator.repair.commands = 1
    assert not duties.upkeep.busy()


async def test_each_change_puts_placing_off_until_the_catalogue_is_still(coordinator, duties):
    await coordinator.put("c")
    await coordinator.pass_time(29)
    assert not await duties.renewing.work()
    assert duties.upkeep.status().placing_awaits == "a still catalogue"
    await coordinator.pass_time(1)
    assert await duties.renewing.work()


async def test_changed_rows_are_placed_once(duties):
    assert [await duties.renewing.work() for _ in range(2)] == [True, False]


async def test_nothing_is_placed_before_an_operator_has_placed(coordinator):
    await coordinator.put("a")
    await coordinator.pass_time(30)
    assert not await Duties(coordinator).renewing.work()


async def test_a_failed_placement_is_reported_and_tried_again_when_a_node_joins(
    coordinator, duties
):
    duties.placing.error = UnavailableError("A is down.")
    assert [await duties.renewing.work() for _ in range(2)] == [True, False]
    assert duties.upkeep.status().problems == ["The changed rows cannot be placed. A is down."]
    duties.placing.error = None
    await coordinator.join("user", "1")
    assert await duties.renewing.work()
    assert duties.upkeep.status().problems == []
