"""What a new version of a file is found to share with those before it."""

import hashlib

from codedcache.checksums import BLOCK


def blocks(letters, tail=b""):
    return b"".join(letter.encode() * BLOCK for letter in letters) + tail


async def shared(coordinator, *versions):
    """By the index of each earlier version, the ranges that the last has in common with it."""
    for data in versions:
        await coordinator.put("file", data=data)
    catalogue, hashes = coordinator.catalogue, [hashlib.sha256(v).hexdigest() for v in versions]
    earlier = catalogue.content(catalogue.place_of(catalogue.find("file"))).earlier
    return {hashes.index(own.sha256): list(own.runs) for own in earlier}


async def test_an_edit_in_place_leaves_the_blocks_around_it(coordinator):
    found = await shared(coordinator, blocks("abcd", b"end"), blocks("aXcd", b"end"))
    assert found == {0: [(0, BLOCK), (2 * BLOCK, 4 * BLOCK + 3)]}


async def test_an_appended_file_keeps_its_whole_blocks(coordinator):
    found = await shared(coordinator, blocks("ab", b"line"), blocks("ab", b"line, line"))
    assert found == {0: [(0, 2 * BLOCK)]}


async def test_an_insertion_leaves_nothing_after_it(coordinator):
    assert await shared(coordinator, blocks("abc"), b"!" + blocks("abc")) == {}


async def test_the_last_three_versions_are_remembered(coordinator):
    found = await shared(coordinator, *map(blocks, ["abcde", "Xbcde", "XXcde", "XXXde", "XXXXe"]))
    last = 4 * BLOCK, 5 * BLOCK
    assert found == {3: [(0, 3 * BLOCK), last], 2: [(0, 2 * BLOCK), last], 1: [(0, BLOCK), last]}
