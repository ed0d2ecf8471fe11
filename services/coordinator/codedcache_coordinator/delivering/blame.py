"""Noting what a user's failed attempt says about the cluster, so that others are spared it.

`request.OpenRequest` calls this with each failure, and then decides whether to try again.
"""

from codedcache.errors import CacheError, CodedCacheError, DamageError
from codedcache.plans.senders import sender_of
from codedcache.wire.nodes import Culprits
from codedcache_coordinator.cluster.neighbours import Neighbours
from codedcache_coordinator.cluster.servers import Servers
from codedcache_coordinator.records.segment_log import SegmentLog


class Blame:
    """Passes a failure on to whatever keeps track of the thing that failed.

    the user's own cache   `SegmentLog`, so that the cache is refilled
    a neighbour            `Neighbours`, so that it rests from sharing
    a server               `Servers`, which sees for itself whether it is down
    """

    def __init__(self, segment_log: SegmentLog, neighbours: Neighbours, servers: Servers) -> None:
        self._segment_log, self._neighbours, self._servers = segment_log, neighbours, servers

    def note(self, user: int, error: CodedCacheError) -> int | None:
        """Note the error that `user` has met, and return the sender that is at fault, if one is."""
        if isinstance(error, CacheError):
            if self._segment_log.holds(user):
                self._segment_log.note(user, None)
            return None
        if neighbour := self._neighbours.blame(error):
            return sender_of(neighbour)
        return self._servers.blame(error)

    def convict(self, culprits: Culprits) -> None:
        """Have the neighbours that sent wrong bytes rest, and fetch those rows anew."""
        for user in culprits.users:
            error = DamageError(f"User {user} sent wrong bytes.", node=str(user))
            self._neighbours.blame(error, culprits.rows)
