"""Records, garbage and what a recovery spares, when they are large or something fails."""

import asyncio
import json

import pytest

from codedcache.errors import UsageError
from codedcache.web.background import Background
from tests.cluster.harness import content
from tests.coordinator.conftest import lose_catalogue

B = 1


async def sweep_all(coordinator):
    for server in range(len(coordinator.servers)):
        await coordinator.janitor.sweep(server)


async def test_a_record_longer_than_a_page_arrives_whole(coordinator, monkeypatch):
    sizes = {"a": 7 << 16, "b": (6 << 16) + 1, "c": 6 << 16}
    for name, size in sizes.items():
        await coordinator.put(name, size)
    at_once = coordinator.servers["P"].records.pop(1)
    monkeypatch.setattr("codedcache_coordinator.storing.row_records.PAGE_BYTES", 24)
    await coordinator.janitor.sweep(4)
    assert coordinator.servers["P"].records[1] == at_once
    assert sorted(map(len, at_once.checksums)) == [0, 6 * 8, 7 * 8, 7 * 8]


async def test_any_amount_of_garbage_is_discarded_in_bodies_of_bounded_size(coordinator):
    server, sizes = coordinator.servers["B"], []
    server.objects |= {content(number, 16).hex(): 1 for number in range(5000)}
    discard = server.discard

    async def measured(key, body):
        sizes.append(len(json.loads(body)))
        await discard(key, body)

    server.discard = measured
    await coordinator.janitor.sweep(B)
    assert (server.objects, max(sizes)) == ({}, 1024)


@pytest.mark.parametrize("call", ["record", "discard"])
async def test_a_refused_record_or_discard_is_a_problem_until_a_sweep_succeeds(coordinator, call):
    await coordinator.put("a")
    coordinator.servers["P"].before[call] = UsageError("The body is too large.")
    await coordinator.put("b")
    assert list(coordinator.janitor.problems) == ["P"]
    assert "too large" in coordinator.janitor.problems["P"]
    coordinator.servers["P"].before.clear()
    await coordinator.janitor.sweep(4)
    assert not coordinator.janitor.problems
    assert coordinator.held() == coordinator.catalogued()


async def test_a_recovery_sets_aside_the_file_that_no_record_names(coordinator, start):
    await coordinator.put("a")
    for server in coordinator.servers.values():
        server.before["record"] = UsageError("The body is too large.")
    await coordinator.put("b")
    shard = coordinator.catalogue.rows[1].objects[B]
    for server in coordinator.servers.values():
        server.before.clear()
    fresh = await lose_catalogue(coordinator, start)
    assert (await fresh.recover()).files == 1
    await sweep_all(fresh)
    assert fresh.servers["B"].unclaimed == {shard.id: 100}
    assert fresh.held() == fresh.catalogued()
    assert [notice[:8] for notice in fresh.unclaimed.notices()] == [f"Server {n}" for n in "BPQ"]


async def test_a_server_that_missed_the_recovery_is_spared_after_a_restart(coordinator, start):
    await coordinator.put("a")
    stray = "ab" * 16
    coordinator.servers["B"].objects[stray] = 5
    fresh = await lose_catalogue(coordinator, start, absent="B")
    await fresh.recover()
    again = await start(fresh.servers, folder="fresh")
    await again.pass_time(1)
    await again.janitor.sweep(B)
    assert again.servers["B"].unclaimed == {stray: 5}
    # Only the first sweep is in doubt.
    again.servers["B"].objects["cd" * 16] = 5
    await again.janitor.sweep(B)
    assert (again.servers["B"].objects, again.servers["B"].unclaimed) == ({}, {stray: 5})


async def test_what_a_newer_record_has_replaced_is_deleted_after_a_recovery(coordinator, start):
    await coordinator.put("a")
    await coordinator.put("b")
    coordinator.stop("B")
    await coordinator.remove("b")
    coordinator.servers["B"].alive = True
    fresh = await lose_catalogue(coordinator, start)
    await fresh.recover()
    await fresh.janitor.sweep(B)
    assert (fresh.servers["B"].objects, fresh.servers["B"].unclaimed) == ({}, {})


@pytest.mark.parametrize("error", [KeyError("row"), UsageError("The row is odd.")])
async def test_a_loop_that_fails_is_the_nodes_problem(error):
    async def loop():
        raise error

    background = Background()
    background.keep(loop)
    for _ in range(10):
        await asyncio.sleep(0)
    assert "row" in background.problem()
    await background.stop()
