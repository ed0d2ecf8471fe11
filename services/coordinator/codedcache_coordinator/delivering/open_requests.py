"""Every request that the coordinator knows, with the delivery that reports on it."""

import asyncio
import time
from collections.abc import Iterator

from codedcache.errors import NotFoundError, TooLargeError, UnavailableError
from codedcache.limits import MAX_OPEN_REQUESTS
from codedcache_coordinator.cluster.nodes import Nodes
from codedcache_coordinator.delivering.delivery import Delivery
from codedcache_coordinator.delivering.request import OpenRequest

_WATCH_SECONDS = 0.25


class OpenRequests:
    """A request that has ended stays here for a while, since its user may still ask about it."""

    def __init__(self, patience: float, nodes: Nodes) -> None:
        self._patience, self._nodes = patience, nodes
        self.known: dict[str, OpenRequest] = {}
        self.deliveries: dict[str, Delivery] = {}
        """By request. One that waits for the window has none yet."""

    def __iter__(self) -> Iterator[OpenRequest]:
        return (request for request in self.known.values() if not request.done.is_set())

    def find(self, identifier: str) -> OpenRequest:
        if identifier not in self.known:
            raise NotFoundError("The coordinator does not know this request; ask again.")
        return self.known[identifier]

    def make_room(self, count: int) -> None:
        if len(self.known) + count > MAX_OPEN_REQUESTS:
            for identifier in self.known.keys() - {request.id for request in self}:
                self._forget(identifier)
        if len(self.known) + count > MAX_OPEN_REQUESTS:
            raise TooLargeError(f"At most {MAX_OPEN_REQUESTS:,} requests may be open; ask later.")

    def add(self, request: OpenRequest) -> OpenRequest:
        self.known[request.id] = request
        return request

    async def run(self) -> None:
        """Fail each request that its user has stopped mentioning in its heartbeats."""
        while True:
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            for request in list(self.known.values()):
                node = self._nodes.known.get(str(request.ticket.user))
                if node and request.id in node.heartbeat.progress:
                    request.alive = max(request.alive, node.seen)
                if now - request.alive > self._patience:
                    user = request.ticket.user
                    request.finish(UnavailableError(f"User {user} stopped answering."))
                    self._forget(request.id)

    def _forget(self, identifier: str) -> None:
        del self.known[identifier]
        self.deliveries.pop(identifier, None)
