"""Fetching bundles and pieces through the relay, a little ahead of their use."""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple, TypeVar

import numpy as np

from codedcache.checksums import Data
from codedcache.coding.store import Store
from codedcache.errors import CodedCacheError, UnavailableError
from codedcache.limits import MAX_RANGES
from codedcache.planning.stripes import Fetch, Payload
from codedcache.web.member import COORDINATOR
from codedcache.web.peers import Peers
from codedcache.web.ranges import PACKED, range_header, unpack_ranges
from codedcache.web.tasks import each

RELAY = "relay"
_AHEAD_BYTES = 12 << 20
_AHEAD_ITEMS = 8
_ROOM_BYTES, _MOST_ROOMS = 20 << 20, 4
_SMALL_BYTES = 512 << 10
_STUCK_SECONDS = 1.0
_QUEUE_WAITS = 20
"""A bundle may queue behind others on a slow link. The relay itself notices a silent server."""
Item = TypeVar("Item")


class Wanted(NamedTuple):
    """Ranges of one bundle or piece."""

    server: str
    path: str
    ranges: list[list[int]]
    headers: Mapping[str, str] = {}

    @property
    def size(self) -> int:
        return sum(stop - start for start, stop in self.ranges)


def bundle_ranges(store: Store, job: str, fetch: Fetch) -> Wanted:
    path = f"{job}/{fetch.leg}/{fetch.slice}"
    return Wanted(store.names[fetch.server], path, fetch.ranges.tolist())


class Room:
    """The memory that all of a node's requests share for what is fetched and not yet decoded."""

    def __init__(self, users: int) -> None:
        self._free = _ROOM_BYTES * min(users, _MOST_ROOMS)
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    async def take(self, size: int) -> None:
        """Wait for room, but not behind fetches that are stuck, and not for a small read."""
        if size > _SMALL_BYTES:
            async with self._turn:
                with suppress(TimeoutError):
                    while self._free <= 0:
                        self._freed.clear()
                        await asyncio.wait_for(self._freed.wait(), _STUCK_SECONDS)
        self._free -= size

    def give_back(self, size: int) -> None:
        self._free += size
        self._freed.set()


class Fetcher:
    """The fetches of one request or one fill, and the count of what they brought."""

    def __init__(self, peers: Peers, relay: str, patience: float, room: Room) -> None:
        self._peers, self._relay, self._patience, self._room = peers, relay, patience, room
        self.received = 0

    async def ahead(
        self,
        items: AsyncGenerator[Item, None],
        wanted: Callable[[Item], Sequence[Wanted]],
        streams: int = 1,
    ) -> AsyncGenerator[tuple[Item, list[Payload]], None]:
        """Each item in order with its payloads. A failure is raised when its item's turn comes.

        `streams` is how many of these run side by side, and share the memory for looking ahead.
        """
        most_items, most_bytes = max(_AHEAD_ITEMS // streams, 2), _AHEAD_BYTES // streams
        pending: deque[tuple[Item, int, list[asyncio.Task[Payload]]]] = deque()
        added, used = asyncio.Event(), asyncio.Event()

        async def start_fetches() -> None:
            async with aclosing(items):
                async for item in items:
                    while len(pending) > most_items or (
                        len(pending) > 1 and sum(size for _, size, _ in pending) > most_bytes
                    ):
                        used.clear()
                        await used.wait()
                    fetches = wanted(item)
                    await self._room.take(size := sum(fetch.size for fetch in fetches))
                    # No name is kept for the tasks, or a paused request would keep their results.
                    pending.append(
                        (item, size, [asyncio.create_task(self._fetch(f)) for f in fetches])
                    )
                    added.set()

        starter = asyncio.create_task(start_fetches())
        starter.add_done_callback(lambda _: added.set())
        try:
            while pending or not starter.done():
                if not pending:
                    added.clear()
                    await added.wait()
                    continue
                yield pending[0][0], await asyncio.gather(*pending[0][2])
                self._room.give_back(pending.popleft()[1])
                used.set()
            starter.result()
        finally:
            self._room.give_back(sum(size for _, size, _ in pending))
            left = [starter, *(task for _, _, tasks in pending for task in tasks)]
            for task in left:
                task.cancel()
            await asyncio.gather(*left, return_exceptions=True)

    async def announce(self, servers: Sequence[str], path: str) -> None:
        """Have the relay fetch these servers' bundles now, by asking for one byte of each.

        A failure is left for the real request to meet.
        """
        await each(self._get(Wanted(server, path, [[0, 1]])) for server in servers)

    async def _fetch(self, wanted: Wanted) -> Payload:
        parts = [
            await self._persist(wanted._replace(ranges=wanted.ranges[first : first + MAX_RANGES]))
            for first in range(0, len(wanted.ranges), MAX_RANGES)
        ]
        return [np.frombuffer(chunk, np.uint8) for part in parts for chunk in part]

    async def _persist(self, wanted: Wanted) -> Sequence[Data]:
        """Wait for a relay that is restarting."""
        deadline, pause, server = None, 0.05, wanted.server
        while True:
            try:
                return await self._get(wanted)
            except CodedCacheError as error:
                if error.node == COORDINATOR:
                    # A relay that has just started does not know the servers yet.
                    pass
                elif error.node != RELAY:
                    raise
                elif error.__cause__ is None:
                    # A proxy answered in its own words, so it is the server that has failed.
                    kind = UnavailableError if error.status >= 500 else CodedCacheError
                    raise kind(f"The relay got no bundle from {server}.", node=server) from error
                deadline = deadline or time.monotonic() + self._patience
                if time.monotonic() > deadline:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _get(self, wanted: Wanted) -> Sequence[Data]:
        url = f"{self._relay}/v1/servers/{wanted.server}/bundles/{wanted.path}"
        headers = {"Range": range_header(wanted.ranges), "Accept": f"{PACKED}, */*"}
        async with self._peers.open(
            "GET", url, RELAY, headers={**headers, **wanted.headers}, waits=_QUEUE_WAITS
        ) as reply:
            body = [chunk async for chunk, _ in reply.content.iter_chunks()]
        self.received += sum(map(len, body))
        stated = reply.headers.get("Content-Range", "")
        return unpack_ranges(wanted.ranges, reply.status, reply.content_type, stated, body)
