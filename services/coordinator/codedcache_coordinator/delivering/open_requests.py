"""The list of requests, in which the routes and `rounds` find each by its id."""

import asyncio
from collections.abc import Iterator

from codedcache.errors import NotFoundError, TooLargeError
from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache.scheduling.states import State
from codedcache.web.clock import awake
from codedcache_coordinator.cluster.nodes import Nodes, blame_for_silence
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.request import OpenRequest

_WATCH_SECONDS = 0.25
_LULL_SECONDS = 2
"""The links count as busy for this long after a request last wanted them."""


class OpenRequests:
    """Every request that is open or has just ended. Iterating gives only the open ones.

    One that has ended stays until its user's heartbeats have not named it for `patience` seconds,
    since the user may still ask for its verdict.
    """

    def __init__(self, patience: float, nodes: Nodes) -> None:
        self._patience, self._nodes = patience, nodes
        self.known: dict[str, OpenRequest] = {}
        self.deliveries: dict[str, Delivery] = {}
        """By the id of the request. One that waits for the window has none yet."""
        self._flowed = awake() - _LULL_SECONDS

    def __iter__(self) -> Iterator[OpenRequest]:
        return (request for request in self.known.values() if not request.done.is_set())

    def reads(self) -> Iterator[OpenRequest]:
        """The open ones that are not for a fill."""
        return (request for request in self if not request.filling)

    def flowing(self) -> bool:
        """Whether a request has wanted the links in the last moments. A paused one does not."""
        return awake() - self._flowed < _LULL_SECONDS

    def find(self, identifier: str) -> OpenRequest:
        if identifier not in self.known:
            raise NotFoundError("The coordinator does not know this request; ask again.")
        return self.known[identifier]

    def make_room(self, count: int) -> None:
        """Refuse `count` more requests, unless they fit once the ended ones are forgotten."""
        if len(self.known) + count > MAX_OPEN_REQUESTS:
            for identifier in self.known.keys() - {request.id for request in self}:
                self._forget(identifier)
        if len(self.known) + count > MAX_OPEN_REQUESTS:
            raise TooLargeError(f"At most {MAX_OPEN_REQUESTS:,} requests may be open; ask later.")

    def add(self, request: OpenRequest) -> OpenRequest:
        self.known[request.id] = request
        self._flowed = self._flowed if request.filling else awake()
        return request

    async def run(self) -> None:
        """Forget each request that its user's heartbeats no longer name, and fail it if open."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            now = awake()
            if any(request.state in (State.READY, State.FLOWING) for request in self.reads()):
                self._flowed = now
            for request in list(self.known.values()):
                node = self._nodes.known.get(str(request.ticket.user))
                if node and request.id in node.heartbeat.progress:
                    request.alive = max(request.alive, node.seen)
                if now - request.alive > self._patience:
                    user = request.ticket.user
                    request.finish(blame_for_silence(f"User {user} stopped answering."))
                    self._forget(request.id)

    def _forget(self, identifier: str) -> None:
        del self.known[identifier]
        self.deliveries.pop(identifier, None)
