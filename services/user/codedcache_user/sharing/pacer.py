"""The limit on what a node sends to its neighbours."""

import asyncio
import time
from collections.abc import AsyncIterator

from codedcache_user.node import PAYLOAD_SHARE

_HEAD_BYTES = 256
_CHUNK_SECONDS, _MOST_CHUNK_BYTES = 0.02, 256 << 10
_BURST_SECONDS = 0.05
"""Time that was not used is made up for only this far, which covers making the next bundle."""


class Pacer:
    """A shared rate limit: all of a node's responses go out at `rate` bytes a second together."""

    def __init__(self, rate: float) -> None:
        self._speed = rate * PAYLOAD_SHARE
        self._chunk = min(max(int(self._speed * _CHUNK_SECONDS), 1), _MOST_CHUNK_BYTES)
        self._paid_until = 0.0

    async def chunks(self, body: memoryview) -> AsyncIterator[memoryview]:
        for start in range(0, len(body), self._chunk):
            chunk, now = body[start : start + self._chunk], time.monotonic()
            cost = (len(chunk) + (0 if start else _HEAD_BYTES)) / self._speed
            self._paid_until = max(self._paid_until, now - _BURST_SECONDS) + cost
            await asyncio.sleep(self._paid_until - now)
            yield chunk
