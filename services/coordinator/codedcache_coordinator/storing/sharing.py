"""Which contents a new name may share, and which may be freed.

A change decides this before its slow steps, so the decision must hold until it has been committed.
A change that will link to a content *relies* on it, and one that will overwrite or free a content
*claims* it. A content is never both relied on and claimed.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from codedcache.web.tasks import Locks
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue, Slot
from codedcache_coordinator.storing.protection import Protection


class Sharing:
    """The contents that changes under way rely on or have claimed."""

    def __init__(self, catalogue: Catalogue, nodes: Nodes, protection: Protection) -> None:
        self._catalogue, self._nodes, self._protection = catalogue, nodes, protection
        self._relied: Counter[Slot] = Counter()
        self._claimed: set[Slot] = set()
        self.arriving = Locks()
        """By SHA-256. Uploads of one content take turns to commit, so only the first keeps it."""

    def find(self, sha256: str, size: int, claimed: Slot | None = None) -> Slot | None:
        """Where the store has a content to share. The caller may have `claimed` one itself.

        One that is not `sound` is passed over, so that storing it again mends it.
        """
        for place in self._catalogue.places.get(sha256, ()):
            content, free = self._catalogue.content(place), place not in self._claimed
            if (
                content
                and content.size == size
                and (free or place == claimed)
                and self.sound(place)
            ):
                return place
        return None

    def sound(self, place: Slot) -> bool:
        """Whether a content has all its own shards, and is as safe as a new upload must be."""
        catalogue, lacking = self._catalogue, self._protection.lacking
        row = catalogue.rows[place.number]
        whole = lacking(row, ()).isdisjoint(homes := catalogue.homes(place.position))
        away = lacking(row, self._nodes.down())
        parity = catalogue.store.parity
        return whole and (len(away) < parity if parity else away.isdisjoint(homes))

    def in_use(self, place: Slot) -> bool:
        return place in self._relied or place in self._claimed

    def spare(self, place: Slot) -> bool:
        """Whether nothing but the name in its own slot needs what a slot holds."""
        content = self._catalogue.content(place)
        return not (self.in_use(place) or (content and content.sha256 in self._catalogue.links))

    @contextmanager
    def relying(self, place: Slot) -> Iterator[None]:
        self._relied[place] += 1
        try:
            yield
        finally:
            self._relied[place] -= 1
            if not self._relied[place]:
                del self._relied[place]

    @contextmanager
    def claiming(self, place: Slot) -> Iterator[None]:
        self._claimed.add(place)
        try:
            yield
        finally:
            self._claimed.remove(place)
