"""Bundles on the relay's disk: fetched once, and dropped when old or when room is needed."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import BinaryIO

from codedcache.disk import empty_folder, naming_full_disk
from codedcache.shelf import Shelf

Download = Callable[[BinaryIO], Awaitable[None]]


@dataclass
class _Entry:
    path: Path
    fetch: asyncio.Task[None] = field(init=False)
    size: int = 0
    waiting: int = 0


class Spool:
    """It holds `capacity` bytes, and beyond that only bundles that are just being fetched."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder, self._shelf = empty_folder(folder), Shelf[str](capacity)
        self._entries: dict[str, _Entry] = {}
        self._names = count()

    @property
    def size(self) -> int:
        return self._shelf.size

    @asynccontextmanager
    async def opened(
        self, key: str, download: Download, popular: bool
    ) -> AsyncIterator[tuple[int, int]]:
        """A descriptor for the bundle, and its size. Concurrent callers share one download."""
        entry = self._entries.get(key)
        if entry and entry.fetch.done() and not entry.path.exists():
            # Somebody has cleaned the folder.
            self._shelf.remove(key)
            entry = None
        if entry is None:
            entry = self._entries[key] = _Entry(self._folder / str(next(self._names)))
            entry.fetch = asyncio.create_task(self._fetch(key, entry, download))
            entry.fetch.add_done_callback(lambda task: task.cancelled() or task.exception())
        entry.waiting += 1
        try:
            await asyncio.shield(entry.fetch)
            descriptor = os.open(entry.path, os.O_RDONLY)
        finally:
            entry.waiting -= 1
            if entry.fetch.done() and self._entries.get(key) is entry:
                self._shelf.use(key, entry.size, time.monotonic(), popular)
            self.trim()
        try:
            yield descriptor, entry.size
        finally:
            os.close(descriptor)

    def trim(self) -> None:
        for key in self._shelf.trim(time.monotonic()):
            # One that is still awaited goes back on the shelf when the wait ends.
            if not self._entries[key].waiting:
                self._entries.pop(key).path.unlink(missing_ok=True)

    async def _fetch(self, key: str, entry: _Entry, download: Download) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with naming_full_disk("the relay"), entry.path.open("wb") as file:
                await download(file)
                entry.size = file.tell()
        except BaseException:
            entry.path.unlink(missing_ok=True)
            del self._entries[key]
            raise
        self._shelf.use(key, entry.size, time.monotonic())
