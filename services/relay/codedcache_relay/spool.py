"""Bundles on the relay's disk: fetched once, and dropped when old or when room is needed."""

import asyncio
import os
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import BinaryIO

from codedcache.disk import empty_folder, naming_full_disk

_IDLE_SECONDS = 600
Download = Callable[[BinaryIO], Awaitable[None]]


@dataclass
class _Entry:
    path: Path
    fetch: asyncio.Task[None] = field(init=False)
    size: int = 0
    waiting: int = 0
    used: float = field(default_factory=time.monotonic)


class Spool:
    """It holds `capacity` bytes, and beyond that only bundles that are just being fetched."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder, self._capacity = empty_folder(folder), capacity
        self._entries: OrderedDict[str, _Entry] = OrderedDict()
        self._names = count()
        self.size = 0

    @asynccontextmanager
    async def opened(self, key: str, download: Download) -> AsyncIterator[tuple[int, int]]:
        """A descriptor for the bundle, and its size. Concurrent callers share one download."""
        entry = self._entries.get(key)
        if entry and entry.fetch.done() and not entry.path.exists():
            # Somebody has cleaned the folder.
            self.size, entry = self.size - entry.size, None
        if entry is None:
            entry = self._entries[key] = _Entry(self._folder / str(next(self._names)))
            entry.fetch = asyncio.create_task(self._fetch(key, entry, download))
            entry.fetch.add_done_callback(lambda task: task.cancelled() or task.exception())
        self._entries.move_to_end(key)
        entry.used = time.monotonic()
        entry.waiting += 1
        try:
            await asyncio.shield(entry.fetch)
            descriptor = os.open(entry.path, os.O_RDONLY)
        finally:
            entry.waiting -= 1
            self.trim()
        try:
            yield descriptor, entry.size
        finally:
            os.close(descriptor)

    def trim(self) -> None:
        oldest = time.monotonic() - _IDLE_SECONDS
        dropped = []
        for key, entry in self._entries.items():
            if self.size <= self._capacity and entry.used > oldest:
                break
            if entry.fetch.done() and not entry.waiting:
                entry.path.unlink(missing_ok=True)
                self.size -= entry.size
                dropped.append(key)
        for key in dropped:
            del self._entries[key]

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
        self.size += entry.size
