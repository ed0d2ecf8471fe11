"""What a node has decoded for its readers, on its disk: read ahead, or kept for the next read.

A *copy* is what one user has of one file's content, as *extents* of verified blocks. A copy is
known by the file's SHA-256, so that of a replaced file is never served.

Each extent is a file that is named FORMAT-USER-SHA256-START-STOP-SERIAL. It has the blocks and then
their checksums, so it outlasts a restart, and needs no sync.
"""

import asyncio
import os
import re
import secrets
from bisect import bisect_right, insort
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Protocol

from codedcache.checksums import BLOCK, CHECKSUM, block_checksums, blocks_in
from codedcache.disk import FORMAT, is_loss
from codedcache.errors import ShortageError
from codedcache.scheduling.reading import LEAST_AHEAD, MOST_AHEAD
from codedcache.web.disk_pools import on_disk
from codedcache.web.disk_watch import Disk
from codedcache_user.storage.budget import Budget

_FRESH_BYTES = 6 << 20
_MOST_IN_MEMORY = 64 << 20
_NAME = re.compile(f"[2-{FORMAT}]-([0-9]+)-([0-9a-f]{{64}})-([0-9]+)-([0-9]+)-[0-9a-f]+")


class Cursor(Protocol):
    """A reader's place in a copy.

    What lies between its `offset` and its `limit` is not dropped, as far as its share of the room
    goes.
    """

    @property
    def offset(self) -> int: ...

    @property
    def limit(self) -> int: ...


@dataclass(eq=False)
class Extent:
    """A run of verified blocks of one copy."""

    owner: "Kept"
    copy: "Copy"
    start: int
    stop: int
    checksums: bytes
    place: Path | bytes
    """Its file; or, if the disk refused it, its bytes."""

    @property
    def size(self) -> int:
        """The room that it takes."""
        return self.stop - self.start + len(self.checksums)

    def needed(self) -> bool:
        return self.awaited(self.owner.disk_share)

    def evict(self) -> None:
        self.owner.drop(self)

    def awaited(self, share: int) -> bool:
        leads = ((c.offset, min(c.limit, c.offset + share)) for c in self.copy.cursors)
        return any(start < self.stop and self.start < stop for start, stop in leads)

    def read(self, start: int, stop: int) -> memoryview | None:
        """Some of its bytes, checked again; or None if they are lost or damaged."""
        first, last = (start - self.start) // BLOCK, blocks_in(stop - self.start)
        if isinstance(self.place, bytes):
            data = self.place[first * BLOCK : last * BLOCK]
        else:
            try:
                with self.place.open("rb", buffering=0) as file:
                    size = min(last * BLOCK, self.stop - self.start) - first * BLOCK
                    data = os.pread(file.fileno(), size, first * BLOCK)
            except OSError as error:
                if not is_loss(error):
                    raise
                return None
        expected = self.checksums[first * CHECKSUM : last * CHECKSUM]
        if block_checksums(data, self.start // BLOCK + first) != expected:
            return None
        return memoryview(data)[start % BLOCK :][: stop - start]


@dataclass(eq=False)
class Copy:
    """What one user has of one file's content. `key` is the user and the file's SHA-256."""

    key: tuple[int, str]
    extents: list[Extent] = field(default_factory=list)
    """In order, and none within another."""
    cursors: set[Cursor] = field(default_factory=set)
    run: tuple[int, int] = (0, 0)
    """The range that its last few readers have read, one after another."""
    distrusted: bool = False
    """Whether it has failed the file's SHA-256, so that it must inherit nothing again."""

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
    """All of a node's copies, within its budget.

    A disk that is full, hung or refusing must not fail a read. The bytes then stay in memory until
    they have been read, and little is read ahead. If that memory runs out, the bytes that have
    lain there longest are dropped, and their reader fetches them again when it goes on.
    """

    def __init__(self, folder: Path, budget: Budget, disk: Disk) -> None:
        self._folder, self._budget, self._disk = folder, budget, disk
        self._copies: dict[tuple[int, str], Copy] = {}
        self._in_memory: dict[Extent, None] = {}
        """The extents that the disk has refused, the least recently used first."""
        self._fresh: dict[Extent, list[memoryview]] = {}
        """The bytes of the latest extents, which a reader that keeps up takes without the disk."""
        self.readers = 0
        for user, sha256, start, stop, checksums, path in _found_in(folder):
            copy = self._copies.setdefault((user, sha256), Copy((user, sha256)))
            if not self._insert(Extent(self, copy, start, stop, checksums, path)):
                _remove(path)

    @property
    def share(self) -> int:
        """How far each open reader may be read ahead."""
        return LEAST_AHEAD if self._in_memory else self.disk_share

    @property
    def disk_share(self) -> int:
        return max(self._budget.capacity // max(self.readers, 1), LEAST_AHEAD)

    def open(self, user: int, sha256: str, cursor: Cursor) -> Copy:
        copy = self._copies.setdefault((user, sha256), Copy((user, sha256)))
        copy.cursors.add(cursor)
        self.readers += 1
        return copy

    def find(self, user: int, sha256: str) -> Copy | None:
        return self._copies.get((user, sha256))

    def close(self, copy: Copy, cursor: Cursor) -> None:
        copy.cursors.remove(cursor)
        self.readers -= 1
        self._forget_if_empty(copy)
        self._trim()

    async def add(
        self, copy: Copy, start: int, chunks: Sequence[memoryview], checksums: bytes
    ) -> None:
        stop = start + sum(map(len, chunks))
        place = await self._write(self._path(copy, start, stop), list(chunks), checksums)
        if not self._insert(extent := Extent(self, copy, start, stop, checksums, place)):
            self._disk.writing.later(partial(_remove, place))
            return
        if isinstance(place, bytes):
            self._in_memory[extent] = None
        else:
            self._fresh[extent] = list(chunks)
            while sum(fresh.size for fresh in self._fresh) > _FRESH_BYTES:
                del self._fresh[next(iter(self._fresh))]
        self._trim()

    async def share_extent(self, copy: Copy, extent: Extent) -> bool:
        """Give a copy another's extent as a hard link. Returns whether the disk allowed that."""
        path, source = self._path(copy, extent.start, extent.stop), extent.place
        with suppress(ShortageError):
            if isinstance(source, Path) and await self._disk.writing.run(
                partial(_link, source, path)
            ):
                if not self._insert(replace(extent, copy=copy, place=path)):
                    self._disk.writing.later(partial(_remove, path))
                return True
        return False

    async def peek(self, extent: Extent, start: int, stop: int) -> memoryview | None:
        """Some of an extent's bytes from the disk, unless they cannot be read."""
        with suppress(ShortageError):
            return await self._disk.reading.run(partial(extent.read, start, stop))
        return None

    async def read(self, copy: Copy, start: int, stop: int) -> memoryview | None:
        """Some of the bytes from `start` up to `stop`; or None, if they had to be dropped."""
        extent = copy.at(start)
        assert extent is not None
        self._budget.use(extent)
        stop = min(stop, extent.stop)
        at = extent.start
        for fresh in self._fresh.get(extent, ()):
            if start < at + len(fresh):
                # A copy, so that a reader that pauses does not keep the whole step in memory.
                return memoryview(bytes(fresh[start - at : stop - at]))
            at += len(fresh)
        if isinstance(extent.place, bytes):
            self._in_memory[extent] = self._in_memory.pop(extent)
            return extent.read(start, stop)
        if chunk := await self.peek(extent, start, stop):
            return chunk
        self.drop(extent)
        return None

    def drop(self, extent: Extent) -> None:
        if extent in extent.copy.extents:
            self._in_memory.pop(extent, None)
            self._fresh.pop(extent, None)
            extent.copy.extents.remove(extent)
            self._budget.remove(extent, partial(_remove, extent.place))
            self._forget_if_empty(extent.copy)

    def distrust(self, copy: Copy) -> None:
        copy.distrusted = True
        for extent in list(copy.extents):
            self.drop(extent)

    def _path(self, copy: Copy, start: int, stop: int) -> Path:
        parts = FORMAT, *copy.key, start, stop, secrets.token_hex(4)
        return self._folder / "-".join(map(str, parts))

    def _insert(self, extent: Extent) -> bool:
        """Add an extent to its copy, unless that has its bytes already."""
        copy, start, stop = extent.copy, extent.start, extent.stop
        known = copy.at(start)
        if (known and known.stop >= stop) or self._copies.setdefault(copy.key, copy) is not copy:
            return False
        for inner in [e for e in copy.extents if start <= e.start and e.stop <= stop]:
            self.drop(inner)
        self._copies[copy.key] = copy
        insort(copy.extents, extent, key=_start)
        self._budget.add(extent)
        return True

    async def _write(self, path: Path, chunks: list[memoryview], checksums: bytes) -> Path | bytes:
        pool = self._disk.writing
        with suppress(ShortageError):
            if not self._disk.reading.problem():
                writing = pool.begin(partial(_write, path, [*chunks, memoryview(checksums)]))
                try:
                    if await pool.watch(asyncio.shield(writing)):
                        return path
                except BaseException:
                    writing.add_done_callback(lambda _: pool.later(partial(_remove, path)))
                    raise
                pool.later(partial(_remove, path))
        return b"".join(chunks)

    def _trim(self) -> None:
        for extent in [e for e in self._in_memory if not e.awaited(MOST_AHEAD)]:
            self.drop(extent)
        excess = sum(extent.size for extent in self._in_memory) - _MOST_IN_MEMORY
        for extent in list(self._in_memory)[:-1]:
            if excess > 0:
                excess -= extent.size
                self.drop(extent)
        self._budget.trim()

    def _forget_if_empty(self, copy: Copy) -> None:
        if (
            not (copy.extents or copy.cursors or copy.distrusted)
            and self._copies.get(copy.key) is copy
        ):
            del self._copies[copy.key]


def _start(extent: Extent) -> int:
    return extent.start


def _found_in(folder: Path) -> list[tuple[int, str, int, int, bytes, Path]]:
    """The extents that an earlier run has left, the oldest first. Any other file is deleted."""
    found = []
    for path in folder.glob("*"):
        with suppress(OSError):
            if named := _NAME.fullmatch(path.name):
                start, stop, facts = int(named[3]), int(named[4]), path.stat()
                size = stop - start
                if size > 0 == start % BLOCK and facts.st_size == size + blocks_in(size) * CHECKSUM:
                    with path.open("rb") as file:
                        checksums = os.pread(file.fileno(), facts.st_size - size, size)
                    found.append(
                        (facts.st_mtime, (int(named[1]), named[2], start, stop, checksums, path))
                    )
                    continue
            path.unlink()
    return [extent for _, extent in sorted(found)]


def _write(path: Path, chunks: Sequence[memoryview]) -> bool:
    """Returns whether the disk took them. An error in a future would keep them in memory."""
    with suppress(ShortageError):
        with on_disk():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(chunks)
        return True
    return False


def _link(source: Path, path: Path) -> bool:
    with suppress(OSError):
        path.hardlink_to(source)
        return True
    return False


def _remove(place: Path | bytes) -> None:
    if isinstance(place, Path):
        with suppress(OSError):
            place.unlink()
