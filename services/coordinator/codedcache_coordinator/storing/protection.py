"""Which shards cannot be counted on, and so how well each row is protected.

A shard is *unsound* if it is missing or damaged. A row *lacks* its unsound shards, and those on
servers that are down. It is short of protection if it lacks any, and it can be read as long as it
lacks no more than the store has parity.
"""

import time
from collections import defaultdict
from collections.abc import Collection

from codedcache.wire.nodes import Heartbeat
from codedcache.wire.records import RowVersion
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue

_HEARTBEAT_SECONDS = 1
"""How long after a shard is mended a heartbeat that calls it damaged is taken to be out of date."""


class Protection:
    """The unsound shards of each server, by the ids of their objects.

    None of this is stored. After a restart, the sweeps and the servers' heartbeats tell it again.
    """

    def __init__(self, catalogue: Catalogue, nodes: Nodes) -> None:
        self._catalogue, self._nodes = catalogue, nodes
        self.missing: dict[int, set[str]] = defaultdict(set)
        """Absent at the last sweep, or never written because the server was away."""
        self.damaged: dict[int, set[str]] = defaultdict(set)
        """Found faulty by a scrub or a sweep."""
        self._reported: dict[int, set[str]] = defaultdict(set)
        """What the server's last heartbeat says that it has failed to read."""
        self._mended_at: dict[str, float] = {}
        """When each object was mended, for as long as a late heartbeat may still report it."""
        self.settled: dict[int, set[str]] = {}
        """For a server that is being swept, what has been mended since the sweep began."""
        nodes.on_beat.append(self._hear)

    def unsound(self, server: int) -> set[str]:
        """The ids of a server's missing and damaged objects that the catalogue still names."""
        known = self.missing[server] | self.damaged[server] | self._reported[server]
        return {identifier for identifier in known if identifier in self._catalogue.objects}

    def mended(self, server: int, identifier: str) -> None:
        """Forget all that was wrong with an object: it has been rebuilt, found sound or retired."""
        for known in (self.missing, self.damaged, self._reported):
            known[server].discard(identifier)
        self._mended_at[identifier] = time.monotonic()
        if server in self.settled:
            self.settled[server].add(identifier)

    def lacking(self, row: RowVersion, down: Collection[int]) -> set[int]:
        """The servers whose shards of a row cannot be counted on."""
        kinds = self.missing, self.damaged, self._reported
        return {
            j
            for j, stored in enumerate(row.objects)
            if stored and (j in down or any(stored.id in known[j] for known in kinds))
        }

    def short_rows(self) -> int:
        """How many rows lack a shard."""
        rows, down = self._catalogue.rows.values(), self._nodes.down()
        short = {row.number for row in rows if any(row.objects[j] for j in down)} if down else set()
        for server in range(self._catalogue.store.servers):
            short.update(self._catalogue.objects[key].number for key in self.unsound(server))
        return len(short)

    def _hear(self, heartbeat: Heartbeat) -> None:
        if heartbeat.role == "storage":
            server, rows = self._catalogue.store.index(heartbeat.name), self._catalogue.objects
            since = time.monotonic() - _HEARTBEAT_SECONDS
            self._mended_at = {key: at for key, at in self._mended_at.items() if at > since}
            reported = set(heartbeat.damaged) - self._mended_at.keys()
            own = (rows[key].objects[server] for key in reported if key in rows)
            self._reported[server] = reported & {stored.id for stored in own if stored}
