"""Which nodes are admitted, which process has a name, and when a node is down."""

import shutil

import pytest

from codedcache.errors import ConflictError, DiskFullError, ForbiddenError, UnavailableError


@pytest.fixture
async def restored(coordinator, start, tmp_path):
    """A coordinator on a backup at version 1. Its servers know version 2, and have not joined."""
    await coordinator.put("a")
    await start({}, folder="elsewhere")
    shutil.copytree(tmp_path / "coordinator", tmp_path / "backup")
    original = await start(coordinator.servers)
    await original.pass_time(1)
    await original.put("b")
    return await start(coordinator.servers, folder="backup")


async def hear_refused(coordinator, names):
    for name in names:
        with pytest.raises(ConflictError, match="codedcache recover"):
            await coordinator.hear(coordinator.servers[name])


async def test_a_server_needs_the_operators_token(coordinator):
    with pytest.raises(ForbiddenError):
        await coordinator.nodes.hear(coordinator.servers["A"].heartbeat(), operator=False)


async def test_a_folder_of_another_cluster_is_refused_and_status_can_say_why(coordinator):
    with pytest.raises(ConflictError):
        await coordinator.join("user", "1", cluster="other")
    assert not coordinator.nodes.up("1")
    assert "belongs to cluster other" in coordinator.nodes.problem("1")


async def test_a_server_with_newer_rows_stops_an_old_catalogue_from_changing(restored):
    await hear_refused(restored, "B")
    with pytest.raises(ConflictError, match="older than what"):
        await restored.put("c")


async def test_an_old_catalogue_discards_nothing_that_it_does_not_know(restored):
    await hear_refused(restored, "B")
    with pytest.raises(ConflictError):
        await restored.janitor.sweep(1)
    assert len(restored.held()["B"]) == 1


async def test_a_newer_server_is_refused_even_once_the_catalogue_has_overtaken_it(restored, start):
    absent = restored.servers["B"]
    for name in "ACDPQ":
        restored.servers[name].alive = False
        await restored.join("storage", name)
    for _ in range(3):
        await restored.put("c", 200_000)
    again = await start({"B": absent}, folder="backup")
    assert (again.catalogue.version, absent.heartbeat().newest) == (4, 2)
    await hear_refused(again, "B")


async def test_a_server_that_only_missed_changes_is_taken_back(coordinator, start):
    await coordinator.put("a")
    again = await start(coordinator.servers)
    again.servers["D"].alive = False
    await again.pass_time(1)
    await again.put("b")
    await again.restart("D")
    await again.put("c")
    await again.pass_time(1)
    assert again.nodes.down() == set()


async def test_a_recovery_takes_the_newer_rows_and_admits_their_servers(restored):
    await hear_refused(restored, "ABCDPQ")
    report = await restored.recover()
    assert (report.files, restored.catalogue.version, restored.nodes.down()) == (2, 2, set())


async def test_a_recovery_needs_as_many_records_as_there_are_data_servers(restored):
    await hear_refused(restored, "ABC")
    with pytest.raises(UnavailableError, match="needs 4 servers with records and has 3"):
        await restored.recover()


async def test_a_living_process_keeps_its_name(coordinator):
    first = coordinator.servers["A"]
    with pytest.raises(ConflictError, match="already running"):
        await coordinator.join("storage", "A")
    assert coordinator.nodes.url("A") == first.url


async def test_a_name_passes_on_as_soon_as_its_process_has_ended(coordinator):
    coordinator.servers["A"].alive = False
    second = await coordinator.join("storage", "A")
    assert (coordinator.nodes.up("A"), coordinator.nodes.url("A")) == (True, second.url)


async def test_two_nodes_cannot_have_a_user_in_common(coordinator):
    await coordinator.join("user", "1-3")
    with pytest.raises(ConflictError, match="Node 1-3 is already running"):
        await coordinator.join("user", "3-4")
    assert coordinator.nodes.users() == [1, 2, 3]


async def test_a_user_whose_address_changes_is_listed_at_the_new_one(coordinator):
    user = await coordinator.join("user", "1")
    user.url = "http://elsewhere.invalid"
    await coordinator.hear(user)
    assert (coordinator.nodes.up("1"), coordinator.nodes.url("1")) == (True, user.url)


async def test_relays_may_share_a_name(coordinator):
    for _ in range(3):
        await coordinator.join("relay", "edge")
    assert coordinator.nodes.relays == ["relay", "relay-edge", "relay-edge-2"]


async def test_an_address_at_which_another_process_answers_is_given_to_nobody(coordinator):
    coordinator.stop("A")
    stray = {"boot": "stray", "urls": [coordinator.servers["B"].url]}
    beat = coordinator.servers["A"].heartbeat().model_copy(update=stray)
    welcome = await coordinator.nodes.hear(beat, operator=True)
    assert "cannot reach node A" in welcome.problem
    assert list(welcome.servers) == list("BCDPQ")


async def test_a_server_is_down_once_it_has_been_silent_for_the_patience(coordinator):
    coordinator.servers["B"].alive = False
    await coordinator.pass_time(14)
    assert coordinator.nodes.down() == set()
    await coordinator.pass_time(1)
    assert coordinator.nodes.down() == {1}


@pytest.mark.parametrize(("kind", "up"), [(UnavailableError, False), (DiskFullError, True)])
async def test_a_failed_call_takes_a_server_down_unless_it_has_answered(coordinator, kind, up):
    coordinator.servers["A"].before["inventory"] = kind("No.", node="A")
    with pytest.raises(kind):
        await coordinator.nodes.call("A", "GET", "/objects")
    assert coordinator.nodes.up("A") == up


async def test_a_hanging_disk_takes_a_server_down_but_not_a_user(coordinator):
    hanging = {"readable": False, "trouble": "The disk hangs."}
    coordinator.servers["A"].fields |= hanging
    await coordinator.join("user", "1", **hanging)
    await coordinator.pass_time(1)
    assert (coordinator.nodes.up("A"), coordinator.nodes.up("1")) == (False, True)


async def test_a_user_stays_retired_after_a_restart(coordinator, start):
    await coordinator.admission.set_retired("2", True)
    again = await start({})
    await again.join("user", "1-3")
    assert again.nodes.users() == [1, 3]
