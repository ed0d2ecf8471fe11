"""What a node has decoded for its readers, on its disk: read ahead, or kept for the next read.

A *copy* is what one user has of one file's content, as *extents* of verified blocks. A copy is
known by the file's SHA-256, so that of a replaced file is never served. All this is forgotten when
the node stops.
"""

import asyncio
import os
import time
from bisect import bisect_right, insort
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Protocol

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums, blocks_in
from codedcache.disk import empty_folder
from codedcache.scheduling.reading import LEAST_AHEAD, MOST_AHEAD

_MOST_EXTENTS = 16_384
_IN_PAGE_CACHE_SECONDS = 5
"""What was written this lately is read without a thread, which would cost more than the read."""


class Cursor(Protocol):
    """A reader of a copy. What lies between its `offset` and its `limit` is not dropped, as far
    as its share of the room goes."""

    @property
    def offset(self) -> int: ...

    @property
    def limit(self) -> int: ...


@dataclass(eq=False)
class Extent:
    start: int
    stop: int
    checksums: bytes
    place: Path | bytes
    """Its file; or, if the disk refused it, its bytes."""
    written: float = field(default_factory=time.monotonic)

    async def read(self, start: int, stop: int) -> memoryview | None:
        """Some of its bytes, checked again; or None if they are lost or damaged."""
        if time.monotonic() - self.written < _IN_PAGE_CACHE_SECONDS:
            return self._read(start, stop)
        return await asyncio.to_thread(self._read, start, stop)

    def _read(self, start: int, stop: int) -> memoryview | None:
        first, last = (start - self.start) // BLOCK, blocks_in(stop - self.start)
        if isinstance(self.place, bytes):
            data = self.place[first * BLOCK : last * BLOCK]
        else:
            try:
                with self.place.open("rb", buffering=0) as file:
                    data = os.pread(file.fileno(), (last - first) * BLOCK, first * BLOCK)
            except OSError:
                return None
        expected = self.checksums[first * CHECKSUM : last * CHECKSUM]
        if block_checksums(data, self.start // BLOCK + first) != expected:
            return None
        return memoryview(data)[start % BLOCK :][: stop - start]


@dataclass(eq=False)
class Copy:
    key: tuple[int, str]
    extents: list[Extent] = field(default_factory=list)
    """In order, and none within another."""
    cursors: set[Cursor] = field(default_factory=set)
    run: tuple[int, int] = (0, 0)
    """The range that its last few readers have read, one after another."""

    def at(self, offset: int) -> Extent | None:
        index = bisect_right(self.extents, offset, key=_start)
        return self.extents[index - 1] if index and offset < self.extents[index - 1].stop else None

    def gap(self, start: int, stop: int) -> int:
        """The first offset from `start` on that is missing, or else one at or past `stop`."""
        while start < stop and (extent := self.at(start)):
            start = extent.stop
        return start

    def next_start(self, offset: int) -> int | None:
        index = bisect_right(self.extents, offset, key=_start)
        return self.extents[index].start if index < len(self.extents) else None


class Kept:
    """All of a node's copies. Past `capacity`, the extents that were read longest ago go."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder, self._capacity = empty_folder(folder), capacity
        self._copies: dict[tuple[int, str], Copy] = {}
        self._extents: OrderedDict[Extent, Copy] = OrderedDict()
        self._in_memory: dict[Extent, Copy] = {}
        self._names, self._cursors = count(), 0
        self.size = 0

    @property
    def share(self) -> int:
        """How far each open reader may be read ahead."""
        return LEAST_AHEAD if self._in_memory else self._disk_share

    def open(self, user: int, sha256: str, cursor: Cursor) -> Copy:
        copy = self._copies.setdefault((user, sha256), Copy((user, sha256)))
        copy.cursors.add(cursor)
        self._cursors += 1
        return copy

    def close(self, copy: Copy, cursor: Cursor) -> None:
        copy.cursors.remove(cursor)
        self._cursors -= 1
        self._forget_if_empty(copy)
        self._trim()

    async def add(
        self, copy: Copy, start: int, chunks: Sequence[memoryview], checksums: bytes
    ) -> None:
        stop = start + sum(map(len, chunks))
        path = self._folder / str(next(self._names))
        writing = asyncio.ensure_future(asyncio.to_thread(_write, path, list(chunks)))
        try:
            place = await asyncio.shield(writing)
        except asyncio.CancelledError:
            writing.add_done_callback(lambda _: _remove(path))
            raise
        known = copy.at(start)
        if (known and known.stop >= stop) or self._copies.setdefault(copy.key, copy) is not copy:
            _remove(place)
            return
        for extent in [e for e in copy.extents if start <= e.start and e.stop <= stop]:
            self.drop(extent)
        self._copies[copy.key] = copy
        extent = Extent(start, stop, checksums, place)
        insort(copy.extents, extent, key=_start)
        self._extents[extent] = copy
        if isinstance(place, bytes):
            self._in_memory[extent] = copy
        self.size += stop - start
        self._trim()

    def use(self, extent: Extent) -> None:
        self._extents.move_to_end(extent)

    def drop(self, extent: Extent) -> None:
        if copy := self._extents.pop(extent, None):
            self._in_memory.pop(extent, None)
            self.size -= extent.stop - extent.start
            copy.extents.remove(extent)
            _remove(extent.place)
            self._forget_if_empty(copy)

    def drop_all(self, copy: Copy) -> None:
        for extent in list(copy.extents):
            self.drop(extent)

    @property
    def _disk_share(self) -> int:
        return max(self._capacity // max(self._cursors, 1), LEAST_AHEAD)

    def _trim(self) -> None:
        spare = [e for e, copy in self._in_memory.items() if not _awaited(e, copy, MOST_AHEAD)]
        excess, too_many = self.size - self._capacity, len(self._extents) - _MOST_EXTENTS
        for extent, copy in self._extents.items():
            if excess <= 0 and too_many <= 0:
                break
            if not _awaited(extent, copy, self._disk_share):
                spare.append(extent)
                excess, too_many = excess - (extent.stop - extent.start), too_many - 1
        for extent in spare:
            self.drop(extent)

    def _forget_if_empty(self, copy: Copy) -> None:
        if not (copy.extents or copy.cursors) and self._copies.get(copy.key) is copy:
            del self._copies[copy.key]


def _start(extent: Extent) -> int:
    return extent.start


def _awaited(extent: Extent, copy: Copy, share: int) -> bool:
    leads = ((c.offset, min(c.limit, c.offset + share)) for c in copy.cursors)
    return any(start < extent.stop and extent.start < stop for start, stop in leads)


def _write(path: Path, chunks: Sequence[memoryview]) -> Path | bytes:
    """A full disk must not fail a read, so the bytes then stay in memory until they are read."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.writelines(chunks)
    except OSError:
        _remove(path)
        return b"".join(chunks)
    return path


def _remove(place: Path | bytes) -> None:
    if isinstance(place, Path):
        with suppress(OSError):
            place.unlink()
