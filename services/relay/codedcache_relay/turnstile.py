"""Letting the servers onto a site's line one after another.

Bodies that cross a line side by side all arrive late and together, and the line then idles until
the next are asked for. So a request to another server waits until what is still to come would just
fill the line for a round trip.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

_MAKING_SECONDS = 0.04
"""A server takes about this much longer over a large body than over the smallest."""


@dataclass(eq=False)
class Crossing:
    """One body that has been asked for."""

    server: str
    left: int
    """Its bytes that have not come, as far as they are known."""


class Turnstile:
    """The queue for the line. With no `speed` there is no line, and nobody waits."""

    def __init__(self) -> None:
        self.speed: float | None = None
        self.round_trip = 0.0
        self._crossing: set[Crossing] = set()
        self._queue, self._clear = asyncio.Lock(), asyncio.Event()
        self._next: str | None = None
        """The server of the request at the head of the queue."""
        self._due = 0.0
        """When that goes in any case, so that a slow or silent server does not hold the line."""

    @asynccontextmanager
    async def crossing(self, server: str, size: int) -> AsyncIterator[Crossing]:
        """Wait for the turn of a body of about `size` bytes. A small one goes at once."""
        if self.speed and size > self.speed * _MAKING_SECONDS / 2:
            async with self._queue:
                self._next = server
                self._clear.clear()
                with suppress(TimeoutError):
                    if not self._has_room():
                        await asyncio.wait_for(self._clear.wait(), self._due - time.monotonic())
        now = time.monotonic()
        start = max(self._due, now) if self._crossing else now
        self._due = start + size / self.speed if self.speed else now
        self._crossing.add(crossing := Crossing(server, size))
        try:
            yield crossing
        finally:
            self._crossing.remove(crossing)
            self.note(crossing, 0)

    def note(self, crossing: Crossing, left: int) -> None:
        crossing.left = left
        if self._queue.locked() and self._has_room():
            self._clear.set()

    def _has_room(self) -> bool:
        """A server sends its own bodies in order, so those are no reason to wait."""
        left = sum(each.left for each in self._crossing if each.server != self._next)
        return not self.speed or left <= self.speed * (self.round_trip + _MAKING_SECONDS)
