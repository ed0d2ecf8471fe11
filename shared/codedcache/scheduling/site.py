"""What the scheduler knows of one site: its links, its spool, and its popular files."""

from bisect import bisect_right, insort
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from codedcache.coding.placement import Shard
from codedcache.plans.pieces import Excerpt
from codedcache.scheduling.events import Opened, Place
from codedcache.scheduling.links import Links

_HISTORY_SPOOLS = 4
"""A file that is read again within this many spools' worth of other files counts as popular."""
_MOST_FILES = 100_000
"""The bound on that history's memory, where files are tiny."""
_PROBE_BYTES = 1 << 20
"""A player reads up to this much of a file just to see what it is."""


class _Reading(NamedTuple):
    """The latest read of one file, with the most that any read of it has wanted."""

    user: int
    batch: str | None
    size: int
    popular: bool


class Site:
    """One site. An excerpt counts as in its spool from when it is issued until it is evicted."""

    def __init__(self, links: Links) -> None:
        self.links, self.capacity = links, 0
        """`capacity` is the size of its spool."""
        self._excerpts: dict[Place, Excerpt] = {}
        self._places: dict[Shard, list[Place]] = {}
        self._longest = 0
        self.edition = 0
        """For new excerpts. It changes after a failure, which may have left wrong pieces there."""
        self._history: OrderedDict[Shard, _Reading] = OrderedDict()
        self._history_bytes = 0

    def note_request(self, opened: Opened) -> None:
        """Count a read. A file is popular at its second user, batches and probes aside."""
        file, wanted = Shard(opened.row.id, opened.home), opened.stop - opened.start
        if wanted < min(opened.row.sizes[opened.home] // 2, _PROBE_BYTES):
            return
        last = self._history.pop(file, _Reading(opened.user, opened.batch, 0, False))
        another = last.user != opened.user and not (opened.batch and opened.batch == last.batch)
        size = max(last.size, min(wanted, self.capacity))
        self._history[file] = _Reading(opened.user, opened.batch, size, last.popular or another)
        self._history_bytes += size - last.size
        most = _HISTORY_SPOOLS * self.capacity
        while self._history_bytes > most or len(self._history) > _MOST_FILES:
            self._history_bytes -= self._history.popitem(last=False)[1].size

    def popular(self, file: Shard) -> bool:
        return file in self._history and self._history[file].popular

    def covering(self, file: Shard, offset: int) -> list[tuple[Place, Excerpt]]:
        places = self._places.get(file, [])
        low = bisect_right(places, offset - self._longest, key=lambda place: place.start)
        high = bisect_right(places, offset, key=lambda place: place.start)
        return [(place, self._excerpts[place]) for place in places[low:high] if offset < place.stop]

    def next_start(self, file: Shard, offset: int) -> int | None:
        """Where the first excerpt after `offset` starts."""
        places = self._places.get(file, [])
        index = bisect_right(places, offset, key=lambda place: place.start)
        return places[index].start if index < len(places) else None

    def reach(self, file: Shard, offset: int, usable: Callable[[Excerpt], bool]) -> int:
        """How far from `offset` the usable excerpts go without a gap."""
        while stops := [place.stop for place, each in self.covering(file, offset) if usable(each)]:
            offset = max(stops)
        return offset

    def keep(self, place: Place, excerpt: Excerpt) -> None:
        if place not in self._excerpts:
            insort(self._places.setdefault(place.file, []), place)
        self._excerpts[place] = excerpt
        self._longest = max(self._longest, place.stop - place.start)
        self.edition = max(self.edition, excerpt.edition)

    def forget(self, file: Shard, offset: int) -> None:
        """Do not count on the excerpts that reach past `offset`."""
        self.edition += 1
        for place in [place for place in self._places.get(file, []) if place.stop > offset]:
            self.drop(place)

    def drop(self, place: Place) -> None:
        if self._excerpts.pop(place, None):
            self._places[place.file].remove(place)
            if not self._places[place.file]:
                del self._places[place.file]
