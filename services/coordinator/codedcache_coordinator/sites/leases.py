"""A site's *lease*: the origin keeps a replaced object for as long as the site may ask for it.

That is until the site reports that its copy of the catalogue has the change, and that none of its
readers still needs the object. A lease lapses when the site has long been silent.
"""

from collections.abc import Collection, Iterable
from contextlib import ExitStack

from codedcache.wire.records import StoredObject
from codedcache_coordinator.cluster.servers import Servers


class Lease:
    """The objects that are kept for one site."""

    def __init__(self, servers: Servers) -> None:
        self._servers = servers
        self._held: dict[str, tuple[int, ExitStack]] = {}
        """By id, with the version of the catalogue that replaced each."""

    def extend(self, objects: Iterable[StoredObject], version: int) -> None:
        for stored in objects:
            if stored.id not in self._held:
                self._held[stored.id] = version, (hold := ExitStack())
                hold.enter_context(self._servers.holding([stored]))

    def renew(self, version: int, needed: Collection[str]) -> None:
        """Take the site's word that its copy is at `version`, and of what it has still `needed`."""
        self.extend((StoredObject(id=identifier, size=0) for identifier in needed), version)
        seen = [key for key, (replaced, _) in self._held.items() if replaced <= version]
        for identifier in set(seen).difference(needed):
            self._held.pop(identifier)[1].close()

    def lapse(self) -> None:
        while self._held:
            self._held.popitem()[1][1].close()
