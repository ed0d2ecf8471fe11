"""The order of a commit, and what a failure at each of its steps leaves."""

import asyncio

import pytest

from codedcache.errors import ConflictError, DiskFullError, ShardError, UnavailableError

A, B, C, D, P, Q = range(6)


@pytest.fixture
async def old(coordinator):
    """Row 1 at version 2, with the files a and b."""
    await coordinator.put("a")
    await coordinator.put("b")
    coordinator.network.calls.clear()
    return coordinator.catalogue.rows[1]


def full(name):
    return DiskFullError(f"Server {name} is full.", node=name)


def sources(server):
    return {source.object for source in server.orders[-1].sources}


async def test_the_steps_come_in_order(coordinator, old):
    await coordinator.put("b")
    assert [call.split()[0] for call in coordinator.network.calls] == [
        "upload",
        *["update"] * 2,
        *["record"] * 6,
        *["discard"] * 3,
    ]
    assert coordinator.held() == coordinator.catalogued()


async def test_the_switch_lies_between_the_parity_and_the_records(coordinator, old):
    versions = []
    for call in ("update", "record"):
        coordinator.servers["Q"].before[call] = lambda: versions.append(
            coordinator.database.load("SELECT version FROM rows")[0][0]
        )
    await coordinator.put("b")
    assert versions == [2, 3]


async def test_a_new_parity_is_made_without_the_rows_other_files(coordinator, old):
    await coordinator.put("b")
    new = coordinator.catalogue.rows[1]
    assert sources(coordinator.servers["P"]) == {old.objects[P], old.objects[B], new.objects[B]}


async def test_a_lone_file_needs_no_old_object_for_its_parity(coordinator):
    await coordinator.put("a")
    await coordinator.put("a")
    assert sources(coordinator.servers["P"]) == {coordinator.catalogue.rows[1].objects[A]}


async def test_changes_to_one_row_each_build_on_the_one_before(coordinator):
    await asyncio.gather(*map(coordinator.put, "abcd"))
    assert {file.name for file in coordinator.catalogue.rows[1].files} == set("abcd")
    assert coordinator.held() == coordinator.catalogued()


async def test_a_file_goes_to_another_home_if_its_upload_is_refused(coordinator):
    coordinator.servers["A"].before["upload"] = full("A")
    assert (await coordinator.put("a")).slot == "B1"
    assert coordinator.held() == coordinator.catalogued()


async def test_a_parity_whose_sources_are_damaged_is_solved_from_the_new_row(coordinator, old):
    coordinator.servers["P"].before["update"] = ShardError("Damaged.", node="P")
    await coordinator.put("b")
    new = coordinator.catalogue.rows[1]
    assert sources(coordinator.servers["P"]) == {new.objects[A], new.objects[B], new.objects[Q]}
    assert coordinator.protection.short_rows() == 0


async def test_a_parity_server_that_fails_is_owed_its_shard(coordinator, old):
    coordinator.servers["P"].before["update"] = full("P")
    await coordinator.put("b")
    assert coordinator.protection.unsound(P) == {coordinator.catalogue.rows[1].objects[P].id}
    assert "rebuild P" not in coordinator.network.calls


async def test_without_any_parity_the_old_row_stays_and_the_upload_goes(coordinator, old):
    for name in "PQ":
        coordinator.servers[name].before["update"] = full(name)
    with pytest.raises(DiskFullError, match="Nothing was changed"):
        await coordinator.put("b")
    assert coordinator.catalogue.rows[1] == old
    assert coordinator.held() == coordinator.catalogued()


async def test_a_failed_switch_leaves_the_old_row_and_no_new_record(coordinator, old, monkeypatch):
    async def refuse(_):
        raise full("coordinator")

    monkeypatch.setattr(coordinator.database, "commit", refuse)
    with pytest.raises(DiskFullError):
        await coordinator.put("b")
    assert coordinator.catalogue.rows[1] == coordinator.servers["A"].records[1].row == old
    assert coordinator.held() == coordinator.catalogued()


async def test_a_name_that_became_a_folder_during_the_upload_is_refused(coordinator):
    coordinator.servers["A"].before["upload"] = lambda: coordinator.put("a/b")
    with pytest.raises(ConflictError, match="both a file and a folder"):
        await coordinator.put("a")
    assert list(coordinator.catalogue.slots) == ["a/b"]


async def test_a_failure_after_the_switch_deletes_no_new_object(coordinator, old, monkeypatch):
    async def refuse(*_):
        raise full("coordinator")

    monkeypatch.setattr(coordinator.catalogue, "checksums", refuse)
    with pytest.raises(DiskFullError):
        await coordinator.put("b")
    new = coordinator.catalogue.rows[1]
    assert coordinator.held()["B"] == {old.objects[B].id, new.objects[B].id}


async def test_a_server_without_the_new_record_keeps_the_old_object(coordinator, old):
    coordinator.servers["B"].before["record"] = full("B")
    await coordinator.put("b")
    assert coordinator.catalogue.version == 3
    assert old.objects[B].id in coordinator.held()["B"]


async def test_a_sweep_sends_the_missed_record_before_it_discards(coordinator, old):
    coordinator.stop("B")
    await coordinator.remove("b")
    await coordinator.restart("B")
    await coordinator.janitor.sweep(B)
    assert coordinator.network.calls[-2:] == ["record B", "discard B"]
    assert coordinator.held() == coordinator.catalogued()


async def test_a_hold_that_ends_during_that_sweep_does_not_overtake_the_record(coordinator, old):
    async def end_the_read():
        read.finish(None)
        await coordinator.janitor.collect()

    read = await coordinator.open("b")
    coordinator.stop("B")
    await coordinator.remove("b")
    await coordinator.restart("B")
    coordinator.servers["B"].before["inventory"] = end_the_read
    await coordinator.janitor.sweep(B)
    assert coordinator.network.calls[-2:] == ["record B", "discard B"]


async def test_a_server_that_has_caught_up_discards_at_once_again(coordinator, old):
    coordinator.stop("B")
    await coordinator.put("a")
    await coordinator.restart("B")
    await coordinator.janitor.sweep(B)
    await coordinator.remove("b")
    assert coordinator.held()["B"] == set()


async def test_a_server_too_full_for_the_record_still_discards(coordinator, old):
    coordinator.servers["B"].before["record"] = full("B")
    await coordinator.remove("b")
    with pytest.raises(DiskFullError):
        await coordinator.janitor.sweep(B)
    assert coordinator.held()["B"] == set()


async def test_a_sweep_spares_an_upload_that_is_not_committed_yet(coordinator):
    coordinator.servers["P"].before["update"] = lambda: coordinator.janitor.sweep(A)
    await coordinator.put("a")
    assert coordinator.held() == coordinator.catalogued()


async def test_a_sweep_spares_old_objects_while_the_record_is_on_its_way(coordinator, old):
    seen = []

    async def sweep():
        await coordinator.janitor.sweep(B)
        seen.append(old.objects[B].id in coordinator.held()["B"])

    coordinator.servers["A"].before["record"] = sweep
    await coordinator.put("b")
    assert seen == [True]


@pytest.mark.parametrize(("call", "version"), [("update", 2), ("record", 3), ("discard", 3)])
async def test_a_crash_leaves_one_whole_row_and_sweeps_clear_the_other(
    coordinator, start, old, call, version
):
    def crash():
        raise asyncio.CancelledError

    coordinator.servers["Q"].before[call] = crash
    with pytest.raises(asyncio.CancelledError):
        await coordinator.put("b")
    coordinator.servers["Q"].before.clear()
    assert coordinator.held() != coordinator.catalogued()

    again = await start(coordinator.servers)
    await again.pass_time(1)
    for server in range(6):
        await again.janitor.sweep(server)
    assert again.catalogue.rows[1].version == version
    assert again.held() == again.catalogued()


async def test_a_stand_in_holds_the_shard_of_a_home_that_is_away(coordinator, old):
    coordinator.stop("B")
    await coordinator.put("b")
    new = coordinator.catalogue.rows[1]
    assert coordinator.network.calls[0] == "upload Q"
    assert coordinator.held()["Q"] == {new.objects[Q].id}
    assert coordinator.protection.unsound(B) == {new.objects[B].id}


async def test_a_home_that_ends_before_the_parity_is_built_is_done_without(coordinator):
    def lose_the_home():
        for name in "PQ":
            coordinator.servers[name].before.clear()
        coordinator.servers["A"].alive = False
        raise UnavailableError("Node A does not answer.", node="A")

    coordinator.servers["P"].before["update"] = lose_the_home
    assert (await coordinator.put("a")).slot == "B1"
    assert coordinator.protection.short_rows() == 0
