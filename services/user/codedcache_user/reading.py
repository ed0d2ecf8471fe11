"""One reader's range, served from the node's copy of the file while requests fill its gaps.

The reader takes bytes from the disk at its own pace, and the request runs ahead of it within a
bound. So a reader that pauses holds only the chunk that it is being sent.
"""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable

from codedcache.checksums import BLOCK, blocks_in
from codedcache.errors import DamageError
from codedcache.scheduling.reading import read_ahead
from codedcache.web.logs import log
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import StreamOrder
from codedcache_user.keeping import Copy
from codedcache_user.node import UserNode
from codedcache_user.receiving import Reception, Verified, open_request

_CHUNK = 8 * BLOCK
_MOST_BEYOND = 8 << 20
_MOST_LOSSES = 3
Write = Callable[[memoryview], Awaitable[None]]


class Reader:
    """One HTTP client's read of the bytes from `start` up to `stop` of a file.

    It takes them from the node's `Copy`. Where the copy has a gap, it starts or joins a `Supply`,
    which asks the cluster for those bytes.
    """

    def __init__(
        self, node: UserNode, user: int, file: FileInfo, start: int, stop: int, declared: bool
    ) -> None:
        """`declared` says whether the client has named the end of what it wants."""
        self._node, self._user, self._file = node, user, file
        self._start, self._stop, self._declared = start, stop, declared
        self.offset = self.limit = start
        self._beyond = 0
        """How far to read past the range's end, for the next of a run of adjacent ranges."""
        self._supply: Supply | None = None

    @property
    def unsent(self) -> int:
        """How much the kernel may queue for it. All that it queues counts as read."""
        return self._node.buffers.unsent(self._node.kept.readers) if self._declared else BLOCK

    async def run(self, write: Write) -> None:
        """Give `write` the range, a chunk at a time. It must return only once it is rid of each."""
        kept = self._node.kept
        copy = kept.open(self._user, self._file.sha256, self)
        began = copy.run[0] if abs(self._start - copy.run[1]) < BLOCK else self._start
        copy.run = min(began, self._start), self._stop
        self._beyond = min((self._start - copy.run[0]) // 2, _MOST_BEYOND) * self._declared
        # Only the reader sees all of a file, whichever requests have brought its parts.
        digest = hashlib.sha256() if self._stop - self._start == self._file.size else None
        try:
            if self._node.member.cut_off:
                await self._check_reach(copy)
            losses = 0
            while self.offset < self._stop:
                await self._await_bytes(copy)
                losses = 0 if await self._send_chunk(copy, digest, write) else losses + 1
                if losses == _MOST_LOSSES:
                    raise DamageError(
                        f"The disk of user {self._user} does not keep what is written to it."
                    )
                # A quick client never makes `write` wait, and the node has others to serve.
                await asyncio.sleep(0)
        finally:
            self._follow(None)
            kept.close(copy, self)

    async def _check_reach(self, copy: Copy) -> None:
        """Fail before the first byte, and not at the first gap, if the site lacks a part."""
        gap = copy.gap(self._start, self._stop)
        if self._start < gap < self._stop:
            self._follow(
                supply := Supply(
                    self._node, copy, self._order(copy, gap, self._stop, gap + BLOCK), False
                )
            )
            while not copy.at(gap):
                await supply.more(gap)

    async def _await_bytes(self, copy: Copy) -> None:
        """Return when the copy has its next bytes."""
        supply = self._look_ahead(copy)
        while not copy.at(self.offset):
            assert supply is not None
            began = time.monotonic()
            await supply.more(self.offset)
            self._node.waited += time.monotonic() - began
            supply = self._look_ahead(copy)

    async def _send_chunk(self, copy: Copy, digest: "hashlib._Hash | None", write: Write) -> bool:
        """Returns False if the disk has lost the bytes."""
        # Chunks start small, so that little counts as read that has not been.
        wanted = _CHUNK if self._declared else min(max(self.offset - self._start, BLOCK), _CHUNK)
        with self._node.buffers.chunk(wanted) as size:
            stop = min(self._stop, (self.offset + size) // BLOCK * BLOCK)
            if not (chunk := await self._node.kept.read(copy, self.offset, stop)):
                return False
            if digest:
                await asyncio.to_thread(digest.update, chunk)
                last = self.offset + len(chunk) == self._stop
                if last and digest.hexdigest() != self._file.sha256:
                    self._node.kept.drop_all(copy)
                    raise DamageError("The decoded file does not have the catalogue's SHA-256.")
            await write(chunk)
        self._node.served += len(chunk)
        self.offset += len(chunk)
        return True

    def _look_ahead(self, copy: Copy) -> "Supply | None":
        """See to it that the first gap within reach is being filled, and return what fills it."""
        ahead = read_ahead(self.offset - self._start, self._declared)
        self.limit = self.offset + min(ahead, self._node.kept.share)
        goal = min(self._stop + self._beyond, self._file.size)
        # Reading beyond the range waits until half of that is used up, so it goes in fewer steps.
        near = min(self.limit, self._stop + self._beyond // 2, goal)
        gap = copy.gap(self.offset, near)
        if gap < near and not (self._supply and self._supply.brings(gap)):
            under_way = (s for s in copy.supplies if s.brings(gap) and gap <= s.limit)
            order = self._order(copy, gap, goal, self.limit)
            outlives = self._stop < goal <= self.limit
            self._follow(next(under_way, None) or Supply(self._node, copy, order, outlives))
        if self._supply:
            self._supply.keep_pace()
        return self._supply

    def _order(self, copy: Copy, gap: int, goal: int, limit: int) -> StreamOrder:
        return StreamOrder(
            user=self._user,
            file=self._file.name,
            sha256=self._file.sha256,
            start=gap // BLOCK * BLOCK,
            stop=min(blocks_in(goal) * BLOCK, copy.next_start(gap) or self._file.size),
            limit=min(limit, self._file.size),
            asked=self._stop - self._start,
            begun=self.offset > self._start,
        )

    def _follow(self, supply: "Supply | None") -> None:
        if supply:
            supply.readers.add(self)
        if self._supply and self._supply is not supply:
            self._supply.leave(self)
        self._supply = supply


class Supply:
    """One request that fills a gap in a copy, for the readers that are waiting for that gap.

    It opens the request at the coordinator, and runs its `Reception`. It ends when its readers have
    all gone, unless it is a short one that `outlives` them for the next of a run of ranges.
    """

    def __init__(self, node: UserNode, copy: Copy, order: StreamOrder, outlives: bool) -> None:
        self._node, self._copy, self._outlives = node, copy, outlives
        self._reached, self._stop, self.limit = order.start, order.stop or 0, order.limit or 0
        self.readers: set[Reader] = set()
        self._reception: Reception | None = None
        self._changed = asyncio.Event()
        self._error: Exception | None = None
        copy.supplies.append(self)
        self._task = node.member.background.start(self._run(order))

    def brings(self, offset: int) -> bool:
        return self._reached <= offset < self._stop and not self._error

    async def more(self, offset: int) -> None:
        """Wait for its next bytes. If it fails before it has brought `offset`, raise the cause.

        So only a reader that was waiting hears of a failure. Any other asks again when it must.
        """
        self._changed.clear()
        await self._changed.wait()
        if self._error and self._reached <= offset:
            raise self._error

    def keep_pace(self) -> None:
        """Tell the request how far its readers have come.

        With no reader left, all that has come counts as read, so that the request runs out.
        """
        self.limit = max([self.limit, *(reader.limit for reader in self.readers)])
        if self._reception:
            taken = max((reader.offset for reader in self.readers), default=self._reached)
            self._reception.reader_at(taken, self.limit)

    def leave(self, reader: Reader) -> None:
        self.readers.remove(reader)
        if self._reception and self._abandoned():
            self._withdraw()
            self._task.cancel()
        else:
            self.keep_pace()

    def _abandoned(self) -> bool:
        return not (self.readers or self._outlives or self._reached == self._stop)

    def _withdraw(self) -> None:
        if self in self._copy.supplies:
            self._copy.supplies.remove(self)

    async def _run(self, order: StreamOrder) -> None:
        try:
            ticket = await open_request(self._node, order)
            self._reception = Reception(self._node, ticket, order)
            if self._abandoned():
                # The reception must begin, so that it tells the coordinator when it is stopped.
                self._withdraw()
                self._task.cancel()
            self.keep_pace()
            await self._reception.run(self._keep)
        except Exception as error:
            log.warning("User %d could not fetch %r: %s", order.user, order.file, error)
            self._error = error
        finally:
            self._withdraw()
            self._changed.set()

    async def _keep(self, verified: Verified) -> None:
        if verified.chunks:
            await self._node.kept.add(
                self._copy, verified.start, verified.chunks, verified.checksums
            )
            self._reached = verified.start + sum(map(len, verified.chunks))
            if not self.readers:
                self.keep_pace()
            self._changed.set()
