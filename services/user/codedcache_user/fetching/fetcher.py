"""Fetching bundles and pieces through the relay, a little ahead of their use."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from codedcache.checksums import CHECKSUM
from codedcache.coding.store import Store
from codedcache.errors import (
    CodedCacheError,
    DamageError,
    UnavailableError,
)
from codedcache.execution.inputs import Bundle, Fetch, Payload
from codedcache.identity import SenderName, User
from codedcache.plans.senders import sender_name
from codedcache.web.clock import awake
from codedcache.web.peers import Peers
from codedcache.web.ranges import PACKED, unpack_ranges
from codedcache.web.tasks import each
from codedcache.web.transfers import sender_path
from codedcache.wire.jobs import RowObjects
from codedcache.wire.nodes import READERS
from codedcache.wire.pieces import NamedPiece
from codedcache.wire.problems import error_in
from codedcache.wire.remedies import RELAY, remedy_for
from codedcache_user.fetching.selections import Selection, selection_of

_AHEAD_BYTES = 12 << 20
_AHEAD_ITEMS = 8
_ROOM_BYTES, _MOST_ROOMS = 20 << 20, 4
_SMALL_BYTES = 512 << 10
_STUCK_SECONDS = 1.0
_QUEUE_WAITS = 20
"""A bundle may queue behind others on a slow link. The relay itself notices a silent server."""
_MISSHAPEN = (DamageError.status, CodedCacheError.status)
"""How it shows that a bundle lacks some of the ranges that were asked of it, or all."""
Item = TypeVar("Item")


class Wanted(NamedTuple):
    """Ranges of one bundle or piece, as the relay is asked for them."""

    sender: SenderName
    path: str
    selection: Selection
    headers: Mapping[str, str] = {}


class Source(NamedTuple):
    """What turns a step's fetches into requests."""

    store: Store
    objects: RowObjects
    headers: Mapping[str, str]
    plan: str = ""
    """The id of the plan, for bundles."""
    edition: int = 0
    """For pieces."""

    def wanted(self, fetch: Fetch, *, digest: bool = False) -> Wanted:
        """With `digest`, only the checksum of a piece is wanted."""
        source, sender = fetch.source, sender_name(self.store, fetch.sender)
        if isinstance(source, Bundle):
            path = f"bundles/{self.plan}/{source.leg}/{source.slice}"
        else:
            row = self.objects[source.row]
            named = NamedPiece.in_row(self.store, row, source.piece, self.edition)
            path = named._replace(digest=digest).path
        selection = selection_of(np.array([[0, CHECKSUM]]) if digest else fetch.ranges)
        return Wanted(sender, path, selection, self.headers)


def deadline(seconds: float, patience: float) -> str:
    """The header's value for a neighbour that should take `seconds`.

    It is wide, since a neighbour that is taken for slow costs every user in its round a retry.
    """
    return str(round(1000 * (3 * seconds + patience / 5)))


class Room:
    """A bound on the memory that a node's requests use for what is fetched and not yet decoded."""

    def __init__(self, users: int) -> None:
        self._free = _ROOM_BYTES * min(users, _MOST_ROOMS)
        self._turn, self._freed = asyncio.Lock(), asyncio.Event()

    async def take(self, size: int) -> None:
        """Wait for room, but not behind fetches that are stuck.

        Small reads have as much room again to themselves, so only a crowd of them waits.
        """
        if size > _SMALL_BYTES or self._free <= -_ROOM_BYTES:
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
                    await self._room.take(size := sum(fetch.selection.size for fetch in fetches))
                    # No name is kept for the tasks, or a paused request would keep their results.
                    pending.append(
                        (item, size, [asyncio.create_task(self.fetch(f)) for f in fetches])
                    )
                    added.set()
                    del item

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

    async def announce(self, source: Source, bundles: Sequence[Bundle]) -> None:
        """Have the relay fetch these bundles now, by asking for one byte of each.

        A failure is left for the real request to meet.
        """
        source = source._replace(headers={**source.headers, READERS: "0"})
        first = np.array([[0, 1]])
        await each(self._get(source.wanted(Fetch(bundle, first)), 0) for bundle in bundles)

    async def fetch(self, wanted: Wanted) -> Payload:
        parts = range(len(wanted.selection.requests))
        bodies = [body for part in parts for body in await self._persist(wanted, part)]
        return wanted.selection.cut([np.frombuffer(body, np.uint8) for body in bodies])

    async def _persist(self, wanted: Wanted, part: int) -> list[memoryview]:
        """Wait for a relay that is restarting."""
        limit, pause = None, 0.05
        while True:
            try:
                return await self._get(wanted, part)
            except CodedCacheError as error:
                limit = limit or awake() + self._patience
                if not remedy_for(error).wait or awake() > limit:
                    raise
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _get(self, wanted: Wanted, part: int) -> list[memoryview]:
        url = f"{self._relay}{sender_path(wanted.sender)}/{wanted.path}"
        ranges, stated = wanted.selection.requests[part]
        headers = {"Range": stated, "Accept": f"{PACKED}, */*", **wanted.headers}
        if READERS in headers and part < len(wanted.selection.requests) - 1:
            # The relay counts a user as served by its last request.
            headers[READERS] = "0"
        refusal = partial(_refusal, wanted.sender)
        try:
            reply = await self._peers.request(
                "GET", url, RELAY, headers=headers, waits=_QUEUE_WAITS, refusal=refusal
            )
            self.received += reply.received
            return unpack_ranges(ranges, reply.status, reply.headers, await reply.read())
        except CodedCacheError as error:
            if (
                isinstance(user := wanted.sender, User)
                and not error.node
                and error.status in _MISSHAPEN
            ):
                raise DamageError(f"User {user} sent too few bytes.", node=str(user)) from error
            raise


def _refusal(sender: SenderName, status: int, body: bytes, _: str) -> CodedCacheError:
    """The error in the relay's answer. One in a proxy's own words means that the sender failed."""
    kind = UnavailableError if status >= 500 else CodedCacheError
    hint = "; if it is an nginx, give it this release's deploy/nginx.conf" * (status == 404)
    return error_in(body) or kind(f"The relay got no bundle from {sender}{hint}.", node=str(sender))
