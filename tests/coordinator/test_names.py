"""Names and their contents: links, renames and groups, among fake servers."""

import asyncio
import hashlib
import random

import pytest

from codedcache.errors import (
    CodedCacheError,
    ConflictError,
    DamageError,
    DiskFullError,
    NotFoundError,
    UnavailableError,
    UsageError,
)
from codedcache.wire.api import FileChange
from codedcache.wire.groups import Member, Switch
from tests.cluster.harness import content
from tests.coordinator.conftest import lose_catalogue, stream

ONE, TWO = b"one" * 100, b"two" * 100


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def link(name, data):
    return Member(name=name, size=len(data), sha256=sha256(data), sent=False)


def check(coordinator, files):
    """The catalogue has these files, each content once, and the servers have nothing else."""
    catalogue = coordinator.catalogue
    held = {n: catalogue.content(catalogue.place_of(s)).sha256 for n, s in catalogue.slots.items()}
    assert held == {name: sha256(data) for name, data in files.items()}
    assert catalogue.index.starting("") == sorted(files)
    data_bytes = sum(sum(coordinator.servers[name].objects.values()) for name in "ABCD")
    assert data_bytes == catalogue.library_bytes == sum(map(len, set(files.values())))
    assert coordinator.held() == coordinator.catalogued()


async def recovered(coordinator, start):
    coordinator = await lose_catalogue(coordinator, start)
    await coordinator.recover()
    return coordinator


async def test_equal_files_are_stored_once_and_each_has_its_own_slot(coordinator):
    slots = [(await coordinator.put(name, data=ONE)).slot for name in "abcde"]
    assert slots == ["A1", "B1", "C1", "D1", "A2"]
    catalogue = coordinator.catalogue
    assert [catalogue.file(catalogue.find(s, or_slot=True)).name for s in slots] == [*"abcde"]
    check(coordinator, dict.fromkeys("abcde", ONE))


@pytest.mark.parametrize("order", ["abc", "cba", "bac"])
async def test_a_content_goes_with_its_last_name(coordinator, order):
    files = dict.fromkeys("abc", ONE)
    slots = {name: info.slot for name, info in (await coordinator.put_group(files)).items()}
    for name in order:
        check(coordinator, files)
        await coordinator.remove(name)
        del files[name]
        with pytest.raises(NotFoundError):
            coordinator.catalogue.find(slots[name], or_slot=True)
    check(coordinator, {})


async def test_replacing_a_shared_content_leaves_the_other_name_and_both_slots(coordinator):
    await coordinator.put_group({"a": ONE, "b": ONE})
    assert (await coordinator.put("a", data=TWO)).slot == "A1"
    check(coordinator, {"a": TWO, "b": ONE})
    assert (await coordinator.put("b", data=TWO)).slot == "B1"
    check(coordinator, {"a": TWO, "b": TWO})


async def test_two_names_swap_their_contents_with_nothing_sent(coordinator):
    await coordinator.put_group({"a": ONE, "b": TWO})
    coordinator.network.calls.clear()
    await coordinator.uploads.put_group([link("a", TWO), link("b", ONE)], stream(b""))
    assert {call.split()[0] for call in coordinator.network.calls} == {"record"}
    check(coordinator, {"a": TWO, "b": ONE})


async def test_storing_a_lost_content_again_mends_all_its_names(coordinator):
    await coordinator.put_group({"a": ONE, "b": ONE})
    await coordinator.lose("APQ", 1)
    assert not coordinator.uploads.has(len(ONE), sha256(ONE))
    await coordinator.put("b", data=ONE)
    check(coordinator, {"a": ONE, "b": ONE})


async def test_a_content_that_could_not_lose_another_server_is_stored_anew(coordinator):
    await coordinator.put_group({"a": ONE, "b": TWO})
    coordinator.stop("A")
    assert coordinator.uploads.has(len(ONE), sha256(ONE))
    coordinator.stop("B")
    assert not coordinator.uploads.has(len(ONE), sha256(ONE))
    copy = await coordinator.put("copy", data=ONE)
    assert (copy.slot, list(coordinator.servers["C"].objects.values())) == ("C2", [len(ONE)])


async def test_a_rename_keeps_the_slots_and_versions_and_is_recovered(coordinator, start):
    files = {f"old/{n}": content(n, 100) for n in range(6)} | {"older": ONE}
    before = await coordinator.put_group(files)
    versions = set(coordinator.catalogue.versions)
    coordinator.stop("A")
    assert await coordinator.uploads.move("old", "new/inner") == 6
    assert set(coordinator.catalogue.versions) == versions
    await coordinator.restart("A")
    coordinator = await recovered(coordinator, start)
    catalogue = coordinator.catalogue
    assert {name: catalogue.info(slot).slot for name, slot in catalogue.slots.items()} == {
        name.replace("old/", "new/inner/"): info.slot for name, info in before.items()
    }


@pytest.mark.parametrize(
    ("old", "new", "error", "words"),
    [
        ("absent", "x", NotFoundError, "no file"),
        ("a", "d/b", ConflictError, "exists"),
        ("a", "d", ConflictError, "exists"),
        ("d", "d", ConflictError, "exists"),
        ("d", "a/d", ConflictError, "both a file and a folder"),
        ("d", "d/e", UsageError, "into itself"),
        ("a", "../a", UsageError, "cannot name a file"),
        ("d", "/".join(["x" * 255] * 16), UsageError, "too long"),
    ],
)
async def test_a_rename_that_cannot_be_made_changes_nothing(coordinator, old, new, error, words):
    await coordinator.put_group(files := {"a": ONE, "d/b": TWO})
    with pytest.raises(error, match=words):
        await coordinator.uploads.move(old, new)
    check(coordinator, files)


async def test_a_rename_needs_servers_that_any_recovery_would_ask(coordinator):
    await coordinator.put("a")
    coordinator.stop("ABC")
    await coordinator.uploads.move("a", "b")
    coordinator.stop("D")
    with pytest.raises(UnavailableError, match="A, B, C, D"):
        await coordinator.uploads.move("b", "c")


async def test_a_name_that_is_renamed_onto_gets_a_later_date(coordinator):
    await coordinator.put("a", modified=50)
    await coordinator.remove("a")
    await coordinator.put("b", modified=50)
    await coordinator.uploads.move("b", "a")
    info = coordinator.catalogue.info(coordinator.catalogue.find("a"))
    assert (info.modified, info.revised > 51) == (50, True)


async def test_a_server_that_missed_a_new_weight_gets_it_when_it_returns(coordinator):
    await coordinator.put("a")
    coordinator.stop("B")
    await coordinator.uploads.amend("a", FileChange(weight=5), lambda _: None)
    await coordinator.restart("B")
    await coordinator.janitor.sweep(1)
    assert coordinator.servers["B"].records[1].row.files[0].weight == 5


async def test_a_group_takes_one_call_to_each_server_at_each_step(coordinator):
    files = {f"file-{n:03}": content(n, 100) for n in range(200)}
    stored = await coordinator.put_group(files)
    assert [info.slot for info in stored.values()] == [
        f"{home}{row}" for row in range(1, 51) for home in "ABCD"
    ]
    steps = {"upload": "ABCD", "update": "PQ", "record": "ABCDPQ"}
    calls = [f"{step} {server}" for step, servers in steps.items() for server in servers]
    assert sorted(coordinator.network.calls) == sorted(calls)
    assert len(coordinator.servers["P"].orders) == 50
    check(coordinator, files)


async def test_a_bad_file_does_not_fail_the_rest_of_its_group(coordinator):
    await coordinator.put("taken/x", data=b"x")
    sent = {"good": ONE, "../bad": b"1", "taken": b"2", "good/inner": b"3", "torn": b"4", "z": TWO}
    members = [Member(name=name, size=len(data)) for name, data in sent.items()]
    members[4].sha256 = sha256(b"5")
    members += link("unknown", b"6"), link("of the torn", b"5"), link("of the inner", b"3")
    members[3].sha256 = sha256(b"3")
    outcomes = await coordinator.uploads.put_group(members, stream(b"".join(sent.values())))
    assert [type(own) for own in outcomes if isinstance(own, CodedCacheError)] == [
        *(UsageError, ConflictError, ConflictError, DamageError),
        *(NotFoundError, ConflictError, ConflictError),
    ]
    check(coordinator, {"taken/x": b"x", "good": ONE, "z": TWO})


async def test_a_group_goes_around_a_server_that_refuses(coordinator):
    coordinator.servers["B"].before["upload"] = DiskFullError("Full.", node="B")
    stored = await coordinator.put_group(files := {f"{n}": content(n, 100) for n in range(9)})
    assert {info.slot[0] for info in stored.values()} == set("ACD")
    check(coordinator, files)


async def test_a_recovery_leaves_out_a_name_whose_content_is_not_on_record(coordinator, start):
    await coordinator.put_group({"a": ONE, "b": b"b", "c": b"c", "d": b"d", "e": ONE, "f": TWO})
    for server in coordinator.servers.values():
        del server.records[1]
    coordinator = await recovered(coordinator, start)
    assert list(coordinator.catalogue.slots) == ["f"]


async def test_an_orphan_that_could_not_be_freed_goes_later(coordinator, monkeypatch):
    await coordinator.put_group({"a": ONE, "b": ONE, "c": TWO})
    await coordinator.remove("a")
    coordinator.stop("PQ")
    await coordinator.remove("b")
    assert coordinator.catalogue.orphans == {(1, 0)}
    for server in (4, 5):
        await coordinator.restart(coordinator.nodes.names[server])
        await coordinator.janitor.sweep(server)
    monkeypatch.setattr("codedcache_coordinator.storing.freeing._LOOK_SECONDS", 0)
    coordinator.background.start(coordinator.uploads.freeing.run())
    async with asyncio.timeout(60):
        while coordinator.servers["A"].objects or len(coordinator.servers["Q"].objects) > 1:
            await asyncio.sleep(0.01)
    check(coordinator, {"c": TWO})


@pytest.mark.parametrize("way", ["remove", "replace", "switch"])
async def test_a_change_frees_its_own_orphan_once_it_is_on_record(coordinator, monkeypatch, way):
    """The loop that frees forgotten orphans looks while the servers are slow to take the record."""
    files = {"b": b"b", "c": b"c", "d": b"d"}
    await coordinator.put_group({"a": ONE, **files, "last": ONE})
    await coordinator.remove("a")
    monkeypatch.setattr("codedcache_coordinator.storing.freeing._LOOK_SECONDS", 0)
    coordinator.background.start(coordinator.uploads.freeing.run())
    kept = []

    async def slowly():
        del coordinator.servers["A"].before["record"]
        await asyncio.sleep(0.1)
        kept.append(sha256(ONE) in coordinator.catalogue.places)

    coordinator.servers["A"].before["record"] = slowly
    if way == "remove":
        await coordinator.remove("last")
    elif way == "replace":
        await coordinator.put("last", data=files.setdefault("last", TWO))
    else:
        await coordinator.uploads.switch(Switch(renamed={}, deleted=["last"], expected={}))
    assert kept == [True]
    check(coordinator, files)


@pytest.mark.parametrize("seed", range(4))
async def test_changes_side_by_side_never_lose_a_content(coordinator, start, seed):
    """Each worker has its own names, so the outcome is known. They all share a few contents."""
    chance, files = random.Random(seed), {}
    contents = [content(n, 100 + n) for n in range(3)]

    async def work(own):
        for _ in range(25):
            name, other = chance.sample(own, 2)
            data, kind = chance.choice(contents), chance.choice(["put", "link", "rm", "rm", "mv"])
            if kind == "put":
                await coordinator.put(name, data=data)
                files[name] = data
            elif kind == "link":
                (outcome,) = await coordinator.uploads.put_group([link(name, data)], stream(b""))
                files.update({} if isinstance(outcome, NotFoundError) else {name: data})
            elif kind == "rm" and files.pop(name, None):
                await coordinator.remove(name)
            elif kind == "mv" and name in files and other not in files:
                await coordinator.uploads.move(name, other)
                files[other] = files.pop(name)

    await asyncio.gather(*(work([f"{n}/a", f"{n}/b"]) for n in range(4)))
    for catalogue in (
        coordinator.catalogue,
        (await recovered(coordinator, start)).catalogue,
    ):
        found = {n: catalogue.content(catalogue.place_of(s)) for n, s in catalogue.slots.items()}
        assert {n: own.sha256 for n, own in found.items()} == {
            name: sha256(data) for name, data in files.items()
        }


async def test_a_choice_of_slot_looks_at_as_many_rows_in_a_large_store(start):
    async def rows_looked_at(files):
        coordinator = await start(folder=f"{files}")
        coordinator.stop("D")
        for first in range(0, files, 150):
            await coordinator.put_group({f"{n}": b"%d" % n for n in range(first, first + 150)})
        await coordinator.restart("D")
        slots, looked = coordinator.uploads._parts.slots, []

        class Counting(dict):
            def __getitem__(self, number):
                looked.append(number)
                return super().__getitem__(number)

        assert len(slots._open) == files // 3
        slots._open = Counting(slots._open)
        assert (await coordinator.put("new")).slot == "D1"
        return len(looked)

    assert await rows_looked_at(150) == await rows_looked_at(1500) > 0
