"""The requests that a node is answering, so that it can finish them before it stops.

A node that is stopping takes no new request from outside the cluster. It goes on answering the
other nodes, since the requests that it is finishing need their heartbeats and their bytes.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager

from codedcache.errors import UnavailableError
from codedcache.web.clock import awake

WATCH_SECONDS = 0.05


class Callers:
    """Counts the open requests of other nodes, and those of *clients*, which are all the rest."""

    def __init__(self, title: str) -> None:
        self._title, self.stopping = title, False
        self._clients = self._nodes = 0
        self._called = 0.0
        """When a node's request last ended."""

    @contextmanager
    def node(self) -> Iterator[None]:
        self._nodes += 1
        try:
            yield
        finally:
            self._nodes, self._called = self._nodes - 1, awake()

    @contextmanager
    def client(self) -> Iterator[None]:
        if self.stopping:
            raise UnavailableError(f"This is {self._title}, which is stopping; ask again shortly.")
        self._clients += 1
        try:
            yield
        finally:
            self._clients -= 1

    async def clients_done(self) -> None:
        while self._clients:
            await asyncio.sleep(WATCH_SECONDS)

    async def nodes_done(self, seconds: float) -> None:
        """Wait until no node has had a request open for so long, since work comes in steps."""
        while self._nodes or awake() - self._called < seconds:
            await asyncio.sleep(WATCH_SECONDS)
