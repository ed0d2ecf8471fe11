"""Keeping the scheduler told of what the relays' spools hold.

The scheduler knows the excerpts that it has issued, and a relay knows only pieces. So this notes
the pieces of each excerpt, and has the scheduler forget the excerpt when the relay reports that it
has dropped one of them. Another HTTP cache reports nothing. It fetches again what it has dropped,
since a piece's path says all that a server needs to make it.
"""

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from codedcache.coding.placement import Shard
from codedcache.identity import SenderName
from codedcache.plans.pieces import Excerpt
from codedcache.plans.senders import sender_name
from codedcache.scheduling.events import Event, Evicted, Place, Stocked
from codedcache.wire.nodes import Heartbeat, spool_key
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.records import RowVersion
from codedcache_coordinator.cluster.nodes import Nodes

_MOST_EXCERPTS = 100_000
"""At about 2 MB each, these are 200 GB of spool and 200 MB of the coordinator's memory."""


@dataclass(frozen=True)
class Entry:
    """An excerpt at a site, with the `spool_key` of each of its pieces."""

    stocked: Stocked
    keys: tuple[int, ...]


class Spools:
    """The excerpts that each site has, the oldest first."""

    def __init__(self, nodes: Nodes, tell: Callable[[Event], None]) -> None:
        self._nodes, self._tell = nodes, tell
        self._entries: OrderedDict[tuple[str, Place], Entry] = OrderedDict()
        self._by_row: dict[int, dict[tuple[str, Place], None]] = {}
        self._places: dict[tuple[str, int], Place] = {}
        """By site and piece."""
        self._bytes: dict[str, Counter[Shard]] = defaultdict(Counter)
        self._sizes: Counter[str] = Counter()
        """By site, about how many bytes its excerpts have of each file, and in all."""
        self._boots: dict[str, str] = {}
        self.on_added: Callable[[Entry], None] = lambda entry: None
        self.on_removed: Callable[[Entry], None] = lambda entry: None
        nodes.on_beat.append(self._hear)

    def bytes_of(self, site: str, file: Shard) -> int:
        return self._bytes[site][file]

    def size(self, site: str) -> int:
        return self._sizes[site]

    def issued(self, stocked: Stocked, row: RowVersion) -> None:
        """Note an excerpt that the scheduler has just issued."""
        keys = tuple(spool_key(*piece) for piece in self.pieces(stocked.excerpt, row))
        self._add(entry := Entry(stocked, keys))
        self.on_added(entry)

    def pieces(self, excerpt: Excerpt, row: RowVersion) -> list[tuple[SenderName, str]]:
        """The sender and the path of each of an excerpt's pieces."""
        store = self._nodes.store
        return [
            (
                sender_name(store, piece.sender),
                NamedPiece.in_row(store, row.objects, piece, excerpt.edition).path,
            )
            for piece in excerpt.pieces(store)
        ]

    def take(self, row: int) -> list[Stocked]:
        """Forget the excerpts of a row version that has been replaced, and return them."""
        taken = [self._entries[key].stocked for key in self._by_row.get(row, ())]
        for stocked in taken:
            self._evict(stocked.site, stocked.place)
        return taken

    def stock(self, stocked: Stocked, row: RowVersion) -> None:
        """Note an excerpt that a spool has come by without the scheduler."""
        self.issued(stocked, row)
        self._tell(stocked)

    def restore(self, entry: Entry) -> None:
        """Note an excerpt that a spool has from before the start."""
        self._add(entry)
        self._tell(entry.stocked)

    def forget(self, rows: Iterable[int]) -> None:
        """Forget the excerpts of these row versions, which have been replaced."""
        for row in rows:
            self.take(row)

    def _add(self, entry: Entry) -> None:
        site, place = entry.stocked.site, entry.stocked.place
        if old := self._entries.pop((site, place), None):
            for key in old.keys:
                self._places.pop((site, key), None)
            self._count(old.stocked, -1)
        self._entries[site, place] = entry
        self._by_row.setdefault(place.file[0], {})[site, place] = None
        self._count(entry.stocked, 1)
        self._places.update(((site, key), place) for key in entry.keys)
        if len(self._entries) > _MOST_EXCERPTS:
            self._evict(*next(iter(self._entries)))

    def _evict(self, site: str, place: Place) -> None:
        entry = self._entries.pop((site, place))
        del self._by_row[place.file[0]][site, place]
        if not self._by_row[place.file[0]]:
            del self._by_row[place.file[0]]
        for key in entry.keys:
            self._places.pop((site, key), None)
        self._count(entry.stocked, -1)
        self._tell(Evicted(site, place))
        self.on_removed(entry)

    def _count(self, stocked: Stocked, sign: int) -> None:
        place, size, counts = stocked.place, sign * stocked.size, self._bytes[stocked.site]
        counts[place.file] += size
        self._sizes[stocked.site] += size
        if not counts[place.file]:
            del counts[place.file]

    def _hear(self, beat: Heartbeat) -> None:
        if beat.role != "relay":
            return
        for site in (site for site, own in self._nodes.sites().items() if own.boot == beat.boot):
            if self._boots.setdefault(site, beat.boot) != beat.boot:
                self._boots[site] = beat.boot
                for key in [key for key in self._entries if key[0] == site]:
                    self._evict(*key)
            for dropped in beat.dropped:
                if place := self._places.get((site, dropped)):
                    self._evict(site, place)
