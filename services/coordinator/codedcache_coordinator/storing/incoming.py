"""An upload's bytes on their way from the client to the servers."""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import AsyncIterable, AsyncIterator, Mapping, Sequence

import numpy as np
from xxhash import xxh3_64

from codedcache.checksums import BLOCK, block_checksums
from codedcache.coding.lanes import deal_lanes
from codedcache.coding.ndarrays import Bytes
from codedcache.errors import DamageError
from codedcache.limits import MAX_GROUP_BYTES
from codedcache.web.chunks import Cut, in_cuts
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import Receipt
from codedcache.wire.paths import listed
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import StoredObject
from codedcache_coordinator.cluster.nodes import Nodes

_CHUNK = 16 * BLOCK
"""What each shard gets at a time. It is whole blocks, which are checksummed as they pass."""
Targets = Sequence[tuple[int, StoredObject]]
"""For each shard of a file in order, the server that is to take it, and the object."""


class Incoming:
    """The body of one upload: files of these `sizes` end to end, each dealt out to its `shards`.

    It is read only once every server has taken the room for its first object, and its first few
    MiB are kept. So it can be sent again elsewhere after a refusal, or after any failure if it is
    small, as a group always is.
    """

    def __init__(
        self, nodes: Nodes, chunks: AsyncIterable[bytes], sizes: Sequence[int], shards: int
    ) -> None:
        self._nodes, self._rest = nodes, in_cuts(chunks, sizes, _CHUNK * shards)
        self._kept: list[list[Cut]] | None = []
        self._next: asyncio.Future[list[Cut] | None] | None = None

    @property
    def repeatable(self) -> bool:
        """Whether all that has been read from the client is still here to be sent again."""
        return self._kept is not None

    def close(self) -> None:
        if self._next:
            self._next.cancel()
            self._next.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def send(self, targets: Mapping[int, Targets]) -> dict[int, tuple[str, bytes]]:
        """Upload some of the files, by index. Returns each one's SHA-256 and block checksums."""
        digests = {item: hashlib.sha256() for item in targets}
        checksums = {item: bytearray() for item in targets}
        # One call takes its objects one after another, so two shards of a file need two calls.
        calls: dict[tuple[int, int], list[StoredObject]] = defaultdict(list)
        for _, own in sorted(targets.items()):
            for shard, (server, stored) in enumerate(own):
                calls[server, shard].append(stored)
        queues = {call: asyncio.Queue[memoryview](2) for call in calls}
        # A server asks for its body only once it has taken the room for it.
        invited = asyncio.Semaphore(0)

        def dealt(cuts: list[Cut]) -> dict[tuple[int, int], list[Bytes]]:
            parts = defaultdict(list)
            for item, offset, data in (cut for cut in cuts if cut.item in targets):
                digests[item].update(data)
                checksums[item] += block_checksums(data, offset // BLOCK)
                lanes = deal_lanes(np.frombuffer(data, np.uint8), len(targets[item]))
                for shard, (server, _) in enumerate(targets[item]):
                    parts[server, shard].append(lanes[shard])
            return parts

        async def deal() -> None:
            for _ in calls:
                await invited.acquire()
            async for cuts in self._cuts():
                for call, parts in (await asyncio.to_thread(dealt, cuts)).items():
                    if len(part := np.concatenate(parts) if parts[1:] else parts[0]):
                        await queues[call].put(part.data)

        uploads = (self._upload(call[0], calls[call], queues[call], invited) for call in calls)
        await all_or_none([deal(), *uploads])
        return {item: (digests[item].hexdigest(), bytes(checksums[item])) for item in targets}

    async def _upload(
        self,
        server: int,
        objects: list[StoredObject],
        queue: "asyncio.Queue[memoryview]",
        invited: asyncio.Semaphore,
    ) -> None:
        name, sent = self._nodes.names[server], xxh3_64()
        size = sum(stored.size for stored in objects)

        async def body() -> AsyncIterator[memoryview]:
            invited.release()
            left = size
            while left:
                part = await queue.get()
                sent.update(part)
                left -= len(part)
                yield part

        if not size:
            invited.release()
        path = f"/uploads/{listed((stored.id, stored.size) for stored in objects)}"
        content, length = body() if size else b"", {"Content-Length": str(size)}
        reply = await self._nodes.call(name, "POST", path, content, headers=length, long=True)
        if parse_answer(Receipt, reply, name).checksum != sent.digest():
            raise DamageError(f"The file was damaged on its way to server {name}; send it again.")

    async def _cuts(self) -> AsyncIterator[list[Cut]]:
        """The body from its start: what earlier attempts have read, and then the rest."""
        assert self._kept is not None
        for kept in list(self._kept):
            yield kept
        while True:
            # A failed attempt is cancelled, and that must not end the client's stream.
            self._next = self._next or asyncio.ensure_future(anext(self._rest, None))
            cuts, self._next = await asyncio.shield(self._next), None
            if cuts is None:
                return
            if self._kept is not None:
                size = sum(len(cut.data) for kept in self._kept for cut in kept)
                room = size < MAX_GROUP_BYTES or not any(cut.data for cut in cuts)
                self._kept = [*self._kept, cuts] if room else None
            yield cuts
