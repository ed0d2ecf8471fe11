"""The bundles that the relay has: fetched once, and dropped when old or when room is needed.

A bundle is served from memory while it is among the latest, and is written to the disk meanwhile.
But a coded bundle is of no use once the users of its round have had it. It is dropped then, and
goes to the disk only if one of them is so late that it would have to leave the memory first.

Downloads wait a little for a disk that is behind; see `backlog`. If it stays so, or is full, hung
or refusing, bundles pass through the memory alone.
"""

import asyncio
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from codedcache.disk import empty_folder
from codedcache.errors import CodedCacheError, DiskFullError, ShortageError, UnavailableError
from codedcache.shelf import IDLE_SECONDS, Shelf, Worth
from codedcache.web.disk_watch import Disk
from codedcache.web.processor import METER
from codedcache.wire.nodes import MOST_DROPPED, spool_key
from codedcache_relay.backlog import Backlog
from codedcache_relay.files import SpoolFile, files_in

Download = Callable[[], Awaitable[memoryview]]
_MEMORY_BYTES = 48 << 20
_LOOK_SECONDS = 1


class Spool:
    """The relay's bundles and pieces by path: `capacity` bytes, or less if the disk is short.

    A `lasting` one keeps its pieces while there is room, and across restarts. Its owner knows the
    catalogue, and must `retain` only those of files that still exist.
    """

    def __init__(self, folder: Path, capacity: int, disk: Disk, *, lasting: bool = False) -> None:
        self._folder, self._most, self._disk = (
            folder if lasting else empty_folder(folder),
            capacity,
            disk,
        )
        self._shelf = Shelf[str](capacity, math.inf if lasting else IDLE_SECONDS)
        self._dropped: OrderedDict[int, None] = OrderedDict()
        self.on_dropped: Callable[[], None] = lambda: None
        """Called whenever `take_dropped` has another piece to tell of."""
        self._memory: OrderedDict[str, memoryview] = OrderedDict()
        self._files: dict[str, SpoolFile] = {}
        self._loading: dict[str, asyncio.Task[memoryview]] = {}
        self._writing: dict[str, tuple[memoryview, asyncio.Task[None]]] = {}
        self._awaited: dict[str, int] = {}
        """For each coded bundle, how many users have still to ask for it."""
        self._former: dict[str, str] = {}
        """For each piece that has been renamed and not yet rewritten, the key that it had."""
        self._backlog = Backlog(_MEMORY_BYTES)
        self._in_memory = self.size = 0
        """`size` is what is on the disk."""
        self._room = capacity
        # Otherwise the threads would read bundles into memory faster than they can be served.
        self._readers = asyncio.Semaphore(4)
        for file in files_in(folder):
            self._remove_file(file.key)
            self._files[file.key], self.size = file, self.size + file.size
            self._shelf.use(file.key, file.size, time.monotonic())

    @property
    def capacity(self) -> int:
        return self._shelf.capacity

    def keys(self) -> set[int]:
        """The `spool_key` of all that it has on the disk."""
        return set(map(_number, self._files))

    def take_dropped(self) -> list[int]:
        """The same for the pieces that it has lost or failed to get since the last call."""
        dropped = list(self._dropped)
        self._dropped.clear()
        return dropped

    def retain(self, wanted: Callable[[str], bool]) -> None:
        """Drop all else, whether it is on the disk yet or not."""
        for key in {*self._files, *self._writing, *self._memory}:
            if not wanted(key):
                self._drop(key)

    def rename(self, old: str, new: str) -> None:
        """Serve a piece under another key from now on. Call `settle` before the next `retain`."""
        if old != new:
            self._former[new] = self._former.pop(old, old)

    async def settle(self) -> None:
        """Write the renamed pieces under their new keys. One that is gone counts as dropped."""

        async def gone() -> memoryview:
            raise UnavailableError("The relay has lost a piece; ask again.")

        while self._former:
            key = next(iter(self._former))
            await self._backlog.wait()
            with suppress(CodedCacheError):
                await self.get(key, gone, worth=Worth.USUAL, readers=None)
            self._former.pop(key, None)

    async def flush(self) -> None:
        """Wait for the writes under way."""
        await asyncio.gather(*(task for _, task in self._writing.values()), return_exceptions=True)

    async def get(
        self, key: str, download: Download, *, worth: Worth, readers: int | None
    ) -> memoryview:
        """A bundle or a piece. Concurrent callers share one download.

        `readers` is how many users will ask for it in all, if no later one can want it. It is 0 for
        such a bundle if this user will ask again.
        """
        if (data := self._memory.get(key)) is None:
            if key not in self._loading:
                task = self._loading[key] = asyncio.create_task(
                    self._load(key, download, worth, readers)
                )
                task.add_done_callback(lambda task: task.cancelled() or task.exception())
            data = await asyncio.shield(self._loading[key])
        if key in self._memory:
            self._memory.move_to_end(key)
            self._shelf.use(key, len(data), time.monotonic(), worth)
        if readers and key in self._shelf:
            self._awaited[key] = self._awaited.get(key, readers) - 1
            if self._awaited[key] <= 0:
                self._drop(key)
        return data

    async def run(self) -> None:
        """Follow the disk's free room, and drop what has grown old."""
        while True:
            with suppress(ShortageError):
                self._room = min(self._most, max(self.size + await self._disk.spare(), 0))
            room = 0 if self._disk.writing.hangs else self._room
            self._shelf.capacity = min(self._most, max(room, _MEMORY_BYTES))
            self._trim()
            await asyncio.sleep(_LOOK_SECONDS)

    async def _load(
        self, key: str, download: Download, worth: Worth, readers: int | None
    ) -> memoryview:
        try:
            if not (data := await self._read(key) or await self._take_former(key)):
                await self._backlog.wait()
                data = await download()
        except BaseException:
            self._note_dropped(key)
            raise
        finally:
            del self._loading[key]
        if self._dropped:
            self._dropped.pop(_number(key), None)
        self._memory[key] = data
        self._in_memory += len(data)
        self._shelf.use(key, len(data), time.monotonic(), worth)
        self._trim()
        if readers is None and key in self._shelf and self._backlog.has_room(len(data)):
            self._start_writing(key, data)
        return data

    def _start_writing(self, key: str, data: memoryview) -> None:
        if len(data) <= self._room and not (key in self._files or key in self._writing):
            self._backlog.add(len(data))
            self._writing[key] = data, asyncio.create_task(self._write(key, data))

    async def _read(self, key: str) -> memoryview | None:
        if key in self._writing:
            return self._writing[key][0]
        if file := self._files.get(key):
            with suppress(ShortageError):
                async with self._readers:
                    if data := await self._disk.reading.run(file.read):
                        return data
            self._remove_file(key)
        return None

    async def _take_former(self, key: str) -> memoryview | None:
        if not (former := self._former.pop(key, None)):
            return None
        data = self._memory.get(former) or await self._read(former)
        self._drop(former)
        return data

    async def _write(self, key: str, data: memoryview) -> None:
        path = self._folder / secrets.token_hex(8)
        try:
            self._files[key] = await self._disk.writing.run(
                partial(SpoolFile.write, path, key, data)
            )
            self.size += len(data)
            METER.moved += len(data)
        except ShortageError as error:
            if isinstance(error, DiskFullError):
                self._room = self.size * 3 // 4
        finally:
            self._backlog.add(-len(data))
            del self._writing[key]
        if key not in self._shelf:
            self._remove_file(key)
        elif key not in self._files and key not in self._memory:
            self._drop(key)
        self._trim()

    def _trim(self) -> None:
        for key in self._shelf.trim(time.monotonic()):
            self._drop(key)
        while self._in_memory > _MEMORY_BYTES:
            key, data = self._memory.popitem(last=False)
            self._in_memory -= len(data)
            if self._backlog.admits(len(data)):
                self._start_writing(key, data)
            if key not in self._files and key not in self._writing:
                self._drop(key)
        while self.size > self._room:
            self._remove_file(next(iter(self._files)))

    def _drop(self, key: str) -> None:
        self._note_dropped(key)
        self._shelf.remove(key)
        self._awaited.pop(key, None)
        self._in_memory -= len(self._memory.pop(key, b""))
        self._remove_file(key)

    def _note_dropped(self, key: str) -> None:
        if "/pieces/" in key:
            self._dropped[_number(key)] = None
            self.on_dropped()
            if len(self._dropped) > MOST_DROPPED:
                self._dropped.popitem(last=False)

    def _remove_file(self, key: str) -> None:
        if file := self._files.pop(key, None):
            self.size -= file.size
            self._disk.writing.later(partial(file.path.unlink, missing_ok=True))
            if key not in self._memory:
                self._drop(key)


def _number(key: str) -> int:
    sender, _, path = key.partition("/")
    return spool_key(sender, path)
