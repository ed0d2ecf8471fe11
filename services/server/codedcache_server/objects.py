"""A server's objects on disk.

An object is the plain file `objects/ID`, with its block checksums in `checksums/ID`. Those are
seeded from the id, so one object cannot pass for another. Every read is checked.

`unclaimed/ID` is an object that a recovery could not account for. Only an operator deletes it.
"""

import os
import threading
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from codedcache.checksums import BLOCK, CHECKSUM, Data, block_checksums, blocks_in
from codedcache.disk import (
    NewFiles,
    empty_folder,
    has_entries,
    is_loss,
    new_files,
    reserve,
    start_writing,
    sync_folder,
)
from codedcache.errors import ConflictError, DamageError, ShardError
from codedcache.web.disk_pools import entries, on_disk
from codedcache.wire.nodes import MOST_REPORTED
from codedcache.wire.records import StoredObject

CHUNK = 64 * BLOCK
"""How much is read or written at a time. It is a multiple of every code's period."""
_UNSYNCED_BYTES = 32 << 20
"""A sync of much more than this could take so long that the disk would seem to hang."""


class Objects:
    """The objects in one server's folder. Every method must be called in a `DiskPool`."""

    def __init__(self, folder: Path, server: str) -> None:
        self.server = server
        self.staging = empty_folder(folder / "staging")
        self._data, self._checksums = folder / "objects", folder / "checksums"
        self._unclaimed = folder / "unclaimed"
        with suppress(OSError):
            self._data.mkdir(exist_ok=True)
            self._checksums.mkdir(exist_ok=True)
        self._lock = threading.Lock()
        self._unfinished: Counter[str] = Counter()
        self._unwanted: set[str] = set()
        """Unfinished objects that have been discarded."""
        self.damaged: dict[str, None] = {}
        """The objects whose last read has failed, up to a limit."""

    @contextmanager
    def writing(self, *wanted: StoredObject) -> Iterator["Writer"]:
        """Write new objects. They are synced and in place when the block ends well."""
        with self._tracking([stored.id for stored in wanted]), new_files(self.staging) as files:
            yield (writer := Writer(files, self._data, self._checksums, wanted))
            if writer.written != (size := sum(stored.size for stored in wanted)):
                raise DamageError(f"Server {self.server} got {writer.written} of {size} bytes.")
        for stored in wanted:
            self.damaged.pop(stored.id, None)

    def read(self, stored: StoredObject, start: int, stop: int) -> memoryview:
        """The verified bytes from `start` up to `stop` or the object's end."""
        stop = min(stop, stored.size)
        if start >= stop:
            return memoryview(b"")
        first, last = start // BLOCK, blocks_in(stop)
        length = min(last * BLOCK, stored.size) - first * BLOCK
        with self._reading(stored):
            data = _read(self._data / stored.id, first * BLOCK, length)
            expected = _read(
                self._checksums / stored.id, first * CHECKSUM, (last - first) * CHECKSUM
            )
        if len(data) < length or block_checksums(data, _seed(stored) + first) != expected:
            fault = f"fails its checksum within bytes {start} to {stop}"
            what = "is truncated" if len(data) < length else fault
            # Anyone with the users' token can state a size, and that must not start a heal.
            raise self._fault(what) if self._has_other_size(stored) else self._damage(stored, what)
        return memoryview(data)[start - first * BLOCK : stop - first * BLOCK]

    def check(self, stored: StoredObject, start: int, stop: int) -> None:
        """Raise DamageError unless this part is as it was written. Check an object in order."""
        for at in range(start, min(stop, stored.size), CHUNK):
            self.read(stored, at, at + CHUNK)
        if stop >= stored.size:
            with self._reading(stored):
                size = self._size(stored.id)
            if size != stored.size:
                raise self._damage(stored, "has grown")
            self.damaged.pop(stored.id, None)

    def inventory(self) -> dict[str, int]:
        """Each object's size; -1 for one that is unfinished, or lacks its data or its checksums."""
        with self._lock:
            sizes = dict.fromkeys(self._unfinished, -1)
        for name in filter(_is_id, {*entries(self._data), *entries(self._checksums)}):
            with on_disk():
                try:
                    sizes[name] = self._size(name)
                except OSError as error:
                    if not is_loss(error):
                        raise
                    sizes[name] = -1
        return sizes

    def any(self) -> bool:
        return has_entries(self._data)

    def stamp(self) -> tuple[int, ...]:
        """A value that changes when an object appears or vanishes."""
        return tuple(map(folder_stamp, [self._data, self._checksums, self._unclaimed]))

    def set_aside(self, identifiers: list[str]) -> None:
        """Move objects to where no discard reaches them."""
        for identifier in identifiers:
            with on_disk():
                self._unclaimed.mkdir(exist_ok=True)
                with suppress(FileNotFoundError):
                    (self._data / identifier).rename(self._unclaimed / identifier)
        with on_disk(), suppress(FileNotFoundError):
            sync_folder(self._unclaimed)
            sync_folder(self._unclaimed.parent)

    def unclaimed(self) -> int:
        """How many objects have been set aside."""
        return sum(map(_is_id, entries(self._unclaimed)))

    def discard(self, identifier: str) -> None:
        with self._lock:
            if identifier in self._unfinished:
                self._unwanted.add(identifier)
        self.damaged.pop(identifier, None)
        with on_disk():
            (self._data / identifier).unlink(missing_ok=True)
            (self._checksums / identifier).unlink(missing_ok=True)

    @contextmanager
    def _tracking(self, identifiers: list[str]) -> Iterator[None]:
        """Note objects as unfinished, so that they do not outlast a discard meanwhile."""
        with self._lock:
            self._unfinished.update(identifiers)
        try:
            yield
        finally:
            with self._lock:
                self._unfinished -= Counter(identifiers)
                unwanted = self._unwanted.intersection(identifiers)
                self._unwanted -= unwanted
            for identifier in unwanted:
                self.discard(identifier)
        if unwanted:
            raise ConflictError(f"Server {self.server} was told to discard what it was writing.")

    @contextmanager
    def _reading(self, stored: StoredObject) -> Iterator[None]:
        with on_disk():
            try:
                yield
            except FileNotFoundError:
                raise self._damage(stored, "is missing") from None
            except OSError as error:
                if not is_loss(error):
                    raise
                raise self._damage(stored, f"is lost ({error.strerror})") from None

    def _size(self, identifier: str) -> int:
        (self._checksums / identifier).stat()
        return (self._data / identifier).stat().st_size

    def _has_other_size(self, stored: StoredObject) -> bool:
        """Whether the object ends, as its own checksums say it does, at another size."""
        with self._reading(stored):
            size = self._size(stored.id)
            last = max(blocks_in(size) - 1, 0)
            ending = _read(self._data / stored.id, last * BLOCK, BLOCK)
            expected = _read(self._checksums / stored.id, last * CHECKSUM, 2 * CHECKSUM)
        return size != stored.size and block_checksums(ending, _seed(stored) + last) == expected

    def _damage(self, stored: StoredObject, what: str) -> ShardError:
        with self._lock:
            self.damaged[stored.id] = None
            for oldest in list(self.damaged)[:-MOST_REPORTED]:
                self.damaged.pop(oldest, None)
        return self._fault(what)

    def _fault(self, what: str) -> ShardError:
        return ShardError(
            f"A shard on server {self.server} {what}; upkeep or `codedcache heal {self.server}` "
            "rebuilds it.",
            node=self.server,
        )


class Writer:
    """Some objects while they are being written, one after another. Each is two files."""

    def __init__(
        self, files: NewFiles, data: Path, checksums: Path, wanted: Sequence[StoredObject]
    ) -> None:
        self.files, self._folders, self._waiting = files, (data, checksums), deque(wanted)
        self.written = self._at = self._synced = 0
        self._data: BinaryIO
        self._checksums: BinaryIO
        self._begin()

    def write(self, *chunks: Data) -> None:
        """Append chunks. Each is whole blocks of an object, or its end, which may be empty."""
        for chunk in chunks:
            self._checksums.write(block_checksums(chunk, _seed(self._stored) + self._at // BLOCK))
            self._data.write(chunk)
            if len(chunk) == CHUNK:
                start_writing(self._data, self._at, CHUNK)
            self._at, self.written = self._at + len(chunk), self.written + len(chunk)
            if self._at - self._synced >= _UNSYNCED_BYTES:
                self._data.flush()
                os.fsync(self._data.fileno())
                self._synced = self._at
            if self._at == self._stored.size and self._waiting:
                self.files.end(self._data)
                self.files.end(self._checksums)
                self._begin()

    def _begin(self) -> None:
        self._stored, self._at, self._synced = self._waiting.popleft(), 0, 0
        self._data, self._checksums = (self.files.begin(f / self._stored.id) for f in self._folders)
        reserve(self._data, self._stored.size)


def folder_stamp(folder: Path) -> int:
    with suppress(FileNotFoundError):
        return folder.stat().st_mtime_ns
    return 0


def _seed(stored: StoredObject) -> int:
    return int(stored.id[:16], 16)


def _is_id(name: str) -> bool:
    return len(name) == 32 and not name.strip("0123456789abcdef")


def _read(path: Path, start: int, length: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.pread(descriptor, length, start)
    finally:
        os.close(descriptor)
