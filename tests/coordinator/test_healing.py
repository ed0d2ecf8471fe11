"""Which shard upkeep heals first, and what it does when a rebuild fails."""

import pytest
from prometheus_client import CollectorRegistry

from codedcache.errors import DiskFullError, ShardError
from codedcache_coordinator.upkeep.healing import Healing


@pytest.fixture
async def healing(coordinator):
    """For three full rows."""
    for number in range(12):
        await coordinator.put(f"file-{number}")
    parts = coordinator.catalogue, coordinator.nodes, coordinator.protection, coordinator.repair
    return Healing(*parts, coordinator.activities, CollectorRegistry())


async def tried(coordinator, healing):
    """The servers that one turn of healing asks to rebuild, in order."""
    coordinator.network.calls.clear()
    await healing.work()
    return "".join(call[-1] for call in coordinator.network.calls if call.startswith("rebuild"))


async def test_rows_with_the_least_margin_come_first_and_those_past_it_last(coordinator, healing):
    await coordinator.lose("ABC", row=1)
    await coordinator.lose("D", row=2)
    await coordinator.lose("PQ", row=3)
    assert await tried(coordinator, healing) == "PQ" + "D" + "ABC"
    assert coordinator.held() == coordinator.catalogued()
    assert (healing.healed_bytes, await healing.work()) == (600, False)


async def test_a_rebuild_gives_way_to_requests_only_while_its_row_has_a_margin(
    coordinator, healing
):
    await coordinator.lose("A", row=1)
    await coordinator.lose("BC", row=2)
    await healing.work()
    assert [coordinator.servers[name].orders[-1].upkeep for name in "AB"] == [True, False]


async def test_a_server_that_is_down_is_neither_healed_nor_read(coordinator, healing):
    await coordinator.lose("AB", row=1)
    coordinator.stop("B")
    assert await tried(coordinator, healing) == "A"
    assert [source.server for source in coordinator.servers["A"].orders[-1].sources] == [2, 3, 4, 5]


async def test_a_shard_that_was_wrongly_called_damaged_is_not_rebuilt(coordinator, healing):
    coordinator.protection.damaged[0].add(coordinator.catalogue.versions[4].objects[0].id)
    assert coordinator.protection.short_rows() == 1
    assert await tried(coordinator, healing) == ""
    assert coordinator.protection.short_rows() == 0


async def test_a_failed_rebuild_waits_one_second_and_then_two(coordinator, healing):
    await coordinator.lose("A", row=1)
    coordinator.servers["A"].before["rebuild"] = ShardError("Too few shards.", node="B")
    tries = []
    for _ in range(5):
        tries.append(await tried(coordinator, healing))
        await coordinator.pass_time(1)
    assert tries == ["A", "A", "", "A", ""]
    assert healing.problem == "Row 1 cannot be healed on server A. Too few shards."


@pytest.mark.parametrize(("kind", "tries"), [(ShardError, "AAB"), (DiskFullError, "AB")])
async def test_only_a_server_that_refuses_is_spared_its_other_rows(
    coordinator, healing, kind, tries
):
    for row, name in enumerate("AAB", 1):
        await coordinator.lose(name, row=row)
    coordinator.servers["A"].before["rebuild"] = kind("No.", node="A")
    assert await tried(coordinator, healing) == tries


async def test_a_disk_that_is_well_again_is_tried_at_once(coordinator, healing):
    await coordinator.lose("A", row=1)
    server = coordinator.servers["A"]
    server.before["rebuild"], server.fields["trouble"] = DiskFullError("Full.", node="A"), "Full."
    await coordinator.hear(server)
    await healing.work()
    del server.before["rebuild"], server.fields["trouble"]
    await coordinator.hear(server)
    assert await tried(coordinator, healing) == "A"
