"""Where `codedcache put` would store a library in an empty cluster.

It stores the largest file first. The coordinator puts each in the row whose files are closest to
it in size, if they are within a factor of two, and there on the server that has the fewest files.
"""

from collections.abc import Mapping
from typing import NamedTuple

from codedcache.coding.placement import Row, Shard
from codedcache.coding.store import Store

_SIMILAR = 2
_SMALL = 64 << 10
"""Files below this size all count as alike."""


class Layout(NamedTuple):
    rows: dict[int, Row]
    slots: dict[str, Shard]
    """Each file's row and home. In a striped store the home is 0."""


def lay_out(store: Store, sizes: Mapping[str, int]) -> Layout:
    rows: list[dict[int, int]] = []
    slots, counts = {}, [0] * store.row_files
    for name in sorted(sizes, key=lambda name: (-sizes[name], name)):
        # Sizes only fall, so a row that one file was too small for suits no later file.
        last = rows[-1] if rows else {}
        if len(last) in (0, store.row_files) or not _alike(max(last.values()), sizes[name]):
            rows.append({})
        free = (home for home in range(store.row_files) if home not in rows[-1])
        home = min(free, key=counts.__getitem__)
        rows[-1][home], slots[name] = sizes[name], Shard(len(rows), home)
        counts[home] += 1
    return Layout({n: Row(n, _shards(store, row)) for n, row in enumerate(rows, 1)}, slots)


def _alike(larger: int, smaller: int) -> bool:
    return larger <= _SIMILAR * max(smaller, _SMALL)


def _shards(store: Store, files: Mapping[int, int]) -> tuple[int, ...]:
    if store.layout == "striped":
        return (-(-files[0] // store.data_servers),) * store.data_servers
    return tuple(files.get(home, 0) for home in range(store.data_servers))
