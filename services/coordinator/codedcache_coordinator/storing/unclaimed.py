"""Objects that a recovery cannot account for.

A server's object that the catalogue does not name is normally garbage. After a recovery it may also
be a file whose record no server had. So a server's first sweep after a recovery *sets aside* such
objects, in a folder from which only an operator deletes them.
"""

from collections.abc import Mapping
from contextlib import suppress

from codedcache.errors import DamageError
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.database import Database, setting_facts
from codedcache_coordinator.storing.row_records import recorded_page

_FACT = "unswept_since_recovery"


class Unclaimed:
    """Which servers may still hold such objects, and how many each has set aside."""

    def __init__(self, database: Database, catalogue: Catalogue, nodes: Nodes) -> None:
        self._database, self._catalogue, self._nodes = database, catalogue, nodes
        self.unswept: set[str] = set(database.load_fact(_FACT) or ())
        """The servers that have not been swept since a recovery. One may be away for long."""
        self.counts: dict[str, int] = {}
        """By server, as of its last sweep."""

    async def recovering(self) -> None:
        """Call this before a recovery changes anything."""
        self.unswept = set(self._nodes.names)
        await self._database.commit(setting_facts({_FACT: sorted(self.unswept)}))

    async def superseded(self, name: str, revisions: Mapping[int, int]) -> set[str]:
        """The objects in those of a server's records that the catalogue has a newer revision of.

        They are accounted for: the server was away when they were replaced or deleted.
        """
        rows, found = self._catalogue.rows, set[str]()
        for number, revision in revisions.items():
            if number in rows and revision < rows[number].revision:
                with suppress(DamageError):
                    head = await recorded_page(self._nodes, name, number)
                    found.update(stored.id for stored in head.row.objects if stored)
        return found

    def swept(self, name: str, set_aside: int) -> None:
        self.unswept.discard(name)
        self.counts[name] = self.counts.get(name, 0) + set_aside
        self._database.commit_soon(setting_facts({_FACT: sorted(self.unswept)}))

    def notices(self) -> list[str]:
        return [
            f"Server {name} has shards that a recovery could not account for ({count}); look in "
            "its folder `unclaimed`, store again what you need, and delete them."
            for name, count in sorted(self.counts.items())
            if count
        ]
