"""Noting what a user's failed attempt says about the cluster, so that others are spared it."""

from codedcache.errors import CacheError, CodedCacheError, DamageError, UnavailableError
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.records.catalogue import Catalogue
from codedcache_coordinator.records.segment_log import SegmentLog
from codedcache_coordinator.storing.janitor import Janitor


class Blame:
    """Marks a cache for refilling, a shard for healing, or a server as silent."""

    def __init__(
        self, catalogue: Catalogue, segment_log: SegmentLog, nodes: Nodes, janitor: Janitor
    ) -> None:
        self._catalogue, self._segment_log = catalogue, segment_log
        self._nodes, self._janitor = nodes, janitor

    def note(self, user: int, error: CodedCacheError) -> int | None:
        """Returns the server that is at fault, if one is."""
        if isinstance(error, CacheError):
            if self._segment_log.holds(user):
                self._segment_log.note(user, None)
            return None
        if error.node not in self._nodes.names:
            return None
        server = self._nodes.names.index(error.node)
        row = self._catalogue.versions.get(error.row or 0)
        if isinstance(error, DamageError) and row and (stored := row.objects[server]):
            self._janitor.damaged[server].add(stored.id)
        elif isinstance(error, UnavailableError):
            self._nodes.suspect(self._nodes.names[server])
        return server
