"""How much each file is read and whether it is pinned, for the listings."""

import heapq
from collections.abc import Callable, Iterable
from itertools import chain

from codedcache.learning.counts import ReadCounts
from codedcache.wire.api import FileInfo
from codedcache_coordinator.caching.pins import Pins
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.read_counts import SavedCounts


class Usage:
    """The counts of this coordinator's own sites, added to those that others have `reported`."""

    def __init__(self, catalogue: Catalogue, counts: SavedCounts, pins: Pins) -> None:
        self._catalogue, self._counts, self._pins = catalogue, counts, pins
        self.reported: Callable[[], Iterable[ReadCounts]] = tuple

    def added(self, info: FileInfo) -> FileInfo:
        reads = self._count(self._catalogue.title_of(info.name))
        info.reads, info.pinned = round(reads, 3), info.name in self._pins.names
        return info

    def most_read(self, prefix: str, most: int) -> list[str]:
        read = {name for counts in self._all() for name in counts.scores if name.startswith(prefix)}
        return heapq.nlargest(most, sorted(read & self._catalogue.slots.keys()), key=self._count)

    def _count(self, name: str) -> float:
        return sum(counts.count(name) for counts in self._all())

    def _all(self) -> Iterable[ReadCounts]:
        return chain(self._counts.sites.values(), self.reported())
