"""Telling the coordinator how far a request has come, without a call for every chunk."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from codedcache.errors import CodedCacheError
from codedcache.wire.nodes import Progress
from codedcache_user.node import RETRY_SECONDS

_LATEST_SECONDS = 0.5


class Reporter:
    """The sender of one request's progress.

    Urgent news goes at once, and any other half a second after the last report. None may be left
    out: a reader that has taken everything makes no more news, and until the coordinator hears so
    it takes that reader for paused, and sends it nothing.
    """

    def __init__(self, progress: Progress, tell: Callable[[Progress], Awaitable[None]]) -> None:
        """`progress` is what the coordinator knows already."""
        self.latest = self.told = progress
        self._tell = tell
        self._news, self._urgent = asyncio.Event(), asyncio.Event()

    def note(self, progress: Progress, *, urgent: bool) -> None:
        if urgent or progress != self.latest:
            self._news.set()
        if urgent:
            self._urgent.set()
        self.latest = progress

    def note_reader(self, read: int, limit: int, reached: int) -> None:
        """Note the reader's offset, how far the node will take bytes, and how far it has them."""
        told = self.told
        # The coordinator waits while half of what the node may take is unread, or all is sent.
        hungry = told.read + told.limit <= 2 * reached < read + limit
        cramped = limit - told.limit > told.limit - reached
        self.note(Progress(done=self.latest.done, read=read, limit=limit), urgent=hungry or cramped)

    async def run(self) -> None:
        """Send reports, one at a time, until it is cancelled."""
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + _LATEST_SECONDS
            await self._news.wait()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(due):
                    await self._urgent.wait()
            self._news.clear()
            self._urgent.clear()
            self.told = self.latest
            try:
                await self._tell(self.told)
            except CodedCacheError:
                await asyncio.sleep(RETRY_SECONDS)
                self.note(self.latest, urgent=True)
