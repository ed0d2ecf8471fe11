"""Fetching parts of bundles through the relay, a little ahead of their use."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Sequence
from typing import TypeVar

import numpy as np

from codedcache.checksums import Data
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.limits import MAX_RANGES
from codedcache.planning.stripes import Fetch, Payload
from codedcache.web.peers import Peers
from codedcache.web.ranges import PACKED, range_header, unpack_ranges
from codedcache.web.tasks import each

RELAY = "relay"
_AHEAD_BYTES = 12 << 20
_AHEAD_ITEMS = 8
_QUEUE_WAITS = 20
"""A bundle may queue behind others on a slow link. The relay itself notices a silent server."""
Item = TypeVar("Item")


class Fetcher:
    """The bundles of one job."""

    def __init__(self, peers: Peers, relay: str, patience: float, store: Store, job: str) -> None:
        self._peers, self._relay, self._patience = peers, relay, patience
        self._store, self._job = store, job
        self.received = 0

    async def ahead(
        self,
        items: AsyncIterable[Item],
        fetches: Callable[[Item], Sequence[Fetch]],
        streams: int = 1,
    ) -> AsyncGenerator[tuple[Item, list[Payload]], None]:
        """Each item in order with its payloads. A failure is raised when its item's turn comes.

        `streams` is how many of these run side by side, and share the memory for looking ahead.
        """
        most_items, most_bytes = max(_AHEAD_ITEMS // streams, 2), _AHEAD_BYTES // streams
        pending: deque[tuple[Item, int, list[asyncio.Task[Payload]]]] = deque()
        try:
            async for item in items:
                wanted = fetches(item)
                tasks = [asyncio.create_task(self._fetch(fetch)) for fetch in wanted]
                pending.append((item, sum(fetch.size for fetch in wanted), tasks))
                while len(pending) > most_items or (
                    len(pending) > 1 and sum(size for _, size, _ in pending) > most_bytes
                ):
                    yield pending[0][0], await asyncio.gather(*pending[0][2])
                    pending.popleft()
            while pending:
                yield pending[0][0], await asyncio.gather(*pending[0][2])
                pending.popleft()
        finally:
            left = [task for _, _, tasks in pending for task in tasks]
            for task in left:
                task.cancel()
            await asyncio.gather(*left, return_exceptions=True)

    async def announce(self, servers: Sequence[int], leg: int, stripe: int) -> None:
        """Have the relay fetch these servers' bundles now, by asking for one byte of each.

        A failure is left for the real request to meet.
        """
        names = [self._store.names[server] for server in servers]
        await each(self._get(self._url(name, leg, stripe), [[0, 1]]) for name in names)

    def _url(self, server: str, leg: int, stripe: int) -> str:
        return f"{self._relay}/v1/servers/{server}/bundles/{self._job}/{leg}/{stripe}"

    async def _fetch(self, fetch: Fetch) -> Payload:
        server = self._store.names[fetch.server]
        url = self._url(server, fetch.leg, fetch.stripe)
        ranges = fetch.ranges.tolist()
        parts = [
            await self._persist(url, server, ranges[first : first + MAX_RANGES])
            for first in range(0, len(ranges), MAX_RANGES)
        ]
        return [np.frombuffer(piece, np.uint8) for part in parts for piece in part]

    async def _persist(self, url: str, server: str, ranges: list[list[int]]) -> Sequence[Data]:
        """Wait for a relay that is restarting."""
        deadline, pause = None, 0.05
        while True:
            try:
                return await self._get(url, ranges)
            except CodedCacheError as error:
                if error.node != RELAY:
                    raise
                if error.__cause__ is None:
                    # A proxy answered in its own words, so it is the server that has failed.
                    kind = UnavailableError if error.status >= 500 else CodedCacheError
                    raise kind(f"The relay got no bundle from {server}.", node=server) from error
                deadline = deadline or time.monotonic() + self._patience
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _get(self, url: str, ranges: list[list[int]]) -> Sequence[Data]:
        headers = {"Range": range_header(ranges), "Accept": f"{PACKED}, */*"}
        async with self._peers.open(
            "GET", url, RELAY, headers=headers, waits=_QUEUE_WAITS
        ) as reply:
            body = [chunk async for chunk, _ in reply.content.iter_chunks()]
        self.received += sum(map(len, body))
        stated = reply.headers.get("Content-Range", "")
        return unpack_ranges(ranges, reply.status, reply.content_type, stated, body)
