"""The index of names, against a scan of them all."""

import random
from itertools import islice

import pytest

from codedcache.wire.records import StoredFile
from codedcache_coordinator.records.name_index import NameIndex

PARTS = ["a", "a.b", "a0", "a b", "b", "\U0010ffff"]
"""Some sort just before a slash, and some just after it."""


def file(name, modified):
    return StoredFile(name=name, size=0, sha256="", weight=1, modified=modified)


@pytest.mark.parametrize("seed", range(5))
def test_listings_and_times_are_those_that_a_scan_finds(seed):
    chance, files = random.Random(seed), {}
    index = NameIndex(lambda name: files[name].modified)
    for _ in range(60):
        names = {"/".join(chance.choices(PARTS, k=chance.randint(1, 3))) + "!" for _ in range(4)}
        doomed = names | set(chance.sample(sorted(files), min(len(files), 2)))
        gone = [files.pop(name) for name in sorted(doomed & files.keys())]
        files |= {name: file(name, chance.randrange(-5, 20)) for name in sorted(names)}
        index.update(gone, [files[name] for name in sorted(names)])
        prefix = chance.choice(["", *(f"{part}/" for part in PARTS)])
        below = sorted(name for name in files if name.startswith(prefix))
        assert index.starting(prefix) == below
        assert index.starting(prefix, below[0] if below else "", 3) == below[1:4]
        inner = dict.fromkeys("".join(n.removeprefix(prefix).partition("/")[:2]) for n in below)
        paged = []
        while page := list(islice(index.inside(prefix, paged[-1] if paged else ""), 2)):
            paged += page
        assert paged == list(inner)
        assert index.is_folder(prefix[:-1]) == bool(prefix and below)
        if prefix and below:
            assert index.latest(prefix[:-1]) == max(files[name].modified for name in below)


def test_the_time_of_a_very_deep_folder_is_found_again():
    files = {name: file(name, len(name)) for name in ("a/" * 2000 + "x", "a/" * 2000 + "xy")}
    index = NameIndex(lambda name: files[name].modified)
    index.update([], list(files.values()))
    index.update([files.popitem()[1]], [])
    assert index.latest("a") == 4001
