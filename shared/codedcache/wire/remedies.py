"""What is done about each kind of failure in a read. Users and coordinators both go by this table.

An error names the node at fault. A user first waits for a node that may only be restarting, as long
as its patience lasts. It reports any other failure at once, and its coordinator then acts.
"""

from collections.abc import Collection
from enum import Enum, auto
from typing import NamedTuple

from codedcache.errors import CacheError, CodedCacheError
from codedcache.identity import SenderId, User, users_in

RELAY, COORDINATOR = "relay", "coordinator"


class Action(Enum):
    """What a coordinator does with a request whose attempt has failed."""

    FAIL = auto()
    RETRY = auto()
    RETRY_WITHOUT_CACHE = auto()
    """The cache is refilled too."""
    RETRY_WITHOUT_NEIGHBOUR = auto()
    """The neighbour rests from sharing too."""
    RETRY_WITHOUT_SERVER = auto()


class Remedy(NamedTuple):
    """Whether the user waits and fetches again, and what is done if that does not help."""

    wait: bool
    action: Action
    sender: SenderId | None = None
    """The server or neighbour at fault."""


def remedy_for(error: CodedCacheError, servers: Collection[str] = ()) -> Remedy:
    """The first row that fits an error. `servers` are the store's names, in order."""
    node = error.node
    server = next((number for number, name in enumerate(servers) if name == node), None)
    neighbour = next(map(User, users_in(node)), None)
    table = [
        # It is the user's only way to the senders, so no other plan would help.
        (node == RELAY, Remedy(True, Action.FAIL)),
        # A relay that has just started may not have heard from it where the servers are.
        (node == COORDINATOR, Remedy(True, Action.RETRY)),
        (isinstance(error, CacheError), Remedy(False, Action.RETRY_WITHOUT_CACHE)),
        (neighbour is not None, Remedy(False, Action.RETRY_WITHOUT_NEIGHBOUR, neighbour)),
        (server is not None, Remedy(False, Action.RETRY_WITHOUT_SERVER, server)),
    ]
    return next((remedy for fits, remedy in table if fits), Remedy(False, Action.RETRY))
