"""The catalogue, and the choice of a new file's slot."""

import pytest

from codedcache.checksums import BLOCK, checksum
from codedcache.errors import ConflictError, NotFoundError
from codedcache.limits import LAST_TIME
from codedcache.wire.api import FileChange
from codedcache_coordinator.records.slots import Slots
from tests.coordinator.conftest import numbered

COMPOSED, DECOMPOSED = "\u00e9t\u00e9", "e\u0301te\u0301"


def listing(catalogue):
    return [catalogue.info(catalogue.slots[name]) for name in catalogue.index.starting("")]


async def slots_of(coordinator, sizes):
    return [(await coordinator.put(f"file-{n}", size)).slot for n, size in enumerate(sizes)]


async def test_like_files_fill_a_row_before_the_next_begins(coordinator):
    assert await slots_of(coordinator, [100] * 5) == ["A1", "B1", "C1", "D1", "A2"]


@pytest.mark.parametrize(("size", "slot"), [(200_000, "B1"), (200_001, "B2"), (1, "B1")])
async def test_a_row_takes_sizes_within_a_factor_of_two(coordinator, size, slot):
    assert await slots_of(coordinator, [100_000, size]) == ["A1", slot]


@pytest.mark.parametrize(("weight", "slot"), [(2, "B1"), (2.1, "B2")])
async def test_a_row_takes_weights_within_a_factor_of_two(coordinator, weight, slot):
    await coordinator.put("a")
    assert (await coordinator.put("b", weight=weight)).slot == slot


async def test_a_file_joins_the_row_that_is_closest_in_size(coordinator):
    assert await slots_of(coordinator, [100_000, 210_000, 190_000]) == ["A1", "B2", "C2"]


async def test_an_emptied_row_is_taken_only_if_no_other_fits(coordinator):
    await slots_of(coordinator, [200_000, 100])
    await coordinator.remove("file-0")
    assert (await coordinator.put("small")).slot == "A2"
    assert (await coordinator.put("large", 300_000)).slot == "C1"


async def test_a_reserved_slot_is_kept_from_others_until_it_is_given_up(coordinator):
    slots, wanted = Slots(coordinator.catalogue), (100, 1, range(4), lambda _: True)
    with slots.reserving(*wanted) as first, slots.reserving(*wanted) as second:
        assert (first, second) == ((1, 0), (1, 1))
    with slots.reserving(*wanted) as again:
        assert again == (1, 0)


async def test_a_striped_file_has_a_row_to_itself(start):
    coordinator = await start(layout="striped")
    assert await slots_of(coordinator, [300, 300]) == ["R1", "R2"]
    assert [o.size for o in coordinator.catalogue.rows[1].objects] == [108, 64, 64, 64, 108, 108]


async def test_a_replacement_keeps_the_slot_and_the_weight(coordinator):
    await coordinator.put("a", weight=5)
    new = await coordinator.put("a", 300_000)
    assert (new.slot, new.weight, new.size) == ("A1", 5, 300_000)


async def test_rows_take_their_versions_from_one_counter(coordinator):
    await slots_of(coordinator, [100, 200_000])
    await coordinator.put("file-0")
    assert {v: row.number for v, row in coordinator.catalogue.versions.items()} == {2: 2, 3: 1}


async def test_a_new_weight_is_no_new_version(coordinator):
    await coordinator.put("a")
    info = await coordinator.uploads.amend("a", FileChange(weight=3), lambda _: None)
    assert (info.weight, coordinator.catalogue.version) == (3, 1)
    assert coordinator.servers["Q"].records[1].row.files[0].weight == 3


async def test_the_totals_follow_replacements_and_deletions(coordinator):
    await slots_of(coordinator, [100, 300, 500])
    await coordinator.put("file-0", 200)
    await coordinator.remove("file-2")
    assert coordinator.catalogue.library_bytes == 500
    assert [coordinator.catalogue.stored_bytes[j] for j in range(6)] == [200, 300, 0, 0, 300, 300]


async def test_a_restart_finds_the_same_rows(coordinator, start):
    await slots_of(coordinator, [100, 300, 200_000])
    await coordinator.remove("file-0")
    again = (await start({})).catalogue
    assert again.rows == coordinator.catalogue.rows
    assert [(file.name, file.slot) for file in listing(again)] == [
        ("file-1", "B1"),
        ("file-2", "C2"),
    ]


async def test_a_catalogue_with_files_refuses_another_kind_of_store(coordinator, start):
    await coordinator.put("a")
    with pytest.raises(ConflictError, match="--parity 2"):
        await start({}, parity=1)


async def test_a_slot_stands_for_a_file_only_where_that_is_allowed(coordinator):
    await slots_of(coordinator, [100, 100])
    assert coordinator.catalogue.find("B1", or_slot=True) == (1, 1)
    for name, or_slot in [("B1", False), ("C1", True), ("B2", True)]:
        with pytest.raises(NotFoundError):
            coordinator.catalogue.find(name, or_slot=or_slot)


async def test_a_listing_is_sorted_and_keeps_to_its_prefix(coordinator):
    for name in ("ab/z", "b", "ab/c/d", "a"):
        await coordinator.put(name)
    assert coordinator.catalogue.index.starting("a") == ["a", "ab/c/d", "ab/z"]


async def test_a_folder_has_the_time_of_its_newest_file(coordinator):
    for name, modified in {"a/x": 50, "a/b/y": 30, "a/b/z/deep": 20, "other": 90}.items():
        await coordinator.put(name, modified=modified)
    folder = coordinator.catalogue.folder("a/", "", 10)
    assert ([file.name for file in folder.files], folder.folders) == (["a/x"], {"b": 30})


@pytest.mark.parametrize("name", ["a", "a/b/c"])
async def test_a_name_cannot_be_both_a_file_and_a_folder(coordinator, name):
    await coordinator.put("a/b")
    with pytest.raises(ConflictError, match="both a file and a folder"):
        await coordinator.put(name)


async def test_a_folder_ends_with_its_last_file(coordinator):
    await coordinator.put("a/b")
    await coordinator.remove("a/b")
    with pytest.raises(NotFoundError):
        coordinator.catalogue.folder("a/", "", 10)


async def test_checksums_are_those_of_the_blocks_that_a_range_touches(coordinator):
    await coordinator.put("a", data=numbered(4 * BLOCK))
    slot = coordinator.catalogue.find("a")
    file = coordinator.catalogue.file(slot)
    found = await coordinator.catalogue.checksums(slot, file.sha256, 2 * BLOCK - 1, 2 * BLOCK + 1)
    assert found == checksum(b"\1" * BLOCK, 1) + checksum(b"\2" * BLOCK, 2)


async def test_a_replaced_file_never_gets_its_successors_checksums(coordinator):
    await coordinator.put("a", 100)
    slot = coordinator.catalogue.find("a")
    old = coordinator.catalogue.file(slot)
    await coordinator.put("a", 200)
    assert await coordinator.catalogue.checksums(slot, old.sha256, 0, 100) is None


async def rejoined(start, servers, **options):
    coordinator = await start(servers, **options)
    for server in servers.values():
        await coordinator.hear(server)
    return coordinator


async def test_a_deleted_files_date_is_not_given_to_other_bytes(coordinator, start):
    for _ in range(2):
        assert (await coordinator.put("a", data=b"the same", modified=50)).revised == 50
        await coordinator.remove("a")
    coordinator = await rejoined(start, coordinator.servers)
    other = await coordinator.put("a", 101, modified=50)
    assert (other.modified, other.revised > 51) == (50, True)
    assert (await coordinator.put("b", 101, modified=50)).revised == 50


async def test_equivalent_names_never_share_a_date(coordinator):
    await coordinator.put(COMPOSED, 100, modified=50)
    assert (await coordinator.put(DECOMPOSED, 101, modified=50)).revised > 51


async def test_a_file_of_the_latest_time_can_be_replaced(coordinator, start):
    for size in (1, 2):
        await coordinator.put("a", size, modified=LAST_TIME)
    assert listing((await start({})).catalogue)[0].size == 2


async def test_a_name_stands_for_its_equivalent_only_if_there_is_just_one(coordinator):
    catalogue, mixed = coordinator.catalogue, "\u00e9te\u0301"
    first = await coordinator.put(DECOMPOSED)
    assert (
        catalogue.info(catalogue.find(COMPOSED)) == catalogue.info(catalogue.find(mixed)) == first
    )
    second = await coordinator.put(COMPOSED)
    assert [catalogue.info(catalogue.find(name)) for name in (DECOMPOSED, COMPOSED)] == [
        first,
        second,
    ]
    with pytest.raises(NotFoundError):
        catalogue.find(mixed)
    await coordinator.remove(DECOMPOSED)
    assert catalogue.info(catalogue.find(mixed)) == second


async def test_a_repeated_deletion_spares_the_equivalent_name(coordinator):
    for name in (COMPOSED, DECOMPOSED):
        await coordinator.put(name)
    await coordinator.remove(COMPOSED)
    with pytest.raises(NotFoundError):
        await coordinator.remove(COMPOSED)
    assert list(coordinator.catalogue.slots) == [DECOMPOSED]
