"""An upload's bytes on their way from the client to the servers."""

import asyncio
import hashlib
from collections.abc import AsyncIterable, AsyncIterator, Sequence

import numpy as np
from xxhash import xxh3_64

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums
from codedcache.coding.lanes import deal_lanes
from codedcache.errors import DamageError
from codedcache.web.chunks import in_chunks
from codedcache.web.tasks import all_or_none
from codedcache.wire.jobs import Receipt
from codedcache.wire.problems import parse_answer
from codedcache.wire.records import StoredObject
from codedcache_coordinator.cluster.nodes import Nodes

_CHUNK = 16 * BLOCK
"""What each shard gets at a time. It is whole blocks, which are checksummed as they pass."""
_REPEATABLE_BYTES = 4 << 20
"""About this much of an upload is kept in memory, for another attempt."""


class Incoming:
    """The body of one upload, which is dealt out to `shards` objects.

    It is read only once every server has taken the room for its object, and its first few MiB are
    kept. So it can be sent again elsewhere after a refusal, or after any failure if it is small.
    """

    def __init__(self, nodes: Nodes, chunks: AsyncIterable[bytes], shards: int) -> None:
        self._nodes, self._rest = nodes, in_chunks(chunks, _CHUNK * shards)
        self._kept: list[bytes] | None = []
        self._next: asyncio.Future[bytes | None] | None = None

    @property
    def repeatable(self) -> bool:
        """Whether all that has been read from the client is still here to be sent again."""
        return self._kept is not None

    def close(self) -> None:
        if self._next:
            self._next.cancel()
            self._next.add_done_callback(lambda done: done.cancelled() or done.exception())

    async def send(self, targets: Sequence[tuple[int, StoredObject]]) -> tuple[str, bytes]:
        """Upload each shard to its server, and return the file's SHA-256 and block checksums.

        `targets` has a server and an object for each shard, in order.
        """
        digest, checksums = hashlib.sha256(), bytearray()
        queues = [asyncio.Queue[memoryview](2) for _ in targets]
        # A server asks for its body only once it has taken the room for it.
        invited = asyncio.Semaphore(0)

        async def deal() -> None:
            for _ in targets:
                await invited.acquire()
            async for chunk in self._chunks():
                await asyncio.to_thread(digest.update, chunk)
                checksums.extend(block_checksums(chunk, len(checksums) // CHECKSUM))
                parts = deal_lanes(np.frombuffer(chunk, np.uint8), len(targets))
                for queue, part in zip(queues, parts, strict=True):
                    await queue.put(part.data)

        async def upload(
            server: int, stored: StoredObject, queue: asyncio.Queue[memoryview]
        ) -> None:
            name, sent = self._nodes.names[server], xxh3_64()

            async def body() -> AsyncIterator[memoryview]:
                invited.release()
                left = stored.size
                while left:
                    part = await queue.get()
                    sent.update(part)
                    left -= len(part)
                    yield part

            if not stored.size:
                invited.release()
            path, length = f"/uploads/{stored.id}", {"Content-Length": str(stored.size)}
            content = body() if stored.size else b""
            reply = await self._nodes.call(name, "POST", path, content, headers=length, long=True)
            if parse_answer(Receipt, reply, name).checksum != sent.digest():
                raise DamageError(
                    f"The file was damaged on its way to server {name}; send it again."
                )

        uploads = (upload(*target, queue) for target, queue in zip(targets, queues, strict=True))
        await all_or_none([deal(), *uploads])
        return digest.hexdigest(), bytes(checksums)

    async def _chunks(self) -> AsyncIterator[bytes]:
        """The body from its start: what earlier attempts have read, and then the rest."""
        assert self._kept is not None
        for kept in list(self._kept):
            yield kept
        while True:
            # A failed attempt is cancelled, and that must not end the client's stream.
            self._next = self._next or asyncio.ensure_future(anext(self._rest, None))
            chunk, self._next = await asyncio.shield(self._next), None
            if chunk is None:
                return
            if self._kept is not None:
                room = sum(map(len, self._kept)) < _REPEATABLE_BYTES
                self._kept = [*self._kept, chunk] if room else None
            yield chunk
