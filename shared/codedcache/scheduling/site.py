"""What one site has already: the excerpts on its relay's disk, and which files are popular there.

This is the scheduler's own account, and the relay is not asked. Where it is wrong, the relay
fetches a piece again, since a piece's name says all that a server needs to make it.
"""

from bisect import bisect_right, insort
from collections import OrderedDict
from typing import NamedTuple, TypeAlias

from codedcache.plans.pieces import Excerpt
from codedcache.scheduling.events import Opened, SpoolState
from codedcache.scheduling.links import Links
from codedcache.shelf import Shelf

File: TypeAlias = tuple[int, int]
"""A row's version and a home. A replaced file has another, so it is never taken for the old."""
_HISTORY_SPOOLS = 4
"""A file that is read again within this many spools' worth of other files counts as popular."""
_MOST_FILES = 100_000
_PROBE_BYTES = 1 << 20


class Place(NamedTuple):
    """Where an excerpt lies in its file."""

    file: File
    start: int
    stop: int


class _Reading(NamedTuple):
    """The latest read of one file, with the most that any read of it has wanted."""

    user: int
    batch: str | None
    size: int
    popular: bool


class Site:
    """The scheduler's account of one site: the excerpts in its spool, and its popular files."""

    def __init__(self, spool: SpoolState, links: Links) -> None:
        self.spool, self.links = spool, links
        self._shelf: Shelf[Place] = Shelf(spool.capacity)
        self._excerpts: dict[Place, Excerpt] = {}
        self._places: dict[File, list[Place]] = {}
        self._longest = 0
        self.edition = 0
        """For new excerpts. It changes after a failure, which may have left wrong pieces there."""
        self._history: OrderedDict[File, _Reading] = OrderedDict()
        self._history_bytes = 0

    def note_request(self, opened: Opened) -> None:
        """Count a read. A file is popular at its second user, batches and probes aside."""
        file, wanted = (opened.row.id, opened.home), opened.stop - opened.start
        if wanted < min(opened.row.sizes[opened.home] // 2, _PROBE_BYTES):
            return
        last = self._history.pop(file, _Reading(opened.user, opened.batch, 0, False))
        another = last.user != opened.user and not (opened.batch and opened.batch == last.batch)
        size = max(last.size, min(wanted, self.spool.capacity))
        self._history[file] = _Reading(opened.user, opened.batch, size, last.popular or another)
        self._history_bytes += size - last.size
        most = _HISTORY_SPOOLS * self.spool.capacity
        while self._history_bytes > most or len(self._history) > _MOST_FILES:
            self._history_bytes -= self._history.popitem(last=False)[1].size

    def popular(self, file: File) -> bool:
        return file in self._history and self._history[file].popular

    def covering(self, file: File, offset: int) -> list[tuple[Place, Excerpt]]:
        places = self._places.get(file, [])
        low = bisect_right(places, offset - self._longest, key=lambda place: place.start)
        high = bisect_right(places, offset, key=lambda place: place.start)
        return [(place, self._excerpts[place]) for place in places[low:high] if offset < place.stop]

    def next_start(self, file: File, offset: int) -> int | None:
        """Where the first excerpt after `offset` starts."""
        places = self._places.get(file, [])
        index = bisect_right(places, offset, key=lambda place: place.start)
        return places[index].start if index < len(places) else None

    def keep(self, place: Place, excerpt: Excerpt, size: int, now: float) -> None:
        """Note that an excerpt is being fetched, or again. `size` is that of all its pieces."""
        if place not in self._excerpts:
            insort(self._places.setdefault(place.file, []), place)
        self._excerpts[place] = excerpt
        self._longest = max(self._longest, place.stop - place.start)
        self._shelf.use(place, size, now, self.popular(place.file))
        self.trim(now)

    def forget(self, file: File, offset: int) -> None:
        """Do not count on the excerpts that reach past `offset`."""
        self.edition += 1
        for place in [place for place in self._places.get(file, []) if place.stop > offset]:
            self._shelf.remove(place)
            self._drop(place)

    def trim(self, now: float) -> None:
        for place in self._shelf.trim(now):
            self._drop(place)

    def _drop(self, place: Place) -> None:
        del self._excerpts[place]
        self._places[place.file].remove(place)
        if not self._places[place.file]:
            del self._places[place.file]
