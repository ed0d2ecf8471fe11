"""One reader's range, served from the node's copy of the file while requests fill its gaps.

The reader takes bytes from the disk at its own pace, and the request runs ahead of it within a
bound. So a reader that pauses holds only the chunk that it is being sent.
"""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable, Sequence
from weakref import WeakKeyDictionary

from codedcache.checksums import BLOCK, blocks_in
from codedcache.errors import DamageError
from codedcache.scheduling.reading import read_ahead
from codedcache.wire.api import FileInfo
from codedcache.wire.nodes import StreamOrder
from codedcache.wire.records import Earlier
from codedcache_user.library.buffers import Buffers
from codedcache_user.node import UserNode
from codedcache_user.storage.copies import Copy
from codedcache_user.storage.inheriting import inherit
from codedcache_user.transfers.decoder import Verified
from codedcache_user.transfers.transfer import Transfer

_CHUNK = 16 * BLOCK
_MOST_BEYOND = 8 << 20
_MOST_LOSSES = 3
Write = Callable[[memoryview], Awaitable[None]]


class Shared:
    """What a node's readers share: the memory for sending, and the transfers under way."""

    def __init__(self, node: UserNode) -> None:
        self.node, self.buffers = node, Buffers()
        self._transfers: WeakKeyDictionary[Copy, list[Transfer]] = WeakKeyDictionary()

    def bringing(self, copy: Copy, offset: int) -> Transfer | None:
        """A transfer that will reach this offset without waiting for its readers."""
        under_way = self._transfers.get(copy, ())
        return next((t for t in under_way if t.brings(offset) and offset <= t.limit), None)

    def next_start(self, copy: Copy, offset: int) -> int | None:
        """Where, past an offset, the copy has bytes or a transfer is about to bring some."""
        starts = [copy.next_start(offset), *(t.taken for t in self._transfers.get(copy, ()))]
        return min((start for start in starts if start and start > offset), default=None)

    def start(self, copy: Copy, order: StreamOrder, *, outlives: bool) -> Transfer:
        async def keep(verified: Verified) -> None:
            if verified.chunks:
                await self.node.kept.add(copy, verified.start, verified.chunks, verified.checksums)

        transfer, under_way = Transfer(self.node, order, keep), self._transfers.setdefault(copy, [])
        under_way.append(transfer)
        transfer.start(outlives=outlives).add_done_callback(lambda _: under_way.remove(transfer))
        return transfer


class Reader:
    """One HTTP client's read of the bytes from `start` up to `stop` of a file.

    It takes them from the node's `Copy`. Where the copy has a gap, it starts or joins a `Transfer`,
    which asks the cluster for those bytes.
    """

    def __init__(
        self,
        shared: Shared,
        user: int,
        file: FileInfo,
        earlier: Sequence[tuple[Earlier, bool]],
        start: int,
        stop: int,
        declared: bool,
    ) -> None:
        """`declared` says whether the client has named the end of what it wants."""
        self._shared, self._node, self._user = shared, shared.node, user
        self._file, self._earlier = file, earlier
        self._start, self._stop, self._declared = start, stop, declared
        self.offset = self.limit = start
        self._beyond = 0
        """How far to read past the range's end, for the next of a run of adjacent ranges."""
        self._transfer: Transfer | None = None

    @property
    def unsent(self) -> int:
        """How much the kernel may queue for it. All that it queues counts as read."""
        return self._shared.buffers.unsent(self._node.kept.readers) if self._declared else BLOCK

    async def run(self, write: Write) -> None:
        """Give `write` the range, a chunk at a time. It must return only once it is rid of each."""
        kept = self._node.kept
        copy = kept.open(self._user, self._file.sha256, self)
        began = copy.run[0] if abs(self._start - copy.run[1]) < BLOCK else self._start
        copy.run = min(began, self._start), self._stop
        # A client that reads several ranges at once asks for the next by itself.
        if self._declared and len(copy.cursors) == 1:
            self._beyond = min((self._start - copy.run[0]) // 2, _MOST_BEYOND)
        # Only the reader sees all of a file, whichever requests have brought its parts.
        digest = hashlib.sha256() if self._stop - self._start == self._file.size else None
        try:
            await inherit(kept, copy, self._earlier)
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
            order = self._order(copy, gap, self._stop, gap + BLOCK)
            self._follow(transfer := self._shared.start(copy, order, outlives=False))
            while not copy.at(gap):
                await transfer.more(gap)

    async def _await_bytes(self, copy: Copy) -> None:
        """Return when the copy has its next bytes."""
        transfer = self._look_ahead(copy)
        while not copy.at(self.offset):
            assert transfer is not None
            began = time.monotonic()
            await transfer.more(self.offset)
            self._node.waited += time.monotonic() - began
            transfer = self._look_ahead(copy)

    async def _send_chunk(self, copy: Copy, digest: "hashlib._Hash | None", write: Write) -> bool:
        """Returns False if the disk has lost the bytes."""
        # Chunks start small, so that little counts as read that has not been.
        wanted = _CHUNK if self._declared else min(max(self.offset - self._start, BLOCK), _CHUNK)
        with self._shared.buffers.chunk(wanted) as size:
            stop = min(self._stop, (self.offset + size) // BLOCK * BLOCK)
            if not (chunk := await self._node.kept.read(copy, self.offset, stop)):
                return False
            if digest:
                # A chunk is hashed in about a millisecond, which does not repay a thread.
                digest.update(chunk)
                last = self.offset + len(chunk) == self._stop
                if last and digest.hexdigest() != self._file.sha256:
                    self._node.kept.distrust(copy)
                    raise DamageError("The decoded file does not have the catalogue's SHA-256.")
            await write(chunk)
        self._node.served += len(chunk)
        self.offset += len(chunk)
        return True

    def _look_ahead(self, copy: Copy) -> Transfer | None:
        """See to it that the first gap within reach is being filled, and return what fills it."""
        ahead = read_ahead(self.offset - self._start, self._declared)
        self.limit = self.offset + min(ahead, self._node.kept.share)
        goal = min(self._stop + self._beyond, self._file.size)
        # Reading beyond the range waits until half of that is used up, so it goes in fewer steps.
        near = min(self.limit, self._stop + self._beyond // 2, goal)
        gap = copy.gap(self.offset, near)
        if gap < near and not (self._transfer and self._transfer.brings(gap)):
            order = self._order(copy, gap, goal, self.limit)
            # A short one goes on after its reader, for the next of a run of ranges.
            outlives = self._stop < goal <= self.limit
            under_way = self._shared.bringing(copy, gap)
            self._follow(under_way or self._shared.start(copy, order, outlives=outlives))
        if self._transfer:
            self._transfer.keep_pace()
        return self._transfer

    def _order(self, copy: Copy, gap: int, goal: int, limit: int) -> StreamOrder:
        return StreamOrder(
            user=self._user,
            file=self._file.name,
            sha256=self._file.sha256,
            start=gap // BLOCK * BLOCK,
            stop=min(
                blocks_in(goal) * BLOCK, self._shared.next_start(copy, gap) or self._file.size
            ),
            limit=min(limit, self._file.size),
            asked=self._stop - self._start,
            begun=self.offset > self._start,
        )

    def _follow(self, transfer: Transfer | None) -> None:
        last, self._transfer = self._transfer, transfer
        if transfer:
            transfer.readers.add(self)
        if last and last is not transfer:
            last.readers.remove(self)
            last.keep_pace()
