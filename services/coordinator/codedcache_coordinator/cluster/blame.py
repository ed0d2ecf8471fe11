"""Noting what a user's failed attempt says about the cluster, so that others are spared it.

Each failed read and fill comes here. `codedcache.wire.remedies` has the table of what is done.
"""

from codedcache.errors import CodedCacheError, DamageError
from codedcache.identity import User
from codedcache.wire.nodes import Culprits
from codedcache.wire.remedies import Action, Remedy, remedy_for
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

    def note(self, user: int, error: CodedCacheError) -> Remedy:
        """Note the error that `user` has met, and return what is to be done about it."""
        remedy = remedy_for(error, self._servers.store.names)
        if remedy.action is Action.RETRY_WITHOUT_CACHE:
            self._segment_log.doubt(user)
        elif isinstance(remedy.sender, User):
            self._neighbours.blame(remedy.sender.number, error)
        elif remedy.sender is not None and self._servers.outage():
            # It is the line that has failed, and no other server would do better.
            return Remedy(False, Action.RETRY)
        elif remedy.sender is not None:
            self._servers.blame(remedy.sender, error)
        return remedy

    def convict(self, culprits: Culprits) -> None:
        """Have the neighbours that sent wrong bytes rest, and fetch those rows anew."""
        for user in culprits.users:
            error = DamageError(f"User {user} sent wrong bytes.", node=str(user))
            self._neighbours.blame(user, error, culprits.rows)
